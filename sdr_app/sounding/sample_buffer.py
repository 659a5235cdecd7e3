"""The samples that wait to be correlated, as recorded and as corrected, and their time."""

from fractions import Fraction

import numpy as np

from sdr_app.records.chunk import Chunk
from sdr_app.sounding.fault_chain import FaultChain
from sdr_app.sounding.sync.timeline import Timeline
from sdr_app.waveforms.waveform import Waveform


class SampleBuffer:
    """Unbroken samples (rx, n), read from a head that moves through them.

    Attributes:
        time: the time of the sample at the head.
        unclaimed: how many samples before the head were passed over, and can be gone back to.
    """

    def __init__(self, waveform: Waveform, receivers: int, faults: FaultChain) -> None:
        self._length, self._faults = waveform.samples, faults
        self._raw = self._corrected = np.zeros((receivers, 0), np.complex64)
        self._head = self.unclaimed = 0
        self._first_s: Fraction | None = None
        self.time = Timeline(waveform)

    @property
    def samples(self) -> np.ndarray:
        """The corrected samples from the head on."""
        return self._corrected[:, self._head :]

    @property
    def raw(self) -> np.ndarray:
        return self._raw[:, self._head :]

    @property
    def is_corrected(self) -> bool:
        return self._corrected is not self._raw

    @property
    def periods(self) -> int:
        """Whole periods from the head on."""
        return (self._raw.shape[1] - self._head) // self._length

    @property
    def periods_held(self) -> int:
        """Whole periods on either side of the head."""
        return self._raw.shape[1] // self._length

    def period(self, at: int = 0) -> np.ndarray:
        return self.samples[:, at : at + self._length]

    def surroundings(self, at: int = 0) -> tuple[np.ndarray, int]:
        """The period `at`, with up to a period on each side; and where in those it starts."""
        start = max(self._head + at - self._length, 0)
        stop = self._head + at + 2 * self._length
        return self._corrected[:, start:stop], self._head + at - start

    def elapsed_s(self, at: int = 0) -> float:
        """The time from the location's first sample to the one `at` past the head."""
        return float(self.time.now_s + at * self.time.sample_s - (self._first_s or 0))

    def take(self, chunk: Chunk, samples: np.ndarray) -> None:
        """Add `samples`, which are the chosen chains of `chunk`."""
        if chunk.starts_stretch:
            self.time.start_stretch(chunk, self.raw.shape[1])
            self._raw, self._head, self.unclaimed = samples[:, :0], 0, 0
        if self._first_s is None:
            self._first_s = self.time.now_s
        seen = self._raw.shape[1]
        self._raw = np.concatenate([self._raw, samples], axis=1) if seen else samples
        self._corrected = self._faults.learn_and_correct(
            self._raw, self.elapsed_s(-self._head), seen, chunk.starts_stretch
        )

    def correct_again(self) -> None:
        self._corrected = self._faults.corrected(self._raw, self.elapsed_s(-self._head))

    def advance(self, samples: int) -> None:
        """Move the head past samples that gave tensors, or back to ones that will."""
        self._head += samples
        self.unclaimed = 0
        self.time.advance(samples)

    def pass_over(self, samples: int) -> None:
        """Move the head past samples that gave nothing, but may end in the start of a burst."""
        self.advance(samples)
        self.unclaimed = samples - 1

    def release(self) -> None:
        """Let go of the chunk, and keep only what the next one may need."""
        self._raw = self._corrected = self._raw[:, self._head - self.unclaimed :].copy()
        self._head = self.unclaimed
