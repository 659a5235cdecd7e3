"""Too few bits: samples on so coarse a ladder of levels that rounding is most of their noise."""

import numpy as np

from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.fault_handler import FaultHandler, Sounding
from sdr_app.sounding.quality import fault_thresholds as thresholds
from sdr_app.sounding.quality import naming
from sdr_app.sounding.quality.budget import LookBudget
from sdr_app.sounding.quality.noise import noise_per_sample

_LOOK_SAMPLES = 1024
# The taps that a capacity is computed from, by default.
_MODELLED_TAPS = 4


def ladder(chain: np.ndarray) -> tuple[float, int]:
    """The step between the levels that one chain's I takes, and how many are in use.

    The step is 0 unless the levels are evenly spaced and each is used many times.
    """
    levels = np.unique(chain.real)
    steps = np.diff(levels)
    if not 0 < len(steps) < len(chain) / 4 or not np.median(steps) < 1.1 * steps.min():
        return 0.0, len(levels)
    return float(np.median(steps)), len(levels)


class Quantisation(FaultHandler):
    """It must see the samples before any correction has changed them."""

    def __init__(self, sounding: Sounding) -> None:
        super().__init__(sounding)
        self._budget = LookBudget(2 * _LOOK_SAMPLES + 1, 1 / 16384)
        #: Per look and chain: the signal-to-rounding ratio per chip, and the levels in use.
        self._snr: list[np.ndarray] = []
        self._levels: list[np.ndarray] = []

    def see_samples(self, samples: np.ndarray, time_s: float, starts_stretch: bool) -> None:
        waveform = self.sounding.waveform
        if samples.shape[1] < 256 or not self._budget.allows(samples.shape[1]):
            return
        self._budget.spend(_LOOK_SAMPLES)
        head = samples[:, :_LOOK_SAMPLES]
        step, levels = np.transpose([ladder(chain) for chain in head])
        snr = np.full(len(head), np.inf)
        if step.any() and (noise := noise_per_sample(samples, waveform)) is not None:
            # Rounding adds a twelfth of the step squared to each of I and Q.
            rounding = step**2 / 6
            signal = (head.var(axis=1) - noise) * waveform.samples / waveform.chips
            # Rectangular chips with no noise lie on a ladder too, but nothing was rounded.
            rounds = (rounding > thresholds.QUANTISATION_NOISE_SHARE * noise) & (
                rounding < 8 * noise
            )
            # A chain with no signal is dead, and more bits would not help it.
            rounds &= signal > 0.3 * noise
            snr[rounds] = signal[rounds] / rounding[rounds]
        self._snr.append(snr)
        self._levels.append(levels)

    def warnings(self) -> list[ResultWarning]:
        if not self._snr:
            return []
        snr = np.sort(self._snr, axis=0)[(len(self._snr) - 1) // 2]
        coarse = snr < 10 ** (thresholds.QUANTISATION_SNR_DB / 10)
        if not coarse.any():
            return []
        waveform, worst = self.sounding.waveform, snr.argmin()
        error = _MODELLED_TAPS * waveform.transmitters / waveform.chips * np.mean(1 / snr)
        text = (
            f"too few bits on {naming.receivers(self.sounding, coarse)}: the samples use only "
            f"{np.median(self._levels, axis=0)[worst]:.0f} levels, and rounding alone limits the "
            f"SNR to {10 * np.log10(snr[worst]):.0f} dB; raise the receive gain, or record with "
            "more bits"
        )
        redo = 10 * np.log10(error) > thresholds.CAPACITY_MOVING_ERROR_DB
        redo |= 10 * np.log10(snr[worst]) < thresholds.CAPACITY_MOVING_QUANTISATION_SNR_DB
        return [ResultWarning("quantisation", text, bool(redo))]
