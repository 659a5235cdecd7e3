"""The figures of a sounding report. One that the data cannot support is None, with a reason."""

from dataclasses import dataclass, field

import numpy as np

from sdr_app.analysis.selection import Selection
from sdr_app.config.schema import AnalysisConfig
from sdr_app.metrics import capacity, delay, fading
from sdr_app.records.channel import Channel

_MAX_EIGEN_ELEMENTS = 1 << 15
_MAX_SERIES = 8192
_MIN_DOPPLER_RUN = 128
_MIN_FADES = 15
_LONGEST_TAP_S = 0.01


@dataclass
class Statistics:
    values: dict[str, float | None] = field(default_factory=dict)
    unavailable: dict[str, str] = field(default_factory=dict)
    curves: dict[str, np.ndarray] = field(default_factory=dict)

    def give(self, **values: float) -> None:
        self.values.update({name: float(value) for name, value in values.items()})

    def withhold(self, why: str, *names: str) -> None:
        self.values.update(dict.fromkeys(names))
        self.unavailable.update(dict.fromkeys(names, why))


def _db(power: float) -> float:
    return float(10 * np.log10(max(power, 1e-300)))


def describe(
    channel: Channel, chosen: Selection, settings: AnalysisConfig, measured: float
) -> Statistics:
    """docs/analysis.md defines each figure. `measured` is the tensors' capacity in bit/s/Hz."""
    found = Statistics()
    _levels(found, channel, chosen)
    _delays(found, chosen, settings.threshold_db)
    _k_factor(found, chosen)
    _doppler(found, channel, chosen)
    _modes(found, chosen, settings, measured)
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
    profile, noise, delays_s = chosen.profile, chosen.tap_noise or 0.0, chosen.delays_s
    names = ("peak_delay_s", "mean_delay_s", "rms_delay_s", "coherence_bandwidth_hz")
    threshold = max(profile.max() * 10 ** (-threshold_db / 10), 4 * noise)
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


def _k_factor(found: Statistics, chosen: Selection) -> None:
    tensors = chosen.tensors[:: -(-len(chosen.tensors) // _MAX_SERIES)]
    powers = np.abs(np.fft.fft(tensors)).reshape(len(tensors), -1) ** 2
    fades = fading.independent_samples(powers) if len(powers) >= _MIN_FADES else 1.0
    if fades < _MIN_FADES:
        why = f"fewer than {_MIN_FADES} independent fades; measure for longer or while moving"
        return found.withhold(why, "k_factor_db")
    steady = fading.steady_share(powers)
    noise = chosen.scaled_noise * tensors.shape[3] / powers.mean()
    scattered = 1 - steady - noise
    if scattered < max(noise, 1e-6):
        return found.withhold("the channel varies no more than the noise does", "k_factor_db")
    # Rayleigh fading gives a spurious steady part that shrinks with the root of the sample size.
    if steady**2 < max(6 / np.sqrt(fades * powers.shape[1] ** 0.5), 0.1) and steady < 0.9:
        return found.withhold("no steady component stands out from the fading", "k_factor_db")
    found.give(k_factor_db=_db(steady / scattered))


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
