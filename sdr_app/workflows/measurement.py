"""Measuring locations with a receive rack."""

import logging
import math
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from sdr_app.config.schema import Config
from sdr_app.config.validation import explicit
from sdr_app.daemon.wire import Status
from sdr_app.errors import SounderError
from sdr_app.records.header import Ending, Header
from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.correction.calibration import Calibration
from sdr_app.sounding.snapshots import SnapshotCutter, snapshot_samples
from sdr_app.storage.campaign.plan_file import PlannedLocation
from sdr_app.workflows.apply_calibration import with_calibration
from sdr_app.workflows.correlator_spec import CorrelatorSpec
from sdr_app.workflows.pipeline import Pipeline
from sdr_app.workflows.session import Session

if TYPE_CHECKING:
    from sdr_app.radio.graphs.receive_rack import ReceiveRack

log = logging.getLogger(__name__)

_WATCH_EVERY_S = 1.0
_FAR_BEHIND_S = 3.0
# Stop before the disk is quite full, so that the location can still be stored.
_RESERVE_BYTES = 200 << 20
# The radio delivers 16-bit integers, so storing them loses nothing and halves the disk's load.
_DATATYPE = "ci16_le"


@dataclass
class Measurement:
    """A receive rack and the campaign that it measures into.

    Attributes:
        gain_db: one gain for every location, or None to choose at each.
    """

    session: Session
    rack: "ReceiveRack"
    config: Config
    gain_db: float | None = None
    calibration: Calibration | None = None
    _lock_faults: dict[str, None] = field(default_factory=dict)
    _watched_s: float = 0.0
    _last_lock: str = ""
    _cutter: SnapshotCutter | None = None
    _pipeline: Pipeline | None = None
    _was_behind: bool = False

    def setup(self) -> CorrelatorSpec:
        radio = self.rack.radio
        return CorrelatorSpec(self.config, radio.waveform, radio.channels, radio.shares_time)

    def watch(self, now: bool = False) -> None:
        """Check the lock and tell the daemon, at most once a second unless `now`."""
        if not now and time.monotonic() - self._watched_s < _WATCH_EVERY_S:
            return
        self._watched_s = time.monotonic()
        text, locked = self.rack.radio.lock_state()
        if text != self._last_lock:
            log.log(logging.WARNING if locked is False else logging.INFO, "%s", text)
        self._last_lock = text
        if locked is False:
            cure = "delays are relative; check the antenna or cable, and restart once it is back"
            self._lock_faults[f"{text} during the measurement, so {cure}"] = None
        lost = self._cutter.lost_samples if self._cutter else 0
        gain_db, behind_s = self.rack.radio.gain_db, self._behind_s()
        self.session.sender.send_status(
            Status(lock=text, locked=locked, lost_samples=lost, gain_db=gain_db, behind_s=behind_s)
        )

    def _behind_s(self) -> float:
        """How far the correlator is behind the radio. Warns once a location if that is far."""
        waiting = self._pipeline.submitted - self._pipeline.samples if self._pipeline else 0
        behind_s = waiting / self.rack.radio.waveform.sample_rate_hz
        if behind_s > _FAR_BEHIND_S and not self._was_behind:
            self._was_behind = True
            log.warning(
                "the live readout is falling behind; every sample is recorded and will be "
                "correlated, but close other programs to keep it current"
            )
        return behind_s

    def hold_gain(self) -> None:
        if self.gain_db is None:
            self.rack.choose_gain()
        elif self.gain_db != self.rack.radio.gain_db:
            self.rack.set_gain(self.gain_db)

    def measure(
        self,
        place: PlannedLocation,
        replaces: str | None = None,
        continuous_s: float | None = None,
        stop: Callable[[], bool] = lambda: False,
    ) -> Header:
        """Measure one location: its snapshots, or every period for `continuous_s`.

        If that is infinite, recording goes on until `stop()` is true.
        """
        self._check_room()
        self.hold_gain()
        self._lock_faults.clear()
        self.watch(now=True)
        schedule = None if continuous_s else self.config.schedule
        header = self._header(place, replaces, continuous=bool(continuous_s))
        self._cutter = cutter = self.rack.cutter(schedule)
        log.info("measuring %s at a gain of %g dB", place.name, header.gain_db)
        with self.session.measuring(header, self.setup(), _DATATYPE) as pipeline:
            self._pipeline, self._was_behind = pipeline, False
            with self.rack.cutting(cutter, pipeline.submit):
                if continuous_s:
                    self._run_continuously(continuous_s, stop)
                else:
                    self._take_snapshots(cutter, pipeline, header)
            self.watch(now=True)
            warnings = [ResultWarning("lock_lost", text, redo=True) for text in self._lock_faults]
            if cutter.gaps:
                again = "" if continuous_s else ", and any snapshot they touched was taken again"
                warnings.append(
                    ResultWarning(
                        "overflow",
                        f"{cutter.gaps} overflow(s) lost {cutter.lost_samples:,} "
                        f"samples{again}; if this "
                        "recurs, close other programs and run `sounder doctor`",
                    )
                )
            ending = Ending(absolute=not self._lock_faults, lost_samples=cutter.lost_samples)
            pipeline.finish(ending.with_warnings(warnings))
        return header

    def _header(self, place: PlannedLocation, replaces: str | None, continuous: bool) -> Header:
        radio, schedule = self.rack.radio, self.config.schedule
        per_snapshot = snapshot_samples(radio.waveform, schedule)[0] // radio.waveform.samples
        if self.config.switching.enabled:
            per_snapshot = 1
        header = Header(
            name=place.name,
            source="radio",
            simulated=radio.facts["virtual"],
            config=explicit(self.config),
            absolute_time=radio.shares_time,
            delay_uncertainty_s=radio.delay_uncertainty_s,
            planned_periods=None if continuous else schedule.snapshots * per_snapshot,
            source_id=f"place:{place.name}",
            replaces=replaces,
            note=place.note,
            position=place.position or radio.position(),
            gain_db=radio.gain_db,
            details={"radio": radio.facts},
        )
        if self.calibration:
            return with_calibration(header, self.calibration, self.session.campaign)
        return header

    def _take_snapshots(self, cutter: SnapshotCutter, pipeline: Pipeline, header: Header) -> None:
        def done() -> bool:
            self.watch()
            return cutter.done

        for _ in range(self.config.schedule.snapshots + 1):
            self.rack.wait(done)
            pipeline.drain()
            # A passing fault is made up for. If nothing at all was usable, more would not help.
            if not 0 < pipeline.accepted < (header.planned_periods or 0) or not cutter.retake():
                return

    def _run_continuously(self, duration_s: float, stop: Callable[[], bool]) -> None:
        start_s, open_ended = time.monotonic(), duration_s == math.inf

        def done() -> bool:
            if time.monotonic() - self._watched_s > _WATCH_EVERY_S:
                self._check_room()
                self.watch()
            return stop() if open_ended else time.monotonic() - start_s >= duration_s

        try:
            self.rack.wait(done)
        except KeyboardInterrupt:
            # With no set duration, Ctrl-C is simply how the recording ends.
            if not open_ended:
                raise

    def _check_room(self) -> None:
        free = shutil.disk_usage(self.session.campaign.folder).free
        if free < _RESERVE_BYTES:
            raise SounderError(
                f"the disk is nearly full ({free >> 20} MB left); free some room and run the "
                "command again. Everything measured so far is kept"
            )
