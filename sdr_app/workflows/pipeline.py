"""Everything after the receiver block: record, correlate, hand to a sink.

Radio, emulator and replay all come through here.
"""

import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdr_app.config.validation import explicit, validate
from sdr_app.errors import SounderError
from sdr_app.records.chunk import Chunk
from sdr_app.records.header import Ending, GainChange, Header, TrackPoint
from sdr_app.records.sink import Sink
from sdr_app.records.warnings import ResultWarning
from sdr_app.storage.files import describe_error
from sdr_app.storage.iq.recording import undoing
from sdr_app.storage.iq.sigmf_writer import Recorder
from sdr_app.workflows.correlator_spec import AnyCorrelator

# A chunk holds 16 MB at 4 channels. With the flowgraph's buffer, these ride out half a second
# of slow disk.
_WAITING_FOR_DISK = 5
_CHUNKS_PER_SYNC = 2
# Any more that wait for the correlator are dropped from memory, and read back in their turn.
_KEPT_FOR_CORRELATOR = 2
# A gain change leaves a longer gap than this, and the periods' times are not further out.
_TIME_SLACK_S = 0.003


class CorrelatorError(SounderError):
    """The correlator raised what it never should. Other locations may well succeed."""


@dataclass(frozen=True)
class _Waiting:
    """A chunk on its way.

    Attributes:
        gain_step_db: how far the receive gain was above the location's.
        on_disk: the (start, count) of its samples in the recording, if it has let go of them.
    """

    chunk: Chunk
    gain_step_db: float
    on_disk: tuple[int, int] | None = None


class _Stage:
    """A thread that works through a queue. After an error it only drains, so nobody blocks."""

    def __init__(self, work: Callable[[list[Any]], None], depth: int, most_at_once: int) -> None:
        self._work, self._most = work, most_at_once
        self.queue: queue.Queue[_Waiting | None] = queue.Queue(depth)
        self.error: BaseException | None = None
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self) -> None:
        while True:
            taken = [self.queue.get()]
            while len(taken) < self._most and not self.queue.empty():
                taken.append(self.queue.get())
            chunks = [chunk for chunk in taken if chunk]
            try:
                if chunks and not self.error:
                    self._work(chunks)
            except Exception as error:
                self.error = error
            for _ in taken:
                self.queue.task_done()
            if len(chunks) < len(taken):
                return

    def close(self) -> None:
        if self._thread.is_alive():
            self.queue.put(None)
            self._thread.join()


class Pipeline:
    """One location. A chunk is correlated only once it is safely on disk.

    Recording never waits for the correlator, so a slow computer costs time and no samples.

    Args:
        recorder: None when the samples come from a file already.

    Attributes:
        accepted: how many tensors have been accepted so far.
        samples: how many samples of each chain have been correlated, of those `submitted`.
    """

    def __init__(self, correlator: AnyCorrelator, sink: Sink, recorder: Recorder | None) -> None:
        self._correlator, self._sink, self._recorder = correlator, sink, recorder
        self._stages = []
        if recorder:
            self._stages = [
                _Stage(self._record, _WAITING_FOR_DISK, _CHUNKS_PER_SYNC),
                _Stage(self._correlate, 0, 1),
            ]
        self.accepted = self.periods = self.samples = self.submitted = 0
        self._noted: dict[str, Any] = {}
        # (time_s, step_db) for each change of the gain, and the step that is still in the samples.
        self._gain_steps: list[tuple[float, float]] = []
        self._gain_step_db = 0.0

    def note(self, **ending: Any) -> None:
        """Say something of the `Ending` now, so that it holds even if the process is killed."""
        news = {key: value for key, value in ending.items() if self._noted.get(key) != value}
        self._noted |= news
        if news and self._recorder:
            self._recorder.journal.add(news)

    def add_fix(self, point: TrackPoint) -> None:
        self._add("track", point)

    def change_gain(self, change: GainChange, step_db: float) -> None:
        """The next chunk starts a stretch, `step_db` above the location's gain."""
        self._add("gain_changes", change)
        self._gain_steps.append((change.time_s, step_db))
        self._gain_step_db = step_db

    def _add(self, key: str, item: tuple[Any, ...]) -> None:
        self._noted.setdefault(key, []).append(item)
        if self._recorder:
            self._recorder.journal.add({key: item}, sync=False)

    def expect(self, header: Header, ending: Ending) -> None:
        """Before a replay, whose chunks come with the gain changes taken out already."""
        self._gain_steps = [
            (time_s, gain_db - (header.gain_db or 0.0)) for time_s, gain_db in ending.gain_changes
        ]

    def submit(self, chunk: Chunk) -> None:
        """Take a chunk; raises if the disk has failed. Blocks only on a slow disk."""
        self.submitted += chunk.samples.shape[1]
        waiting = _Waiting(chunk, self._gain_step_db)
        if not self._stages:
            return self._correlate([waiting])
        if self._stages[0].error:
            raise self._stages[0].error
        self._stages[0].queue.put(waiting)

    def _record(self, chunks: list[_Waiting]) -> None:
        assert self._recorder
        starts = [self._recorder.write(each.chunk, each.gain_step_db) for each in chunks]
        self._recorder.sync()
        onward = self._stages[1].queue
        for waiting, start in zip(chunks, starts, strict=True):
            if onward.qsize() < _KEPT_FOR_CORRELATOR:
                onward.put(waiting)
            else:
                emptied = replace(waiting.chunk, samples=np.zeros((0, 0), np.complex64))
                place = start, waiting.chunk.samples.shape[1]
                onward.put(replace(waiting, chunk=emptied, on_disk=place))

    def _correlate(self, chunks: list[_Waiting]) -> None:
        for waiting in chunks:
            chunk = waiting.chunk
            if waiting.on_disk:
                assert self._recorder
                chunk = replace(chunk, samples=self._recorder.read(*waiting.on_disk))
            if waiting.gain_step_db:
                # Undone in the samples, the step is not mistaken for a fault of the radio.
                np.multiply(chunk.samples, undoing(waiting.gain_step_db), out=chunk.samples)
            with _correlating():
                batch = self._correlator.process(chunk)
            if len(batch.rows):
                self._restore_levels(batch.rows)
                self._sink.append(batch)
            self.samples += chunk.samples.shape[1]
            self.periods += len(batch.rows)
            self.accepted += int(batch.accepted.sum())

    def _restore_levels(self, rows: np.ndarray) -> None:
        """A level shows how near the converters are to clipping, so it keeps the gain's steps."""
        if self._gain_steps:
            times_s, steps_db = np.transpose([(-np.inf, 0.0), *self._gain_steps])
            which = np.searchsorted(times_s, rows["time_s"] + _TIME_SLACK_S) - 1
            rows["level"] *= 10 ** (steps_db[which, None] / 10)

    def drain(self) -> None:
        """Wait until everything submitted is correlated."""
        for stage in self._stages:
            stage.queue.join()

    def stop(self) -> None:
        """End the threads, once everything submitted has been dealt with."""
        for stage in self._stages:
            stage.close()

    def finish(self, known: Ending | None = None) -> None:
        """End the location.

        `known` is what the source knows of how it ended, beyond what it has noted. If either sets
        `absolute` to False, delays are relative whatever the correlator found.
        """
        self.stop()
        known = validate(Ending, self._noted | explicit(known or Ending()), "the location's ending")
        if self._recorder and not self._stages[0].error:
            self._recorder.close(explicit(known))
        for stage in self._stages:
            if stage.error:
                raise stage.error
        with _correlating():
            summary = self._correlator.finish()
        if summary.held:
            self._restore_levels(summary.held.rows)
            self._sink.append(summary.held)
        absolute = summary.absolute and explicit(known).get("absolute", True)
        ending = known.model_copy(update={"absolute": absolute, "revoked": summary.revoked})
        self._sink.append(ending.with_warnings([*summary.warnings, *_gain_warnings(known)]))


@contextmanager
def _correlating() -> Iterator[None]:
    """A fault in the correlator costs one location's tensors, and never its samples."""
    try:
        yield
    except (SounderError, OSError, MemoryError):
        raise
    except Exception as error:
        raise CorrelatorError(
            f"the correlator failed with {describe_error(error)}. The recording is intact"
        ) from error


def _gain_warnings(ending: Ending) -> Iterator[ResultWarning]:
    if ending.gain_changes:
        yield ResultWarning(
            "gain_followed",
            f"the receive gain followed the level in {len(ending.gain_changes)} step(s), which "
            "are taken out at their nominal size; a step may also turn the chains' phases, so for "
            "angles hold the gain with --gain",
        )
