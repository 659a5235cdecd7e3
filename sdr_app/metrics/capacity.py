"""Wideband capacity, (36) and (37), and what follows from the same eigenvalues."""

import numpy as np
from numba import njit
from scipy import fft

_LANES = 64
# While SNR times antennas is below this, single precision errs by under 1e-4 bit/s/Hz.
_SINGLE_UP_TO = 1000
_BINS_PER_TAP = 4
# The kernel's own DFT costs the square of the taps. Beyond this many, an FFT is quicker.
_DIRECT_TAPS = 16
_TONE_ELEMENTS = 1 << 21


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def _mean_log_det(
    vectors: np.ndarray, rows: np.ndarray, gains: np.ndarray, bins: int, out: np.ndarray
) -> None:
    """Mean over frequency of log2 det(I + gain H H^H), with realisations on the inner axis.

    Args:
        vectors: (size, n) complex tensors, one per column.
        rows: (taps, small, large) the row of `vectors` that holds each element, the shorter
            antenna axis first so that the determinant is the smaller of the two possible.
        gains: (n,) whose dtype sets the working precision.
    """
    taps, small, large = rows.shape
    real = gains.dtype
    one = np.ones(1, real)[0]
    h = np.zeros((taps, small, large, 2, _LANES), real)
    tone = np.empty((small, large, 2, _LANES), real)
    gram = np.empty((small, small, 2, _LANES), real)
    ratio = np.empty((2, _LANES), real)
    angles = 2 * np.pi * np.arange(bins) / bins
    cosines, sines = np.cos(angles).astype(real), -np.sin(angles).astype(real)
    product, total = np.empty(_LANES), np.empty(_LANES)
    for start in range(0, vectors.shape[1], _LANES):
        count = min(_LANES, vectors.shape[1] - start)
        amplitude = np.sqrt(gains[start : start + count])
        for d in range(taps):
            for i in range(small):
                for j in range(large):
                    source = vectors[rows[d, i, j], start : start + count]
                    for n in range(count):
                        h[d, i, j, 0, n] = source[n].real * amplitude[n]
                        h[d, i, j, 1, n] = source[n].imag * amplitude[n]
        product[:] = 1.0
        total[:] = 0.0
        for f in range(bins):
            tone[:] = 0.0
            for d in range(taps):
                c, s = cosines[f * d % bins], sines[f * d % bins]
                for i in range(small):
                    for j in range(large):
                        for n in range(_LANES):
                            re, im = h[d, i, j, 0, n], h[d, i, j, 1, n]
                            tone[i, j, 0, n] += c * re - s * im
                            tone[i, j, 1, n] += s * re + c * im
            for i in range(small):
                for k in range(i + 1):
                    gram[i, k, 0] = 1.0 if i == k else 0.0
                    gram[i, k, 1] = 0.0
                    for j in range(large):
                        for n in range(_LANES):
                            a, b = tone[i, j, 0, n], tone[i, j, 1, n]
                            x, y = tone[k, j, 0, n], tone[k, j, 1, n]
                            gram[i, k, 0, n] += a * x + b * y
                            gram[i, k, 1, n] += b * x - a * y
            # LDL elimination; the determinant is the product of the pivots, each at least 1.
            for p in range(small):
                for i in range(p + 1, small):
                    for n in range(_LANES):
                        inverse = one / gram[p, p, 0, n]
                        ratio[0, n] = gram[i, p, 0, n] * inverse
                        ratio[1, n] = gram[i, p, 1, n] * inverse
                    for k in range(p + 1, i + 1):
                        for n in range(_LANES):
                            x, y = gram[k, p, 0, n], gram[k, p, 1, n]
                            gram[i, k, 0, n] -= ratio[0, n] * x + ratio[1, n] * y
                            gram[i, k, 1, n] -= ratio[1, n] * x - ratio[0, n] * y
                for n in range(_LANES):
                    product[n] *= gram[p, p, 0, n]
                # A logarithm costs more than a product, so take one only before an overflow.
                if (f * small + p) % 16 == 15:
                    for n in range(_LANES):
                        total[n] += np.log2(product[n])
                        product[n] = 1.0
        for n in range(count):
            out[start + n] = (total[n] + np.log2(product[n])) / bins


def vector_capacities(
    vectors: np.ndarray, shape: tuple[int, int, int], snr_db: float, mean_energy: float | None
) -> np.ndarray:
    """Capacities (n,) in bit/s/Hz of vectorised tensors (size, n), complex64.

    Args:
        shape: a tensor's (rx, tx, delay).
        mean_energy: the one energy that normalises all tensors, or None for each its own.
    """
    rx, tx, taps = shape
    vectors = np.ascontiguousarray(vectors, np.complex64)
    if mean_energy is None:
        parts = vectors.view(np.float32)
        energy = np.einsum("kn,kn->n", parts, parts).reshape(-1, 2).sum(axis=1, dtype=float)
    else:
        energy = np.full(vectors.shape[1], mean_energy)
    # By Parseval, (37) over the frequency bins is the tensor's energy over rx * tx.
    gains = 10 ** (snr_db / 10) * rx / np.where(energy > 0, energy, 1.0)
    gains = gains.astype(np.float32 if 10 ** (snr_db / 10) * rx <= _SINGLE_UP_TO else np.float64)
    if taps <= _DIRECT_TAPS:
        return _log_dets(vectors, shape, gains)
    bins = frequency_bins(taps)
    out, step = np.empty(len(gains)), max(_TONE_ELEMENTS // (bins * rx * tx), 1)
    for at in range(0, len(gains), step):
        part = slice(at, at + step)
        responses = vectors[:, part].reshape(taps, rx * tx, -1).transpose(1, 2, 0)
        tones = fft.fft(responses.astype(np.result_type(gains, np.complex64)), bins)
        tones = np.ascontiguousarray(tones.reshape(rx * tx, -1), np.complex64)
        each = _log_dets(tones, (rx, tx, 1), np.repeat(gains[part], bins))
        out[part] = each.reshape(-1, bins).mean(axis=1)
    return out


def _log_dets(vectors: np.ndarray, shape: tuple[int, int, int], gains: np.ndarray) -> np.ndarray:
    rx, tx, taps = shape
    rows = np.arange(len(vectors)).reshape(taps, tx, rx)
    rows = np.ascontiguousarray(rows if tx <= rx else rows.swapaxes(1, 2))
    out = np.empty(vectors.shape[1])
    _mean_log_det(vectors, rows, gains, frequency_bins(taps), out)
    return out


def load_kernels() -> None:
    """Compile or load the kernel now, so that no measurement waits for it."""
    for snr_db in (0.0, 80.0):
        capacities(np.ones((1, 1, 1, 1), np.complex64), snr_db)


def frequency_bins(taps: int) -> int:
    return _BINS_PER_TAP * taps if taps > 1 else 1


def mean_energy(tensors: np.ndarray) -> float:
    """The mean over snapshots of a tensor's summed squares."""
    parts = (tensors.real, tensors.imag)
    return float(sum(np.square(part, dtype=float).sum() for part in parts) / len(tensors))


def capacities(tensors: np.ndarray, snr_db: float, normalize: str = "each") -> np.ndarray:
    """Each tensor's capacity in bit/s/Hz, from (snapshot, rx, tx, delay)."""
    _, rx, tx, taps = tensors.shape
    # Unit scale keeps single precision clear of underflow, whatever units the taps are in.
    scaled = tensors.T / np.sqrt(mean_energy(tensors) or 1.0)
    vectors = scaled.reshape(rx * tx * taps, -1)
    return vector_capacities(vectors, (rx, tx, taps), snr_db, None if normalize == "each" else 1.0)


def tone_eigenvalues(tensors: np.ndarray, normalize: str) -> np.ndarray:
    """Eigenvalues of normalised H H^H, strongest first: (snapshot, frequency bin, mode)."""
    _, rx, tx, taps = tensors.shape
    energy = np.sum(np.abs(tensors).astype(float) ** 2, axis=(1, 2, 3))
    energy = energy if normalize == "each" else np.full_like(energy, energy.mean())
    tones = np.moveaxis(np.fft.fft(tensors, frequency_bins(taps)), -1, 1)
    tones = tones if rx <= tx else tones.swapaxes(2, 3)
    values = np.linalg.eigvalsh(tones @ tones.conj().swapaxes(2, 3))[..., ::-1]
    return np.maximum(values, 0) * (rx * tx / np.where(energy > 0, energy, 1.0))[:, None, None]


def water_filling_capacities(eigenvalues: np.ndarray, snr_db: float) -> np.ndarray:
    """Capacity (snapshot,) in bit/s/Hz with the power spread best over modes and frequency."""
    count, bins, _ = eigenvalues.shape
    floors = np.sort(1 / np.maximum(eigenvalues.reshape(count, -1), 1e-30), axis=1)
    used = np.arange(1, floors.shape[1] + 1)
    levels = (bins * 10 ** (snr_db / 10) + np.cumsum(floors, axis=1)) / used
    level = levels.min(axis=1, keepdims=True)
    return np.sum(np.log2(np.maximum(level / floors, 1)), axis=1) / bins
