"""The figures of a sounding report. One that the data cannot support is None, with a reason."""

from dataclasses import dataclass, field

import numpy as np

from sdr_app.analysis.k_factor import k_factor_db
from sdr_app.analysis.selection import Selection
from sdr_app.analysis.true_capacity import denoised_capacity, full_response_capacity
from sdr_app.analysis.whole_response import WholeResponse
from sdr_app.config.schema import AnalysisConfig
from sdr_app.metrics import capacity, delay, fading
from sdr_app.metrics.deconvolution import CovarianceFit
from sdr_app.metrics.noise import chance_level
from sdr_app.records.channel import Channel
from sdr_app.records.warnings import ResultWarning

_MAX_EIGEN_ELEMENTS = 1 << 15
_MAX_SERIES = 8192
_MIN_DOPPLER_RUN = 128
_LONGEST_TAP_S = 0.01
_FINEST_SPREAD_TAPS = 0.08
_FEWEST_DRAWS = 8
# Weak late paths weigh heavily in a spread, so the noise must leave this much of the profile.
_LEAST_RANGE_DB = 20


@dataclass
class Statistics:
    """`truncation_error` is the share by which keeping only D taps changes the capacity."""

    values: dict[str, float | None] = field(default_factory=dict)
    unavailable: dict[str, str] = field(default_factory=dict)
    curves: dict[str, np.ndarray] = field(default_factory=dict)
    truncation_error: float = 0.0
    warnings: tuple[ResultWarning, ...] = ()

    def give(self, **values: float) -> None:
        self.values.update({name: float(value) for name, value in values.items()})

    def withhold(self, why: str, *names: str) -> None:
        self.values.update(dict.fromkeys(names))
        self.unavailable.update(dict.fromkeys(names, why))

    def record(self, name: str, value_or_why: float | str) -> None:
        if isinstance(value_or_why, str):
            self.withhold(value_or_why, name)
        else:
            self.give(**{name: value_or_why})


def _db(power: float) -> float:
    return float(10 * np.log10(max(power, 1e-300)))


def large_scale(
    channel: Channel, chosen: Selection, whole: WholeResponse, settings: AnalysisConfig
) -> Statistics:
    """The levels, the delay figures and the K-factor: what a campaign's summary is made of."""
    found = Statistics(warnings=channel.warnings)
    _levels(found, channel, chosen)
    _delays(found, chosen, settings.threshold_db)
    found.record("k_factor_db", k_factor_db(whole, chosen.tensors.shape[3]))
    return found


def describe(
    channel: Channel,
    chosen: Selection,
    settings: AnalysisConfig,
    measured: float,
    costly: bool = True,
) -> Statistics:
    """docs/analysis.md defines each figure. `measured` is the tensors' capacity in bit/s/Hz.

    Without `costly`, the deconvolved delay spread and the two corrected capacities are left out.
    """
    whole = WholeResponse.of(channel, chosen)
    found = large_scale(channel, chosen, whole, settings)
    _doppler(found, channel, chosen)
    _modes(found, chosen, settings, measured)
    if not costly:
        return found
    if (no_delays := found.unavailable.get("mean_delay_s")) or chosen.delays_s is None:
        found.withhold(str(no_delays), "deconvolved_rms_delay_s")
    else:
        spacing_s = float(chosen.delays_s[1] - chosen.delays_s[0])
        spread_s = _deconvolved_rms_delay_s(whole, spacing_s, settings.threshold_db)
        found.record("deconvolved_rms_delay_s", spread_s)
    found.record("denoised_capacity", denoised_capacity(chosen, settings, measured))
    everything = full_response_capacity(whole, chosen.taps, settings, measured)
    if isinstance(everything, str):
        found.withhold(everything, "full_response_capacity")
    else:
        found.values["full_response_capacity"], found.truncation_error = everything
    return found


def _levels(found: Statistics, channel: Channel, chosen: Selection) -> None:
    profile, noise = chosen.profile, chosen.tap_noise
    if noise:
        taps = profile[chosen.taps]
        found.give(
            noise_floor_db=_db(noise),
            dynamic_range_db=_db(profile.max() / noise),
            measurement_snr_db=_db(max(taps.mean() / noise - 1, 1e-3)),
        )
    else:
        why = "the taps show no noise floor"
        found.withhold(why, "noise_floor_db", "dynamic_range_db", "measurement_snr_db")
    gain_db = _db(max(np.sum(profile - (noise or 0.0)), 1e-3 * profile.sum()))
    found.give(relative_gain_db=gain_db)
    if channel.calibrated:
        found.give(path_gain_db=gain_db)
    else:
        found.withhold("not calibrated, so it would include the radios' own gain", "path_gain_db")


def _delays(found: Statistics, chosen: Selection, threshold_db: float) -> None:
    profile, noise, delays_s = chosen.delay_profile, chosen.tap_noise or 0.0, chosen.delays_s
    names = ("peak_delay_s", "mean_delay_s", "rms_delay_s", "coherence_bandwidth_hz")
    # In a long profile of few sweeps, noise alone reaches well over four times its mean.
    chance = chance_level(chosen.tensors[..., 0].size, len(profile))
    threshold = max(profile.max() * 10 ** (-threshold_db / 10), max(chance, 4) * noise)
    found.give(threshold_db=_db(profile.max() / threshold))
    if delays_s is None or len(delays_s) < 2:
        return found.withhold("there is one tap, or the tap spacing is unknown", *names)
    if delays_s[1] - delays_s[0] > _LONGEST_TAP_S:
        return found.withhold("the delays cannot be in seconds; give --tap-spacing", *names)
    if threshold > profile.max() / 10 ** (min(threshold_db, 10) / 10):
        return found.withhold("the profile rises too little above the noise", *names)
    above = np.where(profile >= threshold, profile - noise, 0)
    spacing_s = float(delays_s[1] - delays_s[0])
    mean_s, rms_s = delay.mean_and_spread(above, delays_s)
    found.give(peak_delay_s=delays_s[profile.argmax()], mean_delay_s=mean_s, rms_delay_s=rms_s)
    # The pulse alone can spread one path by half a tap.
    if rms_s < spacing_s / 2:
        found.withhold(f"below the resolution of {spacing_s / 2 * 1e9:.3g} ns", "rms_delay_s")
    bandwidth_hz = (
        delay.coherence_bandwidth_hz(above, spacing_s) if rms_s >= spacing_s / 2 else None
    )
    if bandwidth_hz is None:
        why = f"wider than the {0.5e-6 / spacing_s:.3g} MHz that this bandwidth can show"
        return found.withhold(why, "coherence_bandwidth_hz")
    found.give(coherence_bandwidth_hz=bandwidth_hz)


def _deconvolved_rms_delay_s(
    whole: WholeResponse, spacing_s: float, threshold_db: float
) -> float | str:
    tensors, noise = whole.steady
    threshold = whole.threshold(threshold_db)
    if threshold - noise > whole.profile.max() / 10 ** (min(threshold_db, _LEAST_RANGE_DB) / 10):
        return "the profile rises too little above the noise"
    pulse, responses = whole.with_pulse(threshold_db)
    powers, delays = CovarianceFit(responses, noise, threshold).paths(pulse)
    spread = delay.mean_and_spread(powers, delays)[1] if powers.any() else 0.0
    if spread < _FINEST_SPREAD_TAPS:
        return f"below the resolution of {_FINEST_SPREAD_TAPS * spacing_s * 1e9:.3g} ns"
    draws = tensors.shape[1] * tensors.shape[2] * len(np.unique(whole.groups))
    if draws < _FEWEST_DRAWS and spread < 2:
        return f"paths this close need {_FEWEST_DRAWS} or more links or snapshots to be told apart"
    return spread * spacing_s


def _doppler(found: Statistics, channel: Channel, chosen: Selection) -> None:
    names = ("doppler_shift_hz", "doppler_spread_hz")
    why = f"it needs a continuous run of {_MIN_DOPPLER_RUN} periods"
    if channel.times_s is None or len(chosen.index) < _MIN_DOPPLER_RUN:
        return found.withhold(why, *names)
    times_s = channel.times_s[chosen.index]
    steps_s = np.diff(times_s)
    step_s = float(np.median(steps_s))
    breaks = np.flatnonzero(np.abs(steps_s - step_s) > 0.01 * step_s) + 1
    run = max(np.split(np.arange(len(times_s)), breaks), key=len)[:_MAX_SERIES]
    if len(run) < _MIN_DOPPLER_RUN or step_s <= 0:
        return found.withhold(why, *names)
    phase = -2 * np.pi * channel.carrier_offset_hz * times_s[run]
    if channel.carrier_phase_rad is not None:
        phase += channel.carrier_phase_rad[chosen.index[run]]
    series = (
        chosen.tensors[run].reshape(len(run), -1) * np.exp(1j * phase).astype(np.complex64)[:, None]
    )
    frequencies_hz, power = fading.doppler_spectrum(series, step_s)
    floor = np.quantile(power, 0.1)
    if power.max() < 10 * floor:
        return found.withhold("the spectrum is flat: phase is not coherent between tensors", *names)
    above = np.where(power > max(4 * floor, 1e-4 * power.max()), power, 0)
    _, spread_hz = delay.mean_and_spread(above, frequencies_hz)
    resolution_hz = 2 * float(frequencies_hz[1] - frequencies_hz[0])
    found.give(doppler_spread_hz=spread_hz)
    if spread_hz < resolution_hz:
        found.withhold(f"below the resolution of {resolution_hz:.3g} Hz", "doppler_spread_hz")
    if channel.absolute:
        frequencies_hz = frequencies_hz + channel.carrier_offset_hz
        found.give(doppler_shift_hz=frequencies_hz[power.argmax()])
    else:
        found.withhold("without a shared reference it is one with the carrier offset", names[0])
    found.curves.update(doppler_hz=frequencies_hz, doppler_power=power)


def _modes(found: Statistics, chosen: Selection, settings: AnalysisConfig, measured: float) -> None:
    _, rx, tx, taps = chosen.tensors.shape
    tensors = chosen.tensors[:: -(-chosen.tensors.size // _MAX_EIGEN_ELEMENTS)]
    values = capacity.tone_eigenvalues(tensors, settings.normalize)
    filled = capacity.water_filling_capacities(values, settings.snr_db).mean()
    if len(tensors) < len(chosen.tensors):
        # The gain over equal power varies far less than capacity does, so a subset gives it well.
        filled += (
            measured - capacity.capacities(tensors, settings.snr_db, settings.normalize).mean()
        )
    found.give(water_filling_capacity=filled)
    if min(rx, tx) == 1:
        return found.withhold("one end has a single antenna", "eigenvalue_spread_db")
    noise = max(chosen.scaled_noise * taps * rx * tx, 1e-11)
    if np.median(values[..., -1]) < 4 * noise * (abs(rx - tx) + 1):
        return found.withhold("the weakest mode is lost in the noise", "eigenvalue_spread_db")
    spread = values[..., 0] / np.maximum(values[..., -1], 1e-30)
    found.give(eigenvalue_spread_db=_db(np.median(spread)))
