"""Faults in the program itself, and other releases, must cost no location."""

import shutil
import struct

import numpy as np
import pytest
import zmq

import sdr_app
from sdr_app.config.schema import Config
from sdr_app.daemon import wire
from sdr_app.daemon.addresses import client_socket
from sdr_app.daemon.client.outbox import Outbox
from sdr_app.daemon.server import location_store
from sdr_app.errors import SounderError
from sdr_app.records.chunk import Chunk
from sdr_app.records.header import Ending, Header
from sdr_app.sounding.correlator import Correlator
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.workflows.correlator_spec import CorrelatorSpec
from sdr_app.workflows.session import DaemonChoice, Session
from tests.support import cli, iq, runs
from tests.support.campaigns import SMALL, counting, daemon_thread, good_periods, run, small_iq

FIXTURES = cli.ROOT / "tests/fixtures"


@pytest.fixture
def session(tmp_path):
    """Opens a session on a campaign whose daemon runs within the test."""
    with daemon_thread(tmp_path) as address:
        yield lambda: Session(tmp_path, DaemonChoice(address), lambda result: None)


def broken(*_, **__):
    raise ZeroDivisionError("a bug")


def send(session, periods, name, ending=None):
    outbox = Outbox.create(session.campaign.outbox, runs.header(periods, name))
    outbox.append(periods)
    outbox.append(ending or Ending())
    session.sender.add(outbox)


def measure(session, samples, name):
    setup = CorrelatorSpec(Config(**SMALL), iq.waveform(**SMALL["waveform"]), 2)
    header = Header(name=name, source="radio", config=SMALL)
    with session.measuring(header, setup, "cf32_le") as pipeline:
        pipeline.submit(Chunk(samples, None, True))
        pipeline.finish()


def test_a_message_that_cannot_be_decoded_is_given_up_and_kept(tmp_path, rng, session):
    with session() as link:
        send(link, good_periods(rng), "bad", Ending.model_construct(lost_samples=-1))
        send(link, good_periods(rng), "good")
        with pytest.raises(SounderError, match=r"bad is not stored yet.*lost_samples"):
            link.deliver()
    assert list(counting(tmp_path)) == ["good"] and len(Campaign(tmp_path).pending()) == 1


def test_tensors_are_stored_though_their_analysis_fails(tmp_path, rng, session, monkeypatch):
    periods = good_periods(rng)
    monkeypatch.setattr(location_store, "evaluate", broken)
    with session() as link:
        send(link, periods, "gate")
        link.deliver()
    stored = counting(tmp_path)["gate"]
    assert stored.result["warning_codes"] == ["not_analysed"]
    assert np.array_equal(sdr_app.read_channel(stored.path).H, periods.taps)


def test_a_fault_in_the_correlator_leaves_the_folder_usable(tmp_path, rng, session, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Correlator, "process", broken)
        with session() as link, pytest.raises(SounderError, match="recording is intact"):
            measure(link, small_iq(rng), "gate")
        with session() as link:
            send(link, good_periods(rng), "shed")
            link.deliver()
    assert list(counting(tmp_path)) == ["shed"]
    with session():
        assert counting(tmp_path)["gate"].result["tensors"] == 6


def assert_is_the_location_of_format_1(folder):
    (ours,), (theirs,) = (
        sdr_app.read_campaign(f) for f in (folder, FIXTURES / "campaign-format-1")
    )
    assert np.allclose(ours.H, theirs.H, atol=1e-6) and np.allclose(ours.delays_s, theirs.delays_s)


def test_a_receiver_of_format_1_delivers(tmp_path):
    """The outbox holds the very messages that release 0.1.0 sends for its fixture's location."""
    data, messages = (FIXTURES / "format-1.outbox").read_bytes(), []
    while data:
        (size,) = struct.unpack_from("<I", data)
        messages, data = [*messages, data[8 : 8 + size]], data[8 + size :]
    assert all(message[:6] == b"MSND\x01\x00" for message in messages) and wire.WIRE_VERSION > 1
    with daemon_thread(tmp_path) as address, client_socket(zmq.DEALER, address, None) as socket:
        for message in messages:
            socket.send(message)
        replies = []
        while len(replies) <= len(messages) and socket.poll(1000 * cli.PATIENCE_S):
            replies.append(socket.recv_json())
    assert [reply.get("next") for reply in replies[:-1]] == list(range(1, len(messages) + 1))
    assert replies[-1]["version"] == 1 and replies[-1]["result"]["verdict"]["good"]
    assert_is_the_location_of_format_1(tmp_path)


def test_an_outbox_left_by_format_1_is_recovered(tmp_path):
    shutil.copy(FIXTURES / "format-1.outbox", Campaign(tmp_path).create().outbox)
    with daemon_thread(tmp_path) as address:
        run("recover", tmp_path, "--daemon", address)
    assert_is_the_location_of_format_1(tmp_path)
