"""The linear algebra that the models share.

Inside the models a tensor's axes are (delay, tx, rx), so that flattening it gives the
paper's vec(): rx fastest, then tx, then delay. An ensemble is a stack of *terms* of that
shape, scaled so that the sum of their outer products is the correlation matrix (26).
"""

import numpy as np

_BLOCK = 4096


def terms_of(tensors: np.ndarray) -> np.ndarray:
    """Terms (k, delay, tx, rx) with the second moments of `tensors` (snapshot, rx, tx, delay).

    There are never more terms than a tensor has elements, however long the measurement.
    """
    ordered = tensors.transpose(0, 3, 2, 1)
    count, size = len(ordered), ordered[0].size
    if count <= size:
        return ordered.astype(complex, order="C") / np.sqrt(count)
    correlation = np.zeros((size, size), complex)
    for at in range(0, count, _BLOCK):
        block = ordered[at : at + _BLOCK].astype(complex, order="C").reshape(-1, size)
        correlation += block.T @ block.conj()
    powers, basis = eigen(correlation / count)
    return (basis * np.sqrt(powers)).T.reshape(size, *ordered.shape[1:])


def eigen(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues, strongest first and never negative, and eigenvectors as columns."""
    values, vectors = np.linalg.eigh(matrices)
    return np.maximum(values[..., ::-1], 0), vectors[..., ::-1]


def principal_modes(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlation matrix's non-zero eigenvalues (rank,) and eigenvectors (size, rank)."""
    rows = terms.reshape(len(terms), -1)
    if len(rows) >= rows.shape[1]:
        powers, basis = eigen(rows.T @ rows.conj())
        kept = powers >= 1e-13 * powers[0]
        return powers[kept], basis[:, kept]
    # Fewer terms than elements: the small Gram matrix has the same eigenvalues.
    powers, mixes = eigen(rows.conj() @ rows.T)
    kept = powers >= 1e-13 * powers[0]
    return powers[kept], rows.T @ mixes[:, kept] / np.sqrt(np.maximum(powers[kept], 1e-300))


def root(matrices: np.ndarray) -> np.ndarray:
    """The Hermitian square root, which also exists for a singular matrix."""
    values, vectors = eigen(matrices)
    return (vectors * np.sqrt(values)[..., None, :]) @ adjoint(vectors)


def adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)


def per_tap_correlations(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each tap's E{H H^H} (delay, rx, rx) and E{H^T conj(H)} (delay, tx, tx)."""
    _, taps, tx, rx = terms.shape
    by_rx = terms.transpose(1, 3, 0, 2).reshape(taps, rx, -1)
    by_tx = terms.transpose(1, 2, 0, 3).reshape(taps, tx, -1)
    return by_rx @ adjoint(by_rx), by_tx @ adjoint(by_tx)


def filter_antennas(rx: np.ndarray, tx: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Multiply `values` (delay, tx, rx, n) by a matrix on each side's axis.

    `rx` and `tx` are single matrices, or one for each delay.
    """
    taps, transmitters, receivers, count = values.shape
    filtered = rx.astype(values.dtype)[..., None, :, :] @ values
    filtered = tx.astype(values.dtype) @ filtered.reshape(taps, transmitters, -1)
    return filtered.reshape(taps, transmitters, receivers, count)


def kronecker_product(tx: np.ndarray, rx: np.ndarray) -> np.ndarray:
    """Of two square matrices, or of each pair in two stacks of them."""
    side = tx.shape[-1] * rx.shape[-1]
    product = tx[..., :, None, :, None] * rx[..., None, :, None, :]
    return product.reshape(*tx.shape[:-2], side, side)


def block_diagonal(blocks: np.ndarray) -> np.ndarray:
    """One matrix with `blocks` (count, side, side) along its diagonal."""
    count, side, _ = blocks.shape
    matrix = np.zeros((count, side, count, side), complex)
    matrix[np.arange(count), :, np.arange(count)] = blocks
    return matrix.reshape(count * side, -1)


def white_noise(rng: np.random.Generator, rows: int, count: int) -> np.ndarray:
    """Unit complex Gaussians (rows, count), complex64."""
    # Box and Muller's method vectorises, and so takes half the time of `standard_normal`.
    radius, angle = rng.random((2, rows, count), np.float32)
    radius = np.sqrt(-np.log(1 - radius))
    angle *= np.float32(2 * np.pi)
    values = np.empty((rows, count), np.complex64)
    np.multiply(radius, np.cos(angle), out=values.real)
    np.multiply(radius, np.sin(angle), out=values.imag)
    return values
