"""Filter droop: the receiver's filter shapes its noise as it shapes the signal."""

import numpy as np
from scipy import fft

from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.fault_handler import FaultHandler, FittedPeriod, Sounding
from sdr_app.sounding.quality import fault_thresholds as thresholds
from sdr_app.sounding.quality.noise import CELL_BINS, Band, PeriodPair, band_for, cells, power_of
from sdr_app.waveforms.waveform import Waveform

_BANDS = 16
_MAX_LOOKS = 8
_MAX_FADING_LOOKS = 2


def noise_is_white(samples: np.ndarray, waveform: Waveform) -> bool:
    """Whether the empty band of `samples` (rx, n) is level to its end, as no droop leaves it."""
    band = band_for(waveform, samples.shape[1])
    if not band.empty.any():
        return False
    if _is_level(band, cells(power_of(band.spectra(samples[:, : band.length])))):
        return True
    # A distorted signal's skirts slope too, but they repeat.
    pair = PeriodPair.at_start_of(samples, waveform)
    return bool(pair and pair.band.empty.any() and _is_level(pair.band, pair.difference_power))


def _is_level(band: Band, cell_power: np.ndarray) -> bool:
    power = cell_power[:, band.empty]
    frequencies = band.cell_frequencies[band.empty]
    inner = frequencies < np.median(frequencies)
    return bool(np.median(power[:, inner]) < 1.2 * np.median(power[:, ~inner]))


def _parabola_loss_db(power: np.ndarray, place: np.ndarray, terms: int) -> float:
    """The loss at a `place` of 1, which is frequency squared; 0 unless `power` has that shape.

    Each value of `power` is the mean of `terms` noise powers.
    """
    bands = np.array_split(np.arange(len(power)), _BANDS)
    level_db = np.array([10 * np.log10(np.median(power[at]) + 1e-30) for at in bands])
    place = np.array([place[at].mean() for at in bands])
    slope_db, offset_db = np.polyfit(place, level_db, 1)
    misfit_db = np.std(level_db - slope_db * place - offset_db)
    error_db = max(misfit_db, 5.5 / np.sqrt(terms * len(bands[0]))) / np.sqrt(_BANDS) / place.std()
    # What fading or an echo leaves has the channel's shape, which is seldom a parabola.
    return -float(slope_db) if -slope_db > 6 * error_db else 0.0


class FilterDroop(FaultHandler):
    """Fits a parabola, in dB, to the spectrum of the noise within the band.

    What a fit leaves also holds distortion and far echoes, and the difference of two periods
    holds more of the fading. Whichever is weaker is the better view of the noise.
    """

    def __init__(self, sounding: Sounding) -> None:
        super().__init__(sounding)
        self._is_wanted = not (sounding.calibrated or sounding.back_to_back)
        self._is_wanted &= sounding.waveform.chips >= 16 * _BANDS
        self._head: np.ndarray | None = None
        #: By the period's time, the residual's power (chips,) in each bin.
        self._residuals: dict[float, np.ndarray] = {}

    def see_samples(self, samples: np.ndarray, time_s: float, starts_stretch: bool) -> None:
        # The samples that are kept are the last before the code was found.
        if self._is_wanted and not self._residuals:
            self._head = samples[:, -max(2 * self.sounding.waveform.samples, 16384) :].copy()

    def see_period(self, period: FittedPeriod) -> bool:
        if self._is_wanted and not self._residuals and self._head is not None:
            self._is_wanted = not noise_is_white(self._head, self.sounding.waveform)
        if self._is_wanted and len(self._residuals) < _MAX_LOOKS:
            # Below 25 dB the residual may be fading, which is slow to fit.
            is_clean = period.fit.quality > 300
            if is_clean or len(self._residuals) < _MAX_FADING_LOOKS:
                residual = (period.fit if is_clean else period.fading_fit).residual
                self._residuals[period.time_s] = power_of(fft.fft(residual)).mean(axis=0)
        return False

    def loss_db(self) -> float:
        """The loss at half the chip rate from the carrier; 0 unless the noise has that shape."""
        waveform, receivers = self.sounding.waveform, len(self.sounding.rx)
        if self._head is None or not self._residuals:
            return 0.0
        # The residual is folded to one sample a chip, so its outer bins hold two frequencies.
        bins, weights = waveform.bins % waveform.chips, power_of(waveform.receive_filter)
        white = np.bincount(bins, weights, waveform.chips)
        squares = np.bincount(bins, weights * (2 * waveform.bins / waveform.chips) ** 2, len(white))
        used = white > 0.1 * np.median(white[white > 0])
        power = np.mean(list(self._residuals.values()), axis=0)[used] / white[used]
        power /= waveform.samples
        if pair := PeriodPair.at_start_of(self._head, waveform):
            place = (2 * pair.band.cell_frequencies * waveform.samples / waveform.chips) ** 2
            unrepeated = pair.difference_power.mean(axis=0)[place < 1]
            if len(unrepeated) >= _BANDS and np.median(unrepeated) < 0.9 * np.median(power):
                return _parabola_loss_db(unrepeated, place[place < 1], receivers * CELL_BINS)
        terms = len(self._residuals) * receivers
        return _parabola_loss_db(power, squares[used] / white[used], terms)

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
