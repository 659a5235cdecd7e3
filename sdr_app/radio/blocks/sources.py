"""The source blocks that need no radio: transmitter, channel emulator and recording."""

import time
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
from gnuradio import blocks, gr

from sdr_app.config.schema import ScheduleConfig, exact
from sdr_app.radio.blocks.tags import ROUGH_TIME, RX_TIME, time_value
from sdr_app.simulation.channels import SimulatedChannel
from sdr_app.simulation.emulator import Emulator, Impairments
from sdr_app.sounding.snapshots import snapshot_samples
from sdr_app.storage.iq.recording import Recording
from sdr_app.waveforms.waveform import Waveform

_LONGEST_PAUSE_S = 2.0


class Transmitter(gr.hier_block2):
    """Repeats the transmit period for ever, one output per antenna."""

    def __init__(self, waveform: Waveform) -> None:
        outputs = gr.io_signature(
            waveform.transmitters, waveform.transmitters, gr.sizeof_gr_complex
        )
        super().__init__("sounder_transmitter", gr.io_signature(0, 0, 0), outputs)
        for port, period in enumerate(waveform.period):
            source = blocks.vector_source_c(period.tolist(), True)
            source.set_min_output_buffer(1 << 17)
            self.connect(source, (self, port))


class _Pacer:
    """Holds a stream to the pace of its own timestamps."""

    def __init__(self) -> None:
        self._offset_s: float | None = None

    def wait_until(self, stream_s: float) -> None:
        now_s = time.monotonic()
        pause_s = 0.0 if self._offset_s is None else stream_s + self._offset_s - now_s
        # Long gaps are shortened, and lateness is not made up for by rushing.
        if self._offset_s is None or not -0.1 < pause_s < _LONGEST_PAUSE_S:
            pause_s = min(max(pause_s, 0), _LONGEST_PAUSE_S)
            self._offset_s = now_s + pause_s - stream_s
        time.sleep(max(pause_s, 0))


class EmulatorBlock(gr.basic_block):
    """A MIMO channel between a periodic input and the receiver, with `rx_time` tags.

    Args:
        schedule: if given, only the samples of its snapshots are made, and then the stream
            ends. The clocks and the fading run on through the gaps all the same.
    """

    def __init__(
        self,
        waveform: Waveform,
        channel: SimulatedChannel,
        impairments: Impairments,
        seed: int,
        schedule: ScheduleConfig | None = None,
        realtime: bool = False,
    ) -> None:
        receivers = len(channel.gains_at(0.0))
        super().__init__(
            "sounder_emulator", [np.complex64] * waveform.transmitters, [np.complex64] * receivers
        )
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self._waveform, self._truth = waveform, (channel, impairments, seed)
        self._schedule, self._pacer = schedule, _Pacer() if realtime else None
        self._start_s = waveform.next_period_start(Fraction(time.time_ns(), 10**9))
        self._heard = np.zeros((waveform.transmitters, 0), np.complex64)
        self._pieces: Iterator[tuple[Fraction | None, np.ndarray]] | None = None
        self._pending = np.zeros((receivers, 0), np.complex64)
        self.error: Exception | None = None

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [1] * ninputs

    def _generate(self) -> Iterator[tuple[Fraction | None, np.ndarray]]:
        """Up to a period of samples at a time, with its time if it starts a stretch."""
        waveform, schedule = self._waveform, self._schedule
        rate_hz, period = exact(waveform.sample_rate_hz), waveform.samples
        emulator = Emulator(
            self._heard, waveform.sample_rate_hz, waveform.chip_rate_hz, *self._truth
        )
        length, step = snapshot_samples(waveform, schedule) if schedule else (2**62, 0)
        for first in (number * step for number in range(schedule.snapshots if schedule else 1)):
            for at in range(first, first + length, period):
                samples = emulator.received(at)[:, : first + length - at]
                if self._pacer:
                    self._pacer.wait_until((at + samples.shape[1]) / waveform.sample_rate_hz)
                yield self._start_s + at / rate_hz if at == first else None, samples

    def general_work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        available = min(map(len, input_items))
        if missing := self._waveform.samples - self._heard.shape[1]:
            # The input repeats, so its first period stands for all the others.
            taken = min(available, missing)
            self._heard = np.hstack([self._heard, [chain[:taken] for chain in input_items]])
            self.consume_each(taken)
            return 0
        try:
            if not self._pending.shape[1]:
                self._pieces = self._pieces or self._generate()
                time_s, self._pending = next(self._pieces)
                for port in range(len(output_items)) if time_s is not None else ():
                    self.add_item_tag(port, self.nitems_written(0), RX_TIME, time_value(time_s))
        except Exception as error:
            self.error = None if isinstance(error, StopIteration) else error
            return -1
        produced = min(len(output_items[0]), self._pending.shape[1])
        for out, chain in zip(output_items, self._pending, strict=True):
            out[:produced] = chain[:produced]
        self._pending = self._pending[:, produced:]
        self.consume_each(min(available, produced))
        return produced


class RecordingSource(gr.sync_block):
    """Streams a recording, tagging the start of each stretch with its time."""

    def __init__(self, recording: Recording, sample_rate_hz: float, realtime: bool = False) -> None:
        super().__init__("sounder_recording", None, [np.complex64] * recording.samples.channels)
        self._recording, self._rate_hz = recording, sample_rate_hz
        self._spans = recording.spans()[::-1]
        self._pacer = _Pacer() if realtime else None
        self._done = 0
        self.error: Exception | None = None

    def work(self, input_items: Any, output_items: list[np.ndarray]) -> int:
        if not self._spans:
            return -1
        stretch, length = self._spans[-1]
        if not self._done:
            key = RX_TIME if stretch.exact_time else ROUGH_TIME
            for port in range(len(output_items)):
                self.add_item_tag(port, self.nitems_written(0), key, time_value(stretch.time_s))
        produced = min(len(output_items[0]), length - self._done)
        try:
            self._recording.read_into(
                stretch.start + self._done, [out[:produced] for out in output_items]
            )
        except Exception as error:
            self.error = error
            return -1
        self._done += produced
        if self._pacer:
            start_s = stretch.start / self._rate_hz if stretch.time_s is None else stretch.time_s
            self._pacer.wait_until(float(start_s) + self._done / self._rate_hz)
        if self._done == length:
            self._spans.pop()
            self._done = 0
        return produced
