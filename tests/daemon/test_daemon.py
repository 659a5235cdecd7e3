import json
import re
import resource
import signal
import sys
from contextlib import suppress

import numpy as np
import pytest
import zmq

from sdr_app import limits
from sdr_app.daemon import wire
from sdr_app.daemon.addresses import checked_address, client_socket, make_keys
from sdr_app.errors import SounderError
from sdr_app.records.header import Ending, Header, new_token
from sdr_app.records.periods import Batch, period_dtype
from sdr_app.storage.campaign.folder import Campaign, current
from tests.support import cli, crashes, iq

QUICK = ("--no-report", "--port", 0, "--realizations", 500)


def location_messages(name, rng):
    stream = new_token()
    batch = Batch(np.zeros(3, period_dtype(2)), iq.gaussian(rng, 3, 2, 2, 8).astype(np.complex64))
    bodies = [Header(name=name, source="radio", shape=(2, 2, 8)), batch, batch, Ending()]
    return [wire.encode(wire.Message(stream, number, body)) for number, body in enumerate(bodies)]


def ask(socket, message):
    socket.send(message)
    assert socket.poll(1000 * cli.PATIENCE_S)
    return socket.recv_json()


def store(socket, messages):
    assert [ask(socket, message)["next"] for message in messages] == [1, 2, 3, 4]
    assert socket.poll(1000 * cli.PATIENCE_S)
    return socket.recv_json()["result"]


def test_delivery_is_counted_once_and_bad_messages_are_refused(tmp_path, rng):
    out = tmp_path / "deep" / "campaign"
    out.parent.mkdir()
    with (
        cli.daemon(out, "--port", 0, "--snr-db", 10) as (_, endpoints),
        client_socket(zmq.DEALER, endpoints.listen, None) as socket,
    ):
        assert endpoints.listen.startswith("tcp://127.0.0.1:") and endpoints.publish.startswith(
            "tcp://127.0.0.1:"
        )
        begin, first, second, end = messages = location_messages("../../escape", rng)
        for bad, text in (
            (b"", "bytes"),
            (b"hello, is anyone there", "not a mimo"),
            (first[:-8], "size"),
            (b"MSND\x07" + begin[5:], "version 7"),
        ):
            assert text in ask(socket, bad)["error"]
        with (
            client_socket(zmq.DEALER, endpoints.listen, None) as flooder,
            flooder.get_monitor_socket(zmq.EVENT_DISCONNECTED) as events,
        ):
            flooder.send(bytes(limits.MAX_MESSAGE_BYTES + 1))
            assert events.poll(1000 * cli.PATIENCE_S)
        assert [
            ask(socket, m)["next"] for m in (first, begin, second, first, first, begin, second, end)
        ] == [0, 1, 1, 2, 2, 2, 3, 4]
        result = socket.recv_json()["result"]
        assert (result["tensors"], result["settings"]["snr_db"]) == (6, 10)
        assert ask(socket, messages[0])["result"] == result
        assert store(socket, location_messages("../../escape", rng))["name"] == "../../escape-2"
        assert "already serves" in cli.sounder("daemon", "--out", out, expect=1).stderr
    assert {path.parent for path in tmp_path.rglob("*.h5")} == {out / "locations"}
    assert [each.result["tensors"] for each in Campaign(out).read()] == [6, 6]


def test_beyond_loopback_needs_keys():
    # Only the check is called: nothing is bound or connected.
    for address in ("tcp://0.0.0.0:5590", "tcp://*:5590", "rack.invalid:5590"):
        with pytest.raises(SounderError, match="CURVE keys"):
            checked_address(address, None)
    assert checked_address("localhost:5590", None) == "tcp://127.0.0.1:5590"


def test_with_keys_only_their_holder_is_served(tmp_path, rng):
    keys, strangers = tmp_path / "keys", tmp_path / "strangers"
    cli.sounder("keys", keys)
    assert (keys / "daemon.key_secret").stat().st_mode & 0o077 == 0
    make_keys(strangers)
    (strangers / "daemon.key").write_bytes((keys / "daemon.key").read_bytes())
    with (
        cli.daemon(tmp_path / "base", "--port", 0, "--keys", keys) as (_, endpoints),
        client_socket(zmq.DEALER, endpoints.listen, None) as bare,
        client_socket(zmq.DEALER, endpoints.listen, strangers) as stranger,
    ):
        for socket in (bare, stranger):
            for message in location_messages("intruder", rng):
                with suppress(zmq.Again):
                    socket.send(message, zmq.DONTWAIT)
        remote = ("--daemon", endpoints.listen, "--keys", keys)
        cli.sounder("demo", "--locations", 1, "--out", tmp_path / "field", *remote)
        assert not bare.poll(0) and not stranger.poll(0)
    assert [each.header.name for each in Campaign(tmp_path / "base").read()] == ["01-open-lot"]
    assert len(list((tmp_path / "field/recordings").iterdir())) == 2


def test_the_documented_subscriber_and_the_monitor_follow_a_run(tmp_path):
    code = re.search(r"```python\n(.*?)```", (cli.ROOT / "docs/daemon.md").read_text(), re.S)[1]
    assert len(code.strip().splitlines()) <= 10
    out = tmp_path / "campaign"
    with (
        cli.daemon(out, "--port", 0) as (_, endpoints),
        cli.Running(
            tmp_path / "subscriber.log", [sys.executable, "-u", "-c", code, endpoints.publish]
        ) as subscriber,
        cli.started(tmp_path / "monitor.log", "monitor", out, "--locations", 1) as monitor,
    ):
        monitor.wait_for("attached")
        (result,) = cli.results("demo", "--locations", 1, "--out", out, *QUICK)
        subscriber.wait_for(f"{result['capacity']['measured']:.2f}")
        monitor.finish()
    assert monitor.output.count("01-open-lot snapshot") == 5 and "\x1b" not in monitor.output
    assert (
        f"finished 01-open-lot: 35 tensors, {result['capacity']['measured']:.2f}" in monitor.output
    )


def test_the_receiver_goes_on_while_the_daemon_is_frozen_or_absent(tmp_path):
    out = tmp_path / "campaign"
    with cli.daemon(tmp_path / "other", "--port", 0) as (server, endpoints):
        server.process.send_signal(signal.SIGSTOP)
        run = cli.sounder(
            "demo", "--locations", 2, "--out", out, "--daemon", endpoints.listen, expect=1
        )
        server.process.kill()
    assert "Nothing is lost" in run.stderr and len(Campaign(out).pending()) == 2
    cli.sounder("recover", out, "--port", 0)
    assert crashes.audit(out) == 10


@pytest.mark.parametrize("seed", range(4))
def test_kill_9_loses_no_snapshot(tmp_path, seed):
    victim, snapshots = crashes.crash_once(tmp_path / "campaign", seed)
    assert snapshots == 5 * crashes.LOCATIONS or victim in ("receiver", "both")


def test_ctrl_c_keeps_what_was_recorded_and_the_campaign_resumes(tmp_path):
    out, config = tmp_path / "campaign", tmp_path / "slow.toml"
    config.write_text("[schedule]\nsnapshots = 4\ninterval_s = 0.7\n")
    demo = ("demo", "--locations", 2, "--out", out, "--config", config, *QUICK)
    with cli.started(tmp_path / "log", *demo, "--realtime") as run:
        second = out / "recordings/02-parked-cars.sigmf-data"
        cli.wait_for(lambda: second.exists() and second.stat().st_size, "the second location")
        run.process.send_signal(signal.SIGINT)
        run.finish(expect=130)
    whole, cut = Campaign(out).read()
    assert whole.result["verdict"]["good"] and "interrupted" in cut.result["verdict"]["reasons"][0]
    assert [result["tensors"] for result in cli.results(*demo)] == [28, 28]
    assert (
        len(current(Campaign(out).read())) == 2
        and crashes.audit(out) == 8 + cut.result["tensors"] // 7
    )


@pytest.mark.parametrize("limit_bytes", [5_000_000, 350_000])
def test_a_full_disk_loses_nothing(tmp_path, rng, limit_bytes):
    """A limit on file size fails writes as a full disk does: the recording's, or the daemon's."""
    out, meta = (
        tmp_path / "campaign",
        cli.write_sigmf(
            tmp_path / "x", [iq.receive(rng, iq.waveform(), iq.some_paths(rng), 35 * 8192)]
        ),
    )
    job = ("demo", "--locations", 1, "--no-report") if limit_bytes > 1e6 else ("replay", meta)
    full = {
        "preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit_bytes, limit_bytes))
    }
    assert "disk is full" in cli.sounder(*job, "--out", out, "--port", 0, expect=1, **full).stderr
    assert not list(out.glob("locations/*.h5"))
    cli.sounder("recover", out, "--port", 0)
    # 5 MB hold two snapshots of 7 periods, and 3 periods of the third.
    assert Campaign(out).read()[0].result["tensors"] == (17 if limit_bytes > 1e6 else 35)


def test_two_writers_at_once_overwrite_nothing(tmp_path):
    out = tmp_path / "campaign"
    with (
        cli.started(
            tmp_path / "a.log", "demo", "--locations", 2, "--out", out, "--seed", 1, *QUICK
        ) as a,
        cli.started(
            tmp_path / "b.log", "demo", "--locations", 3, "--out", out, "--seed", 2, *QUICK
        ) as b,
    ):
        a.finish()
        b.finish()
    assert crashes.audit(out) == 25
    assert len({each.header.name for each in Campaign(out).read()}) == 5
    assert json.loads((out / "daemon.json").read_text())["format_version"] == 1
