"""Choosing a sample rate for a signal that the usual one cannot carry."""

from fractions import Fraction
from typing import Any

from sdr_app.config.schema import Config, WaveformConfig, exact
from sdr_app.config.validation import updated
from sdr_app.errors import SounderError
from sdr_app.radio.profiles import Profile
from sdr_app.waveforms.waveform import build_waveform

# Where any rate can be had: the least for the default pulse, and one that suits every pulse.
_SAMPLES_PER_CHIP = (Fraction(5, 4), Fraction(3, 2), Fraction(2))
_ROUND_BANDWIDTHS_MHZ = (1, 2, 4, 5, 8, 10, 16, 20, 25, 32, 40, 50, 80)
# The LO lies this many occupied bandwidths from the carrier, and so just beyond the band's edge.
_LO_OFFSET_BANDWIDTHS = 0.6
_USABLE_SHARE_OF_MASTER_CLOCK = 0.8


def with_sample_rate(config: Config) -> Config:
    """`config` for use without a radio: with a rate that carries its signal, unless it sets one."""
    sent = config.waveform
    if _is_settled(sent) or _carries(sent.sample_rate_hz, sent, chips := _chips(sent)):
        return config
    rate_hz = next(rate for rate in _any_rates(sent) if _carries(rate, sent, chips))
    return updated(config, {"waveform": {"sample_rate_hz": rate_hz}})


def profile_changes(profile: Profile, sent: WaveformConfig) -> dict[str, Any]:
    """The keys of `profile` that must change for its radio to carry `sent`."""
    changes: dict[str, Any] = {}
    if not _is_settled(sent) and not _carries(profile.sample_rate_hz, sent, chips := _chips(sent)):
        rate_hz = _radio_rate_hz(profile, sent, chips)
        if rate_hz is None:
            raise SounderError(_no_rate_text(profile, sent, chips))
        changes["sample_rate_hz"] = rate_hz
        if profile.has_free_master_clock:
            # A faster clock leaves room for the LO's offset.
            most_hz = profile.max_sample_rate_hz or rate_hz
            changes["master_clock_hz"] = max(
                n * rate_hz for n in (1, 2, 4) if n * rate_hz <= most_hz
            )
    lies_in_band = abs(profile.lo_offset_hz) < _occupied_hz(sent) / 2
    if profile.lo_offset_hz and (lies_in_band or "master_clock_hz" in changes):
        changes["lo_offset_hz"] = _lo_offset_hz(profile.model_copy(update=changes), sent)
    return changes


def _is_settled(sent: WaveformConfig) -> bool:
    """Whether the user has chosen the rate, or has changed nothing that bears on it."""
    bearing = {"chip_rate_hz", "tone_spacing_hz"} & sent.model_fields_set
    return "sample_rate_hz" in sent.model_fields_set or bool(sent.reference_file) or not bearing


def _chips(sent: WaveformConfig) -> int:
    return build_waveform(sent.model_copy(update={"sample_rate_hz": 2 * sent.chip_rate_hz})).chips


def _occupied_hz(sent: WaveformConfig) -> float:
    is_shaped = sent.kind != "multitone" and sent.pulse == "rrc"
    return sent.chip_rate_hz * (1 + sent.rolloff * is_shaped)


def _carries(rate_hz: float, sent: WaveformConfig, chips: int) -> bool:
    """Whether the signal fits in the rate, with a whole number of samples to a period."""
    per_chip = exact(rate_hz) / exact(sent.chip_rate_hz)
    whole = per_chip if sent.pulse == "rect" else chips * per_chip
    return rate_hz >= _occupied_hz(sent) and abs(whole - round(whole)) <= 1e-6


def _any_rates(sent: WaveformConfig) -> list[float]:
    return [float(ratio * exact(sent.chip_rate_hz)) for ratio in _SAMPLES_PER_CHIP]


def _radio_rate_hz(profile: Profile, sent: WaveformConfig, chips: int) -> float | None:
    """The lowest rate that the radio has and that carries the signal."""
    rates_hz = _any_rates(sent)
    if (master_hz := profile.master_clock_hz) and not profile.has_free_master_clock:
        # An odd ratio bypasses the half-band filters and droops, so it is the last resort.
        ratios = range(min(int(master_hz / sent.chip_rate_hz), 512), 0, -1)
        rates_hz = [master_hz / ratio for ratio in sorted(ratios, key=lambda ratio: ratio % 2)]
    most_hz = profile.max_sample_rate_hz or float("inf")
    return next((r for r in rates_hz if r <= most_hz and _carries(r, sent, chips)), None)


def _no_rate_text(profile: Profile, sent: WaveformConfig, chips: int) -> str:
    possible = [
        str(mhz)
        for mhz in _ROUND_BANDWIDTHS_MHZ
        if _radio_rate_hz(profile, sent.model_copy(update={"chip_rate_hz": mhz * 1e6}), chips)
    ]
    cure = f"--bandwidth can be {', '.join(possible)} MHz" if possible else "choose another code"
    return (
        f"no sample rate of this radio carries {chips} chips at {sent.chip_rate_hz / 1e6:g} "
        f"Mchip/s in a whole number of samples; {cure}"
    )


def _lo_offset_hz(profile: Profile, sent: WaveformConfig) -> float:
    """Beyond the band if the radio passes that. Otherwise on the carrier, which is never used."""
    offset_hz = _LO_OFFSET_BANDWIDTHS * _occupied_hz(sent)
    passed_hz = min(
        profile.analog_bandwidth_hz or float("inf"),
        _USABLE_SHARE_OF_MASTER_CLOCK * (profile.master_clock_hz or 0),
    )
    return offset_hz if 2 * offset_hz + _occupied_hz(sent) <= passed_hz else 0.0
