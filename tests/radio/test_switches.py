"""Antenna switches on virtual USRPs, through the real UHD, and the plans that drive them."""

from fractions import Fraction

import numpy as np
import pytest

import sdr_app
from sdr_app.config.schema import Config
from sdr_app.config.validation import validate
from sdr_app.errors import SounderError
from sdr_app.radio.graphs.switched_rack import switch_plan
from sdr_app.records.periods import Reason
from sdr_app.sounding.switched.cutter import ScanCutter
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.storage.iq.reference import load_waveform
from sdr_app.waveforms.switching import plan_scans
from sdr_app.workflows.radio_choice import as_both_ends, choose_radio
from tests.support import cli, iq, scans
from tests.support.bench import QUICK, Bench


def assert_truth(bench):
    (location,) = Campaign(bench.out).read()
    channel = sdr_app.read_channel(location.path)
    truth = bench.paths.taps(channel.delays_s * 4e6)
    assert channel.absolute and channel.H.shape[1:3] == (4, 4)
    scale = np.linalg.norm(truth) / np.linalg.norm(channel.H[0])
    assert max(iq.error_db(scale * tensor, truth) for tensor in channel.H) < -45
    return location


def test_one_b210_measures_four_by_four_and_names_late_writes(tmp_path):
    bench = Bench(tmp_path)
    # A scan takes 16 writes, so at least one scan in every three is struck.
    bench.air.fault("rx", "late_gpio").write_text("45")
    cli.sounder(*bench.rx_arguments("b210-4x4"), "--transmit", "--yes", "--locations", 1)
    location = assert_truth(bench)
    with location.opened() as (rows, _):
        late = np.flatnonzero(rows[:]["reason"] == Reason.UNSTEADY_DWELL)
    (text,) = (each.text for each in location.ending.result_warnings() if "late" in each.code)
    assert f"in scan {late[0] + 1} at receive port" in text
    assert not list(bench.air.folder.glob("note.*.gpio_queue_full"))


def test_two_racks_with_outside_sequencers_agree_without_talking(tmp_path):
    bench, config = Bench(tmp_path), tmp_path / "two-by-two.toml"
    config.write_text(
        '[switching]\ntx_ports = 2\nrx_ports = 2\ndwell_s = "2.1 ms"\nsettle_s = "20 us"\n'
        '[schedule]\ninterval_s = "25 ms"\n'
    )
    with bench.tx(*QUICK, "--config", config) as tx:
        tx.wait_for("transmitting")
        run = cli.sounder(*bench.rx_arguments(*QUICK), "--config", config, "--locations", 1)
    assert "sequencer must have been started on any PPS" in run.stderr
    assert_truth(bench)


def planned(profile, changes, switching, both_ends=False, role="rx", **more):
    config = validate(Config, {"switching": switching, **more}, "test")
    choice, config = choose_radio(profile, changes, config, None, False, 0)
    choice = as_both_ends(choice, False) if both_ends else choice
    return switch_plan(choice, role, config, load_waveform(config))


PINS = {"gpio": {"tx_patterns": [0, 1, 2, 3], "rx_patterns": [0, 4, 8, 12]}}
BOTH = {"tx_ports": 4, "rx_ports": 4, "dwell_s": 0.01}


def test_each_rack_writes_only_its_own_switch():
    one = planned("b210-4x4", {}, {}, both_ends=True)
    assert one.writes == tuple((n * Fraction(105, 10_000), n) for n in range(16))
    receiver, transmitter = (planned("b210-4x4", {}, {}, role=role) for role in ("rx", "tx"))
    assert receiver.writes == one.writes[::4] and receiver.mask == 0b1100
    assert [value for _, value in transmitter.writes] == [0, 1, 2, 3] * 4


@pytest.mark.parametrize(
    ("profile", "changes", "switching", "cure"),
    [
        ("b210-4x4", {"reference": "internal"}, {}, "use --reference gpsdo"),
        ("b210-4x4", {}, {"dwell_s": 1.2e-3}, 'queues only 3 .* dwell_s = "2.5 ms"'),
        ("b210-4x4", {}, {"tx_ports": 5}, "set tx_ports = 4"),
        ("b210-4x4", {"gpio": {"tx_patterns": [0, 1, 2, 256]}}, {}, "has 8 GPIO pins"),
        ("b210-4x4", {"gpio": {"tx_patterns": [0, 1, 1, 2]}}, {}, "the same pattern"),
        ("b210", {"reference": "internal"}, BOTH, "the same PPS"),
        ("x410", PINS, BOTH, "use an outside sequencer"),
        ("limesdr", {}, BOTH, "use a USRP"),
    ],
)
def test_switches_that_cannot_be_driven_are_refused(profile, changes, switching, cure):
    with pytest.raises(SounderError, match=cure):
        planned(profile, changes, switching, both_ends=profile == "b210", role="tx")


def test_an_n310_takes_a_whole_fast_scan_into_its_queue():
    switching = {"tx_ports": 8, "rx_ports": 8, "dwell_s": 1.1e-3}
    pins = {"gpio": {"tx_patterns": list(range(8)), "rx_patterns": list(range(0, 64, 8))}}
    assert len(planned("n310", pins, switching, both_ends=True).writes) == 64


def test_scans_are_cut_at_whole_intervals_and_taken_again_after_a_gap():
    config = scans.small(schedule={"interval_s": 1e-3})
    waveform, start = load_waveform(config), 1_797_000_000 * 10**8 + 12_345
    cutter, chunks = ScanCutter(waveform, plan_scans(config, waveform), 2), []
    for first, count in ((0, 100_000), (150_000, 300_000)):
        chunks += cutter.stamp(Fraction(start + first, 10**8))
        chunks += cutter.push([np.arange(first, first + count).astype(np.complex64)])
    firsts = [chunk for chunk in chunks if chunk.starts_stretch]
    assert [chunk.samples[0, 0].real + 12_345 for chunk in firsts] == [100_000, 200_000, 300_000]
    assert [chunk.time_s % Fraction(1, 1000) for chunk in firsts] == [0, 0, 0] and cutter.done
