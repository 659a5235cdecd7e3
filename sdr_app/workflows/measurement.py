"""Measuring locations with a receive rack."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from sdr_app.config.schema import Config
from sdr_app.config.validation import explicit
from sdr_app.daemon.wire import Status
from sdr_app.records.header import Ending, Header, Position
from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.correction.calibration import Calibration
from sdr_app.sounding.snapshots import SnapshotCutter, snapshot_samples
from sdr_app.storage.campaign.plan_file import PlannedLocation
from sdr_app.workflows.apply_calibration import with_calibration
from sdr_app.workflows.correlator_spec import CorrelatorSpec
from sdr_app.workflows.disk import DiskBudget
from sdr_app.workflows.drive import Drive
from sdr_app.workflows.pipeline import Pipeline
from sdr_app.workflows.session import Session

if TYPE_CHECKING:
    from sdr_app.radio.graphs.receive_rack import ReceiveRack

log = logging.getLogger(__name__)

_WATCH_EVERY_S = 1.0
_FAR_BEHIND_S = 3.0
# The radio delivers 16-bit integers, so storing them loses nothing and halves the disk's load.
_DATATYPE = "ci16_le"
_DISK_FULL = ResultWarning("disk_full", "the recording ended early, because the disk was full")


@dataclass
class Measurement:
    """A receive rack and the campaign that it measures into.

    Attributes:
        gain_db: one gain for every location, or None to choose at each, and to follow the level
            during a continuous one.
        tx_position: where the transmitter stands, unless a location says otherwise.
    """

    session: Session
    rack: "ReceiveRack"
    config: Config
    gain_db: float | None = None
    calibration: Calibration | None = None
    tx_position: Position | None = None
    _lock_faults: dict[str, None] = field(default_factory=dict)
    _watched_s: float = 0.0
    _last_lock: str = ""
    _cutters: list[SnapshotCutter] = field(default_factory=list)
    _disk_lasts_s: float | None = None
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
        status = Status(
            lock=text,
            locked=locked,
            lost_samples=sum(cutter.lost_samples for cutter in self._cutters),
            gain_db=self.rack.radio.gain_db,
            behind_s=self._behind_s(),
            disk_lasts_s=self._disk_lasts_s,
        )
        self.session.sender.send_status(status)
        if self._pipeline:
            self._pipeline.note(**explicit(self._ending()))

    def _ending(self) -> Ending:
        """What the radio has shown of the present location so far."""
        warnings = [ResultWarning("lock_lost", text, redo=True) for text in self._lock_faults]
        lost = sum(cutter.lost_samples for cutter in self._cutters)
        if gaps := sum(cutter.gaps for cutter in self._cutters):
            continuous = self._disk_lasts_s is not None
            again = "" if continuous else ", and any snapshot they touched was taken again"
            text = (
                f"{gaps} overflow(s) lost {lost:,} samples{again}; if this recurs, close other "
                "programs and run `sounder doctor`"
            )
            warnings.append(ResultWarning("overflow", text))
        return Ending(absolute=not self._lock_faults, lost_samples=lost).with_warnings(warnings)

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

        If that is infinite, recording goes on until `stop()` is true or the disk is full.
        """
        disk = DiskBudget(self.session.campaign.folder, self.config, self.rack.radio.waveform)
        disk.require(continuous_s)
        self.hold_gain()
        self._lock_faults.clear()
        self._cutters, self._was_behind = [], False
        header = self._header(place, replaces, continuous=bool(continuous_s))
        log.info("measuring %s at a gain of %g dB", place.name, header.gain_db)
        with self.session.measuring(header, self.setup(), _DATATYPE) as pipeline:
            drive, filled_disk = Drive(self.rack, pipeline), False
            with self._watching(pipeline, disk.lasts_s() if continuous_s else None):
                if continuous_s:
                    filled_disk = self._run_continuously(drive, disk, continuous_s, stop)
                else:
                    self._take_snapshots(drive, pipeline, header)
                self.watch(now=True)
                ending = self._ending()
            pipeline.finish(ending.with_warnings([_DISK_FULL] if filled_disk else []))
        if filled_disk:
            raise disk.full()
        return header

    @contextmanager
    def _watching(self, pipeline: Pipeline, disk_lasts_s: float | None) -> Iterator[None]:
        """Within the block, what `watch` sees is noted in the location, however that ends."""
        self._pipeline, self._disk_lasts_s = pipeline, disk_lasts_s
        try:
            self.watch(now=True)
            yield
        except BaseException:
            with suppress(OSError):
                self.watch(now=True)
            raise
        finally:
            self._pipeline = self._disk_lasts_s = None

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
            source_id=f"place:{place.planned_as or place.name}",
            replaces=replaces,
            note=place.note,
            position=place.position or radio.position(),
            tx_position=place.tx_position or self.tx_position,
            distance_m=place.distance_m,
            los=place.los,
            gain_db=radio.gain_db,
            details={"radio": radio.facts},
        )
        if self.calibration:
            return with_calibration(header, self.calibration, self.session.campaign)
        return header

    def _take_snapshots(self, drive: Drive, pipeline: Pipeline, header: Header) -> None:
        cutter = self.rack.cutter(self.config.schedule)
        self._cutters.append(cutter)

        def done() -> bool:
            self.watch()
            return cutter.done

        with self.rack.cutting(cutter, drive.submit):
            for _ in range(self.config.schedule.snapshots + 1):
                self.rack.wait(done)
                pipeline.drain()
                # A passing fault is made up for. If nothing was usable, more would not help.
                if not 0 < pipeline.accepted < (header.planned_periods or 0) or not cutter.retake():
                    return

    def _run_continuously(
        self, drive: Drive, disk: DiskBudget, duration_s: float, stop: Callable[[], bool]
    ) -> bool:
        """Record, with a short break for each change of gain. True if the disk ended it."""
        end_s, open_ended = time.monotonic() + duration_s, duration_s == math.inf
        ended = filled_disk = False
        disk.tell(disk.lasts_s(), now=True)

        def new_gain_db() -> float | None:
            return drive.wanted_gain_db() if self.gain_db is None else None

        def must_break() -> bool:
            nonlocal ended, filled_disk
            if time.monotonic() - self._watched_s > _WATCH_EVERY_S:
                self._disk_lasts_s = disk.lasts_s(drive.recorded_s, self._behind_s())
                disk.tell(self._disk_lasts_s)
                # By the next look it would be too late.
                filled_disk = self._disk_lasts_s < _WATCH_EVERY_S
                self.watch()
            drive.note_position()
            ended = filled_disk or (stop() if open_ended else time.monotonic() >= end_s)
            return ended or new_gain_db() is not None

        try:
            while not ended:
                self._cutters.append(self.rack.cutter(None))
                with self.rack.cutting(self._cutters[-1], drive.submit):
                    self.rack.wait(must_break)
                if not ended and (gain_db := new_gain_db()) is not None:
                    drive.set_gain(gain_db)
        except KeyboardInterrupt:
            # With no set duration, Ctrl-C is simply how the recording ends.
            if not open_ended:
                raise
        return filled_disk
