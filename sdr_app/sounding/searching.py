"""The correlator's first state: the code has not been found yet."""

import numpy as np

from sdr_app.records.periods import Reason
from sdr_app.sounding.diagnosis import Diagnosis, RepeatedFault
from sdr_app.sounding.reception import Reception
from sdr_app.sounding.sync import bursts
from sdr_app.sounding.sync.lock import Lock

# One correction can uncover the next, as an image does a spur's.
_MAX_CORRECTIONS = 3


class Searching:
    """Looks for a lock, and leaves out the periods that give none."""

    def __init__(self, reception: Reception) -> None:
        self._reception = reception
        self._repeated = RepeatedFault()

    def start_chunk(self, starts_stretch: bool) -> None:
        if starts_stretch:
            self._repeated.look_again()

    def step(self) -> Lock | None:
        """Lock on the cleanest of a few periods in the buffer, or leave out the first one."""
        buffer, length = self._reception.buffer, self._reception.waveform.samples
        period = buffer.period()
        level = period.var(axis=1)
        is_finite = np.isfinite(level).all()
        if is_finite and not self._repeated.covers(level.sum()):
            if lock := self._lock():
                self._repeated = RepeatedFault()
                return lock
            searched = self._reception.acquirer.periods_covered(buffer.periods)
            self._repeated.note(Diagnosis(Reason.NO_SIGNAL), level.sum(), searched)
        reason = Reason.NO_SIGNAL if is_finite else Reason.NOT_FINITE
        self._reception.log.reject(buffer.time.now_s, reason, 0, level, is_codeless=is_finite)
        # A burst may be starting: keep its head for when the rest has arrived.
        closing_level = period[:, -length // 16 :].var(axis=1).sum()
        buffer.pass_over((is_finite and bursts.after_silence(period, closing_level)) or length)
        return None

    def _lock(self) -> Lock | None:
        reception = self._reception
        lock = reception.acquirer.find(reception.buffer.samples)
        for _ in range(_MAX_CORRECTIONS):
            if not lock or not reception.look_for_faults(lock):
                break
            lock = reception.acquirer.find(reception.buffer.samples)
        return lock
