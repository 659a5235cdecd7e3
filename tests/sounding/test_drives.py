"""Motion and long echoes, from IQ of known truth at 30 dB SNR and with default options."""

import numpy as np
import pytest

import sdr_app
from sdr_app.config.schema import ReceiverConfig
from tests.support import iq
from tests.support.drives import CHIP_S, EPA, EVA, HILLY, fading, spread_s, steady

N = 8192


def middles_s(count):
    return (np.arange(count) + 0.5) * N / 8e6


def test_a_drive_that_starts_from_rest_keeps_every_period(rng):
    sent, paths, count = iq.waveform(), fading(rng, EPA, 50), 100 * N
    speed = np.clip((np.arange(count) / N - 30) / 70, 0, 1)
    travelled_s, samples = np.cumsum(speed) / 8e6, 0
    for shift_hz in np.unique(paths.doppler_hz):
        rays = paths.doppler_hz == shift_hz
        still = iq.Paths(paths.delays[rays], paths.gains[rays], np.zeros(rays.sum()))
        turn = np.exp(2j * np.pi * shift_hz * travelled_s).astype(np.complex64)
        samples = samples + iq.receive(rng, sent, still, count) * turn
    rows, taps, summary = iq.correlate(sent, [(0, samples)])
    assert not rows["reason"].any() and not summary.warnings
    assert iq.errors_db(taps, paths, travelled_s[N // 2 :: N]).max() < -37


@pytest.mark.parametrize(
    "profile, km_per_h, correlation",
    [(EPA, 30, 0.9), (EPA, 120, 0.9), (EVA, 60, 0.0), (EVA, 120, 0.0)],
)
def test_fading_within_a_period_is_signal(rng, profile, km_per_h, correlation):
    sent, paths = iq.waveform(), fading(rng, profile, km_per_h, correlation)
    rows, taps, summary = iq.correlate(sent, [(0, iq.receive(rng, sent, paths, 40 * N))])
    assert not rows["reason"].any() and not rows["slip_samples"].any() and not summary.warnings
    errors_db = iq.errors_db(taps, paths, middles_s(40))
    # Where all links fade together, the signal is often far below its mean.
    assert np.median(errors_db) < (-32 if correlation else -38)
    assert abs(np.median(rows["error_db"] - errors_db)) < 2


def test_a_deep_fade_is_neither_silence_nor_a_slip():
    rng, sent = np.random.default_rng(1), iq.waveform()
    paths = fading(rng, EPA, 120, 0.9)
    rows, taps, _ = iq.correlate(sent, [(0, iq.receive(rng, sent, paths, 18 * N))])
    assert rows["signal"].sum(axis=1).min() < 0.15 * rows["signal"].sum(axis=1).mean()
    assert not rows["reason"].any() and iq.errors_db(taps, paths, middles_s(18)).max() < -22


def test_a_mistuned_radio_is_not_taken_to_drift_while_the_channel_fades(rng):
    sent, paths = iq.waveform(), fading(rng, EVA, 30)
    stretches = iq.snapshots(rng, sent, paths, 4, 4, start=0, offset_hz=2000)
    rows, taps, _ = iq.correlate(sent, stretches)
    assert np.median(iq.errors_db(taps, paths, rows["time_s"] + N / 2 / 8e6)) < -38


def test_a_slip_between_periods_is_found_in_fast_fading(rng):
    sent, paths = iq.waveform(), fading(rng, EVA, 120)
    samples = np.delete(iq.receive(rng, sent, paths, 13 * N), np.arange(40) + 6 * N, axis=1)
    rows, taps, _ = iq.correlate(sent, [(0, samples)])
    assert list(rows["slip_samples"]) == [0] * 6 + [-40] * 6 and not rows["reason"].any()
    assert iq.errors_db(taps, paths, middles_s(12) - rows["slip_samples"] / 8e6).max() < -35


@pytest.mark.parametrize("absolute", [False, True])
def test_a_path_that_lengthens_keeps_its_delay_spread(rng, absolute):
    sent, paths = iq.waveform(), steady(rng, [0, 250, 500], [0, -3, -6])
    lengthened = np.linspace(0, 24, 120)
    samples = np.hstack(
        [
            iq.receive(rng, sent, iq.Paths(paths.delays + by, paths.gains, paths.doppler_hz), N)
            for by in lengthened
        ]
    )
    rows, taps, _ = iq.correlate(sent, [(0, samples)], absolute=absolute)
    assert not rows["reason"].any()
    channel = sdr_app.Channel(
        taps,
        CHIP_S * np.arange(64),
        delay_origin_s=rows["first_delay_s"] - rows["first_delay_s"][0],
    )
    found_s = sdr_app.analyze(channel, realizations=10)["statistics"]["rms_delay_s"]
    assert found_s == pytest.approx(spread_s(paths), rel=0.05)
    if absolute:
        arrivals_s = rows["first_delay_s"] + CHIP_S * np.abs(taps).sum(axis=(1, 2)).argmax(axis=1)
        assert arrivals_s == pytest.approx(CHIP_S * lengthened, abs=1.1 * CHIP_S)


def test_a_transmitter_that_dies_calls_for_a_redo(rng):
    samples = iq.receive(rng, iq.waveform(), iq.some_paths(rng), 80 * N)
    samples[:, int(24.3 * N) :] = 0.004 * iq.gaussian(rng, *samples[:, int(24.3 * N) :].shape)
    result = sdr_app.analyze(sdr_app.correlate(samples, 8e6), realizations=10)
    assert result["tensors"] == 24 and not result["verdict"]["good"]
    assert "transmitter_stopped" in result["warning_codes"]


LONG = {
    "hilly": HILLY,
    "echo at 30 us": ([0, 250, 30_000], [0, -4, -10]),
    "echo at 100 us": ([0, 250, 100_000], [0, -4, -10]),
    "early path": ([0, 20_000, 20_250], [-10, 0, -4]),
}


@pytest.mark.parametrize(
    "name, settings",
    [
        *((name, {}) for name in LONG),
        ("echo at 30 us", {"window_taps": 256}),
        ("echo at 100 us", {"window_taps": 504}),
        ("early path", {"window_taps": 256}),
    ],
)
def test_the_window_holds_every_echo(rng, name, settings):
    paths = steady(rng, *LONG[name])
    samples = iq.receive(rng, iq.waveform(), paths, 5 * N, start=4321, offset_hz=40)
    channel = sdr_app.correlate(samples, 8e6, **settings)
    result = sdr_app.analyze(channel, realizations=10)
    assert len(channel.H) == 5 and "window_too_short" not in result["warning_codes"]
    assert result["statistics"]["rms_delay_s"] == pytest.approx(spread_s(paths), rel=0.05)
    assert iq.errors_db(channel.H, paths) == pytest.approx(channel.error_db, abs=1)


@pytest.mark.parametrize("echo_ns", [40_000, -25_000])
def test_the_window_grows_when_an_echo_appears(rng, echo_ns):
    sent, paths = iq.waveform(), steady(rng, [0, 250, echo_ns], [0, -4, -12])
    before = iq.Paths(paths.delays[:2], paths.gains[:2], paths.doppler_hz[:2])
    samples = np.hstack([iq.receive(rng, sent, each, 6 * N) for each in (before, paths)])
    channel = sdr_app.correlate(samples, 8e6)
    assert len(channel.H) == 12 and not channel.warnings
    profiles = np.sum(np.abs(channel.H) ** 2, axis=(1, 2))
    delays_s = channel.delays_s + channel.delay_origin_s[:, None]
    assert delays_s[np.arange(12), profiles.argmax(axis=1)] == pytest.approx(0, abs=1e-9)
    at_echo = np.abs(delays_s - echo_ns * 1e-9) < 2 * CHIP_S
    shares = np.sum(profiles * at_echo, axis=1) / profiles.max(axis=1)
    assert shares[:6].max() < 1e-4 and shares[6:] == pytest.approx(10**-1.2, rel=0.05)


def test_an_echo_beyond_what_the_code_allows_withholds_the_delay_figures(rng):
    paths = steady(rng, [0, 250, 200_000], [0, -4, -10])
    channel = sdr_app.correlate(iq.receive(rng, iq.waveform(), paths, 5 * N), 8e6)
    result = sdr_app.analyze(channel, realizations=10)
    assert "window_too_short" in result["warning_codes"]
    assert (
        result["statistics"].get("rms_delay_s") is None and "rms_delay_s" in result["unavailable"]
    )


def test_a_still_channel_keeps_the_constant_fit_and_its_window(rng):
    sent, paths = iq.waveform(), iq.some_paths(rng)
    samples = iq.receive(rng, sent, paths, 12 * N)
    _, taps, _ = iq.correlate(sent, [(0, samples)], config=ReceiverConfig())
    assert taps.shape[3] == 64 and iq.errors_db(taps, paths).mean() < -30 - 12.04 + 0.6
