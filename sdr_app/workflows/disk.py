"""How long the disk will last."""

import logging
import math
import shutil
import time
from pathlib import Path

from sdr_app.config.schema import Config
from sdr_app.errors import SounderError
from sdr_app.records.periods import period_dtype
from sdr_app.waveforms.waveform import Waveform

log = logging.getLogger(__name__)

# Stop before the disk is quite full, so that the location can still be stored.
_RESERVE_BYTES = 200 << 20
_SAMPLE_BYTES = 4  # ci16_le
_TELL_EVERY_S = 60.0
_NEARLY_FULL_S = 120.0
_WARN_EVERY_S = 15.0


def duration_text(seconds: float) -> str:
    """Rounded down, as suits time that is left."""
    if seconds < 120:
        return f"{max(int(seconds), 0)} s"
    minutes = int(seconds // 60)
    return f"{minutes} min" if minutes < 120 else f"{minutes // 60} h {minutes % 60} min"


class DiskBudget:
    """The room in `folder`, in seconds of continuous recording."""

    def __init__(self, folder: Path, config: Config, waveform: Waveform) -> None:
        self._folder, self._told_s = folder, 0.0
        chains, periods_per_s = config.receiver.antennas, 1 / float(waveform.period_s)
        tensor_bytes = 8 * chains * waveform.transmitters * config.receiver.window_taps
        self._row_rate = period_dtype(chains).itemsize * periods_per_s
        # Until it is stored, a period lies both in the outbox and in the location's file.
        self._result_rate = 2 * (tensor_bytes * periods_per_s + self._row_rate)
        self._rate = _SAMPLE_BYTES * chains * waveform.sample_rate_hz + self._result_rate

    def lasts_s(self, recorded_s: float = 0.0, behind_s: float = 0.0) -> float:
        """How much more fits, when `recorded_s` are recorded and `behind_s` not yet correlated."""
        # The rows are copied once more when the location is stored.
        owed = _RESERVE_BYTES + recorded_s * self._row_rate + behind_s * self._result_rate
        return (shutil.disk_usage(self._folder).free - owed) / (self._rate + self._row_rate)

    def require(self, duration_s: float | None) -> None:
        """Refuse a location that cannot fit. Only a finite `duration_s` is known to fit or not."""
        lasts_s = self.lasts_s()
        if lasts_s <= 0:
            raise self.full()
        if duration_s and lasts_s < duration_s < math.inf:
            raise SounderError(
                f"the disk will last {duration_text(lasts_s)}, and {duration_text(duration_s)} "
                f"of recording need {duration_s * self._rate / 1e9:.3g} GB; free some room, choose "
                "another --out, or give --continuous without a time to record while it lasts"
            )

    def full(self) -> SounderError:
        return SounderError(
            f"the disk is nearly full ({shutil.disk_usage(self._folder).free >> 20} MB left); free "
            "some room and run the command again. Everything measured so far is kept"
        )

    def tell(self, lasts_s: float, now: bool = False) -> None:
        """Say how long the disk will last: every minute, and more often towards the end."""
        nearly_full = lasts_s < _NEARLY_FULL_S
        every_s = _WARN_EVERY_S if nearly_full else _TELL_EVERY_S
        if now or time.monotonic() - self._told_s >= every_s:
            self._told_s = time.monotonic()
            log.log(
                logging.WARNING if nearly_full else logging.INFO,
                "the disk will last %s, at %.0f MB/s",
                duration_text(lasts_s),
                self._rate / 1e6,
            )
