"""The transmit flowgraph: the code, tied to the radio's time, until it is stopped."""

import logging
import time
from collections import Counter
from contextlib import suppress
from typing import Any

import pmt
from gnuradio import gr

from sdr_app.errors import SounderError
from sdr_app.radio.blocks.sources import Transmitter
from sdr_app.radio.drivers.device import Radio, driver_errors, start_streaming
from sdr_app.radio.graphs.flowgraphs import connect_all

log = logging.getLogger(__name__)

#: How far ahead to start: the first time, and after each further restart within `_SETTLED_S`.
_START_LEADS_S = (0.5, 0.2, 0.3, 0.5, 1.0, 1.0, 2.0, 2.0)
_SETTLED_S = 20.0
_EVENTS = {
    "underflow": "underflows",
    "underflow_in_packet": "underflows",
    "time_error": "late packets",
    "seq_error": "lost packets",
    "seq_error_in_burst": "lost packets",
}


class _EventCounter(gr.basic_block):
    """Counts the radio's asynchronous reports.

    Attributes:
        is_late: packets have been late since `since_s`, which is in the radio's time.
    """

    def __init__(self) -> None:
        super().__init__("sounder_tx_events", None, None)
        self.counts = Counter(dict.fromkeys(_EVENTS.values(), 0))
        self.since_s = 0.0
        self.is_late = self.ignoring = False
        self.message_port_register_in(pmt.intern("events"))
        self.set_msg_handler(pmt.intern("events"), self.count)

    def count(self, message: Any) -> None:
        # Every late packet is reported, and a stop waits until all reports are handled.
        if self.ignoring:
            return
        codes, when = (
            pmt.dict_ref(pmt.cdr(message), pmt.intern(key), pmt.PMT_NIL)
            for key in ("event_code", "time_spec")
        )
        is_old = (
            pmt.is_pair(when)
            and pmt.to_long(pmt.car(when)) + pmt.to_double(pmt.cdr(when)) < self.since_s
        )
        for index in range(pmt.length(codes)):
            if kind := _EVENTS.get(pmt.symbol_to_string(pmt.nth(index, codes))):
                self.counts[kind] += 1
            self.is_late |= kind == "late packets" and not is_old


class TransmitRack:
    """Transmits within a `with` block, and is silent however the block ends.

    Every packet carries its time, so after an underflow the radio drops the late ones and never
    sends the code out of phase. RFNoC radios drop them no faster than they would play them, and
    so never catch up: the stream is restarted at a later code period.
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
            self._start(_START_LEADS_S[0])
            # Whoever is told that it transmits may set a receiver's gain by it.
            time.sleep(_START_LEADS_S[0])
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

    def _start(self, lead_s: float) -> None:
        # A new source each time, because the code must begin at its first sample.
        graph = gr.top_block("sounder tx")
        self._source = Transmitter(self.radio.waveform)
        connect_all(graph, self._source, self.radio.block, self.radio.channels)
        if self.counts_events:
            graph.msg_connect(self.radio.block, "async_msgs", self._events, "events")
        with driver_errors("starting to transmit"):
            self._events.since_s = float(self.radio.now_s())
            self.radio.schedule_start(lead_s)
        self._events.is_late = self._events.ignoring = False
        start_streaming(graph)
        self._graph = graph

    def _stop(self) -> None:
        if graph := self._graph:
            self._graph, self._events.ignoring = None, True
            graph.stop()
            graph.wait()
            graph.disconnect_all()

    def tend(self) -> None:
        """Call this many times a second. It restarts a stream that has fallen behind."""
        if not self._events.is_late:
            return
        self._restarts_s.append(time.monotonic())
        recent = sum(self._restarts_s[-1] - at_s < _SETTLED_S for at_s in self._restarts_s)
        if recent >= len(_START_LEADS_S):
            raise SounderError(
                "packets keep reaching the radio late, so it sends nothing; close other "
                "programs, use a faster link, and run `sounder doctor`"
            )
        log.warning("packets reached the radio late; restarting at a later code period")
        self._stop()
        self._start(_START_LEADS_S[recent])
