"""Running every fault handler of a location, in the registry's order."""

import numpy as np

from sdr_app.records.periods import Batch
from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.fault_handler import FittedPeriod, Sounding
from sdr_app.sounding.fault_registry import HANDLERS


class FaultChain:
    """The steps of `FaultHandler`, each done for all handlers."""

    def __init__(self, sounding: Sounding) -> None:
        self._handlers = [kind(sounding) for kind in HANDLERS]
        self._rate_hz = sounding.waveform.sample_rate_hz

    def learn_and_correct(
        self, raw: np.ndarray, time_s: float, seen: int, starts_stretch: bool
    ) -> np.ndarray:
        """Correct `raw` (rx, n), and learn from all but its first `seen` samples."""
        for handler in self._handlers:
            handler.see_samples(raw[:, seen:], time_s + seen / self._rate_hz, starts_stretch)
            raw = handler.corrected(raw, time_s)
        return raw

    def corrected(self, raw: np.ndarray, time_s: float) -> np.ndarray:
        for handler in self._handlers:
            raw = handler.corrected(raw, time_s)
        return raw

    def see_period(self, period: FittedPeriod) -> bool:
        """True if a correction has changed. Later handlers then wait for a period that has it."""
        return any(handler.see_period(period) for handler in self._handlers)

    def see_batch(self, batch: Batch) -> None:
        for handler in self._handlers:
            handler.see_batch(batch)

    def revoked(self) -> list[tuple[int, int, int]]:
        return [run for handler in self._handlers for run in handler.revoked()]

    def explained(self) -> set[str]:
        """The codes of warnings that are only another fault's effects."""
        return {code for handler in self._handlers for code in handler.explains()}

    def warnings(self) -> list[ResultWarning]:
        return [warning for handler in self._handlers for warning in handler.warnings()]
