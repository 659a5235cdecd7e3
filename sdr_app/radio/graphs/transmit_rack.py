"""The transmit flowgraph: the code, tied to the radio's time, until it is stopped."""

import logging
import threading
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

_FIRST_LEAD_S = 0.5
#: How far ahead to restart: after a stream that played, and after each further start that failed.
_RESTART_LEADS_S = (0.2, 0.3, 0.5, 1.0, 1.0, 2.0, 2.0)
_WATCH_EVERY_S = 0.02
_WARN_EVERY_S = 10.0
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
        recent: the kinds reported since `since_s`, which is in the radio's time.
    """

    def __init__(self) -> None:
        super().__init__("sounder_tx_events", None, None)
        self.counts = Counter(dict.fromkeys(_EVENTS.values(), 0))
        self.since_s = 0.0
        self.recent: frozenset[str] = frozenset()
        self.ignoring = False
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
                if not is_old:
                    self.recent |= {kind}


class TransmitRack:
    """Transmits within a `with` block, and is silent however the block ends.

    Two faults call for a restart at a later code period. After an underflow the radio drops every
    packet as late, no faster than it would play them, and so never catches up. After a lost packet
    it plays on, with that antenna's code a packet ahead of the others'.

    A thread of its own starts, restarts and stops the flowgraph. Python delivers signals to the
    main thread only, so none can break off a stop and leave the radio transmitting.
    """

    def __init__(self, radio: Radio, gain_db: float) -> None:
        self.radio, self._gain_db = radio, gain_db
        self._events = _EventCounter()
        self._graph: gr.top_block | None = None
        self._restarts = self._failed_starts = 0
        self._warned_s = -_WARN_EVERY_S
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._run, name="sounder tx")
        self._on_air, self._ending, self._silent = (threading.Event() for _ in range(3))
        #: gr-soapy prints underflows but gives no way to count them.
        self.counts_events = radio.profile.driver == "uhd"

    @property
    def counts(self) -> dict[str, int]:
        return {**self._events.counts, "restarts": self._restarts}

    def summary(self) -> str:
        """The faults so far, in words."""
        if not self.counts_events:
            return "underflows show as sU"
        return ", ".join(f"{count} {name}" for name, count in self.counts.items())

    def __enter__(self) -> "TransmitRack":
        self._thread.start()
        try:
            # Whoever is told that it transmits may set a receiver's gain by it.
            self.wait_until_on_air()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._ending.set()
        self._silent.wait()

    def check(self) -> None:
        """Raise the error that has ended the transmission, if one has."""
        if self._error:
            raise self._error

    def wait_until_on_air(self) -> None:
        """Return at once, unless the stream is just being started or restarted."""
        while not self._on_air.wait(_WATCH_EVERY_S) and not self._silent.is_set():
            self.check()
        self.check()

    def _run(self) -> None:
        try:
            self.radio.set_gain(self._gain_db)
            self._start(_FIRST_LEAD_S)
            while not self._ending.wait(_WATCH_EVERY_S) and threading.main_thread().is_alive():
                if self._events.recent & {"late packets", "lost packets"}:
                    self._restart()
        except Exception as error:
            self._error = error
        finally:
            try:
                self._stop()
                # The LO still leaks with no samples, so also turn the gain right down.
                with suppress(SounderError):
                    self.radio.set_gain(self.radio.profile.tx.gain_range_db[0])
            finally:
                self._silent.set()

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
        self._events.recent, self._events.ignoring = frozenset(), False
        start_streaming(graph)
        self._graph = graph
        self._ending.wait(lead_s)
        self._on_air.set()

    def _stop(self) -> None:
        self._on_air.clear()
        if graph := self._graph:
            self._graph, self._events.ignoring = None, True
            graph.stop()
            graph.wait()
            graph.disconnect_all()

    def _restart(self) -> None:
        """Give up only on a radio that no longer starts at all: a stall just costs periods."""
        faults = self._events.recent
        # Only a stream that was playing can run dry.
        self._failed_starts = self._failed_starts + 1 if faults == {"late packets"} else 0
        if self._failed_starts >= len(_RESTART_LEADS_S):
            raise SounderError(
                "packets keep reaching the radio late, so it sends nothing; close other "
                "programs, use a faster link, and run `sounder doctor --transmit`"
            )
        self._restarts += 1
        if time.monotonic() - self._warned_s > _WARN_EVERY_S:
            self._warned_s = time.monotonic()
            log.warning(
                "%s; restarting the transmitter at a later code period (restart %d)",
                "a packet was lost on its way to the radio"
                if "lost packets" in faults
                else "packets reached the radio late",
                self._restarts,
            )
        self._stop()
        self._start(_RESTART_LEADS_S[self._failed_starts])
