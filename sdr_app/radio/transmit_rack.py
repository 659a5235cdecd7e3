"""The transmit flowgraph: the code, tied to the radio's time, until it is stopped."""

import logging
import time
from collections import Counter
from contextlib import suppress
from typing import Any

import pmt
from gnuradio import gr

from sdr_app.errors import SounderError
from sdr_app.radio.device import Radio, driver_errors
from sdr_app.radio.flowgraphs import connect_all
from sdr_app.radio.sources import Transmitter

log = logging.getLogger(__name__)

_START_LEAD_S = 0.5
_LATE_FOR_TOO_LONG_S = 1.5
_MAX_RESTARTS_IN_A_ROW = 5
_EVENTS = {
    "underflow": "underflows",
    "underflow_in_packet": "underflows",
    "time_error": "late packets",
    "seq_error": "lost packets",
    "seq_error_in_burst": "lost packets",
}


class _EventCounter(gr.basic_block):
    """Counts the radio's asynchronous reports."""

    def __init__(self) -> None:
        super().__init__("sounder_tx_events", None, None)
        self.counts = Counter(dict.fromkeys(_EVENTS.values(), 0))
        self.late_since_s = self.last_late_s = -_LATE_FOR_TOO_LONG_S
        self.message_port_register_in(pmt.intern("events"))
        self.set_msg_handler(pmt.intern("events"), self.count)

    def count(self, message: Any) -> None:
        codes = pmt.dict_ref(pmt.cdr(message), pmt.intern("event_code"), pmt.PMT_NIL)
        for index in range(pmt.length(codes)):
            if kind := _EVENTS.get(pmt.symbol_to_string(pmt.nth(index, codes))):
                self.counts[kind] += 1
            if kind == "late packets":
                now_s = time.monotonic()
                if now_s - self.last_late_s > 0.5:
                    self.late_since_s = now_s
                self.last_late_s = now_s


class TransmitRack:
    """Transmits within a `with` block, and is silent however the block ends.

    Every packet carries its time, so after an underflow the radio drops the late ones and the
    code is back in phase. If the host cannot catch up, the stream restarts at a later period.
    """

    def __init__(self, radio: Radio, gain_db: float) -> None:
        self.radio, self._gain_db = radio, gain_db
        self._events = _EventCounter()
        self._graph: gr.top_block | None = None
        self._restarts_s: list[float] = []
        #: gr-soapy prints underflows but gives no way to count them.
        self.counts_events = radio.profile.driver == "uhd"

    @property
    def counts(self) -> dict[str, int]:
        return {**self._events.counts, "restarts": len(self._restarts_s)}

    def __enter__(self) -> "TransmitRack":
        try:
            self.radio.set_gain(self._gain_db)
            self._start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._stop()
        finally:
            # The LO still leaks with no samples, so also turn the gain right down.
            with suppress(SounderError):
                self.radio.set_gain(self.radio.profile.tx.gain_range_db[0])

    def _start(self) -> None:
        # A new source each time, because the code must begin at its first sample.
        self._graph = graph = gr.top_block("sounder tx")
        self._source = Transmitter(self.radio.waveform)
        connect_all(graph, self._source, self.radio.block, self.radio.channels)
        if self.counts_events:
            graph.msg_connect(self.radio.block, "async_msgs", self._events, "events")
        with driver_errors("starting to transmit"):
            self.radio.schedule_start(_START_LEAD_S)
            graph.start()

    def _stop(self) -> None:
        if graph := self._graph:
            self._graph = None
            graph.stop()
            graph.wait()
            graph.disconnect_all()

    def tend(self) -> None:
        """Call this a few times a second. It restarts a stream that stays late."""
        events, now_s = self._events, time.monotonic()
        if events.last_late_s - events.late_since_s < _LATE_FOR_TOO_LONG_S:
            return
        if sum(now_s - at_s < 30 for at_s in self._restarts_s) >= _MAX_RESTARTS_IN_A_ROW:
            raise SounderError(
                "packets keep reaching the radio late, so it sends nothing; close other "
                "programs, use a faster link, and run `sounder doctor`"
            )
        log.warning("packets are reaching the radio late; restarting at a later code period")
        self._stop()
        self._restarts_s.append(now_s)
        events.late_since_s = events.last_late_s = -_LATE_FOR_TOO_LONG_S
        self._start()
