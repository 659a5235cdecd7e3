"""Sharing an estimate between two cores, where one might not keep up with the radio."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from functools import cached_property

import numpy as np

from sdr_app.sounding.estimation.estimator import Estimate, Estimator, Model
from sdr_app.sounding.estimation.window import Window
from sdr_app.waveforms.waveform import Waveform

# Samples a second, over all chains, that one core correlates with time to spare. Below this
# a second thread would only add to the CPU time.
_ONE_CORE_RATE_HZ = 64e6
# A channel that moves is correlated for its constants, its slopes and its curvatures.
_MOVING_PASSES = 3
_FEWEST_SHARED_PERIODS = 16


class TwoCoreEstimator(Estimator):
    """Gives the later half of a heavy block to a second estimator, on another thread.

    The periods of a block are estimated independently, so the result is that of one estimator.

    Args:
        kind: the class of the two estimators, which get the other arguments.
    """

    def __init__(
        self,
        kind: type[Estimator],
        waveform: Waveform,
        window: Window,
        receivers: int,
        matched: bool,
    ) -> None:
        super().__init__(waveform, window, receivers, matched)
        self._first = kind(waveform, window, receivers, matched)
        # Its thread starts with the first heavy block, and ends when this object is dropped.
        self._beside = ThreadPoolExecutor(1, "estimator")

    @cached_property
    def _second(self) -> Estimator:
        return type(self._first)(self.waveform, self.window, self._receivers, self._matched)

    def estimate(self, samples: np.ndarray, origin_chips: float, model: Model) -> Estimate:
        self._check(samples)
        periods = samples.shape[1] // self.waveform.samples
        passes = _MOVING_PASSES if model.moving else 1
        rate_hz = passes * self._receivers * self.waveform.sample_rate_hz
        if periods < _FEWEST_SHARED_PERIODS or rate_hz <= _ONE_CORE_RATE_HZ:
            return self._first.estimate(samples, origin_chips, model)
        middle = periods // 2 * self.waveform.samples
        # NumPy's handling of floating-point errors is set for each thread.
        estimate_later = np.errstate(**np.geterr())(self._second.estimate)
        later = self._beside.submit(estimate_later, samples[:, middle:], origin_chips, model)
        halves = self._first.estimate(samples[:, :middle], origin_chips, model), later.result()
        return Estimate(
            *(np.concatenate([getattr(half, f.name) for half in halves]) for f in fields(Estimate))
        )

    def taps(self, spectra: np.ndarray, shifts_chips: np.ndarray) -> np.ndarray:
        return self._first.taps(spectra, shifts_chips)
