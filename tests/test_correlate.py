"""`sdr_app.correlate` and the plots, as a program outside the project uses them."""

import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import io

import sdr_app
from tests.support import cli, iq, truth

SMALL = {"degree": 9, "code": "pure", "transmitters": 2}


@pytest.fixture
def sounding(rng):
    sent, paths = iq.waveform(**SMALL), iq.some_paths(rng, 2, 2)
    return paths, [part for _, part in iq.snapshots(rng, sent, paths, 3, 4, snr_db=40)]


def test_an_array_stretches_and_a_recording_give_the_true_channel(sounding, tmp_path):
    paths, stretches = sounding
    path = cli.write_sigmf(tmp_path / "walk", stretches)
    for source, rate_hz, snapshots in (
        (stretches[0], 8e6, 1),
        (stretches, 8e6, 3),
        (path, None, 3),
    ):
        channel = sdr_app.correlate(source, rate_hz, **SMALL)
        assert channel.H.shape == (4 * snapshots, 2, 2, 64) and not channel.warnings
        assert len(set(channel.snapshot)) == snapshots and channel.spacing_s == pytest.approx(
            250e-9
        )
        assert iq.errors_db(channel.H, paths) == pytest.approx(channel.error_db, abs=1.5)
    assert sorted(each.suffix for each in tmp_path.iterdir()) == [".sigmf-data", ".sigmf-meta"]


@pytest.mark.parametrize("suffix", [".npy", ".mat", ".iq", ".sigmf-meta"])
def test_a_reference_of_any_format_needs_no_chip_rate(rng, tmp_path, suffix):
    sent = iq.waveform(degree=6, code="pure", transmitters=1)
    path = tmp_path / f"sent{suffix}"
    {
        ".npy": lambda: np.save(path, sent.period[0]),
        ".mat": lambda: io.savemat(path, {"sent": sent.period.T}),
        ".iq": lambda: sent.period.tofile(path),
        ".sigmf-meta": lambda: cli.write_sigmf(tmp_path / "sent", [sent.period]),
    }[suffix]()
    paths = iq.some_paths(rng, 1, 1, delays=[0, 3], powers_db=[0, -6])
    samples = iq.receive(rng, sent, paths, 8 * sent.samples, snr_db=50)[0]
    channel = sdr_app.correlate(samples, sample_rate_hz=8e6, reference_file=path)
    assert len(channel.H) == 8 and iq.errors_db(channel.H, paths).max() < -40


@pytest.mark.parametrize(
    "change, settings, cure",
    [
        (lambda x: x.T, {}, "transpose"),
        (lambda x: x.real, {}, "must be complex"),
        (lambda x: [x, x[:1]], {}, "one row for each"),
        (lambda x: x[:, :100], {}, "record for longer"),
        (lambda x: 0 * x, {}, "no signal found"),
        (lambda x: x, {"chiprate": 1}, "no setting chiprate"),
        (lambda x: x, {"sample_rate_hz": None}, "give sample_rate_hz"),
    ],
)
def test_bad_input_names_its_cure(sounding, change, settings, cure):
    with pytest.raises(sdr_app.SounderError, match=cure):
        sdr_app.correlate(change(sounding[1][0]), **{"sample_rate_hz": 8e6, **SMALL, **settings})


def test_the_mirrored_polynomial_is_named(rng):
    settings = {"code": "pure", "transmitters": 1}
    sent = iq.waveform(polynomials=((9, 4),), **settings)
    samples = iq.receive(rng, sent, iq.some_paths(rng, 1, 1), 10 * sent.samples)
    with pytest.raises(sdr_app.SounderError, match="--polynomial 9,4"):
        sdr_app.correlate(samples, 8e6, polynomials=[[9, 5]], **settings)


def test_it_needs_neither_gnu_radio_nor_sockets(sounding, tmp_path):
    np.save(tmp_path / "iq.npy", sounding[1][0])
    program = (
        "import sys; sys.modules.update(gnuradio=None, zmq=None, uhd=None); import sdr_app;"
        f"print(len(sdr_app.correlate('iq.npy', 8e6, **{SMALL}).H))"
    )
    run = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    assert (run.stdout, run.stderr) == ("4\n", "")


def test_the_plots_show_the_channel(rng):
    gains = (
        iq.gaussian(rng, 30, 1, 1, 1)
        * np.outer(truth.plane_wave(20), truth.plane_wave(-35))[..., None]
    )
    taps = np.pad(gains, [(0, 0)] * 3 + [(5, 10)]) + 1e-3 * iq.gaussian(rng, 30, 4, 4, 16)
    channel = sdr_app.Channel(taps, 250e-9 * np.arange(16))
    profile, cdf, azimuth = Figure().subplots(1, 3)
    assert sdr_app.plot_delay_profile(channel, profile, realizations=10) is profile
    for line in profile.lines[:2]:
        assert line.get_xdata()[np.nanargmax(line.get_ydata())] == 1.25

    sdr_app.plot_capacity_cdf(channel, cdf, snr_db=10, realizations=10)
    # One path: a single eigenvalue of 16, with the power shared by four transmitters.
    assert np.median(cdf.lines[0].get_xdata()) == pytest.approx(np.log2(1 + 10 * 16 / 4), rel=0.01)

    sdr_app.plot_azimuth_spectrum(channel, azimuth, realizations=10)
    power_db = azimuth.images[0].get_array()
    rx_deg, tx_deg = np.array(np.unravel_index(power_db.argmax(), power_db.shape)) - 90
    assert (abs(rx_deg), abs(tx_deg)) == (20, 35)
