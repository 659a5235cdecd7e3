"""Wideband capacity, (36) and (37), and what follows from the same eigenvalues."""

from functools import lru_cache

import numpy as np
from scipy import fft

from sdr_app.metrics.log_det import mean_log_det, phase_factors

# While SNR times antennas is below this, single precision errs by under 1e-4 bit/s/Hz.
_SINGLE_UP_TO = 1000
_BINS_PER_TAP = 4
# The kernel's own DFT costs the square of the taps. Beyond this many, an FFT is quicker.
_DIRECT_TAPS = 16
_TONE_ELEMENTS = 1 << 21
_BLOCK_ELEMENTS = 1 << 18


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
    # By Parseval, (37) over the frequency bins is the tensor's energy over rx * tx.
    gain = 10 ** (snr_db / 10) * rx
    real = np.float32 if gain <= _SINGLE_UP_TO else np.float64
    gains: np.ndarray = np.full(vectors.shape[1], gain / (mean_energy or 1.0), real)
    if taps <= _DIRECT_TAPS:
        return _log_dets(vectors, shape, gains, per_energy=mean_energy is None)
    if mean_energy is None:
        parts = vectors.view(np.float32)
        energy = np.einsum("kn,kn->n", parts, parts).reshape(-1, 2).sum(axis=1, dtype=float)
        gains /= np.where(energy > 0, energy, 1.0)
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


def _log_dets(
    vectors: np.ndarray, shape: tuple[int, int, int], gains: np.ndarray, per_energy: bool = False
) -> np.ndarray:
    turns = phase_factors(shape[2], gains.dtype)
    return mean_log_det(vectors, _rows(*shape), gains, per_energy, turns)


@lru_cache(maxsize=64)
def _rows(rx: int, tx: int, taps: int) -> np.ndarray:
    rows = np.arange(rx * tx * taps).reshape(taps, tx, rx)
    return np.ascontiguousarray(rows if tx <= rx else rows.swapaxes(1, 2))


def load_kernels() -> None:
    """Compile or load the kernel now, so that no measurement waits for it."""
    for snr_db in (0.0, 80.0):
        capacities(np.ones((1, 1, 1, 1), np.complex64), snr_db)


def frequency_bins(taps: int) -> int:
    return _BINS_PER_TAP * taps if taps > 1 else 1


def _blocks(tensors: np.ndarray) -> list[np.ndarray]:
    """Views of a few snapshots each, so that a long run is never copied whole."""
    step = max(_BLOCK_ELEMENTS // tensors[0].size, 64)
    return [tensors[at : at + step] for at in range(0, len(tensors), step)]


def mean_energy(tensors: np.ndarray) -> float:
    """The mean over snapshots of a tensor's summed squares."""
    parts = (part for block in _blocks(tensors) for part in (block.real, block.imag))
    return float(sum(np.square(part, dtype=float).sum() for part in parts) / len(tensors))


def capacities(tensors: np.ndarray, snr_db: float, normalize: str = "each") -> np.ndarray:
    """Each tensor's capacity in bit/s/Hz, from (snapshot, rx, tx, delay)."""
    _, rx, tx, taps = tensors.shape
    # Unit scale keeps single precision clear of underflow, whatever units the taps are in.
    scale, energy = np.sqrt(mean_energy(tensors) or 1.0), None if normalize == "each" else 1.0
    vectors = ((block.T / scale).reshape(rx * tx * taps, -1) for block in _blocks(tensors))
    return np.concatenate(
        [vector_capacities(each, (rx, tx, taps), snr_db, energy) for each in vectors]
    )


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
