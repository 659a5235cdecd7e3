"""The narrowband K-factor: steady over scattered power, over the links and the band."""

import numpy as np
from scipy import fft

from sdr_app.analysis.whole_response import WholeResponse
from sdr_app.metrics import fading
from sdr_app.metrics.denoising import still_averages
from sdr_app.metrics.similarity import snapshot_similarity

_MANY_FADES = 15
_FEWEST_SNAPSHOTS = 5
_LEAST_INDEPENDENT = 4.0
_MOST_SERIES = 256
# From few snapshots, Rayleigh fading can pass for a K-factor below this (7 dB), and a single
# Rayleigh mode for one whose own K-factor is below that (14 dB).
_LEAST_K, _LEAST_MODE_K = 5.0, 25.0
_WORST_DEVIATION_DB = 1.0
_TOO_FEW = (
    f"it needs {_MANY_FADES} independent fades, or {_FEWEST_SNAPSHOTS} independent snapshots of a "
    "strong line of sight; measure for longer or while moving"
)
_NO_FADING = "the channel varies no more than the noise does"


def k_factor_db(whole: WholeResponse, modelled_taps: int) -> float | str:
    """The K-factor, or the reason why there is none."""
    span = whole.signal_span[1]
    taps = np.count_nonzero(span.any(axis=(0, 1, 2)))
    if len(span) >= _MANY_FADES:
        tones = _tones(span)
        some = tones[:, :: -(-tones.shape[1] // _MOST_SERIES)]
        fades = fading.independent_samples(some.real**2 + some.imag**2)
        if fades >= _MANY_FADES:
            series = span.shape[1] * span.shape[2] * modelled_taps
            return _from_many_fades(_powers(tones), whole.noise * taps, fades * np.sqrt(series))
    return _from_few_snapshots(span, whole)


def _tones(tensors: np.ndarray) -> np.ndarray:
    return fft.fft(tensors).reshape(len(tensors), -1)


def _powers(tones: np.ndarray) -> np.ndarray:
    return np.abs(tones).astype(float) ** 2


def _from_many_fades(powers: np.ndarray, tone_noise: float, samples: float) -> float | str:
    steady, noise = fading.steady_share(powers), tone_noise / powers.mean()
    scattered = 1 - steady - noise
    if scattered < max(noise, 1e-6):
        return _NO_FADING
    # Rayleigh fading gives a spurious steady part that shrinks with the root of the sample size.
    if steady**2 < max(6 / np.sqrt(samples), 0.1) and steady < 0.9:
        return "no steady component stands out from the fading"
    return float(10 * np.log10(steady / scattered))


def _from_few_snapshots(span: np.ndarray, whole: WholeResponse) -> float | str:
    filled = span.any(axis=(0, 1, 2))
    first = np.unique(whole.groups, return_index=True)[1]
    if len(first) < _FEWEST_SNAPSHOTS:
        return _TOO_FEW
    tensors, counts = still_averages(span[..., filled], whole.groups, whole.noise)
    if len(tensors) > len(first):
        tensors, counts = tensors[first], counts[first]
    count, noise = len(tensors), float(np.mean(whole.noise / counts))
    similarity = snapshot_similarity(tensors, np.arange(count), noise)
    if similarity.independent < _LEAST_INDEPENDENT:
        return _TOO_FEW
    rows = tensors.reshape(count, -1).astype(complex)
    energy = np.sum(np.abs(rows) ** 2) / count
    steady, mode_k, dimensions = fading.steady_part(rows)
    # The complex taps have twice the powers' degrees of freedom, but a chain's phase or the timing
    # may wander between snapshots. The powers, which ignore both, then show less scatter.
    spread = np.zeros((count, *span.shape[1:]), span.dtype)
    spread[..., filled] = tensors
    by_power = fading.steady_share(_powers(_tones(spread)))
    if 1 - steady > (1 + 3 / np.sqrt((count - 1) * dimensions)) * (1 - by_power):
        steady = by_power
    noise_share = noise * rows.shape[1] / energy
    scattered = 1 - steady - noise_share
    if scattered < max(noise_share, 1e-6):
        return _NO_FADING
    deviation_db = 10 / np.log(10) / np.sqrt((count - 1) * dimensions)
    if (
        steady < _LEAST_K * scattered
        or mode_k < _LEAST_MODE_K
        or deviation_db > _WORST_DEVIATION_DB
    ):
        return _TOO_FEW
    return float(10 * np.log10(steady / scattered))
