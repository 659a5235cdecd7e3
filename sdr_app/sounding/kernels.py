"""The estimator's inner loops, compiled by Numba.

Complex arrays arrive as float32 views, real and imaginary parts alternating, because
plain float loops are the ones that the compiler vectorises.
"""

import numpy as np
from numba import njit

# Not `nnan` or `ninf`: damaged samples must stay visible in the sums.
_compiled = njit(cache=True, nogil=True, fastmath={"reassoc", "contract", "nsz", "arcp"})


@_compiled
def derotate(
    samples: np.ndarray, dc: complex, phasor: np.ndarray, out: np.ndarray
) -> tuple[float, int]:
    """Write `(samples - dc) * phasor` to `out` for one chain.

    Returns the energy of `samples - dc`, and how many I or Q values equal the largest one.
    """
    dc_re, dc_im = np.float32(dc.real), np.float32(dc.imag)
    energy = np.float32(0)
    for n in range(samples.size // 2):
        re, im = samples[2 * n] - dc_re, samples[2 * n + 1] - dc_im
        energy += re * re + im * im
        out[2 * n] = re * phasor[2 * n] - im * phasor[2 * n + 1]
        out[2 * n + 1] = re * phasor[2 * n + 1] + im * phasor[2 * n]
    # The bits of a float's magnitude order as integers do, and an integer maximum vectorises.
    bits = samples.view(np.int32)
    magnitude = np.int32(0x7FFFFFFF)
    peak = np.int32(0)
    for n in range(bits.size):
        peak = max(peak, np.int32(bits[n] & magnitude))
    # Integer formats clip at -32768 and +32767, which lie within this many float steps.
    near_peak = np.int32(peak - 1024)
    count = np.int32(0)
    for n in range(bits.size):
        count = np.int32(count + np.int32(np.int32(bits[n] & magnitude) >= near_peak))
    return float(energy), int(count)


@_compiled
def _weigh(
    spectrum: np.ndarray, weights: np.ndarray, first: int, re: np.ndarray, im: np.ndarray
) -> float:
    count = spectrum.size // 2
    w_re, w_im = weights[0, first : first + count], weights[1, first : first + count]
    out_re, out_im = re[first : first + count], im[first : first + count]
    for k in range(count):
        a, b = spectrum[2 * k], spectrum[2 * k + 1]
        out_re[k] = a * w_re[k] - b * w_im[k]
        out_im[k] = a * w_im[k] + b * w_re[k]
    # Short float32 sums, added in float64: the residual is a small difference of such totals.
    energy = 0.0
    for start in range(0, count, 512):
        part_re, part_im = out_re[start : start + 512], out_im[start : start + 512]
        partial = np.float32(0)
        for k in range(part_re.size):
            partial += part_re[k] * part_re[k] + part_im[k] * part_im[k]
        energy += partial
    return energy


@_compiled
def _halve(source: np.ndarray, out: np.ndarray, count: int) -> None:
    """Smooth `source[:count]` with 1 4 6 4 1 and keep every other value; the ends are zeros."""
    half = count // 2
    inner = out[1 : half - 1]
    for i in range(half - 2):
        inner[i] = (
            (source[2 * i] + source[2 * i + 4])
            + np.float32(4) * (source[2 * i + 1] + source[2 * i + 3])
            + np.float32(6) * source[2 * i + 2]
        )
    out[0] = 0
    out[half - 1] = 0


@_compiled
def despread(
    spectra: np.ndarray,
    weights: np.ndarray,
    codes: np.ndarray,
    negative_bins: int,
    positive_bins: int,
    halvings: int,
    scratch: np.ndarray,
    out: np.ndarray,
    energy: np.ndarray,
) -> None:
    """Filter each chain, multiply by each conjugate code, and decimate along frequency.

    Only a short run of lags is wanted, so the product is smooth along frequency. Halving it
    `halvings` times shrinks the inverse FFT that follows by the same factor.

    Args:
        spectra: (rx, 2 * samples) DFT of one period.
        weights: (2, span) receive filter, real and imaginary, with bin 0 at span / 2.
        codes: (tx, 2, span) conjugate code spectra, laid out like `weights`.
        scratch: (6, span) work space whose first two rows are zero outside the band.
        out: (rx, tx, 2 * size) inverse FFT input.
        energy: (rx,) receives the filtered spectrum's energy.
    """
    span = weights.shape[1]
    centre = span // 2
    re, im = scratch[0], scratch[1]
    size = out.shape[2] // 2
    for r in range(spectra.shape[0]):
        row = spectra[r]
        energy[r] = _weigh(row[: 2 * positive_bins], weights, centre, re, im) + _weigh(
            row[row.size - 2 * negative_bins :], weights, centre - negative_bins, re, im
        )
        for t in range(codes.shape[0]):
            c_re, c_im = codes[t, 0], codes[t, 1]
            a_re, a_im, b_re, b_im = scratch[2], scratch[3], scratch[4], scratch[5]
            for k in range(span):
                a_re[k] = re[k] * c_re[k] - im[k] * c_im[k]
                a_im[k] = re[k] * c_im[k] + im[k] * c_re[k]
            count = span
            for _ in range(halvings):
                _halve(a_re, b_re, count)
                _halve(a_im, b_im, count)
                a_re, a_im, b_re, b_im = b_re, b_im, a_re, a_im
                count //= 2
            half = count // 2
            target = out[r, t]
            target[2 * half :] = 0
            upper_re, upper_im = a_re[half:count], a_im[half:count]
            for k in range(half):
                target[2 * k] = upper_re[k]
                target[2 * k + 1] = upper_im[k]
            tail = target[2 * (size - half) :]
            for k in range(half):
                tail[2 * k] += a_re[k]
                tail[2 * k + 1] += a_im[k]


@_compiled
def pick_lags(lags: np.ndarray, scale: np.ndarray, slot: int, out: np.ndarray) -> None:
    """Sort the half-chip lags around zero by sampling phase, undoing the decimator's droop.

    `lags` is (rx, tx, size) complex; `out` is (phase, rx, re/im, tx, window, width).
    """
    width = out.shape[5]
    size = lags.shape[2]
    for r in range(lags.shape[0]):
        for t in range(lags.shape[1]):
            for j in range(2 * width):
                at = j - width
                value = lags[r, t, at + size if at < 0 else at]
                out[j & 1, r, 0, t, slot, j >> 1] = value.real * scale[j]
                out[j & 1, r, 1, t, slot, j >> 1] = value.imag * scale[j]


@_compiled
def row_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The dot product of each row of `a` with the same row of `b`, summed in float64."""
    out = np.empty(a.shape[0])
    for i in range(a.shape[0]):
        total = 0.0
        for k in range(a.shape[1]):
            total += np.float64(a[i, k]) * np.float64(b[i, k])
        out[i] = total
    return out


@_compiled
def interleave(taps: np.ndarray, out: np.ndarray) -> None:
    """Merge both phases of the main window, as `pick_lags` lays them out, into (rx, tx, 4 width)."""
    for r in range(out.shape[0]):
        for t in range(out.shape[1]):
            row = out[r, t]
            for d in range(taps.shape[5]):
                row[4 * d] = taps[0, r, 0, t, 0, d]
                row[4 * d + 1] = taps[0, r, 1, t, 0, d]
                row[4 * d + 2] = taps[1, r, 0, t, 0, d]
                row[4 * d + 3] = taps[1, r, 1, t, 0, d]


@_compiled
def shift_and_fold(spectra: np.ndarray, ramps: np.ndarray) -> np.ndarray:
    """Multiply (periods, rx, tx, 2 width) by (periods, 2 width) and alias it to chip rate."""
    periods, rx, tx, bins = spectra.shape
    width = bins // 2
    out = np.empty((periods, rx, tx, width), np.complex64)
    for p in range(periods):
        low_ramp, high_ramp = ramps[p, :width], ramps[p, width:]
        for r in range(rx):
            for t in range(tx):
                low, high, row = spectra[p, r, t, :width], spectra[p, r, t, width:], out[p, r, t]
                for k in range(width):
                    row[k] = low[k] * low_ramp[k] + high[k] * high_ramp[k]
    return out


@_compiled
def neighbour_products(spectra: np.ndarray, ramp: np.ndarray) -> np.ndarray:
    """Each period's inner product with the one before, per chain: (periods - 1, rx)."""
    periods, rx, tx, bins = spectra.shape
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
