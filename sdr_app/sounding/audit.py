"""Now and then, a close fit of one period, to find what the model lacks.

A weak echo or a fault that sets in slowly hardly raises the residual, so the quick look misses it.
"""

from dataclasses import dataclass

from sdr_app.sounding import thresholds
from sdr_app.sounding.blocks import BlockEstimator
from sdr_app.sounding.reception import Reception
from sdr_app.sounding.sync.lock import Lock

_AUDITED_SNAPSHOTS = 8
# However short the periods, a long run spends little on audits that change nothing.
_LEAST_PERIODS_APART = 1024


@dataclass(frozen=True)
class Audit:
    """The samples were `corrected_anew`, or there is a `lock` with other windows, or neither."""

    corrected_anew: bool = False
    lock: Lock | None = None


class Auditor:
    """Decides when the head period is audited, and does it."""

    def __init__(self, reception: Reception, blocks: BlockEstimator, lock: Lock) -> None:
        self._lost = lock.lost_echo_chips
        self._reception, self._blocks = reception, blocks
        period_s = float(reception.waveform.period_s)
        self._interval_s = max(thresholds.AUDIT_INTERVAL_S, _LEAST_PERIODS_APART * period_s)
        self._last_s = reception.buffer.elapsed_s()
        self._due_s = self._last_s + self._interval_s
        self._echo_interval_s = thresholds.LASTING_PERIODS * period_s
        self._snapshots = 0

    def start_snapshot(self) -> None:
        self._snapshots += 1
        if self._snapshots < _AUDITED_SNAPSHOTS:
            self.call_for_audit()

    def call_for_audit(self) -> None:
        self._due_s = self._reception.buffer.elapsed_s()

    def see_echoes(self, echo_power: float, signal: float) -> None:
        """Echoes outside the window call for audits, at ever longer intervals."""
        if echo_power > 1e-3 * signal:
            self._due_s = min(self._due_s, self._last_s + self._echo_interval_s)

    def is_due(self) -> bool:
        return self._reception.buffer.elapsed_s() >= self._due_s

    def audit(self, origin_chips: float) -> Audit:
        """Fit the head period, whose window starts at `origin_chips`; but each one only once."""
        reception, model = self._reception, self._blocks.model
        buffer, now_s = reception.buffer, reception.buffer.elapsed_s()
        if now_s == self._last_s and self._due_s > now_s:
            return Audit()
        self._last_s, self._due_s = now_s, now_s + self._interval_s
        self._echo_interval_s *= 4 if model.echoes else 1
        fit = reception.fitter.fit(
            buffer.period(), origin_chips, model.offset_hz, self._blocks.solver
        )
        lock = Lock(self._blocks.estimator.window, origin_chips, fit, model.echoes, self._lost)
        if reception.look_for_faults(lock):
            return Audit(corrected_anew=True)
        if buffer.periods < min(thresholds.LASTING_PERIODS, buffer.periods_held):
            # Too little of this chunk is left to tell a lasting echo from a passing fault.
            return Audit()
        return Audit(lock=self.better_window(lock))

    def better_window(self, lock: Lock) -> Lock | None:
        """`lock` with a window that holds the lasting echoes, if its own does not."""
        reception = self._reception
        is_distortion = "window_too_short" in reception.faults.explained()
        if is_distortion or reception.sounding.back_to_back:
            return None
        return reception.survey.improved(lock, reception.buffer.samples)
