"""The receiver's prompt and a drive, on virtual radios."""

import re
import shutil
import signal
import termios
from types import SimpleNamespace

import numpy as np
import pytest

import sdr_app
from sdr_app.errors import SounderError
from sdr_app.storage.campaign.folder import Campaign
from tests.support import cli
from tests.support.bench import QUICK, Bench
from tests.support.campaigns import counting, daemon_thread, run


def test_slips_at_the_prompt_cost_nothing(tmp_path):
    bench, plan = Bench(tmp_path), tmp_path / "plan.csv"
    plan.write_text("name,distance_m,los\ngate,120,yes\nshed,,\nbarn,,\n")
    options = "--plan", plan, "--transmit", "--yes", "--tx-position", "-33.9,151.2"
    with cli.OnTerminal(*bench.rx_arguments("b210", "--reference", "gpsdo"), *options) as rx:

        def press(keys, until):
            seen = rx.output.count(until)
            rx.press(keys)
            rx.wait_for(until, seen + 1)

        rx.wait_for("next: gate > ")
        press("\r\r", "next: shed > ")
        press("name hut", "name hut")
        bench.air.fault("rx", "no_gps").touch()
        rx.wait_for("next: shed > name hut", 2)
        press("x\x7f\r", "next: hut > ")
        bench.set_channel(bench.paths, scale=1e-9)
        press("\r", "hut needs a redo: type r")
        bench.set_channel(bench.paths)
        press("r\r", "\nnext: barn > ")
        press("r gat\r", "Did you mean 'gate'")
        press("q now\r", "takes nothing after it")
        bench.set_channel(bench.paths, scale=1e-9)
        press("r gate\r", "gate keeps its earlier, better take")
        rx.type("q")
        rx.finish()
        assert termios.tcgetattr(rx.device)[3] & termios.ECHO
        assert not re.search(r"> .*(warning|GPS|tensors)", rx.output)
    takes = [(each.header.name, each.take.state) for each in Campaign(bench.out).read()]
    assert takes == [
        ("gate", "current"),
        ("hut", "replaced"),
        ("hut", "current"),
        ("gate", "worse"),
    ]
    gate = counting(bench.out)["gate"].header
    assert (gate.distance_m, gate.los, gate.tx_position.latitude_deg) == (120, True, -33.9)

    plan.write_text("name\ngate\nshed\n")
    again = cli.sounder(*bench.rx_arguments("b210"), "--plan", plan)
    assert "measured already" in again.stderr


def test_a_drive_keeps_its_track_gains_and_lost_lock_even_if_killed(tmp_path):
    bench = Bench(tmp_path)
    (tmp_path / "slow.toml").write_text("[waveform]\nchip_rate_hz = '1M'\ndegree = 10\n")
    radio = "b210", "--config", tmp_path / "slow.toml"
    journal = bench.out / "recordings/location-01.sigmf-journal"

    def noted(text, times=1):
        cli.wait_for(lambda: journal.exists() and journal.read_text().count(text) >= times, text)

    bench.set_channel(bench.paths, scale=1000)
    with bench.on_air(*radio, rx=("--continuous",)) as (_, rx):
        rx.type("")
        noted("track", 2)
        bench.set_channel(bench.paths, scale=100)
        noted("gain_changes")
        bench.air.fault("rx", "no_gps").touch()
        noted("lock_lost")
        data = journal.with_suffix(".sigmf-data")
        size = data.stat().st_size
        cli.wait_for(lambda: data.stat().st_size > size + 1e6, "samples at the new gain")
        rx.process.kill()
    assert "the disk will last" in rx.output
    cli.sounder("recover", bench.out, "--port", 0)
    (location,) = Campaign(bench.out).read()
    assert {"lock_lost", "interrupted", "gain_followed"} <= set(location.result["warning_codes"])
    assert not location.result["delays_are_absolute"]
    first, second = location.ending.track[:2]
    assert first.longitude_deg == pytest.approx(-0.002) and 0 <= first.time_s < second.time_s
    step_db = location.ending.gain_changes[-1].gain_db - location.header.gain_db
    assert step_db >= 10
    # The channel fell by 20 dB. The samples fell by less, but the tensors must not show that.
    tensors = sdr_app.read_channel(location.path).H
    first_db, last_db = (10 * np.log10(np.sum(np.abs(tensors[at]) ** 2)) for at in (0, -1))
    assert first_db - last_db == pytest.approx(20, abs=0.2)


def test_an_interrupted_location_remembers_that_the_lock_was_lost(tmp_path):
    bench = Bench(tmp_path)
    (tmp_path / "long.toml").write_text("[schedule]\nsnapshots = 300\n")
    with bench.on_air(*QUICK, rx=("--config", tmp_path / "long.toml")) as (_, rx):
        rx.type("")
        data = bench.out / "recordings/location-01.sigmf-data"
        cli.wait_for(lambda: data.exists() and data.stat().st_size, "the first snapshot")
        bench.air.fault("rx", "no_ref").touch()
        rx.wait_for("warning: ")
        rx.process.send_signal(signal.SIGINT)
        rx.finish(expect=130)
    (location,) = Campaign(bench.out).read()
    assert {"lock_lost", "interrupted"} <= set(location.result["warning_codes"])
    assert not location.result["delays_are_absolute"]


def test_a_run_that_the_disk_cannot_hold_is_refused_before_the_radio_opens(tmp_path, monkeypatch):
    # An hour of 4 x 8 MS/s takes 461 GB as samples, and 58 GB as tensors that wait to be stored.
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=88 * 10**9))
    radio = "--profile", "x310-pair", "--sample-rate", "8M", "--virtual", tmp_path / "air"
    with daemon_thread(tmp_path) as address, pytest.raises(SounderError, match="will last 10 min"):
        run("rx", *radio, "--continuous", "3600s", "--out", tmp_path, "--daemon", address)
    assert not Campaign(tmp_path).recordings.exists()
