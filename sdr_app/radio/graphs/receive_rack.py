"""The receive flowgraph: a radio streaming without a break into the receiver block."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from gnuradio import gr

from sdr_app.config.schema import ScheduleConfig
from sdr_app.errors import SounderError
from sdr_app.radio.blocks.receiver import ReceiverBlock
from sdr_app.radio.drivers.device import Radio, driver_errors, start_streaming
from sdr_app.radio.graphs.flowgraphs import connect_all
from sdr_app.radio.graphs.switched_rack import Switches
from sdr_app.records.chunk import Chunk
from sdr_app.sounding.snapshots import SnapshotCutter

log = logging.getLogger(__name__)

# A quarter of a second at 8 MS/s, for whenever Python is busy elsewhere.
BUFFER_SAMPLES = 1 << 21
_SAMPLES_PER_CALL = 1 << 15
_SILENCE_S = 1.5
_GAIN_SETTLING_S = 0.1
_TX_RESTART_S = 0.5
_START_LEADS_S = (0.3, 2.0)
# Room for fading to lift the peaks without clipping.
_TARGET_PEAK_DBFS = -10.0


class ReceiveRack:
    """Use it in a `with` block; it streams from entry to exit."""

    def __init__(self, radio: Radio) -> None:
        self.radio = radio
        #: The antenna switches, while they are scanning.
        self.switches: Switches | None = None
        self._graph = gr.top_block("sounder rx")
        self._graph.handle_sigint = self._running = False
        self._receiver = ReceiverBlock(
            radio.channels, radio.waveform.sample_rate_hz, trusts_time=radio.reports_overflows
        )
        # One call into Python per packet would cost more than the correlation does.
        self._receiver.set_output_multiple(_SAMPLES_PER_CALL)
        radio.block.set_min_output_buffer(BUFFER_SAMPLES)
        connect_all(self._graph, radio.block, self._receiver, radio.channels)

    def __enter__(self) -> "ReceiveRack":
        try:
            self._start()
        except BaseException:
            self._stop()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    def _stop(self) -> None:
        if self._running:
            self._running = False
            self._graph.stop()
            self._graph.wait()

    def _start(self) -> None:
        # gr-uhd only logs a late start and says nothing of a timeout. Both just give no samples.
        for lead_s in _START_LEADS_S:
            self._receiver.heard_s = None
            # Each start leaves its buffer size behind as a maximum, and with any maximum set
            # GNU Radio ignores the minimum: a restarted stream would get only 8 ms.
            self.radio.block.set_max_output_buffer(-1)
            with driver_errors("starting to receive"):
                self.radio.schedule_start(lead_s)
            start_streaming(self._graph)
            self._running = True
            deadline_s = time.monotonic() + lead_s + _SILENCE_S
            while self._receiver.heard_s is None and time.monotonic() < deadline_s:
                time.sleep(0.01)
            if self._receiver.heard_s is not None:
                return
            self._stop()
            if lead_s != _START_LEADS_S[-1]:
                log.warning("no samples, as after a late start; starting the stream again")
        raise SounderError(
            "the radio is silent: it answers, but sends no samples; check the data cable, the "
            "network's MTU and the firewall, and run `sounder doctor`"
        )

    def cutter(self, schedule: ScheduleConfig | None) -> SnapshotCutter:
        """One whose snapshots begin after now, not in samples that still wait in a buffer."""
        with driver_errors("telling the time"):
            if self.switches:
                return self.switches.cutter(schedule)
            return SnapshotCutter(self.radio.waveform, schedule, self.radio.now_s())

    @contextmanager
    def cutting(self, cutter: SnapshotCutter, consume: Callable[[Chunk], None]) -> Iterator[None]:
        """Within the block, `consume` gets what `cutter` cuts."""
        self._receiver.arm(cutter, consume)
        try:
            yield
        finally:
            self._receiver.disarm()

    def wait(self, until: Callable[[], bool]) -> None:
        """Wait while samples flow. A stream that stops is restarted once, then given up."""
        since_s, restarted = time.monotonic(), False
        while not until():
            if self._receiver.error:
                raise self._receiver.error
            if self.switches:
                self.switches.check()
            quiet_s = time.monotonic() - max(self._receiver.heard_s or 0.0, since_s)
            if quiet_s > _SILENCE_S and not self._receiver.is_busy:
                if restarted:
                    raise SounderError("the radio keeps falling silent; check its cable and power")
                log.warning("the radio has stopped sending samples; starting the stream again")
                self._stop()
                self._start()
                restarted = True
            time.sleep(0.005)

    def capture(self, schedule: ScheduleConfig) -> list[Chunk]:
        """A few snapshots, in memory."""
        chunks: list[Chunk] = []
        cutter = self.cutter(schedule)
        with self.cutting(cutter, chunks.append):
            self.wait(lambda: cutter.done)
        return chunks

    def set_gain(self, gain_db: float) -> None:
        """Set the gain, and let the samples taken before it pass."""
        self.radio.set_gain(gain_db)
        time.sleep(_GAIN_SETTLING_S)

    def choose_gain(self) -> float:
        """Set one gain for all chains that leaves the strongest one headroom; return it."""
        self._adjust_gain()
        if self.radio.gain_db > self.radio.profile.rx.gain_range_db[1] - 1:
            # So little was heard that the transmitter may have been restarting.
            time.sleep(_TX_RESTART_S)
            self._adjust_gain()
        return self.radio.gain_db

    def _adjust_gain(self) -> None:
        glance = ScheduleConfig(snapshots=1, snapshot_s=4 * float(self.radio.waveform.period_s))
        for _ in range(10):
            before_db = self.radio.gain_db
            peak = max(
                np.abs(chunk.samples.view(np.float32)).max() for chunk in self.capture(glance)
            )
            # A clipped peak only says that the true one is higher.
            step_db = -20.0 if peak > 0.98 else _TARGET_PEAK_DBFS - 20 * np.log10(max(peak, 1e-5))
            if abs(step_db) < 2:
                break
            self.set_gain(round(before_db + step_db))
            if self.radio.gain_db == before_db:
                break
