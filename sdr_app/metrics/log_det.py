"""The kernel of the capacity: log determinants of many small matrices at once.

Realisations lie along the innermost axis, in lanes, so that every loop over them becomes vector
instructions. The compiler does that only while it can see that a loop's arrays do not overlap,
which is why the steps are inlined, take no slices, and index their last axes by constants.
"""

from functools import cache

import numpy as np
from numba import njit

_LANES = 64
# A product of eight pivots stays below two to this power, at any SNR that is allowed.
_SPARE_BITS = 500

_step = njit(inline="always", fastmath=True, error_model="numpy")


@njit(cache=True, fastmath=True)
def _times(re: float, im: float, other_re: float, other_im: float) -> tuple[float, float]:
    return re * other_re - im * other_im, re * other_im + im * other_re


@_step
def _add_four_tones(h: np.ndarray, group: int, turns: np.ndarray, tones: np.ndarray) -> None:
    """Add four taps' response at four frequencies a quarter of the band apart.

    These share their products, as in a radix-4 FFT.

    Args:
        h: (row, column, group, tap in the group, real or imaginary, lane).
        turns: (4,) each of the group's taps' phase factor at the first frequency.
        tones: (row, pair of columns, column in the pair, frequency, real or imaginary, lane).
    """
    c0, s0, c1, s1 = turns[0].real, turns[0].imag, turns[1].real, turns[1].imag
    c2, s2, c3, s3 = turns[2].real, turns[2].imag, turns[3].real, turns[3].imag
    for i in range(h.shape[0]):
        for j in range(h.shape[1]):
            pair, odd = j >> 1, j & 1
            for n in range(_LANES):
                re0, im0 = _times(h[i, j, group, 0, 0, n], h[i, j, group, 0, 1, n], c0, s0)
                re1, im1 = _times(h[i, j, group, 1, 0, n], h[i, j, group, 1, 1, n], c1, s1)
                re2, im2 = _times(h[i, j, group, 2, 0, n], h[i, j, group, 2, 1, n], c2, s2)
                re3, im3 = _times(h[i, j, group, 3, 0, n], h[i, j, group, 3, 1, n], c3, s3)
                tones[i, pair, odd, 0, 0, n] += (re0 + re2) + (re1 + re3)
                tones[i, pair, odd, 0, 1, n] += (im0 + im2) + (im1 + im3)
                tones[i, pair, odd, 1, 0, n] += (re0 - re2) + (im1 - im3)
                tones[i, pair, odd, 1, 1, n] += (im0 - im2) - (re1 - re3)
                tones[i, pair, odd, 2, 0, n] += (re0 + re2) - (re1 + re3)
                tones[i, pair, odd, 2, 1, n] += (im0 + im2) - (im1 + im3)
                tones[i, pair, odd, 3, 0, n] += (re0 - re2) - (im1 - im3)
                tones[i, pair, odd, 3, 1, n] += (im0 - im2) + (re1 - re3)


@_step
def _fill_gram(tones: np.ndarray, f: int, gain: np.ndarray, gram: np.ndarray) -> None:
    """The lower half of `gram` (row, row, real or imaginary, lane): I + gain H H^H at `f`."""
    for i in range(len(gram)):
        for k in range(i + 1):
            for n in range(_LANES):
                gram[i, k, 0, n] = i == k
                gram[i, k, 1, n] = 0
            # Two columns to a pass halve the stores.
            for j in range(tones.shape[1]):
                for n in range(_LANES):
                    a, b = tones[i, j, 0, f, 0, n], tones[i, j, 0, f, 1, n]
                    re0, im0 = _times(a, b, tones[k, j, 0, f, 0, n], -tones[k, j, 0, f, 1, n])
                    a, b = tones[i, j, 1, f, 0, n], tones[i, j, 1, f, 1, n]
                    re1, im1 = _times(a, b, tones[k, j, 1, f, 0, n], -tones[k, j, 1, f, 1, n])
                    gram[i, k, 0, n] += gain[n] * (re0 + re1)
                    gram[i, k, 1, n] += gain[n] * (im0 + im1)


@_step
def _eliminate(gram: np.ndarray, p: int, ratio: np.ndarray) -> None:
    """Step `p` of an LDL elimination, which leaves the pivots on the diagonal."""
    for i in range(p + 1, len(gram)):
        for n in range(_LANES):
            inverse = np.float32(1) / gram[p, p, 0, n]
            ratio[0, n] = gram[i, p, 0, n] * inverse
            ratio[1, n] = gram[i, p, 1, n] * inverse
        for k in range(p + 1, i + 1):
            for n in range(_LANES):
                re, im = _times(ratio[0, n], ratio[1, n], gram[k, p, 0, n], -gram[k, p, 1, n])
                gram[i, k, 0, n] -= re
                gram[i, k, 1, n] -= im


@_step
def _make_room(product: np.ndarray, bits: np.ndarray) -> None:
    """Move a power of two from each large `product` to its `bits`. A logarithm costs far more."""
    for n in range(_LANES):
        is_large = product[n] > 2.0**_SPARE_BITS
        bits[n] += float(_SPARE_BITS) if is_large else 0.0
        product[n] *= 2.0**-_SPARE_BITS if is_large else 1.0


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def mean_log_det(
    vectors: np.ndarray, rows: np.ndarray, gains: np.ndarray, per_energy: bool, turns: np.ndarray
) -> np.ndarray:
    """The mean over frequency of log2 det(I + gain H H^H), shape (n,).

    There are four frequencies for each tap, or one for a single tap.

    Args:
        vectors: (size, n) complex tensors, one per column.
        rows: (taps, small, large) the row of `vectors` that holds each element, the shorter
            antenna axis first so that the determinant is the smaller of the two possible.
        gains: (n,) whose dtype sets the working precision.
        per_energy: divide each gain by its tensor's energy.
        turns: as from `phase_factors`, in the working precision.
    """
    taps, small, large = rows.shape
    real, groups, pairs = gains.dtype, (taps + 3) // 4, (large + 1) // 2
    quarters = 4 if taps > 1 else 1
    h = np.zeros((small, 2 * pairs, groups, 4, 2, _LANES), real)
    tones = np.empty((small, pairs, 2, 4, 2, _LANES), real)
    gram, ratio = np.empty((small, small, 2, _LANES), real), np.empty((2, _LANES), real)
    energy, gain = np.empty(_LANES, real), np.zeros(_LANES, real)
    product, bits, out = np.empty(_LANES), np.empty(_LANES), np.empty(len(gains))
    for start in range(0, len(gains), _LANES):
        count = min(_LANES, len(gains) - start)
        energy[:] = 0
        for d in range(taps):
            for i in range(small):
                for j in range(large):
                    source = vectors[rows[d, i, j], start : start + count]
                    for n in range(count):
                        h[i, j, d >> 2, d & 3, 0, n] = source[n].real
                        h[i, j, d >> 2, d & 3, 1, n] = source[n].imag
                        energy[n] += source[n].real ** 2 + source[n].imag ** 2
        for n in range(count):
            gain[n] = gains[start + n] / (energy[n] if per_energy and energy[n] > 0 else 1)
        product[:] = 1.0
        bits[:] = 0.0
        pivots = 0
        for first in range(taps):
            tones.reshape(-1).fill(0)
            for group in range(groups):
                _add_four_tones(h, group, turns[first, group], tones)
            for f in range(quarters):
                _fill_gram(tones, f, gain, gram)
                for p in range(small):
                    _eliminate(gram, p, ratio)
                    for n in range(_LANES):
                        product[n] *= gram[p, p, 0, n]
                    pivots += 1
                    if pivots % 8 == 0:
                        _make_room(product, bits)
        for n in range(count):
            out[start + n] = (bits[n] + np.log2(product[n])) / (taps * quarters)
    return out


@cache
def phase_factors(taps: int, real: np.dtype) -> np.ndarray:
    """exp(-2j pi f d / (4 taps)) for the first `taps` frequencies f, as (f, d // 4, d % 4)."""
    cycles = np.outer(np.arange(taps), np.arange((taps + 3) // 4 * 4)) / (4 * taps)
    factors = np.exp(-2j * np.pi * cycles).reshape(taps, -1, 4)
    return factors.astype(np.result_type(real, np.complex64))
