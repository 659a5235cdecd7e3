"""Finding each chain's own carrier offset, and telling what it means when they differ."""

import numpy as np
from scipy import fft, special

from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.fault_handler import Sounding
from sdr_app.sounding.quality import fault_thresholds as thresholds
from sdr_app.sounding.quality import naming
from sdr_app.sounding.quality.noise import power_of
from sdr_app.waveforms.waveform import Waveform


def code_power(
    period: np.ndarray, waveform: Waveform, around_hz: float, bins: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How clearly one `period` (rx, samples) holds the codes, at whole `bins` from `around_hz`.

    Returns the power at the best delay for each receiver (bins, rx) and each transmitter
    (bins, tx), over the most that noise would reach. Above 1, the code is there.
    """
    time_s = np.arange(waveform.samples) / waveform.sample_rate_hz
    period = period - period.mean(axis=1, keepdims=True)
    spectra = fft.fft(period * np.exp(-2j * np.pi * around_hz * time_s).astype(np.complex64))
    codes = fft.fft(waveform.period).conj()
    peaks: tuple[list[np.ndarray], list[np.ndarray]] = [], []
    for shift in bins:
        lags = power_of(
            fft.ifft(np.roll(spectra, -shift, axis=1)[:, None] * codes, overwrite_x=True)
        )
        lags /= lags.mean(axis=2, keepdims=True) + 1e-30
        for found, others in zip(peaks, (1, 0), strict=True):
            # A strong signal is common to all receivers, so they count as one.
            chance = special.gammainccinv(lags.shape[1] if others else 1, 1e-8 / waveform.samples)
            pooled = lags.sum(axis=1) if others else lags.mean(axis=0)
            found.append(pooled.max(axis=1) / chance)
    return np.array(peaks[0]), np.array(peaks[1])


def nearest_peak(offsets: np.ndarray, power: np.ndarray) -> float:
    """The smallest of `offsets` at which `power` is nearly its highest; NaN if the code is absent.

    For a chirp every whole bin fits equally, each at another delay.
    """
    fits = offsets[power > max(1, 0.9 * power.max())]
    return float(fits[np.abs(fits).argmin()]) if len(fits) else np.nan


def chain_offsets_hz(
    period: np.ndarray, waveform: Waveform, around_hz: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each receiver's (rx,) and each transmitter's (tx,) carrier offset; NaN where it is absent."""
    bin_hz, reach = 1 / float(waveform.period_s), board_reach_bins(waveform)
    bins = np.arange(-reach, reach + 1)
    whole, half = (
        code_power(period, waveform, around_hz + part * bin_hz, bins) for part in (0, 0.5)
    )
    steps = np.arange(2 * len(bins)) - 2 * reach
    found = []
    for on_bins, between in zip(whole, half, strict=True):
        offsets_hz = []
        for power in np.stack([on_bins, between], axis=1).reshape(len(steps), -1).T:
            step = nearest_peak(steps, power)
            if abs(step) < 2 * reach:
                at = int(step) + 2 * reach
                below, peak, above = np.sqrt(power[at - 1 : at + 2])
                step += np.clip((above - below) / (2 * (2 * peak - above - below) + 1e-30), -1, 1)
            offsets_hz.append(around_hz + step * bin_hz / 2)
        found.append(np.array(offsets_hz))
    return found[0], found[1]


def found_only_conjugated(period: np.ndarray, waveform: Waveform, offset_hz: float) -> np.ndarray:
    """The chains (rx,) that hold the code at `offset_hz` far more clearly once conjugated."""
    plain, conjugated = (
        code_power(each, waveform, offset_hz, np.zeros(1, int))[0][0]
        for each in (period, period.conj())
    )
    return (conjugated > np.maximum(2 * plain, 1)) & (conjugated > 0.4 * plain.max())


def odd_ones_out(offsets_hz: np.ndarray, tolerance_hz: float) -> tuple[np.ndarray, int]:
    """Which chains differ from the largest group, and a member of it. A tie goes to the first."""
    alike = np.abs(offsets_hz[:, None] - offsets_hz) <= tolerance_hz
    member = int(alike.sum(axis=1).argmax())
    return ~alike[member] & np.isfinite(offsets_hz), member


def opposite_offsets(offset_hz: float) -> str:
    return f"the chains' carrier offsets are opposite, {abs(offset_hz):.0f} Hz each way"


def conjugated_warning(
    sounding: Sounding, swapped: np.ndarray, evidence: str, is_certain: bool
) -> ResultWarning:
    """`is_certain` is False if it may as well be all the other chains that are swapped."""
    named = set(sounding.config.conjugate_rx) ^ set(sounding.rx[swapped] + 1)
    option = f"--conjugate-rx {','.join(map(str, sorted(named)))}" if named else "no --conjugate-rx"
    doubt = "" if is_certain else " (or on all the others, which would only mirror the angles)"
    text = (
        f"I and Q are swapped on {naming.receivers(sounding, swapped)}{doubt}: {evidence}; "
        f"replay with {option}, and mend the wiring or the sample format"
    )
    return ResultWarning("conjugated_chain", text, redo=True)


def off_frequency_warning(
    sounding: Sounding, which: str, offsets_hz: np.ndarray, outcome: str = ""
) -> ResultWarning:
    """`which` names the chains that are `offsets_hz` from the others."""
    offset_hz = offsets_hz[np.abs(offsets_hz).argmax()]
    ppm = abs(offset_hz) / sounding.waveform.carrier_hz * 1e6
    text = (
        f"boards on different references: the carrier of {which} is {offset_hz:+.0f} Hz "
        f"({ppm:.2g} ppm) from the others'{outcome}; give every board at that end the same "
        "10 MHz, and check that each is locked to it"
    )
    return ResultWarning("chain_frequency", text, redo=True)


def board_reach_bins(waveform: Waveform) -> int:
    """How many bins one board's carrier may lie from another's."""
    reach_hz = thresholds.LARGEST_BOARD_ERROR_PPM * 1e-6 * waveform.carrier_hz
    return min(int(reach_hz * waveform.period_s) + 2, waveform.chips // 4, 64)
