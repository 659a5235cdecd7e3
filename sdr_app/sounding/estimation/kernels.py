"""The estimator's inner loops, compiled by Numba.

Complex arrays arrive as float32 views, real and imaginary parts alternating. Nothing in the loops
is bounds-checked, so each kernel is compiled for one set of types only, and checks its shapes.
"""

from typing import Any

import numpy as np
from numba import njit, types

from sdr_app.sounding.estimation.simd import (
    LANES,
    complex_product,
    larger_magnitude,
    load,
    multiply_add,
    pair_sums,
    pairs,
    store,
)

_FLOAT, _COMPLEX = types.float32, types.complex64


def _compiled(*arguments: Any) -> Any:
    # Not `nnan` or `ninf`: damaged samples must stay visible in the sums.
    return njit(arguments, cache=True, nogil=True, fastmath={"reassoc", "contract", "nsz", "arcp"})


def _read(kind: Any, axes: int) -> Any:
    return types.Array(kind, axes, "C", readonly=True)


def _written(kind: Any, axes: int) -> Any:
    return types.Array(kind, axes, "C")


#: The decimator is a B-spline of this order, and so spans this many of its steps.
SPLINE_ORDER = 6
#: Its step is at most this many bins, which is two vectors.
MAX_STEP = 16


@_compiled(_read(_FLOAT, 1), _read(_FLOAT, 1))
def _count_at_peak(values: np.ndarray, lane_peaks: np.ndarray) -> int:
    # Integer formats clip at -32768 and +32767, which must both count.
    rail = lane_peaks.max() * np.float32(0.9999)
    # A peak that only one lane has seen is no pile-up, and that is nearly always the case.
    if np.sum(lane_peaks >= rail) < 2:
        return 1
    count = 0
    for value in values:
        count += abs(value) >= rail
    return count


@_compiled(_read(_FLOAT, 1), types.complex128, _read(_FLOAT, 1), _written(_FLOAT, 1))
def derotate(
    samples: np.ndarray, dc: complex, phasor: np.ndarray, out: np.ndarray
) -> tuple[float, int]:
    """Write `(samples - dc) * phasor` to `out` for one chain.

    Returns the energy of `samples - dc`, and how many I or Q values equal the largest one.
    """
    if samples.size % 2 or samples.size != phasor.size or samples.size != out.size:
        raise ValueError("samples, phasor and out must be equally long")
    one, offset, squares = pairs(1, 1), pairs(-dc.real, -dc.imag), pairs(0, 0)
    peaks, lane_peaks = pairs(0, 0), np.empty(LANES, np.float32)
    whole = samples.size // LANES * LANES
    for at in range(0, whole, LANES):
        values = load(samples, at)
        peaks = larger_magnitude(peaks, values)
        centred = multiply_add(values, one, offset)
        squares = multiply_add(centred, centred, squares)
        store(out, at, complex_product(centred, load(phasor, at)))
    energy = float(sum(pair_sums(squares)))
    for at in range(whole, samples.size, 2):
        value = complex(samples[at], samples[at + 1]) - dc
        energy += abs(value) ** 2
        value *= complex(phasor[at], phasor[at + 1])
        out[at], out[at + 1] = value.real, value.imag
    store(lane_peaks, 0, peaks)
    return energy, _count_at_peak(samples, lane_peaks)


@_compiled(_read(_FLOAT, 1), types.intp, _read(_FLOAT, 1))
def _weighted_energy(spectra: np.ndarray, start: int, weights: np.ndarray) -> float:
    # Short float32 sums, added in float64: the residual is a small difference of such totals.
    energy, zero = 0.0, pairs(0, 0)
    for block in range(0, weights.size, 16 * LANES):
        partial = zero
        for at in range(block, min(block + 16 * LANES, weights.size), LANES):
            value = load(spectra, start + at)
            partial = multiply_add(multiply_add(value, value, zero), load(weights, at), partial)
        even, odd = pair_sums(partial)
        energy += float(np.float64(even) + np.float64(odd))
    return energy


@_compiled(
    _read(_FLOAT, 1),
    types.intp,
    _read(_FLOAT, 1),
    _read(_FLOAT, 2),
    _read(_FLOAT, 2),
    types.intp,
    _written(_FLOAT, 3),
    _written(types.float64, 1),
)
def despread(
    spectra: np.ndarray,
    row_floats: int,
    filter_power: np.ndarray,
    references: np.ndarray,
    spline: np.ndarray,
    step: int,
    out: np.ndarray,
    energy: np.ndarray,
) -> None:
    """Multiply each chain's spectrum by each reference, and decimate along frequency.

    Only a short run of lags is wanted, so the product is smooth along frequency. Keeping one
    smoothed value in `step` shrinks the inverse FFT that follows by the same factor.

    Args:
        spectra: flat; chain r's band starts at `r * row_floats`. It must be readable for the
            length of a reference from there, and references end in zeros that mask the excess.
        filter_power: the receive filter's power, for `energy`.
        references: (tx, floats) receive filter times conjugate code, with enough zeros at the
            end to flush the decimator.
        spline: (SPLINE_ORDER, 2 * MAX_STEP) the decimator's weights, zero beyond `step` bins.
        out: (rx, tx, floats) inverse FFT input.
        energy: (rx,) receives the filtered spectrum's energy.
    """
    reach = (len(out) - 1) * row_floats + max(references.shape[1], filter_power.size)
    if row_floats < 0 or reach > spectra.size or filter_power.size % LANES:
        raise ValueError("the spectra are too short for this filter and these references")
    if spline.shape != (SPLINE_ORDER, 2 * MAX_STEP) or not 0 < step <= MAX_STEP:
        raise ValueError("the decimator has the wrong shape or step")
    if out.shape[:2] != (energy.size, len(references)) or out.shape[2] % 2 or not out.size:
        raise ValueError("out must be (rx, tx, floats), and energy (rx,)")
    zero = pairs(0, 0)
    for r in range(out.shape[0]):
        start = r * row_floats
        energy[r] = _weighted_energy(spectra, start, filter_power)
        for t in range(out.shape[1]):
            reference, target = references[t], out[r, t]
            target[:] = 0
            # Each step's bins feed six overlapping outputs, of which the oldest is then complete.
            a = b = c = d = e = zero
            slot = 0
            for at in range(0, reference.size - 2 * LANES + 1, 2 * step):
                low = complex_product(load(spectra, start + at), load(reference, at))
                high = complex_product(
                    load(spectra, start + at + LANES), load(reference, at + LANES)
                )
                done = multiply_add(
                    low, load(spline, 160), multiply_add(high, load(spline, 176), a)
                )
                a = multiply_add(low, load(spline, 128), multiply_add(high, load(spline, 144), b))
                b = multiply_add(low, load(spline, 96), multiply_add(high, load(spline, 112), c))
                c = multiply_add(low, load(spline, 64), multiply_add(high, load(spline, 80), d))
                d = multiply_add(low, load(spline, 32), multiply_add(high, load(spline, 48), e))
                e = multiply_add(low, load(spline, 0), multiply_add(high, load(spline, 16), zero))
                real, imag = pair_sums(done)
                target[slot] += real
                target[slot + 1] += imag
                slot = slot + 2 if slot + 2 < target.size else 0


@_compiled(_read(_COMPLEX, 3), _read(_COMPLEX, 1), types.intp, _written(_FLOAT, 6))
def pick_lags(lags: np.ndarray, scale: np.ndarray, slot: int, out: np.ndarray) -> None:
    """Sort the half-chip lags around zero by phase, undoing the decimator's droop and delay.

    `lags` is (rx, tx, size) complex; `out` is (phase, rx, re/im, tx, window, width).
    """
    if out.shape[:4] != (2, lags.shape[0], 2, lags.shape[1]) or not 0 <= slot < out.shape[4]:
        raise ValueError("out does not match the lags")
    if scale.size != 2 * out.shape[5] or lags.shape[2] < scale.size:
        raise ValueError("the lags and the scale must cover the window")
    for r in range(lags.shape[0]):
        for t in range(lags.shape[1]):
            for d in range(out.shape[5]):
                for phase in range(2):
                    at = 2 * d + phase - out.shape[5]
                    value = lags[r, t, at] * scale[2 * d + phase]
                    out[phase, r, 0, t, slot, d] = value.real
                    out[phase, r, 1, t, slot, d] = value.imag


@_compiled(_read(_FLOAT, 2), _read(_FLOAT, 2))
def row_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The dot product of each row of `a` with the same row of `b`, summed in float64."""
    if a.shape != b.shape:
        raise ValueError("a and b must have one shape")
    out = np.empty(a.shape[0])
    for i in range(a.shape[0]):
        total = np.float64(0)
        for k in range(a.shape[1]):
            total += np.float64(a[i, k]) * np.float64(b[i, k])
        out[i] = total
    return out


@_compiled(_read(_FLOAT, 6), _written(_FLOAT, 3))
def interleave(taps: np.ndarray, out: np.ndarray) -> None:
    """Merge the main window's two phases, in `pick_lags`' layout, into (rx, tx, 4 width)."""
    if taps.shape[:4] != (2, len(out), 2, out.shape[1]) or out.shape[2] != 4 * taps.shape[5]:
        raise ValueError("out does not match the taps")
    for r in range(out.shape[0]):
        for t in range(out.shape[1]):
            row = out[r, t]
            for d in range(taps.shape[5]):
                row[4 * d] = taps[0, r, 0, t, 0, d]
                row[4 * d + 1] = taps[0, r, 1, t, 0, d]
                row[4 * d + 2] = taps[1, r, 0, t, 0, d]
                row[4 * d + 3] = taps[1, r, 1, t, 0, d]


@_compiled(_read(_COMPLEX, 3), _read(_COMPLEX, 1), _written(_COMPLEX, 3))
def shift_and_fold(spectra: np.ndarray, ramp: np.ndarray, out: np.ndarray) -> None:
    """Multiply (rx, tx, 2 width) by `ramp`, and alias it to chip rate in `out` (rx, tx, width)."""
    width = out.shape[2]
    if spectra.shape != (len(out), out.shape[1], 2 * width) or ramp.size != 2 * width:
        raise ValueError("the spectra and the ramp must be twice as wide as out")
    low_ramp, high_ramp = ramp[:width], ramp[width:]
    for r in range(out.shape[0]):
        for t in range(out.shape[1]):
            low, high, row = spectra[r, t, :width], spectra[r, t, width:], out[r, t]
            for k in range(width):
                row[k] = low[k] * low_ramp[k] + high[k] * high_ramp[k]


@_compiled(_read(_COMPLEX, 4), _read(_COMPLEX, 1))
def neighbour_products(spectra: np.ndarray, ramp: np.ndarray) -> np.ndarray:
    """Each period's inner product with the one before, per chain: (periods - 1, rx)."""
    periods, rx, tx, bins = spectra.shape
    if ramp.size != bins or not periods:
        raise ValueError("there must be a period, and a ramp as long as its spectra")
    out = np.empty((periods - 1, rx), np.complex64)
    for p in range(periods - 1):
        for r in range(rx):
            total = np.complex64(0)
            for t in range(tx):
                now, before = spectra[p + 1, r, t], spectra[p, r, t]
                for k in range(bins):
                    total += now[k] * np.conj(before[k]) * ramp[k]
            out[p, r] = total
    return out
