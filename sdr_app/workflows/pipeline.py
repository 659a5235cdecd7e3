"""Everything after the receiver block: record, correlate, hand to a sink.

Radio, emulator and replay all come through here.
"""

import queue
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdr_app.config.validation import explicit
from sdr_app.records.chunk import Chunk
from sdr_app.records.header import Ending
from sdr_app.records.sink import Sink
from sdr_app.storage.iq.sigmf_writer import Recorder
from sdr_app.workflows.correlator_spec import AnyCorrelator

# A chunk holds 16 MB at 4 channels. With the flowgraph's buffer, these ride out half a second
# of slow disk.
_WAITING_FOR_DISK = 5
_CHUNKS_PER_SYNC = 2
# Any more that wait for the correlator are dropped from memory, and read back in their turn.
_KEPT_FOR_CORRELATOR = 2


@dataclass(frozen=True)
class _OnDisk:
    """A chunk without its samples, which are `count` from `start` on in the recording."""

    chunk: Chunk
    start: int
    count: int


class _Stage:
    """A thread that works through a queue. After an error it only drains, so nobody blocks."""

    def __init__(self, work: Callable[[list[Any]], None], depth: int, most_at_once: int) -> None:
        self._work, self._most = work, most_at_once
        self.queue: queue.Queue[Chunk | _OnDisk | None] = queue.Queue(depth)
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

    def submit(self, chunk: Chunk) -> None:
        """Take a chunk; raises if the disk has failed. Blocks only on a slow disk."""
        self.submitted += chunk.samples.shape[1]
        if not self._stages:
            return self._correlate([chunk])
        if self._stages[0].error:
            raise self._stages[0].error
        self._stages[0].queue.put(chunk)

    def _record(self, chunks: list[Chunk]) -> None:
        assert self._recorder
        starts = [self._recorder.write(chunk) for chunk in chunks]
        self._recorder.sync()
        waiting = self._stages[1].queue
        for chunk, start in zip(chunks, starts, strict=True):
            if waiting.qsize() < _KEPT_FOR_CORRELATOR:
                waiting.put(chunk)
            else:
                emptied = replace(chunk, samples=np.zeros((0, 0), np.complex64))
                waiting.put(_OnDisk(emptied, start, chunk.samples.shape[1]))

    def _correlate(self, chunks: Sequence[Chunk | _OnDisk]) -> None:
        for chunk in chunks:
            if isinstance(chunk, _OnDisk):
                assert self._recorder
                chunk = replace(chunk.chunk, samples=self._recorder.read(chunk.start, chunk.count))
            batch = self._correlator.process(chunk)
            if len(batch.rows):
                self._sink.append(batch)
            self.samples += chunk.samples.shape[1]
            self.periods += len(batch.rows)
            self.accepted += int(batch.accepted.sum())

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

        `known` is what the source knows of how it ended. If it sets `absolute` to False,
        delays are relative whatever the correlator found.
        """
        known = known or Ending()
        self.stop()
        for stage in self._stages:
            if stage.error:
                raise stage.error
        if self._recorder:
            self._recorder.close(explicit(known))
        summary = self._correlator.finish()
        if summary.held:
            self._sink.append(summary.held)
        absolute = summary.absolute and explicit(known).get("absolute", True)
        ending = known.model_copy(update={"absolute": absolute, "revoked": summary.revoked})
        self._sink.append(ending.with_warnings(summary.warnings))
