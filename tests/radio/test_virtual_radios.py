"""`sounder tx` and `sounder rx` as separate processes, on the real UHD and SoapySDR.

These run in real time, so a busy machine may cause overflows and underflows of its own.
The product must ride those out too, and no test counts on their absence.
"""

import os
import re
import signal
import subprocess
import sys

import numpy as np
import pytest

from sdr_app.radio.profiles import load_profile, shipped_profiles
from sdr_app.storage.campaign.folder import Campaign
from tests.support import cli
from tests.support.bench import PERIOD_S, QUICK


@pytest.mark.parametrize("name", sorted(set(shipped_profiles()) - {"loopback", "b210-4x4"}))
def test_every_profile_measures_the_known_channel(bench, name):
    profile = load_profile(name)
    with bench.on_air(name) as (tx, rx):
        bench.assert_truth(bench.measure(rx), absolute=profile.keeps_utc)
        rx.type("q")
        rx.finish()
        tx.process.send_signal(signal.SIGTERM)
        tx.finish()
    assert "the radio is silent" in tx.output
    if profile.driver == "uhd":
        assert bool(list(bench.air.folder.glob("note.*.untimed_tuning"))) != profile.timed_tuning


def test_rehearsal_measures_three_locations(tmp_path):
    lines = cli.sounder("rehearse", "--out", tmp_path / "campaign").stdout.splitlines()[-3:]
    assert [float(line.split()[4]) for line in lines] == pytest.approx(
        [300 / 0.299792458] * 3, abs=25
    )


def test_a_planned_day_with_skip_redo_and_restart(bench):
    plan = bench.folder / "plan.csv"
    plan.write_text("name,note,lat,lon\ngate,windy,43.25,-79.5\nshed,,,\nlot <b>7 & co,,,\n")
    bench.set_channel(bench.paths, scale=1000)
    with bench.on_air("b210", rx=("--plan", plan)) as (_, rx):
        gate = bench.measure(rx)
        rx.type("s")
        rx.type("note a van passed")
        first = bench.measure(rx)
        bench.set_channel(bench.paths, scale=300)
        again = bench.measure(rx, "r")
        rx.process.kill()
        resumed = cli.results(*bench.rx_arguments("b210"), "--plan", plan)
    assert (gate.header.note, gate.header.position.latitude_deg) == ("windy", 43.25)
    assert (again.header.name, again.header.note, again.header.replaces) == (
        "lot <b>7 & co",
        "a van passed",
        first.header.run_id,
    )
    assert again.header.position.longitude_deg == pytest.approx(-0.002)
    assert again.header.gain_db - first.header.gain_db == pytest.approx(10.5, abs=2.5)
    assert [result["name"] for result in resumed] == ["shed"]
    assert [result["name"] for result in cli.results("analyze", bench.out)] == [
        "gate",
        "lot <b>7 & co",
        "shed",
    ]
    replayed = cli.results("replay", bench.out, "--out", bench.folder / "again", "--port", 0)
    assert [result["name"] for result in replayed] == ["gate", "lot <b>7 & co", "shed"]
    for result, original in zip(replayed, (gate.result, again.result, resumed[0]), strict=True):
        assert result["capacity"] == pytest.approx(original["capacity"], rel=1e-5)


def test_late_starts_a_missed_second_an_underflow_and_an_overflow_are_ridden_out(bench):
    config = bench.folder / "back-to-back.toml"
    config.write_text("[schedule]\nsnapshots = 10\nsnapshot_s = 0.1\ninterval_s = 0.1\n")
    for role, fault in (("tx", "late_start"), ("rx", "late_start"), ("rx", "second_off")):
        bench.air.fault(role, fault).touch()
    with bench.on_air(*QUICK, rx=("--config", config)) as (tx, rx):

        def restarts():
            return int(re.findall(r"(\d+) restarts", tx.output)[-1])

        after_late_start = cli.wait_for(restarts, "the transmitter's restart")
        assert "late start" in rx.output and "off by -1 s; setting it again" in rx.output
        # This is how GNU Radio says that a restarted flowgraph got a smaller buffer than before.
        assert "max output buffer" not in rx.output
        bench.air.fault("tx", "underflow").touch()
        cli.wait_for(lambda: restarts() > after_late_start, "a restart after the underflow")
        rx.type("")
        data = bench.out / "recordings/location-01.sigmf-data"
        cli.wait_for(lambda: data.exists() and data.stat().st_size, "the first snapshot")
        bench.air.fault("rx", "overflow").touch()
        rx.wait_for(" tensors, ")
    (location,) = Campaign(bench.out).read()
    bench.assert_truth(location)
    assert location.result["tensors"] >= 970 and location.ending.lost_samples > 0
    assert any("overflow" in text for text in location.result["warnings"])
    assert (
        " 0 underflows" not in tx.output.splitlines()[-1]
        and " 0 late" not in tx.output.splitlines()[-1]
    )


def test_lost_lock_clipping_and_a_stopped_transmitter_call_for_a_redo(bench):
    with bench.on_air("b210", rx=("--gain", 64)) as (tx, rx):
        for role, run in (("tx", tx), ("rx", rx)):
            bench.air.fault(role, "no_gps").touch()
            run.wait_for("GPS lock lost")
        unlocked = bench.measure(rx).result
        bench.air.fault("rx", "no_gps").unlink()
        bench.set_channel(bench.paths, scale=2000)
        clipped = bench.measure(rx).result
        tx.process.send_signal(signal.SIGINT)
        tx.finish()
        silent = bench.measure(rx).result
        bench.air.fault("rx", "silent").touch()
        rx.type("")
        rx.finish(expect=1)
    assert (
        "GPS lock lost" in unlocked["verdict"]["reasons"][0] and not unlocked["delays_are_absolute"]
    )
    assert "clipping" in clipped["verdict"]["reasons"][0] and not clipped["capacity"]
    assert "no signal found" in silent["verdict"]["reasons"][0] and not silent["capacity"]
    assert "the radio is silent" in rx.output.splitlines()[-1]


def test_a_transmitter_whose_gps_names_the_wrong_second(bench):
    bench.air.fault("tx", "stale_gps").touch()
    with bench.on_air("b210") as (_, rx):
        location = bench.measure(rx)
    assert "off by 1 s" in location.result["verdict"]["reasons"][0]
    bench.assert_truth(location, absolute=False)


def test_free_running_and_continuous(bench):
    with bench.on_air("b210", "--reference", "internal", rx=("--continuous",)) as (_, rx):
        rx.type("")
        data = bench.out / "recordings/location-01.sigmf-data"
        cli.wait_for(lambda: data.exists() and data.stat().st_size > 300 * 8192 * 8, "300 periods")
        location = bench.measure(rx)
    bench.assert_truth(location, absolute=False)
    assert location.result["receiver"]["periods"] >= 290


@pytest.mark.parametrize(
    "profile, fault, message",
    [
        ("n310", "no_gps", "no GPS lock after 1 s"),
        ("x310-pair", "no_ref", "no 10 MHz reference lock on board 1"),
        ("x310-pair", "no_pps", "no PPS reaches board 1"),
        ("x310-pair", "always_second_off", "board 2's time is off by -1 s after 3 attempts"),
        ("x410", "wrong_clock", "rounded the sample rate from 7.8125 to 7.927742"),
        ("b210", "no_stream", "could not open its stream"),
    ],
)
def test_faults_that_end_in_a_message(bench, profile, fault, message):
    bench.air.fault("rx", fault).touch()
    run = cli.sounder(*bench.rx_arguments(profile), "--lock-timeout", 1, expect=1)
    assert message in run.stderr.splitlines()[-1]
    assert fault != "no_gps" or "waiting for GPS lock" in run.stderr


def test_tuning_is_read_back_and_transmitting_needs_consent(bench):
    assert (
        "tuned to"
        in cli.sounder(
            "tx",
            "--yes",
            *bench.radio("b210", "--reference", "internal"),
            "--carrier",
            "7G",
            expect=1,
        ).stderr
    )
    refusal = cli.sounder("tx", *bench.radio("n310"), typed="yes\n", expect=1).stderr
    assert "2135 MHz" in refusal and "gain of 40 dB" in refusal and "--yes" in refusal


def test_calibration_live_and_afterwards(bench, rng):
    gains = 10 ** (rng.uniform(-1.5, 1.5, (2, 4)) / 20) * np.exp(2j * np.pi * rng.random((2, 4)))
    gain, delay_s = 100 * np.outer(*gains), 2e-6 + np.add.outer(*rng.uniform(0, 60e-9, (2, 4)))
    bench.air.set_channel(PERIOD_S, delay_s, 0.1 * gain[None])
    with bench.on_air(*QUICK, rx=("--attenuation-db", 20, "--gain", 72)) as (_, rx):
        cable = bench.measure(rx)
        bench.air.set_channel(
            PERIOD_S, delay_s + bench.paths.delays[:, None, None] / 4e6, gain * bench.paths.gains
        )
        raw = bench.measure(rx)
        bench.air.set_channel(PERIOD_S, delay_s, 0.1 * gain[None])
        rx.type("c")
        rx.wait_for("calibration:")
        bench.air.set_channel(
            PERIOD_S, delay_s + bench.paths.delays[:, None, None] / 4e6, gain * bench.paths.gains
        )
        live = bench.measure(rx)
        rx.type("q")
        rx.finish()
        bench.air.set_channel(PERIOD_S, delay_s, 0.1 * gain[None])
        fixture = ("--gain", 70, "--attenuation-db", 20)
        cli.sounder("calibrate", *bench.radio(*QUICK), *fixture, "--out", bench.folder / "cal.h5")
    cli.sounder(
        "calibrate",
        "--recording",
        bench.out / cable.header.recording,
        "--attenuation-db",
        20,
        "--out",
        bench.folder / "same.h5",
    )
    for name in ("cal.h5", "same.h5"):
        cli.sounder(
            "replay",
            bench.out / raw.header.recording,
            "--calibration",
            bench.folder / name,
            "--out",
            bench.folder / "after",
            "--port",
            0,
        )
    restarted, same_session = Campaign(bench.folder / "after").read()
    for location in (live, restarted, same_session):
        bench.assert_truth(location, free_gain=False)
        assert any(
            "no longer holds for angles" in text for text in location.result["warnings"]
        ) == (location is restarted)
    assert live.result["statistics"]["path_gain_db"] == pytest.approx(
        10 * np.log10(np.mean(np.sum(np.abs(bench.paths.gains[:, :2, :2]) ** 2, axis=0))), abs=0.5
    )


def test_doctor(bench):
    options = ("--seconds", 0.3, "--lock-timeout", 0.5, "--out", bench.folder)
    report = cli.sounder("doctor", *bench.radio("x310-pair"), *options, expect=None).stdout
    for text in (
        "250 ns (75 m)",
        "14 us",
        "+-488 Hz",
        "160 MB/s",
        "ok    UHD",
        "ok    device      2 x",
        "ok    rates",
        "ok    locks",
        "ok    streaming",
    ):
        assert text in report
    for fault in ("no_gps", "overflow", "wrong_clock"):
        bench.air.fault("rx", fault).touch()
    report = cli.sounder("doctor", *bench.radio("x410"), *options, expect=1).stdout
    for text in ("FAIL  rates", "FAIL  locks", "clear sky", "FAIL  streaming", "x overflow"):
        assert text in report
    assert (
        "No radio was checked"
        in cli.sounder("doctor", "--profile", "n310", *options, expect=None).stdout
    )


def test_companion_flowgraphs_compile_and_run(bench):
    folder = bench.folder / "grc"
    cli.sounder("flowgraphs", folder)
    environment = os.environ | {"GRC_BLOCKS_PATH": str(folder), "HOME": str(folder)}
    subprocess.run(
        ["grcc", "-o", folder, *folder.glob("*.grc")],
        env=environment,
        check=True,
        capture_output=True,
    )

    def flowgraph(name, *arguments):
        return cli.Running(
            folder / f"{name}.log", [sys.executable, folder / f"sounder_{name}.py", *arguments]
        )

    radio = ("--virtual", bench.air.folder, "--gain", 50)
    with flowgraph("tx", *radio, "--licensed", 1) as tx:
        with flowgraph("loopback", "--out", bench.out) as loopback:
            loopback.finish()
        with flowgraph("rx", *radio, "--out", bench.out) as rx:
            rx.finish()
        assert tx.process.poll() is None
    simulated, measured = Campaign(bench.out).read()
    assert simulated.result["tensors"] == 35
    bench.assert_truth(measured)
    # The plots' flowgraph, with no display, until a stock block has seen what it would draw.
    watcher = """
import time
from gnuradio import blocks
from PyQt5 import Qt
from sounder_plots import sounder_plots
application, graph, seen = Qt.QApplication([]), sounder_plots(), blocks.vector_sink_f()
graph.connect(graph.capacity_stream, seen)
graph.start()
while len(seen.data()) < 14:
    application.processEvents()
    time.sleep(0.05)
graph.stop()
graph.wait()
print(min(seen.data()), max(seen.data()))
"""
    plots = subprocess.run(
        [sys.executable, "-c", watcher],
        cwd=folder,
        env=os.environ | {"QT_QPA_PLATFORM": "offscreen"},
        capture_output=True,
        text=True,
        timeout=cli.PATIENCE_S,
    )
    low, high = map(float, plots.stdout.splitlines()[-1].split())
    # From a channel of rank one to four equal streams, at 20 dB.
    assert np.log2(401) < low <= high < 4 * np.log2(101)
