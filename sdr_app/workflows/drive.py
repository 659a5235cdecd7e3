"""What changes while a moving receiver records: its position, and the level that it hears."""

import logging
import math
import time
from collections import deque
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from sdr_app.config.schema import ScheduleConfig
from sdr_app.records.chunk import Chunk
from sdr_app.records.header import GainChange, TrackPoint
from sdr_app.workflows.pipeline import Pipeline

if TYPE_CHECKING:
    from sdr_app.radio.graphs.receive_rack import ReceiveRack

log = logging.getLogger(__name__)

# Each change costs a gap in the recording, so the gain is left alone within this wide band.
_TOO_HIGH_DBFS = -3.0
_TOO_LOW_DBFS = -22.0
_TARGET_DBFS = -12.0
# A clipped peak only says that the true one is higher.
_CLIPPED_STEP_DB = -15.0
# The level must stay low for longer than a fade. It may come back, so the gain rises in steps.
_LOW_FOR_S = 1.0
_MAX_RISE_DB = 12.0
_SETTLING_S = 0.01
# A radio without a time of day counts from zero.
_EARLIEST_UTC_S = 10**9
_FIX_EVERY_S = 1.0
# Asking for a position holds up the samples, and their buffer lasts a quarter of a second.
_SLOW_FIX_S = 0.2
_MAX_SLOW_FIXES = 3


class LevelFollower:
    """Says from the peaks of the samples when the gain should change, and by how much."""

    def __init__(self) -> None:
        self._peaks: deque[tuple[float, float]] = deque()
        #: The step that is due, in dB; 0 while the gain is right.
        self.step_db = 0.0

    def hear(self, time_s: float, samples: np.ndarray) -> None:
        peak = float(np.abs(np.ascontiguousarray(samples).view(np.float32)).max())
        peak_dbfs = 20 * math.log10(max(peak, 1e-6))
        self._peaks.append((time_s, peak_dbfs))
        while len(self._peaks) > 1 and self._peaks[1][0] <= time_s - _LOW_FOR_S:
            self._peaks.popleft()
        highest_dbfs = max(level for _, level in self._peaks)
        if peak_dbfs > _TOO_HIGH_DBFS:
            self.step_db = _CLIPPED_STEP_DB if peak > 0.98 else _TARGET_DBFS - peak_dbfs
        elif highest_dbfs < _TOO_LOW_DBFS and time_s - self._peaks[0][0] >= _LOW_FOR_S:
            self.step_db = min(_TARGET_DBFS - highest_dbfs, _MAX_RISE_DB)
        else:
            self.step_db = 0.0


class Drive:
    """Passes one location's chunks to its pipeline, and notes times, positions and gains.

    Attributes:
        recorded_s: where the samples so far end, on the time base of the periods.
    """

    def __init__(self, rack: "ReceiveRack", pipeline: Pipeline) -> None:
        self._rack, self._radio, self._pipeline = rack, rack.radio, pipeline
        self._first_gain_db = self._gain_db = self._radio.gain_db
        self._follower = LevelFollower()
        self._started = False
        self._first_s: Fraction | None = None
        self._fix_due_s, self._slow_fixes = time.monotonic(), 0
        self.recorded_s = 0.0

    def submit(self, chunk: Chunk) -> None:
        waveform = self._radio.waveform
        duration_s = chunk.samples.shape[1] / waveform.sample_rate_hz
        if not self._started:
            self._started, self._first_s = True, chunk.time_s
            is_utc = chunk.time_s is not None and chunk.time_s > _EARLIEST_UTC_S
            utc_s = float(chunk.time_s or 0) if is_utc else time.time() - duration_s
            self._pipeline.note(start_utc_s=utc_s)
        elif chunk.starts_stretch and chunk.time_s is not None and self._first_s is not None:
            self.recorded_s = float(chunk.time_s - self._first_s)
        if self._radio.gain_db != self._gain_db:
            self._gain_db = self._radio.gain_db
            change = GainChange(self.recorded_s, self._gain_db)
            self._pipeline.change_gain(change, self._gain_db - self._first_gain_db)
        # One period of each chunk shows the level well enough, at a sixtieth of the cost.
        self._follower.hear(self.recorded_s, chunk.samples[:, -waveform.samples :])
        self.recorded_s += duration_s
        self._pipeline.submit(chunk)

    def wanted_gain_db(self) -> float | None:
        """The gain that the level calls for, if the radio has it and it is worth a change."""
        low_db, high_db = self._radio.profile.rx.gain_range_db
        gain_db = min(max(round(self._radio.gain_db + self._follower.step_db), low_db), high_db)
        return gain_db if abs(gain_db - self._radio.gain_db) >= 2 else None

    def set_gain(self, gain_db: float) -> None:
        """Change the gain while nothing is being cut, and let the samples from before it pass."""
        if self._radio.now_s():
            self._radio.set_gain(gain_db)
            # A snapshot starts after the radio's present time, however full the buffers are.
            self._rack.capture(ScheduleConfig(snapshots=1, snapshot_s=_SETTLING_S))
        else:
            self._rack.set_gain(gain_db)
        self._follower = LevelFollower()

    def note_position(self) -> None:
        """Add to the track, once a second."""
        asked_s = time.monotonic()
        if asked_s < self._fix_due_s or self._first_s is None:
            return
        # Keeping in step with the GPS's own seconds makes every fix equally old.
        self._fix_due_s += _FIX_EVERY_S * math.ceil((asked_s - self._fix_due_s) / _FIX_EVERY_S)
        if position := self._radio.position():
            time_s = round(float(self._radio.now_s() - self._first_s), 3)
            self._pipeline.add_fix(TrackPoint(time_s, **position.model_dump()))
        self._slow_fixes = self._slow_fixes + 1 if time.monotonic() - asked_s > _SLOW_FIX_S else 0
        if self._slow_fixes >= _MAX_SLOW_FIXES:
            self._fix_due_s = math.inf
            log.warning(
                "the radio's GPS answers too slowly to be read while recording, so the track ends "
                "here; log the route with another device, and add it with `sounder edit --track`"
            )
