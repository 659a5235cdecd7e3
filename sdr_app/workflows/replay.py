"""Recordings as locations: planning each one, and playing it through the receiver."""

import glob
import hashlib
import json
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from sdr_app.config.loading import load_config
from sdr_app.config.validation import explicit, merged, validate
from sdr_app.errors import SounderError
from sdr_app.records.chunk import Chunk
from sdr_app.records.header import Ending, Header, TrackPoint
from sdr_app.sounding.snapshots import chunk_samples
from sdr_app.storage.campaign.calibration_file import read_calibration
from sdr_app.storage.campaign.edits import Change, EditLog
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.storage.iq.formats import open_recording
from sdr_app.storage.iq.recording import ReadOptions, Recording
from sdr_app.storage.iq.reference import load_waveform, with_reference_facts
from sdr_app.workflows.apply_calibration import with_calibration
from sdr_app.workflows.correlator_spec import CorrelatorSpec, chunks_of
from sdr_app.workflows.pipeline import Pipeline
from sdr_app.workflows.preflight import check_reading

# What a location of our own keeps when its recording is replayed.
_INHERITED = (
    "simulated",
    "absolute_time",
    "delay_uncertainty_s",
    "planned_periods",
    "note",
    "position",
    "tx_position",
    "distance_m",
    "los",
    "gain_db",
    "details",
    "replaces",
)


class SeveralCarriersError(SounderError):
    """The recording is one location for each of `carriers_hz`, and none was chosen."""

    def __init__(self, path: Path, carriers_hz: list[float]) -> None:
        listed = ", ".join(map(_megahertz, carriers_hz))
        super().__init__(f"{path} has captures at {listed}; `sounder replay` keeps them apart")
        self.carriers_hz = carriers_hz


def _megahertz(carrier_hz: float) -> str:
    return f"{carrier_hz / 1e6:.7g} MHz"


@dataclass(frozen=True)
class ReplayOptions:
    """How to replay.

    Attributes:
        config: explicit settings, which win over what a recording says about itself.
        calibration: a file; "none"; or None for the one the recording was made with, if any.
        as_is: do not look for a better way to read the file.
    """

    reading: ReadOptions = field(default_factory=ReadOptions)
    config: dict[str, Any] = field(default_factory=dict)
    calibration: str | None = None
    as_is: bool = False


@dataclass(frozen=True)
class Replay:
    """One recording, checked and ready to play.

    Attributes:
        set_aside: in the campaign that it comes from, the user has chosen that it does not count.
    """

    recording: Recording
    header: Header
    setup: CorrelatorSpec
    ending: Ending
    set_aside: bool = False

    def play(self, pipeline: Pipeline, realtime: bool = False) -> None:
        """Feed every sample to the pipeline, and finish it."""
        pipeline.expect(self.header, self.ending)
        with ThreadPoolExecutor(1, "checksum") as beside:
            warnings = beside.submit(self.recording.slow_check or list)
            self._submit(pipeline, realtime)
            pipeline.finish(self.ending.with_warnings(warnings.result()))

    def _submit(self, pipeline: Pipeline, realtime: bool) -> None:
        recording, waveform = self.recording, self.setup.waveform
        continuous = any(count >= chunk_samples(waveform) for _, count in recording.spans())
        # The chunks are the same either way. The scheduler's buffers and threads would add a
        # sixth to the cost of a long recording, and workers of a cluster may lack GNU Radio.
        if (realtime or not continuous) and (run_replay := _flowgraph()):
            run_replay(recording, waveform, pipeline.submit, realtime)
        else:
            for chunk in _read_ahead(chunks_of(recording, waveform)):
                pipeline.submit(chunk)


def _read_ahead(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    """The same chunks, each read on another core while the one before is correlated."""
    with ThreadPoolExecutor(1, "reader") as reader:
        coming = reader.submit(next, chunks, None)
        while chunk := coming.result():
            coming = reader.submit(next, chunks, None)
            yield chunk


def _flowgraph() -> Callable[..., None] | None:
    try:
        from sdr_app.radio.graphs.flowgraphs import run_replay
    except ImportError:
        return None
    return run_replay


def plan_replay(path: Path, options: ReplayOptions, campaign: Campaign, order_ns: int) -> Replay:
    """Open a recording and settle how it is to be correlated, or say why it cannot be."""
    replay = plan_recording(open_recording(path, options.reading), options, order_ns)
    header = replay.header
    if calibration := calibration_file(replay.recording, options):
        header = with_calibration(header, read_calibration(calibration), campaign)
    source_id = _fingerprint(replay.recording, header, options)
    return replace(replay, header=header.model_copy(update={"source_id": source_id}))


def calibration_file(recording: Recording, options: ReplayOptions) -> Path | None:
    """The calibration that was asked for, or else the one that the recording was made with."""
    if options.calibration is not None:
        return Path(options.calibration) if options.calibration not in ("", "none") else None
    own = own_location(recording)
    if not own or not own[0].calibration:
        return None
    path = recording.path.parent.parent / own[0].calibration
    if not path.is_file():
        raise SounderError(
            f"{recording.path} was measured with the calibration {own[0].calibration}, which is "
            "not in its campaign; name it with --calibration, or give --calibration none"
        )
    return path


def plan_recording(recording: Recording, options: ReplayOptions, order_ns: int = 0) -> Replay:
    """All of `plan_replay` that needs no campaign: everything but the calibration."""
    path, samples = recording.path, recording.samples
    if not samples.is_complex:
        raise SounderError(
            f"{path} holds real-valued samples, so it is not a sounding; replay needs complex IQ"
        )
    if len(recording.carriers_hz()) > 1:
        raise SeveralCarriersError(path, recording.carriers_hz())
    before, ending = own_location(recording) or (None, foreign_ending(recording))
    edited = Change()
    if before:
        edits = EditLog.read(Campaign(path.absolute().parent.parent).edits)
        edited = edits.changes().get(before.run_id, edited)
        before, ending = edited.applied(before, ending)
    values = merged(before.config if before else {}, options.config)
    chosen = values.get("waveform", {})
    rate_hz = recording.sample_rate_hz or chosen.get("sample_rate_hz")
    if not rate_hz:
        raise SounderError(f"{path} does not state its sample rate; add --sample-rate")
    carrier = {"carrier_hz": recording.carrier_hz} if (recording.carrier_hz or 0) >= 1e6 else {}
    facts = {
        "waveform": carrier | {"sample_rate_hz": rate_hz},
        "receiver": {"antennas": samples.channels},
    }
    try:
        config = load_config(None, merged(values, facts))
        config = with_reference_facts(config, options.reading.datatype)
        waveform = load_waveform(config)
    except SounderError as error:
        raise SounderError(f"{path}: {error}") from None
    if not options.as_is:
        check_reading(recording, options.reading, config)
    longest = max((count for _, count in recording.spans()), default=0)
    if longest < waveform.samples:
        raise SounderError(
            f"{path} is too short: its longest unbroken stretch has {longest} samples, and one "
            f"code period takes {waveform.samples}; record for longer, or check the waveform"
        )
    fields: dict[str, Any] = {"position": recording.position}
    fields |= {key: getattr(before, key) for key in _INHERITED} if before else {}
    reading = {key: value for key, value in asdict(options.reading).items() if value}
    name = "".join(c if c.isprintable() else "\ufffd" for c in recording.name)[:200] or "unnamed"
    # Our file's name may have been escaped, or numbered for a redo. A renamed one keeps its own.
    unrenamed = before and Path(before.recording or "").name == recording.path.name
    if before and unrenamed and (before.replaces or not name.startswith(before.name)):
        name = before.name
    if "name" in edited.model_fields_set:
        name = edited.name
    if options.reading.carrier_hz:
        name = f"{name[:180]} {_megahertz(options.reading.carrier_hz)}"
    header = Header(
        origin_id=before.run_id if before else None,
        name=name,
        source="replay",
        started_ns=order_ns,
        config=explicit(config),
        recording=str(path.resolve()).encode(errors="replace").decode(),
        reading=reading or None,
        **fields,
    ).with_warnings(recording.warnings)
    return Replay(
        recording,
        header,
        CorrelatorSpec(config, waveform, samples.channels, header.absolute_time),
        ending,
        edited.discarded or edited.passed_over,
    )


def own_location(recording: Recording) -> tuple[Header, Ending] | None:
    """How the location began and ended, if this program made the recording."""
    own, source = dict(recording.own or {}), str(recording.path)
    ending = validate(Ending, own.pop("ending", {"interrupted": True}), source)
    if not own:
        return None
    return validate(Header, own, source).under(recording.own_config or {}), ending


def foreign_ending(recording: Recording) -> Ending:
    """The time and the positions that another program's recording gives."""
    stretches = [stretch for stretch, _ in recording.spans()]
    track: tuple[TrackPoint, ...] = ()
    if recording.sample_rate_hz and len({each.position for each in stretches} - {None}) > 1:
        track = tuple(_track(recording, recording.sample_rate_hz))
    return Ending(start_utc_s=recording.start_utc_s, track=track)


def _track(recording: Recording, rate_hz: float) -> Iterator[TrackPoint]:
    """Each stretch's position, at its time on the periods' time base."""
    spans = recording.spans()
    first_s, time_s = spans[0][0].time_s, 0.0
    for stretch, count in spans:
        if stretch.time_s is not None and first_s is not None:
            time_s = max(float(stretch.time_s - first_s), time_s)
        if stretch.position:
            yield TrackPoint(time_s, **stretch.position.model_dump())
        time_s += count / rate_hz


def _fingerprint(recording: Recording, header: Header, options: ReplayOptions) -> str:
    """Equal for the same file replayed the same way, so that a second run resumes."""
    count = recording.samples.count
    files = sorted(recording.path.parent.glob(glob.escape(recording.path.stem) + ".*"))
    facts: list[Any] = [
        header.name,
        header.config,
        header.calibration,
        count,
        repr(recording.stretches),
    ]
    facts += [repr(options.reading), [path.stat().st_mtime_ns for path in files if path.is_file()]]
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode())
    for start in range(0, count, max(count // 16, 1)):
        digest.update(recording.read(start, min(256, count - start)).tobytes())
    return digest.hexdigest()
