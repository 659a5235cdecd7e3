"""`--transmit`: one virtual radio sends and receives, in one process."""

from fractions import Fraction

import numpy as np
import pytest

import sdr_app
from sdr_app.radio.virtual.air import DIRECT_DELAY_S, DIRECT_LOSS_DB, Air
from sdr_app.storage.campaign.folder import Campaign
from tests.support import cli
from tests.support.bench import PERIOD_S, QUICK

pytestmark = pytest.mark.xdist_group("radio-0")

TRANSMIT = ("--transmit", "--yes")


@pytest.mark.parametrize("name, chains", [("n310", 1), ("x310-pair", 4)])
def test_delays_are_absolute_with_no_gps(bench, name, chains):
    bench.air.fault("rx", "no_gps").touch()
    links = "--transmitters", chains, "--receivers", chains
    cli.sounder(*bench.rx_arguments(name), *TRANSMIT, *links, "--lock-timeout", 1)
    (location,) = Campaign(bench.out).read()
    assert location.header.shape[:2] == (chains, chains)
    bench.assert_truth(location)
    assert location.result["verdict"]["good"]


def test_a_receiver_tuned_off_on_purpose_keeps_absolute_delays_and_no_offset(bench, tmp_path):
    (config := tmp_path / "off.toml").write_text("[receiver]\ntuning_offset_hz = 2200\n")
    cli.sounder(*bench.rx_arguments(*QUICK), *TRANSMIT, "--config", config)
    (recording,) = bench.out.rglob("*.sigmf-meta")
    cli.sounder("replay", recording, "--out", tmp_path / "again", "--port", 0)
    for (location,) in (Campaign(folder).read() for folder in (bench.out, tmp_path / "again")):
        bench.assert_truth(location)
        assert abs(sdr_app.read_channel(location.path).carrier_offset_hz) < 1
        assert location.result["verdict"]["good"]
    # Read without that setting, the samples themselves show the offset.
    samples = np.fromfile(recording.with_suffix(".sigmf-data"), "<i2", 16 * 8192).astype(float)
    first, second = samples.view(complex).reshape(-1, 2 * 8192)[:2]
    turn = np.vdot(first, second) * np.exp(-2j * np.pi * 2200 * float(PERIOD_S))
    assert abs(np.angle(turn)) < 0.01


def test_a_wide_band_resolves_paths_that_the_default_one_cannot(bench):
    delays_s, gains = np.array([100e-9, 250e-9]), np.array([10.0, 5.0])
    bench.air.set_channel(Fraction(4096, 20 * 10**6), delays_s[:, None, None], gains[:, None, None])
    options = "--bandwidth", "20M", "--transmitters", 1, "--receivers", 1
    cli.sounder(*bench.rx_arguments("x310"), *TRANSMIT, *options)
    (channel,) = sdr_app.read_campaign(bench.out)
    magnitudes = np.abs(channel.H).mean(axis=(0, 1, 2))
    strongest = np.argsort(-magnitudes)[:2]
    assert channel.delays_s[strongest] == pytest.approx(delays_s, abs=2e-9)
    assert magnitudes[strongest[1]] / magnitudes[strongest[0]] == pytest.approx(0.5, abs=0.01)


def test_the_default_air_follows_the_bandwidth_and_a_users_own_stays(bench, tmp_path):
    own, fresh = (bench.air.folder / "channel.txt").read_text(), Air(tmp_path / "fresh")
    for air in (bench.air, fresh):
        air.ensure_channel(Fraction(4096, 20 * 10**6))
        air.ensure_channel(Fraction(4096, 10**6))
    assert (bench.air.folder / "channel.txt").read_text() == own
    assert (fresh.folder / "channel.txt").read_text().split()[0] == "4096000"


def test_a_plan_of_continuous_runs_while_the_radio_is_claimed(bench):
    plan = bench.folder / "plan.txt"
    plan.write_text("desk\ndoor\n")
    arguments = (*bench.rx_arguments("b210"), *TRANSMIT, "--plan", plan, "--continuous", 0.3)
    with cli.started(bench.folder / "rx.log", *arguments, "--ask") as rx:
        rx.wait_for("next:")
        second = cli.sounder(
            "calibrate", *bench.radio("b210"), "--out", bench.folder / "cal.h5", expect=1
        )
        locations = [bench.measure(rx), bench.measure(rx)]
    assert "Only one program" in second.stderr and "rx --transmit" in second.stderr
    assert [location.header.name for location in locations] == ["desk", "door"]
    for location in locations:
        bench.assert_truth(location)
        assert location.header.delay_uncertainty_s == 0


def test_nothing_is_sent_without_consent(bench):
    refusal = cli.sounder(*bench.rx_arguments("b210"), "--transmit", typed="yes\n", expect=1)
    assert "nothing was transmitted" in refusal.stderr
    assert not (bench.air.folder / "air.bin").exists()


def test_a_rehearsed_calibration_gives_the_true_loss_and_delay(tmp_path):
    out = tmp_path / "campaign"
    options = ("--profile", "x310", "--one-radio", "--calibrate", "--locations", 1)
    cli.sounder("rehearse", *options, "--out", out)
    (location,) = Campaign(out).read()
    statistics = location.result["statistics"]
    assert location.header.calibration and sdr_app.read_channel(location.path).absolute
    assert statistics["peak_delay_s"] == pytest.approx(DIRECT_DELAY_S, abs=25e-9)
    # The default air's echoes have 0.3 and 0.1 of the direct path's amplitude.
    true_db = 10 * np.log10(1 + 0.3**2 + 0.1**2) - DIRECT_LOSS_DB
    assert statistics["path_gain_db"] == pytest.approx(true_db, abs=0.5)
