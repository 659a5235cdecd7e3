"""What is known about a location when it starts and when it ends."""

import time
import uuid
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from sdr_app import __version__, limits
from sdr_app.config.schema import Config
from sdr_app.config.validation import Settings, validate

Token = Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]
Text = Annotated[str, Field(max_length=10_000)]
Antennas = Annotated[int, Field(ge=1, le=limits.MAX_ANTENNAS)]
Count = Annotated[int, Field(ge=0, lt=2**62)]


def new_token() -> str:
    return uuid.uuid4().hex


class Position(Settings):
    latitude_deg: float = Field(ge=-90, le=90)
    longitude_deg: float = Field(ge=-180, le=180)
    altitude_m: float | None = None


class Header(Settings):
    """A location's identity and conditions. docs/campaign-format.md describes each field."""

    name: str = Field(min_length=1, max_length=limits.MAX_NAME_CHARACTERS)
    source: Literal["simulated", "radio", "replay"]
    run_id: Token = Field(default_factory=new_token)
    started_ns: int = Field(default_factory=time.time_ns, ge=0, lt=2**63)
    software_version: Text = __version__
    config: dict[str, Any] = Field(default_factory=dict)
    shape: tuple[Antennas, Antennas, Annotated[int, Field(ge=1, le=limits.MAX_WINDOW_TAPS)]] = (
        1,
        1,
        1,
    )
    simulated: bool = False
    absolute_time: bool = False
    delay_uncertainty_s: float | None = None
    planned_periods: Count | None = None
    source_id: Text | None = None
    replaces: Token | None = None
    origin_id: Token | None = None
    recording: Text | None = None
    calibration: Text | None = None
    note: Text = ""
    position: Position | None = None
    gain_db: float | None = None
    details: dict[str, Any] = Field(default_factory=dict)
    warnings: tuple[Text, ...] = ()

    @field_validator("config")
    @classmethod
    def _is_a_configuration(cls, values: dict[str, Any]) -> dict[str, Any]:
        validate(Config, values, "its configuration")
        return values

    @property
    def settings(self) -> Config:
        return validate(Config, self.config, "configuration")


class Ending(Settings):
    """How a location ended. `absolute` and `revoked` are those of the correlator's `Summary`.

    Attributes:
        faults: warnings that call for measuring again.
    """

    absolute: bool = False
    interrupted: bool = False
    revoked: tuple[tuple[Annotated[int, Field(ge=1, le=10)], Count, Count], ...] = ()
    warnings: tuple[Text, ...] = ()
    faults: tuple[Text, ...] = ()
    lost_samples: Count = 0
