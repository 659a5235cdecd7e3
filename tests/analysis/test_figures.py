"""Each figure where a simpler one misleads, against known truth. The benchmark tries more cases."""

import re

import numpy as np
import pytest

import sdr_app
from sdr_app.views.tables import campaign_table
from tests.support import figure_trials as trials
from tests.support import iq, plain, truth
from tests.support.cli import outside_data
from tests.support.figure_trials import QUICK


def warning(result, code):
    return result["warnings"][result["warning_codes"].index(code)]


@pytest.mark.parametrize("normalize", ["each", "ensemble"])
@pytest.mark.parametrize("k_db", [-np.inf, 3, 10, 20])
def test_rician_outage_is_right_from_rayleigh_to_a_strong_line_of_sight(k_db, normalize):
    assert abs(trials.outage_error(k_db, normalize)) < 0.03


@pytest.mark.parametrize(
    "name", ["ubilocate_4x4_80mhz", "ubilocate_4x4_40mhz", "csiread_atheros_3x2_20mhz"]
)
def test_rician_outage_holds_for_measured_snapshots_left_out(name):
    channel = sdr_app.read_channel(outside_data(f"channels/{name}_taps.npz"))
    assert abs(trials.held_out_outage_error(channel)) < 0.03


def test_measured_tones_and_their_taps_agree():
    tones, taps = (
        sdr_app.analyze(
            sdr_app.read_channel(outside_data(f"channels/ubilocate_4x4_80mhz_{kind}.npz")), **QUICK
        )["statistics"]
        for kind in ("tones", "taps")
    )
    for name in ("full_response_capacity", "rms_delay_s", "deconvolved_rms_delay_s"):
        assert tones[name] == pytest.approx(taps[name], rel=0.05)


@pytest.mark.parametrize("seed, snr_db", [(0, 10), (98, 10), (2, 5), (3, 20)])
def test_noise_is_taken_out_of_a_rank_one_channel_and_its_size_is_told(seed, snr_db):
    result, wanted = trials.noisy_rank_one(seed, snr_db)
    assert result["statistics"]["denoised_capacity"] == pytest.approx(wanted, rel=0.02)
    told = re.search(r"by about (\d+) %", warning(result, "low_snr"))
    inflation = result["capacity"]["measured"] / wanted - 1
    assert int(told[1]) == pytest.approx(100 * inflation, abs=3)
    assert not result["verdict"]["good"]


def test_denoising_keeps_the_modes_of_a_moving_line_of_sight(rng):
    gains = truth.rician(rng, 10, 100)
    result = sdr_app.analyze(truth.sounded(rng, gains, range(4), 0.025), **QUICK)
    wanted = plain.capacities(gains).mean()
    assert result["capacity"]["measured"] > 1.1 * wanted
    assert result["statistics"]["denoised_capacity"] == pytest.approx(wanted, rel=0.02)


def test_scatter_under_the_noise_is_not_taken_out_with_it():
    cases = [trials.noisy_line_of_sight(seed, 20) for seed in range(10)]
    ratios = [result["statistics"]["denoised_capacity"] / wanted for result, wanted in cases]
    assert np.mean(ratios) == pytest.approx(1, abs=0.03)


def test_a_keyhole_that_turns_is_not_denoised():
    result, _ = trials.noisy_rank_one(0, turning=True)
    assert result["statistics"]["denoised_capacity"] is None
    assert "keyhole" in result["unavailable"]["denoised_capacity"]
    assert "an unknown amount" in warning(result, "low_snr")


def test_the_whole_response_shows_what_four_taps_lose():
    result, wanted = trials.truncated(-12)
    assert result["energy_share"] > 0.9
    assert result["statistics"]["full_response_capacity"] == pytest.approx(wanted, rel=0.005)
    told = re.search(r"(\d+) % too low", warning(result, "few_taps"))
    loss = 1 - result["capacity"]["measured"] / wanted
    assert loss > 0.02 and int(told[1]) == pytest.approx(100 * loss, abs=1)
    result, wanted = trials.truncated(-40)
    assert result["capacity"]["measured"] == pytest.approx(wanted, rel=0.02)
    assert "few_taps" not in result["warning_codes"]


@pytest.mark.parametrize("name", truth.PROFILES)
def test_the_deconvolved_spread_is_the_profiles_own(name):
    for seed in range(4):
        result, spread_s, capacity = trials.standard_profile(name, seed)
        assert result["statistics"]["deconvolved_rms_delay_s"] == pytest.approx(spread_s, rel=0.05)
        assert result["statistics"]["full_response_capacity"] == pytest.approx(capacity, rel=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_paths_that_fade_together_keep_their_spread(seed):
    rng, delays = np.random.default_rng(seed), np.arange(30)
    amplitudes = np.exp(-delays / 12 + 2j * np.pi * rng.random(30))
    channel = truth.sounded(rng, iq.gaussian(rng, 5, 4, 4, 1) * amplitudes, delays, 1e-5, taps=48)
    spread_s = sdr_app.analyze(channel, **QUICK)["statistics"]["deconvolved_rms_delay_s"]
    wanted_s = truth.rms(delays * truth.TAP_S, np.abs(amplitudes) ** 2)
    assert spread_s == pytest.approx(wanted_s, rel=0.03)


def test_a_lone_path_between_taps_has_no_spread(rng):
    channel = truth.sounded(rng, truth.rician(rng, 10, 5)[..., :1], [0.5], 1e-4)
    result = sdr_app.analyze(channel, **QUICK)
    assert "below the resolution" in result["unavailable"]["deconvolved_rms_delay_s"]


@pytest.mark.parametrize("doppler_hz, count, share_given", [(3, 60, 1), (1, 40, 0.2), (0.3, 10, 0)])
def test_intervals_from_slow_fading_cover_or_are_withheld(doppler_hz, count, share_given):
    given, covered = trials.slow_fading_coverage(doppler_hz, count)
    assert given == pytest.approx(share_given, abs=0.15)
    assert all(share >= 0.92 for share in covered.values())


def test_a_withheld_interval_has_its_reason(rng):
    start, step = iq.gaussian(rng, 2, 4, 4, 4)
    alike = start + np.multiply.outer(0.1 * np.arange(5), step)
    result = sdr_app.analyze(alike, **QUICK)
    assert result["interval_95"] == {} and "so alike" in result["unavailable"]["interval_95"]


@pytest.mark.parametrize("k_db", [10, 25])
def test_five_snapshots_of_a_line_of_sight_give_its_k_factor_and_no_warning(k_db):
    results = [trials.five_rician_snapshots(k_db, seed) for seed in range(8)]
    misses_db = np.array([result["statistics"]["k_factor_db"] for result in results]) - k_db
    assert np.sqrt(np.mean(misses_db**2)) < 0.5
    assert not any(result["warnings"] for result in results)


def test_five_rayleigh_snapshots_give_no_k_factor():
    results = [trials.five_rician_snapshots(-np.inf, seed) for seed in range(4)]
    assert all(result["statistics"]["k_factor_db"] is None for result in results)


def test_six_models_fit_a_terminal(rng):
    result = sdr_app.analyze(truth.rician(rng, 20, 8), **QUICK) | {"name": "north-car-park-gate-12"}
    rows = campaign_table([result]).splitlines()[3:6]
    assert "Rice" in rows[0] and max(map(len, rows)) <= 100
