"""The `[switching]` section: antennas behind RF switches."""

from pydantic import Field

from sdr_app import limits
from sdr_app.config.validation import Seconds, Settings


class SwitchingConfig(Settings):
    """How many antennas stand behind each chain, and for how long each pair is connected."""

    tx_ports: int = Field(default=1, ge=1, le=limits.MAX_ANTENNAS)
    rx_ports: int = Field(default=1, ge=1, le=limits.MAX_ANTENNAS)
    dwell_s: Seconds | None = Field(default=None, gt=0)
    settle_s: Seconds = Field(default=0.0, ge=0)
