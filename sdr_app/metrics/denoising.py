"""Tensors as they would have been without the measurement's noise.

Noise fills a channel's weak modes, and so adds capacity. Shrinking each tensor toward zero would
take too much away, so the tensors are drawn from their posterior instead: the draws have the
channel's own statistics.
"""

import numpy as np

from sdr_app.metrics.noise import chance_level

# How far a stated noise variance may be off without the difference being taken for signal.
_NOISE_TOLERANCE = 0.02


def _is_above_noise(power: float, noise: float, draws: float) -> bool:
    return power > noise * (1 + _NOISE_TOLERANCE + 3 / np.sqrt(draws))


def still_averages(
    tensors: np.ndarray, groups: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's mean tensor (group, rx, tx, delay), and how many tensors went into it.

    If the tensors of a group differ by more than their phase and their `noise` variance per tap,
    a mean would lose fading. They then come back as they are, each with a count of 1.
    """
    _, first, labels, counts = np.unique(groups, True, True, True)
    rows = tensors.reshape(len(tensors), -1)
    # Matching the phases takes up half of one complex value's noise.
    freedom = (len(rows) - len(counts)) * (rows.shape[1] - 0.5)
    if freedom:
        overlap = np.einsum("nk,nk->n", rows[first][labels], rows.conj())
        turned = rows * np.exp(1j * np.angle(overlap)).astype(rows.dtype)[:, None]
        sums = np.add.reduceat(turned[np.argsort(labels, kind="stable")], counts.cumsum() - counts)
        means = (sums / counts[:, None]).astype(rows.dtype)
        scatter = np.sum(np.abs(turned - means[labels]) ** 2, dtype=float) / freedom
        if not _is_above_noise(scatter, 1.05 * noise, freedom):
            return means.reshape(-1, *tensors.shape[1:]), counts
    return tensors, np.ones(len(tensors), int)


def signal_modes(columns: np.ndarray, noise: float) -> tuple[np.ndarray, int]:
    """The eigenvectors of `columns` (side, draws), strongest first, and how many hold signal.

    Noise alone gives eigenvalues up to the edge of Marchenko and Pastur's law.
    """
    side, draws = columns.shape
    columns = columns.astype(complex)
    powers, basis = np.linalg.eigh(columns @ columns.conj().T / draws)
    edge = noise * (1 + _NOISE_TOLERANCE) * (1 + (np.sqrt(side) + 1) / np.sqrt(draws)) ** 2
    return basis[:, ::-1], max(int(np.sum(powers > edge)), 1)


def _along(matrices: list[np.ndarray], tensors: np.ndarray) -> np.ndarray:
    """`tensors` (n, rx, tx, delay) times a matrix on each of the last three axes."""
    for matrix in matrices:
        tensors = np.tensordot(tensors, matrix, (1, 1))
    return tensors


def _signal_powers(power: np.ndarray, ranks: list[int], noise: float, draws: float) -> np.ndarray:
    """The structured model's coupling (rx, tx, delay) with the noise taken out.

    Subtracting the noise from each entry and clipping at zero would leave half of the empty ones
    some power. So entries that do not stand out share one value with the others of their kind,
    and it is zero unless they stand out together, or all kinds do, as under weak scatter.
    """
    kinds = sum(
        (index >= rank) << axis
        for axis, (index, rank) in enumerate(zip(np.indices(power.shape), ranks, strict=True))
    )
    signal = power - noise
    # The bases were fitted to this same noise, so chance reaches further than it would in others.
    faint = power < noise * (1 + _NOISE_TOLERANCE) * chance_level(draws, 100 * power.size)
    outside = faint & (kinds > 0)
    is_scattered = outside.any() and _is_above_noise(
        power[outside].mean(), noise, draws * outside.sum()
    )
    for kind in np.unique(kinds):
        if (pool := faint & (kinds == kind)).any():
            mean = power[pool].mean()
            is_signal = (
                kind == 0 or is_scattered or _is_above_noise(mean, noise, draws * pool.sum())
            )
            signal[pool] = max(mean - noise, 0) * is_signal
    return signal


def posterior(tensors: np.ndarray, noise: np.ndarray, white: np.ndarray) -> np.ndarray:
    """Draws of the noiseless tensors, under the structured model less the noise.

    Args:
        tensors: (n, rx, tx, delay) as measured.
        noise: (n,) the noise variance of a tap in each.
        white: (copies, n, rx, tx, delay) unit complex Gaussians. The result has this shape.
    """
    level = float(noise.mean())
    found = [
        signal_modes(np.moveaxis(tensors, axis, 0).reshape(tensors.shape[axis], -1), level)
        for axis in (1, 2, 3)
    ]
    bases, ranks = [basis for basis, _ in found], [rank for _, rank in found]
    core = _along([basis.conj().T for basis in bases], tensors)
    draws = noise.sum() ** 2 / np.sum(noise**2)
    signal = _signal_powers(np.mean(np.abs(core) ** 2, axis=0), ranks, level, draws)
    each = noise[:, None, None, None]
    gain = signal / (signal + each)
    drawn = gain * core + np.sqrt(gain * each) * white
    return _along(bases, drawn.reshape(-1, *tensors.shape[1:])).reshape(white.shape)
