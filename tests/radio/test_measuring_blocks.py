"""The correlator and capacity blocks, between stock blocks on the real scheduler."""

from fractions import Fraction

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr

from sdr_app.errors import SounderError
from sdr_app.radio import grc_blocks
from sdr_app.radio.blocks.tags import RX_TIME, time_value
from tests.support import iq

TAPS = 32


def run(samples, absolute=False):
    """The profiles (rx, period, delay), and each port's messages as Python values."""
    graph = gr.top_block()
    correlator = grc_blocks.correlator("", "loopback", 4, TAPS, absolute)
    capacity = grc_blocks.capacity("", 20.0)
    tag = gr.tag_utils.python_to_tag((0, RX_TIME, time_value(Fraction(16)), pmt.PMT_F))
    sinks = [blocks.vector_sink_f(TAPS) for _ in samples]
    for port, chain in enumerate(samples):
        source = blocks.vector_source_c(chain.tolist(), False, 1, [tag])
        graph.connect(source, (correlator, port), sinks[port])
    graph.msg_connect(correlator, "tensors", capacity, "tensors")
    stores = {name: blocks.message_debug() for name in ("tensors", "quality", "capacity")}
    for name, store in stores.items():
        graph.msg_connect(capacity if name == "capacity" else correlator, name, store, "store")
    graph.run()
    messages = {
        name: [store.get_message(n) for n in range(store.num_messages())]
        for name, store in stores.items()
    }
    pdus = {
        name: [(pmt.to_python(pmt.car(pdu)), pmt.to_python(pmt.cdr(pdu))) for pdu in messages[name]]
        for name in ("tensors", "capacity")
    }
    profiles_db = np.array([sink.data() for sink in sinks]).reshape(len(sinks), -1, TAPS)
    return profiles_db, pdus | {"quality": list(map(pmt.to_python, messages["quality"]))}


def textbook_capacity(tensor):
    response = np.moveaxis(np.fft.fft(tensor, 64), -1, 0)
    response /= np.sqrt(np.mean(np.abs(response) ** 2))
    gram = response @ response.conj().transpose(0, 2, 1)
    return np.log2(np.linalg.det(np.eye(4) + 100 / 4 * gram).real).mean()


@pytest.mark.parametrize("kind", ["rich", "line of sight", "moving"])
def test_a_finite_stream_gives_every_period_and_leaves_no_files(rng, tmp_path, monkeypatch, kind):
    monkeypatch.chdir(tmp_path)
    sent, paths = iq.waveform(), iq.some_paths(rng, delays=(12, 13, 14), powers_db=(0, -4, -9))
    if kind == "line of sight":
        steering = np.exp(2j * np.pi * rng.random((2, 4)))
        paths = iq.Paths(np.array([12.0]), 0.1 * np.outer(*steering)[None], np.zeros(1))
    elif kind == "moving":
        paths = iq.Paths(paths.delays, paths.gains, np.array([0.0, 8.0, -6.0]))
    profiles_db, messages = run(iq.receive(rng, sent, paths, 12 * sent.samples), absolute=True)
    tensors, truths = [], []
    for facts, values in messages["tensors"]:
        tensors += list(values.reshape(facts["shape"]))
        for offset_s, first_s in zip(facts["offsets_s"], facts["first_delay_s"], strict=True):
            middle_s = facts["time_s"] - 16 + offset_s + 0.512e-3
            truths.append(paths.at(middle_s).taps(first_s * 4e6 + np.arange(TAPS)))
        assert facts["absolute"] and facts["good"]
    assert len(tensors) >= 11 and not list(tmp_path.iterdir())
    assert max(map(iq.error_db, tensors, truths)) < -35
    true_peaks_db = 10 * np.log10(np.mean(np.abs(truths) ** 2, axis=2).max(axis=2))
    assert pytest.approx(true_peaks_db, abs=0.1) == profiles_db.max(axis=2).T
    capacities = np.concatenate([values for _, values in messages["capacity"]])
    assert capacities == pytest.approx(list(map(textbook_capacity, truths)), rel=0.01)


def test_noise_gives_a_quality_message_and_no_figures(rng):
    profiles_db, messages = run(0.01 * iq.gaussian(rng, 4, 5 * 8192))
    assert not profiles_db.size and not messages["tensors"] and not messages["capacity"]
    assert not messages["quality"][0]["good"]
    assert "no_signal" in messages["quality"][0]["warning_codes"]


def test_the_transmitter_block_refuses_to_exceed_full_scale(tmp_path):
    config = tmp_path / "loud.toml"
    config.write_text("[waveform]\namplitude = 1.0\n")
    with pytest.raises(SounderError, match="full scale"):
        grc_blocks.transmitter(str(config), "loopback", 4)
