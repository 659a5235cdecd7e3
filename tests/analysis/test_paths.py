"""`extract_paths` and `sounder paths`, against the paths that made the channel."""

import csv
import re

import numpy as np
import pytest
import quadriga_lib

import sdr_app
from sdr_app import SounderError
from tests.support import cli, iq, truth
from tests.support import path_trials as trials
from tests.support.path_trials import LINE, column, extracted, waves


def test_delays_reach_their_bound_and_the_stated_errors_are_true():
    found, over_bound, *over_stated = trials.delay_errors(40)
    assert found >= 0.95 and over_bound < 1.1
    assert over_stated == pytest.approx([1, 1], abs=0.15)


def test_angles_reach_their_bound_and_the_stated_errors_are_true():
    over_bound, over_stated = trials.angle_errors(20)
    assert over_bound < 1.1 and over_stated == pytest.approx(1, abs=0.15)


def test_paths_75_ns_apart_are_split():
    assert trials.split_share(50) > 0.9


@pytest.mark.parametrize("snr_db, antennas", [(0, 4), (10, 4), (60, 4), (15, 1)])
def test_no_path_is_invented(snr_db, antennas):
    assert trials.invented_share(50, snr_db, antennas) <= 0.02


def test_noise_alone_has_no_path(rng):
    result = extracted(rng, truth.fading_gains(rng, [-80], 5), [0], 0)
    assert result["paths"] == [] and result["warning_codes"] == ["no_paths"]


def test_arrivals_that_cannot_be_told_apart_are_marked(rng):
    result = extracted(rng, truth.fading_gains(rng, [0, 0, -3], 5), [0, 0.07, 4], 40)
    assert [path["merged"] for path in result["paths"]] == [True, False]
    assert result["paths"][0]["width_limit_s"] == pytest.approx(0.035 * truth.TAP_S, rel=0.3)
    delays_ns, powers_db = truth.PROFILES["EPA"]
    result = extracted(rng, truth.fading_gains(rng, powers_db, 20), np.array(delays_ns) / 250, 35)
    # Three paths stand for these seven to within the noise, and must not claim to be narrow.
    assert min(column(result, "width_limit_s")) > 15e-9
    assert result["rms_delay_s"] == pytest.approx(43e-9, rel=0.05)


def test_dense_scatter_is_diffuse_and_not_paths(rng):
    delays = np.arange(0, 20, 0.1)
    scatter_db = 10 * np.log10(np.exp(-delays / 3) / np.exp(-delays / 3).sum())
    result = extracted(rng, truth.fading_gains(rng, scatter_db, 50), delays, 35)
    assert result["paths"] == [] and result["diffuse_share"] == 1
    gains = truth.fading_gains(rng, np.r_[0, -3, scatter_db - 3], 50)
    result = extracted(rng, gains, np.r_[0, 5.3, delays], 35)
    assert column(result, "delay_s") == pytest.approx([0, 5.3 * truth.TAP_S], abs=8e-9)
    assert result["diffuse_share"] == pytest.approx(0.25, abs=0.03)


def test_spreads_agree_with_quadriga(rng):
    delays, amplitudes = np.array([0.1, 0.7, 2.4, 6.2]), np.array([1, 0.6j, -0.5, 0.2])
    rx_deg, tx_deg = np.array([10, -42, 55, 3.0]), np.array([-20, 5, 31, -60.0])
    gains = waves(amplitudes * np.exp(6.3j * rng.random(4)), rx_deg, tx_deg)
    result = extracted(rng, gains, delays, 40, rx_array=LINE, tx_array=LINE)
    powers, tools = [np.abs(amplitudes) ** 2], quadriga_lib.tools
    spread_s = np.ravel(tools.calc_delay_spread([delays * truth.TAP_S], powers)[0])[0]
    assert result["rms_delay_s"] == pytest.approx(spread_s, rel=0.01)
    for side, angles_deg in (("rx", rx_deg), ("tx", tx_deg)):
        spread = tools.calc_angular_spread([np.radians(angles_deg)], [np.zeros(4)], powers, True)[0]
        assert result[f"{side}_angular_spread_deg"] == pytest.approx(np.degrees(spread), rel=0.01)
    fading = truth.fading_gains(rng, 10 * np.log10(powers[0]), 200)
    statistics = sdr_app.analyze(truth.sounded(rng, fading, delays, 1e-4), realizations=10)
    assert statistics["statistics"]["deconvolved_rms_delay_s"] == pytest.approx(spread_s, rel=0.05)


def test_angles_are_withheld_where_they_would_be_wrong(rng):
    gains = waves(np.ones(1), [20], [-35])
    wide = extracted(rng, gains, [0], 30, rx_array={"spacing_wavelengths": 1.7})
    assert "ambiguous" in wide["unavailable"]["rx_azimuth_deg"]
    assert "not described" in wide["unavailable"]["tx_azimuth_deg"]
    turned = gains * np.exp(1j * np.array([0, 0, 2.5, 0.3]))[:, None, None]
    (path,) = extracted(rng, turned, [0], 30, rx_array=LINE, tx_array=LINE)["paths"]
    assert path["rx_azimuth_deg"] is None and path["tx_azimuth_deg"] == pytest.approx(-35, abs=1)


def test_taps_of_an_unknown_pulse_and_noise(rng):
    delays, gains = np.array([8.2, 8.9, 14.5]), truth.fading_gains(rng, [0, -3, -10], 3)
    swept = np.fft.ifft(truth.tones_of(gains, delays, np.arange(48) / 48))
    for taps in (swept, gains @ iq.raised_cosine(np.arange(48) - delays[:, None], 0.5)):
        noisy = taps + 3e-3 * iq.gaussian(rng, *taps.shape)
        result = sdr_app.extract_paths(noisy, np.arange(48) * 1e-8)
        assert column(result, "delay_s") == pytest.approx(delays * 1e-8, abs=2e-10)
        assert result["warning_codes"] == ["pulse_assumed"]
    with pytest.raises(SounderError, match="their delays"):
        sdr_app.extract_paths(swept)


@pytest.mark.parametrize("doppler_hz", [0, 20])
def test_paths_from_samples(rng, doppler_hz):
    sent = iq.waveform()
    paths = iq.some_paths(rng, delays=(0, 0.3, 2.81), powers_db=(0, -2, -12))
    paths = iq.Paths(paths.delays, paths.gains, doppler_hz * np.array([1, -0.6, 0.2]))
    stretches = [samples for _, samples in iq.snapshots(rng, sent, paths, count=1)]
    result = sdr_app.extract_paths(sdr_app.correlate(stretches, sample_rate_hz=8e6))
    delays_s, powers = column(result, "delay_s"), np.mean(np.abs(paths.gains) ** 2, axis=(1, 2))
    assert delays_s - delays_s[0] == pytest.approx(paths.delays * truth.TAP_S, abs=3e-9)
    assert column(result, "power_db") == pytest.approx(
        10 * np.log10(powers / powers.max()), abs=0.3
    )


def test_the_command_exports_paths_and_the_report_shows_them(tmp_path, rng):
    frequencies_hz, delays_s = np.arange(-50, 51) * 1e6, np.array([0, 14e-9])
    gains = (
        waves(np.array([1, 0.5j]), [20, -30], [0, 45])
        * np.exp(1j * np.arange(3))[:, None, None, None]
    )
    tones = truth.tones_of(gains, delays_s, frequencies_hz)
    file, config = tmp_path / "room.npz", tmp_path / "arrays.toml"
    np.savez(file, H=tones + 0.01 * iq.gaussian(rng, *tones.shape), frequencies_hz=frequencies_hz)
    config.write_text("[arrays.rx]\nkind = 'linear'\n")
    (result,) = cli.results("paths", file, "--config", config, "--out", tmp_path)
    assert column(result, "rx_azimuth_deg") == pytest.approx([20, -30], abs=0.1)
    assert result["warning_codes"] == ["calibration_assumed"]
    with (tmp_path / "room.paths.csv").open() as table:
        rows = list(csv.DictReader(table))
    assert [float(row["power_db"]) for row in rows] == pytest.approx([0, -6.02], abs=0.05)
    sionna = np.load(tmp_path / "room.paths.sionna.npz")
    assert sionna["tau"][0, 0, 0] == pytest.approx(delays_s, abs=2e-11)
    assert iq.error_db(sionna["a"][0, 0, :, 0, :, :, 0], gains[0]) < -40
    assert "-6.0" in cli.sounder("paths", file).stdout
    cli.sounder("report", file, "--out", tmp_path / "report.html")
    shown = re.search(r"spread of the paths: (\S+) ns", (tmp_path / "report.html").read_text())
    assert float(shown[1]) == pytest.approx(5.6, rel=0.01)
