"""Filter droop: the receiver's filter shapes its noise as it shapes the signal."""

import numpy as np
from scipy import fft

from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.fault_handler import FaultHandler, FittedPeriod, Sounding
from sdr_app.sounding.quality import fault_thresholds as thresholds
from sdr_app.sounding.quality.noise import band_for, cells, power_of
from sdr_app.waveforms.waveform import Waveform

_BANDS = 16
_MAX_LOOKS = 8


def noise_is_white(samples: np.ndarray, waveform: Waveform) -> bool:
    """Whether the empty band of `samples` (rx, n) is level to its end, as no droop leaves it."""
    band = band_for(waveform, samples.shape[1])
    if not band.empty.any():
        return False
    power = cells(power_of(band.spectra(samples[:, : band.length])))[:, band.empty]
    frequencies = band.cell_frequencies[band.empty]
    inner = frequencies < np.median(frequencies)
    return bool(np.median(power[:, inner]) < 1.2 * np.median(power[:, ~inner]))


class FilterDroop(FaultHandler):
    """Fits a parabola, in dB, to the spectrum of what the fits leave."""

    def __init__(self, sounding: Sounding) -> None:
        super().__init__(sounding)
        self._is_wanted = not sounding.calibrated
        self._last_samples: np.ndarray | None = None
        #: By the period's time, the residual's power (rx, chips) in each bin.
        self._spectra: dict[float, np.ndarray] = {}

    def see_period(self, period: FittedPeriod) -> bool:
        if self._is_wanted and len(self._spectra) < _MAX_LOOKS:
            power = power_of(fft.fft(period.fit.residual))
            self._spectra[period.time_s] = power / (power.mean(axis=1, keepdims=True) + 1e-30)
            self._last_samples = period.samples.copy()
        return False

    def loss_db(self) -> float:
        """The loss at half the chip rate from the carrier; 0 unless the noise has that shape."""
        waveform = self.sounding.waveform
        if self._last_samples is None or waveform.chips < 16 * _BANDS:
            return 0.0
        # The residual is folded to one sample a chip, so its outer bins hold two frequencies.
        bins, weights = waveform.bins % waveform.chips, power_of(waveform.receive_filter)
        white = np.bincount(bins, weights, waveform.chips)
        squares = np.bincount(
            bins, weights * (2 * waveform.bins / waveform.chips) ** 2, waveform.chips
        )
        used = np.flatnonzero(white > 0.1 * np.median(white[white > 0]))
        bands = np.array_split(used, _BANDS)
        power = np.mean(list(self._spectra.values()), axis=(0, 1))
        level_db = np.array([10 * np.log10(np.mean(power[at] / white[at]) + 1e-30) for at in bands])
        place = np.array([np.mean(squares[at] / white[at]) for at in bands])
        slope_db, offset_db = np.polyfit(place, level_db, 1)
        misfit_db = np.std(level_db - slope_db * place - offset_db)
        looks = len(self._spectra) * len(self.sounding.rx)
        error_db = (
            max(misfit_db, 4.34 / np.sqrt(looks * len(bands[0]))) / np.sqrt(_BANDS) / place.std()
        )
        # What fading or an echo leaves has the channel's shape, which is seldom a parabola.
        if -slope_db < 6 * error_db or noise_is_white(self._last_samples, waveform):
            return 0.0
        return -float(slope_db)

    def warnings(self) -> list[ResultWarning]:
        if (loss_db := self.loss_db()) < thresholds.SMALLEST_DROOP_DB:
            return []
        text = (
            f"filter droop: the noise shows that the receiver loses {loss_db:.1f} dB at half the "
            "chip rate from the carrier, which widens every path; calibrate, use an even "
            "decimation, or for USRPs replay with --usrp-ratio, which is the master clock over "
            "the sample rate"
        )
        return [ResultWarning("filter_droop", text, loss_db > thresholds.CAPACITY_MOVING_DROOP_DB)]
