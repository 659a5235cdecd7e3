"""The loopback and replay flowgraphs. With a radio, only the source differs: see `rack`."""

from collections.abc import Callable
from typing import Any

from gnuradio import gr

from sdr_app.config.schema import ScheduleConfig
from sdr_app.radio.blocks.receiver import ReceiverBlock
from sdr_app.radio.blocks.sources import EmulatorBlock, RecordingSource, Transmitter
from sdr_app.records.chunk import Chunk
from sdr_app.simulation.channels import SimulatedChannel
from sdr_app.simulation.emulator import Impairments
from sdr_app.sounding.snapshots import SnapshotCutter
from sdr_app.storage.iq.recording import Recording
from sdr_app.waveforms.waveform import Waveform

# Large buffers mean few calls into Python.
_BUFFER_SAMPLES = 1 << 20


def connect_all(graph: gr.top_block, source: Any, sink: Any, channels: int) -> None:
    for port in range(channels):
        graph.connect((source, port), (sink, port))


def _run(
    graph: gr.top_block,
    source: Any,
    receiver: ReceiverBlock,
    cutter: SnapshotCutter,
    consume: Callable[[Chunk], None],
) -> None:
    """Run until the source ends or the cutter has all it wants. Ctrl-C stops it cleanly."""
    source.set_min_output_buffer(_BUFFER_SAMPLES)
    connect_all(graph, source, receiver, receiver.channels)
    receiver.arm(cutter, consume)
    # Otherwise GNU Radio swallows Ctrl-C, and a cut-off location would pass for a whole one.
    graph.handle_sigint = False
    graph.start()
    try:
        graph.wait()
    finally:
        graph.stop()
        graph.wait()
        receiver.disarm()
    if source.error:
        raise source.error


def run_loopback(
    waveform: Waveform,
    schedule: ScheduleConfig,
    channel: SimulatedChannel,
    impairments: Impairments,
    seed: int,
    consume: Callable[[Chunk], None],
    realtime: bool = False,
) -> None:
    """Transmitter, channel emulator and receiver, for one location."""
    graph = gr.top_block("sounder loopback")
    transmitter = Transmitter(waveform)
    emulator = EmulatorBlock(waveform, channel, impairments, seed, schedule, realtime)
    connect_all(graph, transmitter, emulator, waveform.transmitters)
    receiver = ReceiverBlock(
        len(channel.gains_at(0.0)), waveform.sample_rate_hz, stop_when_done=True
    )
    _run(graph, emulator, receiver, SnapshotCutter(waveform, schedule), consume)


def run_replay(
    recording: Recording,
    waveform: Waveform,
    consume: Callable[[Chunk], None],
    realtime: bool = False,
) -> None:
    """Every sample of a recording, through the receiver."""
    source = RecordingSource(recording, waveform.sample_rate_hz, realtime)
    receiver = ReceiverBlock(
        recording.samples.channels, waveform.sample_rate_hz, stop_when_done=True
    )
    _run(gr.top_block("sounder replay"), source, receiver, SnapshotCutter(waveform, None), consume)
