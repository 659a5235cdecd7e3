"""The receiver block."""

import threading
import time
from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np
from gnuradio import gr

from sdr_app.config.schema import exact
from sdr_app.radio.blocks.tags import stamps_in
from sdr_app.records.chunk import Chunk
from sdr_app.sounding.snapshots import SnapshotCutter


class ReceiverBlock(gr.sync_block):
    """Cuts snapshots from its inputs by `rx_time`, and hands them on.

    The stream never stops between locations: the block is armed for each one, and discards
    samples in between.

    Args:
        trusts_time: False if the source can lose samples without saying so. Its timestamps are
            then passed on as rough.

    Attributes:
        error: what the consumer raised. An exception must not escape into the scheduler.
        heard_s: the monotonic time at which samples last arrived, or None if none have.
    """

    def __init__(
        self,
        channels: int,
        sample_rate_hz: float,
        stop_when_done: bool = False,
        trusts_time: bool = True,
    ) -> None:
        super().__init__("sounder_receiver", [np.complex64] * channels, None)
        self._rate_hz, self._stop_when_done = exact(sample_rate_hz), stop_when_done
        self.channels, self._trusts_time = channels, trusts_time
        self._mutex = threading.Lock()
        self._armed: tuple[SnapshotCutter, Callable[[Chunk], None]] | None = None
        self._needs_stamp = False
        self._stamp: tuple[int, Fraction | None, bool] = (0, None, False)
        self.error: Exception | None = None
        self.heard_s: float | None = None

    @property
    def is_busy(self) -> bool:
        """True while the consumer holds the stream up, as on a slow disk."""
        return self._mutex.locked()

    def arm(self, cutter: SnapshotCutter, consume: Callable[[Chunk], None]) -> None:
        """From the next samples on, pass what `cutter` cuts to `consume`."""
        with self._mutex:
            self._armed, self._needs_stamp, self.error = (cutter, consume), True, None

    def disarm(self) -> None:
        """Hand on any samples still held, and raise whatever went wrong while armed."""
        with self._mutex:
            if self._armed:
                self._pass_on(self._armed[0].flush())
            self._armed = None
        if self.error:
            raise self.error

    def work(self, input_items: list[np.ndarray], output_items: Any) -> int:
        count, first = len(input_items[0]), self.nitems_read(0)
        stamps = stamps_in(self, count, self._trusts_time)
        edges = sorted({0, *stamps, count})
        with self._mutex:
            for start, stop in pairwise(edges):
                if start in stamps:
                    self._stamp, self._needs_stamp = (first + start, *stamps[start]), True
                if self._armed and self._needs_stamp:
                    at, time_s, exact_time = self._stamp
                    now_s = (
                        None if time_s is None else time_s + (first + start - at) / self._rate_hz
                    )
                    self._needs_stamp = False
                    self._pass_on(self._armed[0].stamp(now_s, exact_time))
                if self._armed:
                    self._pass_on(self._armed[0].push([chain[start:stop] for chain in input_items]))
            self.heard_s = time.monotonic()
            done = self.error or (self._armed and self._armed[0].done)
        return -1 if done and self._stop_when_done else count

    def _pass_on(self, chunks: Iterator[Chunk]) -> None:
        assert self._armed
        try:
            for chunk in chunks:
                self._armed[1](chunk)
        except Exception as error:
            self.error, self._armed = error, None
