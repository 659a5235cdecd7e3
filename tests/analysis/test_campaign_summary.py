"""Path loss and large-scale parameters, from campaigns whose truth is known."""

import csv
import json

import numpy as np
import pytest
from scipy import signal, stats

from sdr_app.analysis.campaign_summary import summarise
from sdr_app.analysis.path_loss import close_in, floating_intercept
from sdr_app.records.header import Ending
from sdr_app.records.periods import Reason
from tests.support import cli, runs

CARRIER_HZ = 2135e6
LOSS_AT_1_M_DB = 20 * np.log10(4 * np.pi * CARRIER_HZ / 299_792_458)
# The exponent and the shadowing in dB, with a line of sight and without.
TRUTH = {True: (2.1, 3.0), False: (3.4, 6.0)}


def loss_db(rng, distance_m, exponent, shadowing_db):
    """Shadowing takes evenly spaced quantiles in random order, so few points hold the truth."""
    quantiles = stats.norm.ppf((np.arange(len(distance_m)) + 0.5) / len(distance_m))
    shadowing = shadowing_db * rng.permutation(quantiles)
    return LOSS_AT_1_M_DB + 10 * exponent * np.log10(distance_m) + shadowing


def add_drive(store, rng, name, los, points):
    """A drive from 10 m to 10 km, at a receive gain of 60 dB, with a segment each second."""
    distance_m = np.geomspace(10, 10_000, points)
    gains = 10 ** ((60 - loss_db(rng, distance_m, *TRUTH[los])) / 20)
    tensors = runs.rayleigh(rng, 8 * points, [0.5, 0, 0.5], taps=8)
    seconds = np.arange(points)
    times_s = (seconds[:, None] + 0.01 * np.arange(8)).ravel()
    periods = runs.batch(rng, tensors * np.repeat(gains, 8)[:, None, None, None], 1e-20, times_s)
    periods.rows["reason"][8] = Reason.CLIPPED
    ending = Ending(track=runs.track_east(seconds + 0.035, distance_m))
    store.add(periods, name, ending, los=los, gain_db=60, tx_position=runs.east(0))


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("summary"), np.random.default_rng(13)
    store = runs.Store(folder, segment="1s", taps=3)
    add_drive(store, rng, "=avenue", True, 60)
    add_drive(store, rng, "back street", False, 200)
    loud = runs.batch(rng, runs.rayleigh(rng, 8, [1]))
    loud.rows["reason"] = Reason.CLIPPED
    store.add(loud, "too loud", distance_m=5, los=True)
    return folder


@pytest.mark.xdist_group("summary")
def test_a_campaign_returns_its_exponents_and_shadowing_in_every_format(campaign, tmp_path):
    summary = json.loads(cli.sounder("summary", campaign, "--json", "--out", tmp_path).stdout)
    assert summary["left_out"]["redo_locations"] == 1 and summary["left_out"]["redo_segments"] == 2
    assert [group["name"] for group in summary["groups"]] == ["LOS", "NLOS"]
    for group in summary["groups"]:
        (exponent, shadowing_db), fits = TRUTH[group["los"]], group["path_loss"]
        assert fits["floating_intercept"]["exponent"]["value"] == pytest.approx(exponent, abs=0.1)
        found_db = fits["floating_intercept"]["shadowing_db"]["value"]
        assert found_db == pytest.approx(shadowing_db, abs=0.5)
        # Uncalibrated, so nothing that depends on the level is given.
        assert fits["close_in"] is None and fits["floating_intercept"]["intercept_db"] is None
        assert group["parameters"]["lg_ds"]["mean"] == pytest.approx(np.log10(250e-9), abs=0.01)

    def rows(name):
        with (tmp_path / name).open(encoding="utf-8-sig") as file:
            return list(csv.DictReader(file))

    table = {(row["group"], row["figure"]): row for row in rows("summary.csv")}
    exponent = fits["floating_intercept"]["exponent"]
    assert float(table["NLOS", "floating_intercept_exponent"]["low_95"]) == exponent["low"]
    assert {row["location"] for row in rows("points.csv")} == {"'=avenue", "back street"}
    latex = (tmp_path / "summary.tex").read_text()
    assert f"& {exponent['value']:.2f} [" in latex and latex.count("{") == latex.count("}")
    features = json.loads((tmp_path / "points.geojson").read_text())["features"]
    assert len(features) == 258
    assert features[0]["geometry"]["coordinates"] == pytest.approx([runs.east(10).longitude_deg, 0])
    assert "exists already" in cli.sounder("summary", campaign, "--out", tmp_path, expect=1).stderr


def result(name, distance_m, los=False, **figures):
    """As much of a location's result as the summary reads."""
    return {
        "name": name,
        "los": los,
        "carrier_hz": CARRIER_HZ,
        "distance_m": distance_m,
        "verdict": {"good": True},
        "capacity": {"measured": 10.0},
        "statistics": {"rms_delay_s": None, "k_factor_db": None} | figures,
    }


def test_calibrated_locations_give_both_fits_and_the_parameters_of_tr_38_901(rng):
    # Table 7.5-6, urban macro with a line of sight: DS, K and SF, with their cross-correlations.
    means, deviations = np.array([-7.03, 9, 0]), np.array([0.66, 3.5, 4])
    correlations = np.array([[1, -0.4, -0.4], [-0.4, 1, 0], [-0.4, 0, 1]])
    drawn = means + deviations * rng.multivariate_normal(np.zeros(3), correlations, 3000)
    distance_m = 10 ** rng.uniform(1, 3, 3000)
    gain_db = drawn[:, 2] - LOSS_AT_1_M_DB - 22 * np.log10(distance_m)
    results = [
        result(str(n), apart_m, True, path_gain_db=gain, rms_delay_s=10**lg_ds, k_factor_db=k_db)
        for n, (apart_m, gain, (lg_ds, k_db, _)) in enumerate(
            zip(distance_m, gain_db, drawn, strict=True)
        )
    ]
    (group,) = summarise(results)["groups"]
    anchored, floating = (group["path_loss"][key] for key in ("close_in", "floating_intercept"))
    assert anchored["exponent"]["value"] == pytest.approx(2.2, abs=0.01)
    line = stats.linregress(10 * np.log10(distance_m), -gain_db)
    assert floating["intercept_db"]["value"] == pytest.approx(line.intercept)
    reach = stats.t.ppf(0.975, 2998) * line.stderr
    assert floating["exponent"]["high"] == pytest.approx(line.slope + reach)
    for found, mean, deviation in zip(group["parameters"].values(), means, deviations, strict=True):
        assert found["mean"] == pytest.approx(mean, abs=0.06 * deviation)
        assert found["deviation"] == pytest.approx(deviation, rel=0.05)
    assert list(group["correlations"].values()) == pytest.approx([-0.4, -0.4, 0], abs=0.05)


@pytest.mark.parametrize("neighbour_correlation", [0, 0.8])
def test_intervals_hold_the_truth_even_when_neighbours_share_their_shadowing(
    rng, neighbour_correlation
):
    distance_m, one_run, held = np.geomspace(20, 2000, 300), np.zeros(300), []
    for _ in range(400):
        fresh = 6 * np.sqrt(1 - neighbour_correlation**2) * rng.standard_normal(400)
        shadowing = signal.lfilter([1], [1, -neighbour_correlation], fresh)[100:]
        loss = LOSS_AT_1_M_DB + 30 * np.log10(distance_m) + shadowing
        floating = floating_intercept(distance_m, loss, one_run)
        anchored = close_in(distance_m, loss, one_run, CARRIER_HZ)
        truths = (floating.exponent, 3), (anchored.exponent, 3), (floating.shadowing_db, 6)
        held.append([found.low <= truth <= found.high for found, truth in truths])
    assert np.all(np.mean(held, axis=0) > 0.92)


def test_what_cannot_be_fitted_says_why():
    def why(results):
        (group,) = summarise(results)["groups"]
        assert group["path_loss"] is None
        return group["unavailable"]["path_loss"]

    assert "0 of 4 points" in why([result(n, None, relative_gain_db=-3.0) for n in "abcd"])
    assert "one distance" in why([result(n, 50, relative_gain_db=-3.0) for n in "abcd"])


def test_gains_of_different_kinds_and_carriers_are_never_in_one_fit():
    near = [result(str(d), d, path_gain_db=-40 - 20 * np.log10(d)) for d in (10, 30, 100, 300)]
    uncalibrated = result("other", 50, relative_gain_db=0.0)
    elsewhere = [each | {"carrier_hz": 5.2e9} for each in near]
    low, high = summarise([*near, uncalibrated, *elsewhere])["groups"]
    assert (low["name"], high["name"]) == ("NLOS, 2135 MHz", "NLOS, 5200 MHz")
    assert low["path_loss"]["points"] == 4
    assert low["path_loss"]["floating_intercept"]["exponent"]["value"] == pytest.approx(2)
