"""Our blocks on the real GNU Radio scheduler."""

from fractions import Fraction

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr

import sdr_app
from sdr_app.config.schema import Config, ReceiverConfig, ScheduleConfig
from sdr_app.radio.blocks.receiver import ReceiverBlock
from sdr_app.radio.blocks.tags import RX_TIME, time_value
from sdr_app.radio.graphs.flowgraphs import run_loopback, run_replay
from sdr_app.simulation.channels import RayChannel
from sdr_app.simulation.emulator import Emulator, Impairments
from sdr_app.simulation.scenes import OUTDOOR, draw_channel, simulated_positions
from sdr_app.simulation.standards import standard_channel
from sdr_app.sounding.correlator import Correlator
from sdr_app.sounding.snapshots import SnapshotCutter
from sdr_app.storage.iq.recording import Recording, Stretch
from sdr_app.storage.iq.samples import ArraySamples
from sdr_app.workflows.correlator_spec import chunks_of
from tests.support import iq

# A period boundary in 2026, where a float could not hold the time to a sample.
EPOCH_S = 1_797_000_000 // 16 * 16
SCHEDULE = ScheduleConfig(snapshots=3, snapshot_s=0.0025, interval_s=0.004)


def cut(ramp, stamps, most_items):
    """Each sample's value is its index, so that a chunk shows where it was cut from."""
    tags = [
        gr.tag_utils.python_to_tag(
            (at, RX_TIME, time_value(EPOCH_S + Fraction(index, 8_000_000)), pmt.PMT_F)
        )
        for at, index in stamps
    ]
    graph, receiver, chunks = gr.top_block(), ReceiverBlock(2, 8e6), []
    cutter = SnapshotCutter(iq.waveform(), SCHEDULE)
    for port in range(2):
        graph.connect(blocks.vector_source_c(ramp * 1j**port, False, 1, tags), (receiver, port))
    receiver.arm(cutter, chunks.append)
    graph.run(most_items)
    receiver.disarm()
    for chunk in chunks:
        first = (chunk.time_s - EPOCH_S) * 8_000_000
        assert np.array_equal(
            chunk.samples, np.outer([1, 1j], int(first) + np.arange(chunk.samples.shape[1]))
        )
    return [(int(chunk.samples[0, 0].real), chunk.samples.shape[1]) for chunk in chunks], cutter


@pytest.mark.parametrize("most_items", [97, 4093, 100_000])
def test_snapshots_are_cut_by_time_however_buffers_fall(most_items):
    found, _ = cut(np.arange(5000, 150_000), [(0, 5000), (30_000, 35_000)], most_items)
    assert found == [(8192, 20_000), (40_192, 20_000), (72_192, 20_000)]


@pytest.mark.parametrize("most_items", [331, 100_000])
def test_an_overflow_keeps_what_came_before_and_the_snapshot_is_taken_again(most_items):
    found, cutter = cut(np.r_[0:41_000, 44_000:200_000], [(0, 0), (41_000, 44_000)], most_items)
    assert found == [(0, 20_000), (32_000, 9000), (64_000, 20_000), (96_000, 20_000)]
    assert (cutter.gaps, cutter.lost_samples) == (1, 3000)


def test_reading_a_recording_directly_gives_the_flowgraphs_chunks(tmp_path):
    samples = np.outer([1, 1j], np.arange(1_300_000)).astype(np.complex64)
    stretches = [
        Stretch(0, Fraction(EPOCH_S), exact_time=True),
        Stretch(600_001),
        Stretch(700_000, EPOCH_S + Fraction(1, 4)),
    ]
    recording, streamed = Recording("ramp", tmp_path, ArraySamples(samples), stretches), []
    run_replay(recording, iq.waveform(), streamed.append)
    assert [chunk.starts_stretch for chunk in streamed] == [True, False, True, True, False]
    for a, b in zip(streamed, chunks_of(recording, iq.waveform()), strict=True):
        assert np.array_equal(a.samples, b.samples) and a.starts_stretch == b.starts_stretch
        assert not a.starts_stretch or (a.time_s, a.exact_time) == (b.time_s, b.exact_time)


def sounded(channel, impairments, schedule, antennas=4, absolute=True):
    sent = iq.waveform(transmitters=antennas)
    correlator, batches = Correlator(sent, ReceiverConfig(), antennas, absolute=absolute), []
    run_loopback(
        sent,
        schedule,
        channel,
        impairments,
        0,
        lambda chunk: batches.append(correlator.process(chunk)),
    )
    rows = np.concatenate([batch.rows for batch in batches])
    assert not rows["reason"].any()
    return sdr_app.Channel(
        np.concatenate([batch.taps for batch in batches]),
        rows["first_delay_s"][0] + np.arange(64) * 250e-9,
        snapshot=rows["snapshot"],
        times_s=rows["time_s"],
        tap_noise=rows["tap_noise"].mean(),
        carrier_phase_rad=rows["carrier_phase_rad"],
        carrier_offset_hz=rows["carrier_offset_hz"].mean(),
        absolute=absolute,
    )


def test_loopback_recovers_a_fading_scene_at_its_absolute_delays(rng):
    truth, impairments = (
        draw_channel(OUTDOOR["street"], *simulated_positions(Config()), rng),
        Impairments(30, 1.5),
    )
    found = sounded(truth, impairments, ScheduleConfig())
    gain = Emulator(iq.waveform().period, 8e6, 4e6, truth, impairments, 0).gain
    assert len(found.H) == 35
    for tensor, time_s in zip(found.H, found.times_s, strict=True):
        assert (
            iq.error_db(tensor, gain * truth.taps(time_s + 0.512e-3, found.delays_s, 4e6, 0.25))
            < -35
        )


@pytest.mark.parametrize("name, rms_s", [("EVA", 357e-9), ("ETU", 991e-9)])
def test_3gpp_delay_spreads_come_back(rng, name, rms_s):
    channel = sounded(
        standard_channel(name, 4, 4, rng),
        Impairments(40),
        ScheduleConfig(snapshots=12, snapshot_s=0.0011),
    )
    assert sdr_app.analyze(channel, realizations=100)["statistics"]["rms_delay_s"] == pytest.approx(
        rms_s, rel=0.1
    )


def test_a_known_k_factor_and_doppler_shift_come_back(rng):
    k_factor, rays = 10 ** (6 / 10), 64
    gains = (
        np.exp(2j * np.pi * rng.random((1 + rays, 2, 2)))
        * np.sqrt(np.r_[k_factor, [1 / rays] * rays])[:, None, None]
    )
    doppler_hz = np.r_[37.0, 80 * np.cos(np.pi * (np.arange(rays) + rng.random(rays)) / rays)]
    channel = sounded(
        RayChannel(np.full(1 + rays, 300e-9), gains, doppler_hz),
        Impairments(35),
        ScheduleConfig(snapshots=1, snapshot_s=0.8),
        2,
    )
    found = sdr_app.analyze(channel, realizations=100)["statistics"]
    assert found["k_factor_db"] == pytest.approx(6, abs=1) and found[
        "doppler_shift_hz"
    ] == pytest.approx(37, abs=1)
    assert found["doppler_spread_hz"] == pytest.approx(
        np.sqrt(np.cov(doppler_hz, aweights=np.abs(gains[:, 0, 0]) ** 2, bias=True)), rel=0.1
    )
