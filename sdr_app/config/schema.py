"""The configuration: waveform, schedule, receiver, arrays and analysis.

Every default is the paper's value. docs/configuration.md describes each key.
"""

from fractions import Fraction
from math import isclose
from typing import Annotated, Literal

from pydantic import Field, model_validator

from sdr_app import limits
from sdr_app.config.segment_length import SegmentText
from sdr_app.config.switching import SwitchingConfig
from sdr_app.config.validation import Hertz, Seconds, Settings

Antennas = Annotated[int, Field(ge=1, le=limits.MAX_ANTENNAS)]
Wavelengths = Annotated[float, Field(gt=0, le=1000)]
_KIND_OF_KEY = {
    "polynomials": "pn",
    "chips": "pn",
    "chips_file": "pn",
    "roots": "zadoff-chu",
    "tones": "multitone",
    "tone_spacing_hz": "multitone",
}


def exact(value: float) -> Fraction:
    """A rate as the ratio it stands for: 8333333.333333333 is 25,000,000/3."""
    return Fraction(value).limit_denominator(100_000)


class WaveformConfig(Settings):
    """What is sent."""

    kind: Literal["pn", "zadoff-chu", "multitone"] = "pn"
    transmitters: Antennas = 4
    carrier_hz: Hertz = Field(default=2135e6, ge=1e3, le=1e12)
    chip_rate_hz: Hertz = Field(default=4e6, ge=1, le=1e11)
    sample_rate_hz: Hertz = Field(default=8e6, ge=1, le=1e11)
    degree: int = Field(default=12, ge=5, le=18)
    code: Literal["extended", "pure"] = "extended"
    family: Literal["distinct", "shifted"] = "distinct"
    polynomials: tuple[tuple[int, ...], ...] | None = None
    shifts_chips: tuple[int, ...] | None = None
    chips: tuple[str, ...] | None = None
    chips_file: str | None = None
    reference_file: str | None = None
    reference_datatype: str = "cf32_le"
    roots: tuple[Annotated[int, Field(ge=1, lt=2**18)], ...] | None = None
    tones: int | None = Field(default=None, ge=16, le=2**18, multiple_of=2)
    tone_spacing_hz: Hertz | None = Field(default=None, gt=0)
    pulse: Literal["rrc", "rect"] = "rrc"
    rolloff: float = Field(default=0.25, ge=0.05, le=1)
    amplitude: float = Field(default=0.5, gt=0, le=1)

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> "WaveformConfig":
        for key, kind in _KIND_OF_KEY.items():
            if getattr(self, key) and self.kind != kind:
                raise ValueError(f"{key} is for kind = '{kind}'; set that, or leave {key} out")
        if self.kind != "multitone":
            return self
        tones = self.tones or 2**self.degree - 2
        spacing_hz = self.tone_spacing_hz or self.chip_rate_hz / (tones + 1)
        rate_hz = spacing_hz * (tones + 1) if self.tone_spacing_hz else self.chip_rate_hz
        if "chip_rate_hz" in self.model_fields_set and not isclose(rate_hz, self.chip_rate_hz):
            raise ValueError(f"these tones give {rate_hz:g} taps a second; leave chip_rate_hz out")
        # These follow from the others. They are filled in without counting as the user's choice.
        self.__dict__.update(tones=tones, tone_spacing_hz=spacing_hz, chip_rate_hz=rate_hz)
        return self


class ScheduleConfig(Settings):
    """When the receiver records at one location."""

    snapshots: int = Field(default=5, ge=1, le=limits.MAX_SNAPSHOTS)
    snapshot_s: Seconds = Field(default=0.008, gt=0, le=1e6)
    interval_s: Seconds = Field(default=0.1, gt=0, le=1e6)


class ReceiverConfig(Settings):
    """How samples become H-tensors."""

    antennas: Antennas = 4
    window_taps: int = Field(default=64, ge=4, le=limits.MAX_WINDOW_TAPS)
    precursor_taps: int = Field(default=8, ge=0)
    estimator: Literal["joint", "matched"] = "joint"
    max_offset_hz: Hertz = Field(default=60e3, ge=0)
    max_delay_s: Seconds = Field(default=60e-6, gt=0)
    use_rx: tuple[Antennas, ...] | None = Field(default=None, min_length=1)
    use_tx: tuple[Antennas, ...] | None = Field(default=None, min_length=1)
    conjugate_rx: tuple[Antennas, ...] = ()
    tuning_offset_hz: Hertz = Field(default=0.0, ge=-1e6, le=1e6)
    usrp_ratio: int | None = Field(default=None, ge=1, le=4096)

    @model_validator(mode="after")
    def _choices_fit(self) -> "ReceiverConfig":
        if "precursor_taps" in self.model_fields_set and self.precursor_taps >= self.window_taps:
            raise ValueError("precursor_taps must be fewer than window_taps")
        for chosen in (self.use_rx, self.use_tx):
            if chosen and len(set(chosen)) < len(chosen):
                raise ValueError("use_rx and use_tx may name each antenna only once")
        return self


class ArrayConfig(Settings):
    """An antenna array, in wavelengths. x points to boresight, y along the array, z up."""

    kind: Literal["linear", "rectangular", "circular", "free"] = "linear"
    spacing_wavelengths: Wavelengths = 0.5
    vertical_spacing_wavelengths: Wavelengths = 0.5
    rows: Antennas = 2
    positions_wavelengths: tuple[tuple[float, float, float], ...] | None = None

    @model_validator(mode="after")
    def _positions_go_with_free(self) -> "ArrayConfig":
        if (self.kind == "free") != bool(self.positions_wavelengths):
            raise ValueError("give kind = 'free' and positions_wavelengths together")
        return self


class ArraysConfig(Settings):
    """Both ends' arrays."""

    rx: ArrayConfig = ArrayConfig(kind="linear", spacing_wavelengths=1.7)
    tx: ArrayConfig = ArrayConfig(
        kind="rectangular", spacing_wavelengths=1.3, vertical_spacing_wavelengths=2.0
    )


class AnalysisConfig(Settings):
    """How tensors become models and capacities."""

    taps: int = Field(default=4, ge=1, le=limits.MAX_MODEL_TAPS)
    snr_db: float = Field(default=20.0, ge=-40, le=80)
    realizations: int = Field(default=10_000, ge=10, le=limits.MAX_REALIZATIONS)
    normalize: Literal["each", "ensemble"] = "each"
    seed: int = Field(default=0, ge=0, lt=2**63)
    bin_s: Seconds | None = Field(default=None, gt=0)
    threshold_db: float = Field(default=30.0, gt=0, le=100)
    outage_percent: float = Field(default=10.0, gt=0, lt=100)
    segment: SegmentText = None


class Config(Settings):
    """A whole configuration file."""

    waveform: WaveformConfig = WaveformConfig()
    schedule: ScheduleConfig = ScheduleConfig()
    receiver: ReceiverConfig = ReceiverConfig()
    switching: SwitchingConfig = SwitchingConfig()
    arrays: ArraysConfig = ArraysConfig()
    analysis: AnalysisConfig = AnalysisConfig()

    @model_validator(mode="after")
    def _snapshots_do_not_overlap(self) -> "Config":
        plan = self.schedule
        # A switched array's snapshot is one scan, whatever snapshot_s says.
        if plan.snapshots > 1 and plan.interval_s < plan.snapshot_s and not self.switching.enabled:
            raise ValueError(
                "schedule: interval_s runs from start to start; make it at least snapshot_s"
            )
        return self
