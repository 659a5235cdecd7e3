"""One location's samples in, H-tensors and a verdict on every period out.

The correlator is either searching for the code or tracking it. docs/signal-processing.md derives
both.
"""

import numpy as np

from sdr_app.config.schema import ReceiverConfig
from sdr_app.errors import SounderError
from sdr_app.records.chunk import Chunk
from sdr_app.records.periods import Batch
from sdr_app.sounding.correction.calibration import Calibration
from sdr_app.sounding.fault_handler import Sounding
from sdr_app.sounding.period_log import Summary
from sdr_app.sounding.reception import Reception
from sdr_app.sounding.searching import Searching
from sdr_app.sounding.tracking import Tracking
from sdr_app.waveforms.waveform import Waveform


class Correlator:
    """Correlates the chunks of one location, in order.

    Args:
        receivers: how many chains the chunks have.
        absolute: both ends share time and frequency, and the code starts at whole periods of
            the chunks' time. Delays are then absolute.
        back_to_back: for calibrating. Links may be dead, and `responses` is filled.
        threshold_db: the window is to hold every echo this far below the strongest path.
    """

    def __init__(
        self,
        waveform: Waveform,
        config: ReceiverConfig,
        receivers: int,
        *,
        absolute: bool = False,
        calibration: Calibration | None = None,
        back_to_back: bool = False,
        threshold_db: float = 30.0,
    ) -> None:
        if calibration:
            calibration.check_links(receivers, waveform.transmitters)
        rx = _chosen(config.use_rx, receivers, "receive")
        tx = _chosen(config.use_tx, waveform.transmitters, "transmit")
        _chosen(config.conjugate_rx, receivers, "receive")
        sounding = Sounding(waveform, config, rx, tx, calibration is not None, back_to_back)
        self._reception = Reception(sounding, absolute, calibration, threshold_db)
        self._searching = Searching(self._reception)
        self._tracking: Tracking | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """The latest tensors' (rx, tx, delay). The last of these grows if echoes call for it."""
        return self._reception.log.shape

    @property
    def responses(self) -> list[tuple[float, np.ndarray]]:
        """For each block, the window's delay in seconds and spectra (periods, rx, tx, bins)."""
        return self._reception.responses

    def process(self, chunk: Chunk) -> Batch:
        """Correlate every whole period that this chunk completes."""
        # Damaged samples are judged by their results, not by floating-point warnings.
        with np.errstate(all="ignore"):
            self._reception.take(chunk)
            (self._tracking or self._searching).start_chunk(chunk.starts_stretch)
            while self._reception.buffer.periods:
                if self._tracking:
                    self._tracking = self._tracking.step()
                elif lock := self._searching.step():
                    self._tracking = Tracking.start(self._reception, lock)
            return self._reception.take_batch()

    def finish(self) -> Summary:
        """The judgements that need the whole location."""
        with np.errstate(all="ignore"):
            return self._reception.summary(self._tracking.warnings() if self._tracking else [])


def _chosen(numbers: tuple[int, ...] | None, count: int, side: str) -> np.ndarray:
    if numbers and max(numbers) > count:
        raise SounderError(f"there is no {side} antenna {max(numbers)}; they run from 1 to {count}")
    return np.array(numbers) - 1 if numbers else np.arange(count)
