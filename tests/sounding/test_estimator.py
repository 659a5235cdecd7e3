import threading
import warnings

import numpy as np
import pytest

from sdr_app.config.schema import ReceiverConfig, WaveformConfig
from sdr_app.sounding.estimation.estimator import Model
from sdr_app.sounding.estimation.plain import PlainEstimator
from sdr_app.sounding.estimation.tuned import TunedEstimator, make_estimator
from sdr_app.sounding.estimation.window import plan_window
from sdr_app.waveforms.waveform import build_waveform
from tests.support import iq, plain


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"code": "pure"},
        {"sample_rate_hz": 7.8125e6},
        {"degree": 9, "code": "pure", "transmitters": 2},
    ],
)
@pytest.mark.parametrize("kind", [TunedEstimator, PlainEstimator])
def test_both_estimators_equal_plain_least_squares(rng, settings, kind):
    sent = iq.waveform(**settings)
    window = plan_window(ReceiverConfig(), sent)
    samples = iq.receive(
        rng, sent, iq.some_paths(rng, 3, sent.transmitters), sent.samples, offset_hz=700
    )
    estimator = kind(sent, window, 3, False)
    found = estimator.estimate(samples, -12.3, Model(700, np.zeros(3)))
    for shift in (0.0, 0.5):
        reference = plain.least_squares_taps(samples[:], sent, -12.3 + shift, window.width, 700)
        taps = estimator.taps(found.spectra, np.array([shift]))[0]
        assert np.abs(taps - reference).max() < 2e-5 * np.abs(reference).max()


@pytest.mark.parametrize(
    "snr_db, offset_hz, timed", [(10, 3, True), (40, -4, False), (40, 9000, True)]
)
def test_taps_reach_the_noise_bound(rng, snr_db, offset_hz, timed):
    sent, paths = iq.waveform(), iq.some_paths(rng)
    rows, taps, _ = iq.correlate(
        sent, iq.snapshots(rng, sent, paths, snr_db=snr_db, offset_hz=offset_hz), timed=timed
    )
    assert len(rows) == 35 and not rows["reason"].any()
    # 256 taps per chain share the noise of 4096 chips.
    assert iq.errors_db(taps, paths).mean() < -snr_db - 10 * np.log10(4096 / 256) + 1
    assert 10 * np.log10(rows["signal"].sum() / rows["noise"].sum()) == pytest.approx(
        snr_db, abs=0.7
    )
    assert rows["carrier_offset_hz"][-1] == pytest.approx(offset_hz, abs=1)
    # Phase is tracked too: the tensors can be averaged as they are.
    assert iq.errors_db(taps.mean(axis=0)[None], paths)[0] < -snr_db - 20


def test_the_carrier_is_found_at_any_offset(rng):
    sent, paths = iq.waveform(), iq.some_paths(rng, delays=[0], powers_db=[0])
    for offset_hz in rng.uniform(-12e3, 12e3, 40):
        stretches = iq.snapshots(rng, sent, paths, count=1, periods=1, offset_hz=offset_hz)
        rows, _, _ = iq.correlate(sent, stretches)
        assert rows["carrier_offset_hz"] == pytest.approx([offset_hz], abs=1)


def test_matched_filter_has_the_floor_that_the_codes_cause(rng):
    sent, paths = iq.waveform(), iq.some_paths(rng, delays=[0], powers_db=[0])
    stretches = iq.snapshots(rng, sent, paths, count=1, snr_db=50)
    _, taps, _ = iq.correlate(sent, stretches, config=ReceiverConfig(estimator="matched"))
    profile = np.mean(np.abs(taps) ** 2, axis=(0, 1, 2))
    # Three other codes, each with a cross-correlation of 1/4096 in power.
    assert 10 * np.log10(profile[20:].mean() / profile.max()) == pytest.approx(
        10 * np.log10(3 / 4096), abs=2
    )


@pytest.mark.parametrize(
    "rate_hz, ppm, offset_hz, timed",
    [
        (7.8125e6, 5, 10675, True),
        (12.5e6, -5, -10675, False),
        (8e6, 5, 0, True),
        (8e6, 0, 10675, False),
    ],
)
def test_clocks_five_ppm_apart_keep_every_tensor(rng, rate_hz, ppm, offset_hz, timed):
    sent, paths = iq.waveform(sample_rate_hz=rate_hz), iq.some_paths(rng)
    rows, taps, _ = iq.correlate(
        sent, iq.snapshots(rng, sent, paths, ppm=ppm, offset_hz=offset_hz), timed=timed
    )
    assert len(rows) == 35 and not rows["reason"].any()
    assert iq.errors_db(taps, paths).max() < -39


@pytest.mark.parametrize("timed", [True, False])
def test_fading_is_not_mistaken_for_drift(rng, timed):
    sent, paths = iq.waveform(), iq.fading_paths(rng, 12)
    stretches = iq.snapshots(rng, sent, paths, count=3, periods=4, snr_db=35)
    rows, taps, _ = iq.correlate(sent, stretches, timed=timed)
    times_s = [(at + (n + 0.5) * sent.samples) / 8e6 for at, _ in stretches for n in range(4)]
    assert not rows["reason"].any() and iq.errors_db(taps, paths, times_s).max() < -38


@pytest.mark.parametrize("seed", range(4))
def test_paths_within_a_chip_that_fade_are_not_mistaken_for_a_delay(seed):
    rng, sent = np.random.default_rng(seed), iq.waveform()
    gains = 0.1 * iq.gaussian(rng, 3, 1, 1) * iq.gaussian(rng, 4, 1) * iq.gaussian(rng, 1, 4)
    paths = iq.Paths(np.array([0, 0.15, 0.4]), gains, rng.uniform(-5, 5, 3))
    stretches = iq.snapshots(rng, sent, paths, periods=7, snr_db=40)
    rows, taps, _ = iq.correlate(sent, stretches)
    times_s = [(at + (n + 0.5) * sent.samples) / 8e6 for at, _ in stretches for n in range(7)]
    assert not rows["reason"].any() and iq.errors_db(taps, paths, times_s).max() < -30


def test_delays_between_links_are_kept(rng):
    sent = iq.waveform()
    gains = 0.1 * np.eye(16).reshape(16, 4, 4) * iq.gaussian(rng, 16, 1, 1)
    paths = iq.Paths(rng.uniform(0, 5, 16), gains, np.zeros(16))
    rows, taps, _ = iq.correlate(sent, iq.snapshots(rng, sent, paths, count=1))
    assert not rows["reason"].any() and iq.errors_db(taps, paths).max() < -39


def test_absolute_delay_comes_from_the_timestamps(rng):
    sent, paths = iq.waveform(), iq.some_paths(rng, delays=[5.3], powers_db=[0])
    rows, taps, summary = iq.correlate(sent, iq.snapshots(rng, sent, paths, count=2), absolute=True)
    peak = np.abs(taps[0]).sum(axis=(0, 1)).argmax()
    assert summary.absolute and rows["first_delay_s"] + peak * 250e-9 == pytest.approx(
        5.3 * 250e-9, abs=1e-9
    )


def test_a_wrong_second_is_named_and_delays_become_relative(rng):
    sent, paths = iq.waveform(), iq.some_paths(rng)
    stretches = [(at + 8_000_000, part) for at, part in iq.snapshots(rng, sent, paths, count=1)]
    _, _, summary = iq.correlate(sent, stretches, absolute=True)
    assert not summary.absolute and "off by 1 s" in summary.warnings[0].text


@pytest.mark.parametrize("offset_hz", [0.5, 5000])
def test_dc_offset_and_lo_leakage_are_not_paths(rng, offset_hz):
    sent, paths = iq.waveform(), iq.some_paths(rng)
    ((start, samples),) = iq.snapshots(rng, sent, paths, count=1, snr_db=40, offset_hz=offset_hz)
    leakage = np.exp(2j * np.pi * offset_hz * np.arange(samples.shape[1]) / 8e6)
    samples = samples + 0.05 * (iq.gaussian(rng, 4, 1) + iq.gaussian(rng, 4, 1) * leakage)
    rows, taps, _ = iq.correlate(sent, [(start, samples)])
    assert not rows["reason"].any() and iq.errors_db(taps, paths).max() < -50


@pytest.mark.parametrize(
    "rx, settings",
    [
        (1, {"transmitters": 1}),
        (
            3,
            {
                "transmitters": 2,
                "degree": 10,
                "rolloff": 0.25,
                "chip_rate_hz": 1e6,
                "sample_rate_hz": 5e6,
            },
        ),
        (4, {"family": "shifted", "code": "pure"}),
        (8, {"transmitters": 8}),
    ],
)
def test_other_sizes_and_codes(rng, rx, settings):
    sent = iq.waveform(**settings)
    paths = iq.some_paths(rng, rx, sent.transmitters)
    rows, taps, _ = iq.correlate(
        sent, iq.snapshots(rng, sent, paths, count=2, periods=3), timed=False
    )
    bound_db = -30 - 10 * np.log10(sent.chips / (64 * sent.transmitters))
    assert not rows["reason"].any() and iq.errors_db(taps, paths).mean() < bound_db + 1.5


@pytest.mark.parametrize("per_chip", [1, 2, 4])
def test_rectangular_chips_give_the_same_taps(rng, per_chip):
    chips = rng.choice([-1.0, 1.0], (2, 1023))
    text = tuple("".join("01"[int(chip < 0)] for chip in row) for row in chips)
    sent = iq.waveform(
        chips=text, transmitters=2, pulse="rect", sample_rate_hz=4e6 * per_chip, amplitude=1.0
    )
    paths = iq.some_paths(rng, 2, 2, delays=[0, 1, 4], powers_db=[0, -5, -10])
    pulses = np.tile(np.repeat(chips, per_chip, axis=1), 5)
    samples = sum(
        gain @ np.roll(pulses, int(delay) * per_chip + 77, axis=1)
        for delay, gain in zip(paths.delays, paths.gains, strict=True)
    )
    rows, taps, _ = iq.correlate(sent, [(0, samples + 1e-3 * iq.gaussian(rng, *samples.shape))])
    assert not rows["reason"].any() and iq.errors_db(taps, paths).max() < -45


def test_a_complex_reference_waveform_with_its_own_pulse(rng):
    n = np.arange(1024)
    impulses = np.zeros((2, 2048), complex)
    impulses[:, ::2] = np.exp(-1j * np.pi * np.array([[1], [5]]) * n**2 / 1024) * rng.choice(
        [-1, 1], (2, 1024)
    )
    reference = np.fft.ifft(np.fft.fft(impulses) * np.fft.fft(np.hanning(6), 2048)) / 3
    sent = build_waveform(WaveformConfig(), reference)
    paths = iq.some_paths(rng, 2, 2)
    rows, taps, _ = iq.correlate(sent, iq.snapshots(rng, sent, paths, count=1, snr_db=50))
    assert not rows["reason"].any() and iq.errors_db(taps, paths).max() < -45


@pytest.mark.parametrize("periods_per_burst", [1, 3])
def test_bursts_with_silence_between(rng, periods_per_burst):
    sent, paths = iq.waveform(), iq.some_paths(rng, delays=[0, 1, 3], powers_db=[0, -4, -9])
    burst = np.tile(sent.period, periods_per_burst)
    air = np.hstack(
        [part for gap in (11_111, 20_000, 5_003, 30_000) for part in (np.zeros((4, gap)), burst)]
        + [np.zeros((4, 9000))]
    )
    samples = sum(
        gain @ np.roll(air, 2 * int(delay), axis=1)
        for delay, gain in zip(paths.delays, paths.gains, strict=True)
    )
    rows, taps, _ = iq.correlate(sent, [(0, samples + 2e-3 * iq.gaussian(rng, *samples.shape))])
    kept = rows["reason"] == 0
    assert kept.sum() == 4 * periods_per_burst and iq.errors_db(taps[kept], paths).max() < -38


def test_both_estimators_fit_motion_alike(rng):
    sent, paths = iq.waveform(), iq.fading_paths(rng, 200)
    window, samples = (
        plan_window(ReceiverConfig(), sent),
        iq.receive(rng, sent, paths, 8192, snr_db=45),
    )
    model = Model(0.0, np.zeros(4), moving=tuple(range(6, 22)))
    truth = paths.at(0.5 * float(sent.period_s)).taps(np.arange(window.width) - 12.01)
    tensors = []
    for kind in (TunedEstimator, PlainEstimator):
        estimator = kind(sent, window, 4, False)
        found = estimator.estimate(samples, -12.01, model)
        tensors.append(estimator.taps(found.spectra, np.zeros(1))[0])
        error = np.sum(4 * window.width * found.tap_noise + found.extra_error)
        expected_db = 10 * np.log10(error / np.sum(np.abs(truth) ** 2))
        assert iq.error_db(tensors[-1], truth) == pytest.approx(expected_db, abs=2)
    assert iq.error_db(*tensors) < -100 and iq.error_db(tensors[0], truth) < -45


@pytest.mark.parametrize("periods", [16, 21])
def test_two_cores_estimate_what_one_does_and_keep_damage_visible(rng, periods):
    sent = iq.waveform(degree=10, chip_rate_hz=20e6, sample_rate_hz=25e6)
    window, model = plan_window(ReceiverConfig(), sent), Model(40.0, np.zeros(4))
    samples = iq.receive(rng, sent, iq.some_paths(rng), periods * sent.samples, offset_hz=40)
    samples[2, -5] = np.inf
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("error")
        one = TunedEstimator(sent, window, 4, False).estimate(samples, -12.0, model)
        estimator = make_estimator(sent, window, 4, False)
        two = estimator.estimate(samples, -12.0, model)
    assert any(thread.name.startswith("estimator") for thread in threading.enumerate())
    assert iq.error_db(two.spectra[:-1], one.spectra[:-1]) < -110
    assert two.noise[:-1] == pytest.approx(one.noise[:-1], rel=1e-3)
    assert np.isfinite(two.noise).all(axis=1).tolist() == [True] * (periods - 1) + [False]
