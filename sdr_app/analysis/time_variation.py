"""How quickly a channel changes: coherence time, the delay-Doppler spectrum and stationarity."""

import numpy as np
from scipy import fft

from sdr_app.analysis.selection import Selection
from sdr_app.analysis.statistics import Statistics
from sdr_app.records.channel import Channel

_MIN_RUN = 32
_MAX_COHERENCE_RUN = 4096
_MAX_COHERENCE_ELEMENTS = 1 << 18
_MAX_SPECTRUM_RUN = 256
_MAX_SPECTRUM_ELEMENTS = 1 << 19
_COHERENT = 0.5
#: The correlation matrix distance beyond which two segments no longer share their statistics.
STATIONARY_DISTANCE = 0.2
_LAGS_TRIED = 60


def _unbroken_runs(times_s: np.ndarray, longest: int) -> tuple[list[slice], float]:
    """The runs of evenly spaced times, each cut to at most `longest`, and their spacing."""
    if len(times_s) < _MIN_RUN:
        return [], 0.0
    steps_s = np.diff(times_s)
    step_s = float(np.median(steps_s))
    breaks = np.flatnonzero(np.abs(steps_s - step_s) > 0.01 * step_s) + 1
    edges = np.r_[0, breaks, len(times_s)]
    long = np.flatnonzero((np.diff(edges) >= _MIN_RUN) & (step_s > 0))
    runs = [
        slice(at, min(at + longest, edges[run + 1]))
        for run in long
        for at in range(edges[run], edges[run + 1] - _MIN_RUN + 1, longest)
    ]
    return runs, step_s


def _as_received(channel: Channel, tensors: np.ndarray, index: np.ndarray) -> np.ndarray:
    """`tensors`, the channel's at `index`, with the common phase that was removed put back."""
    if channel.carrier_phase_rad is None:
        return tensors
    turn = np.exp(1j * channel.carrier_phase_rad[index]).astype(np.complex64)
    return tensors * turn[:, None, None, None]


def add_coherence_time(found: Statistics, channel: Channel, chosen: Selection) -> None:
    """The lag at which the magnitude of the taps' correlation in time falls to one half.

    A carrier offset turns the correlation without shrinking it, so it has no effect.
    """
    name = "coherence_time_s"
    times_s = np.zeros(0) if channel.times_s is None else channel.times_s[chosen.index]
    runs, step_s = _unbroken_runs(times_s, _MAX_COHERENCE_RUN)
    if not runs:
        return found.withhold(f"it needs a continuous run of {_MIN_RUN} periods", name)
    lags = int(np.median([run.stop - run.start for run in runs])) // 2
    runs = [run for run in runs if run.stop - run.start >= 2 * lags]
    correlations = []
    for run in runs[:: -(-chosen.tensors.size // _MAX_COHERENCE_ELEMENTS)]:
        series = _as_received(channel, chosen.tensors[run], chosen.index[run])
        count = len(series)
        spectra = fft.fft(series.reshape(count, -1), fft.next_fast_len(count + lags), axis=0)
        products = np.abs(fft.ifft(np.sum(np.abs(spectra) ** 2, axis=1))[: lags + 1])
        products /= count - np.arange(lags + 1)
        # Noise adds to the product at lag zero only.
        signal = products[0] - chosen.scaled_noise * series[0].size
        if signal > products[0] / 2:
            correlations.append(np.r_[1, products[1:] / signal])
    if not correlations:
        return found.withhold("the taps rise too little above the noise", name)
    correlation = np.mean(correlations, axis=0)
    below = np.flatnonzero(correlation <= _COHERENT)
    if not len(below):
        return found.withhold(f"longer than the {lags * step_s * 1e3:.3g} ms measured", name)
    if below[0] == 1:
        return found.withhold(f"shorter than the {step_s * 1e3:.3g} ms between tensors", name)
    before, after = correlation[below[0] - 1 : below[0] + 1]
    found.give(**{name: step_s * (below[0] - (_COHERENT - after) / (before - after))})


def delay_doppler_curves(channel: Channel, chosen: Selection) -> dict[str, np.ndarray]:
    """The power (Doppler shift, delay) of one unbroken run, from the middle of the channel.

    Empty if no run is long enough. Without a shared reference, shifts count from the mean.
    """
    times_s = channel.times_s
    if times_s is None or channel.delays_s is None:
        return {}
    fitting = _MAX_SPECTRUM_ELEMENTS // int(np.prod(channel.H.shape[1:]))
    longest = min(max(fitting, _MIN_RUN), _MAX_SPECTRUM_RUN)
    runs, step_s = _unbroken_runs(times_s[chosen.index], longest)
    if not runs:
        return {}
    most = max(run.stop - run.start for run in runs)
    runs = [run for run in runs if run.stop - run.start >= 0.75 * most]
    index = chosen.index[runs[len(runs) // 2]]
    tensors = channel.H[index[0] : index[-1] + 1 : index[1] - index[0]]
    weights = np.hanning(len(index) + 2)[1:-1] / chosen.amplitude
    if not channel.absolute:
        weights = weights * np.exp(-2j * np.pi * channel.carrier_offset_hz * times_s[index])
    series = (_as_received(channel, tensors, index).T * weights).T.astype(np.complex64)
    points = max(len(index), 128)
    power = sum(np.abs(fft.fft(chain, points, axis=0)) ** 2 for chain in series.swapaxes(0, 1))
    power = fft.fftshift(np.sum(power, axis=1), axes=0)
    origin_s = 0.0 if channel.delay_origin_s is None else channel.delay_origin_s[index[0]]
    return {
        "delay_doppler": power / power.max(),
        "delay_doppler_hz": fft.fftshift(fft.fftfreq(points, step_s)),
        "delay_doppler_delays_s": channel.delays_s + origin_s,
        "delay_doppler_span_s": times_s[index[[0, -1]]],
    }


def fingerprint(chosen: Selection, profile: np.ndarray) -> list[np.ndarray]:
    """A segment's delay `profile` and the correlation matrices of both ends, each at unit norm."""
    # Smoothed, so that a path's place between taps hardly matters.
    parts = [np.convolve(profile, [1, 2, 1])]
    for axis in (1, 2):
        rows = np.moveaxis(chosen.tensors, axis, 0).reshape(chosen.tensors.shape[axis], -1)
        parts.append((rows @ rows.conj().T).ravel())
    return [(part / np.linalg.norm(part)).astype(np.complex64) for part in parts]


def add_stationarity(
    found: Statistics, prints: list[list[np.ndarray]], axes: dict[str, np.ndarray]
) -> None:
    """How far apart segments lie when their statistics come to differ by `STATIONARY_DISTANCE`.

    Args:
        prints: each segment's `fingerprint`.
        axes: each segment's place in time or distance, under the name of the figure wanted.
    """
    if len(prints) < 4:
        return found.withhold("it needs four or more segments", *axes)
    kinds = [np.array(kind) for kind in zip(*prints, strict=True)]
    lags = np.unique(np.geomspace(1, len(prints) // 2, _LAGS_TRIED).round().astype(int))
    distances = np.array(
        [
            max(1 - np.vdot(kind[lag:], kind[:-lag]).real / len(kind[lag:]) for kind in kinds)
            for lag in lags
        ]
    )
    beyond = np.flatnonzero(distances > STATIONARY_DISTANCE)
    if not len(beyond):
        return found.withhold("longer than half the run", *axes)
    if beyond[0] == 0:
        why = "even neighbouring segments differ: they are too long, or hold too few fades"
        return found.withhold(why, *axes)
    around = slice(beyond[0] - 1, beyond[0] + 1)
    for name, places in axes.items():
        apart = [np.mean(places[lag:] - places[:-lag]) for lag in lags[around]]
        found.give(**{name: float(np.interp(STATIONARY_DISTANCE, distances[around], apart))})
