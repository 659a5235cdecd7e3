"""Undoing the droop of a USRP's own filters, which is known from `receiver.usrp_ratio`.

A USRP divides its master clock by a fourth-order CIC filter and then by as many half-band filters
as the ratio allows. The half-bands are flat, so the CIC's droop is worst at odd ratios.
"""

import numpy as np
from scipy import signal

from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.fault_handler import Sounding
from sdr_app.sounding.quality import fault_thresholds as thresholds
from sdr_app.sounding.quality.filter_droop import FilterDroop, noise_is_white

_CIC_ORDER = 4
# Every model has two half-bands. A third, where there is one, leaves under 0.1 dB either way.
_MAX_HALF_BANDS = 2
_HALF_TAPS = 6


def cic_response(cycles_per_sample: np.ndarray, ratio: int) -> np.ndarray:
    """One end's amplitude response, when the master clock is `ratio` times the sample rate."""
    halved = min(ratio & -ratio, 2**_MAX_HALF_BANDS)
    return (np.sinc(cycles_per_sample / halved) / np.sinc(cycles_per_sample / ratio)) ** _CIC_ORDER


def equaliser(ratio: int, edge_cycles_per_sample: float) -> np.ndarray:
    """A short symmetric filter that undoes both ends' droop up to the band's edge."""
    cycles = np.linspace(0, 0.5, 257)
    response = cic_response(cycles, ratio) ** 2
    inside = cycles <= edge_cycles_per_sample
    # Beyond the edge there is only noise, which is held to the gain at the edge.
    wanted = 1 / np.maximum(response, response[inside].min())
    weight = np.where(inside, response, 1e-3 * response[inside].min())
    cosines = np.cos(2 * np.pi * np.outer(cycles, np.arange(_HALF_TAPS + 1)))
    half = np.linalg.lstsq(cosines * weight[:, None], wanted * weight, rcond=None)[0]
    return np.concatenate([half[:0:-1] / 2, half[:1], half[1:] / 2]).astype(np.float32)


def undone_warning(ratio: int, loss_db: float) -> ResultWarning:
    """What a location says of a droop that was undone."""
    text = (
        f"filter droop: at a ratio of {ratio} each end's CIC filter loses "
        f"{loss_db:.1f} dB at half the chip rate from the carrier, and both were undone; "
        "a sample rate that divides the master clock by a multiple of four avoids it"
    )
    return ResultWarning("filter_droop", text)


class Droop(FilterDroop):
    """Filters the samples if the ratio calls for it, and the noise shows that it is so."""

    def __init__(self, sounding: Sounding) -> None:
        super().__init__(sounding)
        self._waveform, self._ratio = sounding.waveform, sounding.config.usrp_ratio or 1
        self._edge = 0.5 * self._waveform.chips / self._waveform.samples
        self._loss_db = -20 * float(np.log10(cic_response(np.array(self._edge), self._ratio)))
        # A calibration holds the filters' response already.
        self._is_undecided = self._loss_db > thresholds.SMALLEST_DROOP_DB / 2
        self._is_undecided &= not (sounding.calibrated or sounding.back_to_back)
        self._taps: np.ndarray | None = None

    def see_samples(self, samples: np.ndarray, time_s: float, starts_stretch: bool) -> None:
        super().see_samples(samples, time_s, starts_stretch)
        length = self._waveform.samples
        if (
            self._is_undecided
            and samples.shape[1] >= length
            and np.isfinite(samples[:, :length]).all()
        ):
            self._is_undecided = False
            if not noise_is_white(samples, self._waveform):
                self._taps = equaliser(self._ratio, self._edge * (1 + self._waveform.rolloff))

    def corrected(self, samples: np.ndarray, time_s: float) -> np.ndarray:
        if self._taps is None or samples.shape[1] < self._waveform.samples:
            return samples
        # The samples beyond either end are missing, and those a period away stand in for them.
        before = self._beyond_end(samples[:, ::-1])[:, ::-1]
        padded = np.hstack([before, samples, self._beyond_end(samples)])
        out = np.empty_like(samples)
        for chain, filtered in zip(padded, out, strict=True):
            filtered.real = signal.convolve(chain.real, self._taps, "valid", "direct")
            filtered.imag = signal.convolve(chain.imag, self._taps, "valid", "direct")
        return out

    def _beyond_end(self, samples: np.ndarray) -> np.ndarray:
        length = self._waveform.samples
        earlier = samples[:, -length:][:, :_HALF_TAPS]
        last, period_before = samples[:, -64:], samples[:, -length - 64 : -length]
        if period_before.shape != last.shape:
            return earlier
        turn = np.angle(np.sum(last * period_before.conj()))
        return earlier * np.complex64(np.exp(1j * turn))

    def warnings(self) -> list[ResultWarning]:
        if self._taps is None:
            return super().warnings()
        return [undone_warning(self._ratio, self._loss_db)]
