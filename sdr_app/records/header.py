"""What is known about a location when it starts and when it ends."""

import time
import uuid
from collections.abc import Iterable
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

from pydantic import Field, field_validator

from sdr_app import __version__, limits
from sdr_app.config.schema import Config
from sdr_app.config.validation import Settings, merged, validate
from sdr_app.records.periods import Reason
from sdr_app.records.warnings import ResultWarning, format_1_code

Token = Annotated[str, Field(pattern=r"^[0-9a-f]{32}$")]
Text = Annotated[str, Field(max_length=10_000)]
Code = Annotated[str, Field(pattern=r"^[a-z0-9_]{1,40}$")]
Antennas = Annotated[int, Field(ge=1, le=limits.MAX_ANTENNAS)]
Count = Annotated[int, Field(ge=0, lt=2**62)]
Name = Annotated[str, Field(min_length=1, max_length=limits.MAX_NAME_CHARACTERS)]
Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-180, le=180)]
Distance = Annotated[float, Field(gt=0, le=1e9)]


def new_token() -> str:
    return uuid.uuid4().hex


class Position(Settings):
    latitude_deg: Latitude
    longitude_deg: Longitude
    altitude_m: float | None = None


class TrackPoint(NamedTuple):
    """Where the receiver was at `time_s`, on the time base of the location's periods."""

    time_s: float
    latitude_deg: Latitude
    longitude_deg: Longitude
    altitude_m: float | None = None


class GainChange(NamedTuple):
    """From `time_s` on, on the time base of the periods, the receive gain was `gain_db`."""

    time_s: float
    gain_db: float


_C = TypeVar("_C", bound="_CarriesWarnings")


class _CarriesWarnings(Settings):
    """Warnings as they are stored and sent.

    Attributes:
        faults: the warnings that call for measuring again.
        codes: each text's code. Format 1 has none.
    """

    warnings: tuple[Text, ...] = ()
    faults: tuple[Text, ...] = ()
    codes: dict[Text, Code] = Field(default_factory=dict)

    def result_warnings(self) -> list[ResultWarning]:
        return [
            ResultWarning(self.codes.get(text) or format_1_code(text), text, redo)
            for redo, texts in ((True, self.faults), (False, self.warnings))
            for text in texts
        ]

    def with_warnings(self: _C, more: Iterable[ResultWarning]) -> _C:
        """A copy that also carries `more`."""
        every = dict.fromkeys([*self.result_warnings(), *more])
        changes = {
            "warnings": tuple(warning.text for warning in every if not warning.redo),
            "faults": tuple(warning.text for warning in every if warning.redo),
            "codes": {warning.text: warning.code for warning in every},
        }
        return self.model_copy(update=changes)


class Header(_CarriesWarnings):
    """A location's identity and conditions. docs/campaign-format.md describes each field."""

    name: Name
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
    reading: dict[str, str | float | int | bool] | None = None
    calibration: Text | None = None
    note: Text = ""
    position: Position | None = None
    tx_position: Position | None = None
    distance_m: Distance | None = None
    los: bool | None = None
    gain_db: float | None = None
    details: dict[str, Any] = Field(default_factory=dict)

    @field_validator("config")
    @classmethod
    def _is_a_configuration(cls, values: dict[str, Any]) -> dict[str, Any]:
        validate(Config, values, "its configuration")
        return values

    @property
    def settings(self) -> Config:
        return validate(Config, self.config, "configuration")

    def under(self, full_config: dict[str, Any]) -> "Header":
        """This header, giving the `full_config` that it gave when it was written.

        `config` holds only the keys that somebody set, and some settings mean more when set.
        So a key is added only if its default has changed since.
        """
        header = self
        # Twice, since setting one key of a table can change the defaults of its others.
        for _ in range(2):
            if changed := _differences(full_config, header.settings.model_dump(mode="json")):
                config = merged(header.config, changed)
                validate(Config, config, f"the configuration of {self.name}")
                header = header.model_copy(update={"config": config})
        return header


def _differences(then: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    found = {
        key: _differences(value, now[key])
        if isinstance(value, dict) and isinstance(now.get(key), dict)
        else value
        for key, value in then.items()
        if value != now.get(key)
    }
    return {key: value for key, value in found.items() if value != {}}


class Ending(_CarriesWarnings):
    """How a location ended. `absolute` and `revoked` are those of the correlator's `Summary`.

    Attributes:
        start_utc_s: the Unix time of the first period, if it is known.
        track: the receiver's positions, in order of time.
        gain_changes: already taken out of the tensors, which all refer to the header's gain.
    """

    absolute: bool = False
    interrupted: bool = False
    revoked: tuple[tuple[Annotated[int, Field(ge=1, le=max(Reason))], Count, Count], ...] = ()
    lost_samples: Count = 0
    start_utc_s: float | None = None
    track: tuple[TrackPoint, ...] = ()
    gain_changes: tuple[GainChange, ...] = ()
