"""Statistics of how a channel changes with time."""

import numpy as np
from scipy import fft, linalg


def independent_samples(values: np.ndarray) -> float:
    """How many independent draws the rows of `values` (time, series) are worth."""
    centred = values - values.mean(axis=0, dtype=float).astype(values.dtype)
    points = 2 * fft.next_fast_len(len(values), real=True)
    power = np.sum(np.abs(fft.rfft(centred, points, axis=0)) ** 2, axis=1)
    correlation = fft.irfft(power)[: len(values)]
    if correlation[0] <= 0:
        return 1.0
    correlation = correlation / correlation[0]
    memory = int(np.argmax(correlation < 0.1))
    return float(len(values) / (2 * correlation[:memory].sum() - 1))


def steady_share(powers: np.ndarray) -> float:
    """K / (K + 1) of Rice fading, from the first two moments of `powers` (time, series).

    Moments of power need no phase reference, so a carrier offset does not disturb them.
    """
    variance = powers.var(axis=0, ddof=1)
    squared_mean = powers.mean(axis=0) ** 2 - variance / len(powers)
    return float(np.sqrt(max(1 - variance.sum() / squared_mean.sum(), 0)))


def steady_part(rows: np.ndarray) -> tuple[float, float, float]:
    """What independent complex `rows` (snapshot, element) share, but for a phase each.

    Returns:
        The shared part's share of the power, K / (K + 1); the K-factor of its own gain; and how
        many independent elements the rest is worth.
    """
    count = len(rows)
    gains = np.linalg.eigh(rows @ rows.conj().T)[1][:, -1]
    turned = rows * np.exp(-1j * np.angle(gains))[:, None]
    contrasts = linalg.helmert(count) @ turned
    products = np.abs(contrasts @ contrasts.conj().T)
    scattered = products.diagonal().mean() + 1e-300
    # Independent vectors of m elements overlap by 1 / m on average.
    overlap = np.mean(products[np.triu_indices(count - 1, 1)] ** 2) / scattered**2
    magnitudes = np.abs(gains)
    return (
        float(1 - scattered * count / np.sum(np.abs(rows) ** 2)),
        float(magnitudes.mean() ** 2 / (2 * magnitudes.var(ddof=1) + 1e-300)),
        float(min(1 / (overlap + 1e-300), rows.shape[1])),
    )


def doppler_spectrum(series: np.ndarray, step_s: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in hertz and their share of the power, for `series` (time, links).

    Hann-windowed segments of at most 1024 samples are averaged.
    """
    length = min(len(series), 1024)
    window = np.hanning(length + 2)[1:-1, None].astype(np.float32)
    power = np.zeros(2 * length)
    for at in range(0, len(series) - length + 1, length // 2):
        power += np.sum(
            np.abs(fft.fft(series[at : at + length] * window, 2 * length, axis=0)) ** 2, 1
        )
    return fft.fftshift(fft.fftfreq(2 * length, step_s)), fft.fftshift(power) / power.sum()
