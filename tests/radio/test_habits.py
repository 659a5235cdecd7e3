"""What real radios do that an ideal one would not. docs/hardware.md lists these habits."""

import json
import signal
import subprocess
import sys
import time

import pytest

from sdr_app.radio.profiles import RadioChoice, load_profile
from tests.support import cli

pytestmark = pytest.mark.xdist_group("radio-1")

FREE = ("--reference", "internal")


def note(bench, name):
    return (bench.air.folder / f"note.{name}").read_text()


def suffer(bench, fault):
    """Give the transmitter a fault that happens once, and wait until it has."""
    path = bench.air.fault("tx", fault)
    path.touch()
    cli.wait_for(lambda: not path.exists(), fault)


def test_a_b210_keeps_its_time_when_its_stream_starts(bench):
    """Every stream is started on the time register, so any step in it would shift the code."""
    script = """
import sys, time
from pathlib import Path
from sdr_app.config.schema import Config
from sdr_app.radio.drivers.opening import open_radio
from sdr_app.storage.iq.reference import load_waveform
from sdr_app.workflows.radio_choice import choose_radio
choice, config = choose_radio("b210", {}, Config(), Path(sys.argv[1]), False, 10)
radio = open_radio(choice, "rx", load_waveform(config), 2)
radio.block.start()
time.sleep(0.1)
# The least of many readings, since the host can only be late. Its clock is the true time.
print(min(-float(radio.now_s()) + time.time() for _ in range(1000)))
"""
    run = subprocess.run(
        [sys.executable, "-c", script, bench.air.folder], capture_output=True, text=True, check=True
    )
    assert abs(float(run.stdout)) < 100e-6


def test_a_lost_packet_does_not_leave_an_antenna_shifted(bench):
    with bench.on_air("x310") as (tx, rx):
        suffer(bench, "lost_packet")
        tx.wait_for("1 lost packets")
        bench.assert_truth(bench.measure(rx))


def test_stalls_on_a_real_buffer_cost_periods_and_two_hangups_end_it(bench):
    bench.air.fault("tx", "real_buffers").touch()
    with bench.tx("x310", *FREE) as tx:
        tx.wait_for("transmitting")
        assert float(note(bench, "tx.buffer_s")) == pytest.approx(13e-3, abs=0.2e-3)
        for _ in range(10):
            assert tx.process.poll() is None, tx.output
            suffer(bench, "underflow")
        # As when its terminal is closed, here in the midst of a restart.
        tx.process.send_signal(signal.SIGHUP)
        time.sleep(0.0002)
        tx.process.send_signal(signal.SIGHUP)
        tx.finish()
    assert "the radio is silent" in tx.output and " 0 restarts" not in tx.output.splitlines()[-1]


def test_a_radio_that_never_starts_in_time_is_given_up(bench):
    bench.air.fault("tx", "always_late").touch()
    run = cli.sounder("tx", "--yes", *bench.radio("x310", *FREE), "--duration", 100, expect=1)
    assert "it sends nothing" in run.stderr


def test_an_x410_keeps_its_gps_warm_aligns_after_lock_and_remembers_a_loss(bench):
    bench.air.fault("tx", "gps_lock_s").write_text("2")
    cli.sounder("tx", "--yes", *bench.radio("x410"), "--duration", 0.1)
    assert note(bench, "tx.clocks_aligned") == "after lock"
    warm_since = note(bench, "tx.gps_on_since")
    with bench.tx("x410") as tx:
        tx.wait_for("transmitting")
        assert note(bench, "tx.gps_on_since") == warm_since and "waiting for GPS" not in tx.output
        bench.air.fault("tx", "no_ref").touch()
        tx.wait_for("until this command is restarted")


def test_slow_tuning_is_timed_again_with_more_lead(bench):
    bench.air.fault("tx", "tuning_s").write_text("0.15")
    cli.sounder("tx", "--yes", *bench.radio("x310", *FREE), "--duration", 0.1)
    assert note(bench, "tx.timed_tuning") == "in time"


@pytest.mark.parametrize(
    "name, message", [("b210", "with a GPSDO fitted"), ("limesdr", "LimeSuite 22.09")]
)
def test_an_external_reference_that_cannot_work_is_refused(bench, name, message):
    bench.air.fault("tx", "gpsdo_fitted").touch()
    radio = bench.radio(name, "--reference", "external")
    assert message in cli.sounder("tx", "--yes", *radio, "--duration", 0.1, expect=1).stderr


@pytest.mark.parametrize(
    "name, address, channels, is_doubted",
    [
        ("n310", "192.168.10.2", 4, True),
        ("n310", "192.168.10.2", 2, False),
        ("n310", "192.168.20.2", 4, False),
        ("n310", "mgmt_addr=192.168.10.2,addr=192.168.20.2", 4, False),
        ("x310", "192.168.10.2", 2, False),
    ],
)
def test_the_gigabit_port_is_doubted_only_where_it_is_too_slow(name, address, channels, is_doubted):
    """Only strings are made here."""
    assert bool(load_profile(name, {"address": address}).link_doubt(channels)) == is_doubted


def test_a_b210_gets_more_usb_transfers_than_the_drivers_default():
    arguments = RadioChoice(load_profile("b210", {"address": "31A"})).arguments("tx")
    assert "num_send_frames=256" in arguments and "num_recv_frames=256" in arguments


def doctor(bench, *arguments):
    return ("doctor", *bench.radio(*arguments), "--seconds", 0.5, "--out", bench.folder)


def test_doctor_names_a_slow_link_in_a_report_with_no_position(bench):
    bench.air.fault("rx", "link_bits_per_s").write_text("1e9")
    path = bench.folder / "report.json"
    run = cli.sounder(*doctor(bench, "n310", *FREE), "--report", path, expect=1)
    assert "FAIL  streaming" in run.stdout and "1.00 Gbit/s" in run.stdout
    report = json.loads(path.read_text())
    assert report["versions"]["UHD"][0].isdigit() and report["profile"]["model"] == "n310"
    assert set(report["sensors"]["board 1"]) == {"ref_locked", "gps_locked"}
    assert {each["check"]: each["passed"] for each in report["checks"]}["streaming"] is False
    assert "GPGGA" not in path.read_text()


def test_doctor_transmits_only_when_asked(bench):
    arguments = doctor(bench, "x310", *FREE)
    assert "nothing was transmitted" in cli.sounder(*arguments, "--transmit", expect=1).stderr
    bench.air.fault("tx", "lost_packet").touch()
    run = cli.sounder(*arguments, "--transmit", "--yes", expect=1)
    # A host too busy to receive gets no transmit test.
    assert "FAIL  streaming" in run.stdout or (
        "FAIL  transmit" in run.stdout and "1 lost packets" in run.stdout
    )


def test_doctor_finds_the_overflows_that_a_limesdr_does_not_report(bench):
    with cli.started(bench.folder / "doctor.log", *doctor(bench, "limesdr"), "--seconds", 2) as run:
        while run.process.poll() is None:
            bench.air.fault("rx", "overflow").touch()
            time.sleep(0.3)
    assert "FAIL  streaming" in run.output and "ms missing" in run.output
