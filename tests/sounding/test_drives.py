"""Motion and long echoes, from IQ of known truth at 30 dB SNR and with default options."""

import numpy as np
import pytest
from scipy import linalg

import sdr_app
from sdr_app.config.schema import ReceiverConfig
from tests.support import iq, truth

N, CHIP_S = 8192, 250e-9
# 3GPP TS 36.101, annex B, and COST 207: delays in ns, and powers in dB.
EPA = [0, 30, 70, 90, 110, 190, 410], [0, -1, -2, -3, -8, -17.2, -20.8]
EVA = (
    [0, 30, 150, 310, 370, 710, 1090, 1730, 2510],
    [0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9],
)
HILLY = [0, 200, 400, 600, 15000, 17200], [0, -2, -4, -7, -6, -12]


def doppler_hz(km_per_h):
    return km_per_h / 3.6 / 3e8 * iq.CARRIER_HZ


def fading(rng, profile, km_per_h, correlation=0.0, rays=4, antennas=4):
    """Each tap is a few rays. All taps share the rays' Doppler shifts, which keeps this quick."""
    delays_ns, powers_db = (np.repeat(each, rays) for each in profile)
    paths = iq.some_paths(rng, antennas, antennas, delays_ns * 1e-9 / CHIP_S, powers_db - 10)
    apart = np.linspace(0, 1, antennas)
    root = linalg.sqrtm(linalg.toeplitz(correlation ** (apart**2)) + 1e-4 * np.eye(antennas)).real
    shifts = np.cos(2 * np.pi * (np.arange(rays) + 0.2 * rng.random()) / (2 * rays - 1))
    shifts_hz = doppler_hz(km_per_h) * np.tile(shifts, len(profile[0]))
    return iq.Paths(paths.delays, root @ paths.gains @ root, shifts_hz)


def steady(rng, delays_ns, powers_db):
    """Paths whose powers are exactly those given."""
    phases = np.exp(2j * np.pi * rng.random((len(delays_ns), 4, 4)))
    gains = 0.1 * phases * 10 ** (np.array(powers_db)[:, None, None] / 20)
    return iq.Paths(np.array(delays_ns) * 1e-9 / CHIP_S, gains, np.zeros(len(gains)))


def spread_s(paths):
    return CHIP_S * truth.rms(paths.delays, np.sum(np.abs(paths.gains) ** 2, axis=(1, 2)))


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
