"""The `[switching]` section: antennas behind RF switches."""

from pydantic import Field, model_validator

from sdr_app import limits
from sdr_app.config.validation import Seconds, Settings


class SwitchingConfig(Settings):
    """How many antennas stand behind each chain, and for how long each pair is connected."""

    tx_ports: int = Field(default=1, ge=1, le=limits.MAX_ANTENNAS)
    rx_ports: int = Field(default=1, ge=1, le=limits.MAX_ANTENNAS)
    dwell_s: Seconds | None = Field(default=None, gt=0, le=1000)
    settle_s: Seconds = Field(default=0.0, ge=0)

    @property
    def enabled(self) -> bool:
        """Whether either end has a switch."""
        return self.tx_ports > 1 or self.rx_ports > 1

    @model_validator(mode="after")
    def _a_dwell_outlasts_its_settling(self) -> "SwitchingConfig":
        if self.dwell_s is not None and self.settle_s >= self.dwell_s:
            raise ValueError("settle_s is left out of each dwell, so make it less than dwell_s")
        return self
