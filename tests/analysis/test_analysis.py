import numpy as np
import pytest

import sdr_app
from sdr_app import Channel, SounderError
from sdr_app.analysis.sweep import sweep
from sdr_app.analysis.tones import tones_to_taps
from sdr_app.config.schema import AnalysisConfig
from tests.support import coverage, iq, plain
from tests.support.cli import outside_data

QUICK = {"realizations": 1000}


def warnings(tensors, **settings):
    return " ".join(sdr_app.analyze(tensors, **QUICK, **settings)["warnings"])


def in_window(taps, rng, noise=1e-4):
    padded = np.pad(taps, ((0, 0), (0, 0), (0, 0), (8, 24 - taps.shape[3])))
    return padded + noise * iq.gaussian(rng, *padded.shape)


def test_every_model_gives_telatars_capacity_on_iid_rayleigh(rng):
    result = sdr_app.analyze(iq.gaussian(rng, 4000, 4, 4, 4), normalize="ensemble")
    assert len(result["capacity"]) == 7 and result["warnings"] == []
    assert list(result["capacity"].values()) == pytest.approx([22.1395] * 7, abs=0.1)
    assert result["statistics"]["k_factor_db"] is None


def test_outage_capacity_of_one_rayleigh_link(rng):
    result = sdr_app.analyze(
        iq.gaussian(rng, 20_000, 1, 1, 1), normalize="ensemble", outage_percent=10
    )
    expected = np.log2(1 - 100 * np.log(0.9))
    assert list(result["outage_capacity"].values()) == pytest.approx([expected] * 7, abs=0.12)


def test_models_agree_with_the_plain_method(rng):
    paths = iq.fading_paths(rng, 10)
    tensors = np.array([paths.at(time_s).taps(np.arange(4)) for time_s in np.arange(6) / 10])
    result = sdr_app.analyze(tensors)
    for name, expected in plain.three_model_capacities(tensors, 4000, rng).items():
        assert result["capacity"][name] == pytest.approx(
            expected, abs=8 * result["monte_carlo_error"][name]
        )
    assert result["error_percent"]["kronecker"] == pytest.approx(
        100 * (result["capacity"]["kronecker"] / result["capacity"]["full"] - 1)
    )


def test_monte_carlo_error_is_the_scatter_between_seeds(rng):
    tensors = iq.gaussian(rng, 2, 2, 2, 2)
    runs = [sdr_app.analyze(tensors, seed=seed, realizations=400) for seed in range(60)]
    scatter = np.std([run["capacity"]["structured"] for run in runs])
    assert runs[0]["monte_carlo_error"]["structured"] == pytest.approx(scatter, rel=0.3)
    assert sdr_app.analyze(tensors, seed=0, realizations=400) == runs[0]


def test_intervals_cover_the_truth():
    shares = coverage.covered_shares(200)
    assert shares["measured"] >= 0.92 and shares["full"] >= 0.92


def test_repeating_periods_does_not_narrow_an_interval(rng):
    five = iq.gaussian(rng, 5, 2, 2, 4)
    repeated = Channel(np.repeat(five, 7, axis=0), snapshot=np.arange(35) // 7)
    intervals = [
        sdr_app.analyze(each, **QUICK)["interval_95"]["measured"] for each in (five, repeated)
    ]
    assert intervals[1] == pytest.approx(intervals[0], rel=1e-4)
    one = sdr_app.analyze(Channel(five, snapshot=np.zeros(5)), **QUICK)
    assert one["interval_95"] == {} and "three or more" in one["unavailable"]["interval_95"]


def test_held_out_error_is_against_the_snapshot_left_out(rng):
    tensors = iq.gaussian(rng, 3, 2, 2, 4)
    misses = [
        sdr_app.capacity(
            sdr_app.fit(np.delete(tensors, i, axis=0), "kronecker").sample(20_000)
        ).mean()
        / sdr_app.capacity(tensors[i : i + 1])[0]
        - 1
        for i in range(3)
    ]
    assert sdr_app.analyze(tensors)["held_out_error_percent"]["kronecker"] == pytest.approx(
        100 * np.abs(misses).mean(), abs=0.5
    )


def test_warnings_where_a_number_misleads(rng):
    rank_one = (
        iq.gaussian(rng, 30, 1, 1, 1) * iq.gaussian(rng, 1, 4, 1, 1) * iq.gaussian(rng, 1, 1, 4, 1)
    )
    assert "too low for a system SNR" in warnings(in_window(rank_one, rng, 0.03))
    assert "too low" not in warnings(in_window(rank_one, rng, 1e-3))
    assert "static" in warnings(in_window(rank_one, rng))
    assert "outside the 4 taps" in warnings(in_window(iq.gaussian(rng, 30, 4, 4, 8), rng))
    two_places = np.repeat(iq.gaussian(rng, 3, 4, 1, 1) * iq.gaussian(rng, 3, 1, 4, 1), 10, axis=0)
    assert "not stationary" in warnings(in_window(two_places, rng))
    assert warnings(in_window(iq.gaussian(rng, 30, 4, 4, 4), rng)) == ""


def test_what_the_data_cannot_support_has_a_reason_and_no_number(rng):
    result = sdr_app.analyze(
        Channel(in_window(iq.gaussian(rng, 3, 2, 2, 1), rng, 1e-3), np.arange(32) * 1e-7), **QUICK
    )
    missing = {name for name, value in result["statistics"].items() if value is None}
    assert missing == {
        "path_gain_db",
        "antenna_port_gain_db",
        "coherence_time_s",
        "rms_delay_s",
        "deconvolved_rms_delay_s",
        "coherence_bandwidth_hz",
        "k_factor_db",
        "doppler_shift_hz",
        "doppler_spread_hz",
    }
    assert missing <= set(result["unavailable"])
    assert result["statistics"]["noise_floor_db"] == pytest.approx(-60, abs=2.5)


def test_wider_bins_merge_neighbouring_taps(rng):
    lone = np.zeros((3, 2, 2, 32), complex)
    lone[..., 9] = iq.gaussian(rng, 3, 2, 2)
    channel = Channel(lone, np.arange(32) * 250e-9)
    narrow, wide = (sdr_app.analyze(channel, bin_s=bin_s, **QUICK) for bin_s in (250e-9, 500e-9))
    assert wide["capacity"]["measured"] == pytest.approx(narrow["capacity"]["measured"], rel=1e-4)
    spread = Channel(in_window(iq.gaussian(rng, 30, 2, 2, 7), rng), np.arange(32) * 250e-9)
    assert (
        sdr_app.analyze(spread, **QUICK)["energy_share"]
        < 0.7
        < 0.85
        < sdr_app.analyze(spread, bin_s="500 ns", **QUICK)["energy_share"]
    )
    with pytest.raises(SounderError, match="whole multiple"):
        sdr_app.analyze(channel, bin_s=300e-9)


def test_sweep_cases_equal_separate_analyses(rng):
    tensors = iq.gaussian(rng, 10, 4, 4, 6)
    cases = sweep([(Channel(tensors), AnalysisConfig(**QUICK))], [(2, 3), (4, 4)], [2, 6], [0, 20])
    assert len(cases) == 8 and [cases[2][key] for key in ("rx", "tx", "taps", "snr_db")] == [
        2,
        3,
        6,
        0,
    ]
    assert cases[2]["locations"][0]["capacity"]["measured"] == pytest.approx(
        plain.capacities(tensors[:, :2, :3], 0).mean(), rel=1e-4
    )


def test_tones_with_holes_and_a_timing_per_snapshot(rng):
    frequencies_hz = np.delete(np.arange(-60, 61), [20, 59, 60, 61, 100]) * 312.5e3
    taps = iq.gaussian(rng, 1, 2, 2, 3) * [3, 0.5, 0.3]
    delays_s = np.arange(3) / (121 * 312.5e3) + rng.uniform(0, 100e-9, (20, 1))
    tones = taps @ np.exp(-2j * np.pi * delays_s[:, None, :, None] * frequencies_hz)
    tones[3, ..., 7] = np.nan
    found = tones_to_taps(tones, frequencies_hz).taps
    assert max(iq.error_db(tensor, found[0]) for tensor in found) < -45
    assert sdr_app.capacity(found, taps=8) == pytest.approx(plain.capacities(taps)[0], rel=0.01)


@pytest.mark.parametrize(
    "tensors, message",
    [
        (np.ones((3, 4, 4)), "shape"),
        (np.full((2, 2, 2, 2), np.nan), "NaN"),
        (np.ones((1, 65, 1, 1)), "more than 64"),
        (np.ones((1, 64, 64, 4)), "limit of 4096"),
    ],
)
def test_bad_tensors_are_refused(tensors, message):
    with pytest.raises(SounderError, match=message):
        sdr_app.analyze(tensors)


# First tap, then measured, full, Kronecker and structured, by an independent implementation.
MEASURED = {
    "ubilocate_4x4_80mhz_taps": (6, 16.71, 16.70, 14.84, 16.08),
    "ubilocate_4x4_40mhz_taps": (6, 14.01, 14.01, 12.99, 14.24),
    "ubilocate_4x4_80mhz_six_links_taps": (6, 15.65, 19.16, 18.72, 18.94),
    "csiread_atheros_3x2_20mhz_taps": (7, 13.39, 13.37, 12.99, 13.09),
}


@pytest.mark.parametrize("name", MEASURED)
def test_measured_channels_give_the_reference_values(name):
    result = sdr_app.analyze(sdr_app.read_channel(outside_data(f"channels/{name}.npz")))
    assert result["first_tap"] == MEASURED[name][0]
    assert list(result["capacity"].values())[:4] == pytest.approx(MEASURED[name][1:], rel=0.01)
    assert abs(result["error_percent"]["dominant"]) < 1.5
    assert any("not stationary" in text for text in result["warnings"]) == ("six_links" in name)


def test_measured_tones_give_the_reference_value():
    channel = sdr_app.read_channel(outside_data("channels/ubilocate_4x4_80mhz_tones.npz"))
    assert sdr_app.capacity(channel, taps=10).mean() == pytest.approx(16.75, rel=0.03)
