"""A period is kept only on evidence of the code, and with its true error."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sdr_app.analysis.acceptance import period_warnings
from sdr_app.records.periods import Reason
from sdr_app.sounding.estimation import kernels
from sdr_app.sounding.quality import evidence
from tests.support import iq

SHORT = {"degree": 9, "code": "pure", "transmitters": 1, "chip_rate_hz": 625e3}


def short_code():
    return iq.waveform(**SHORT, sample_rate_hz=2.5e6)


def in_bursts(rng, sent, periods, gaps, snr_db, traffic_db=None, offset_hz=35.0):
    """Bursts of unit power through one path, and noise or louder traffic between them."""
    burst = np.tile(sent.period[0], periods) / sent.period.std()
    parts = [
        each
        for gap in gaps
        for each in (iq.gaussian(rng, gap) * 10 ** ((traffic_db or -300) / 20), burst)
    ]
    air = np.concatenate(parts[:-1])
    air = air * np.exp(2j * np.pi * offset_hz * np.arange(len(air)) / sent.sample_rate_hz)
    per_chip = sent.samples / sent.chips
    return (air + np.sqrt(per_chip * 10 ** (-snr_db / 10)) * iq.gaussian(rng, len(air)))[None]


@pytest.mark.parametrize("snr_db", [0, 10, 25, 40])
@pytest.mark.parametrize("antennas, doppler_hz", [(4, 0), (1, 0), (2, 120)])
def test_each_tensors_error_is_known_within_two_decibels(rng, snr_db, antennas, doppler_hz):
    sent = iq.waveform(transmitters=antennas)
    paths = iq.fading_paths(rng, doppler_hz, antennas, antennas)
    samples = iq.receive(rng, sent, paths, 6 * sent.samples, snr_db=snr_db)
    rows, taps, _ = iq.correlate(sent, [(0, samples)])
    assert not rows["reason"].any()
    true_db = iq.errors_db(taps, paths, (np.arange(6) + 0.5) * float(sent.period_s))
    assert rows["error_db"] == pytest.approx(true_db, abs=2)


def test_noise_passes_the_evidence_test_as_rarely_as_it_should(rng):
    power = rng.gamma(2, size=(1_000_000, 1, 1))
    tap_noise = rng.gamma(400, 1 / 400, size=(1_000_000, 1))
    assert evidence.stands_out(power, 2, tap_noise, 400).sum() <= 5
    assert evidence.stands_out(power + 25, 2, tap_noise, 400).all()


@pytest.mark.parametrize("periods", [1, 3])
@pytest.mark.parametrize("snr_db, traffic_db", [(25, None), (3, None), (25, 0.1), (25, 10)])
def test_bursts_may_start_anywhere_with_anything_between(rng, periods, snr_db, traffic_db):
    sent, gaps = short_code(), [3001, 1024, 5555, 700, 2044 * 2 + 90, 2500]
    samples = in_bursts(rng, sent, periods, gaps, snr_db, traffic_db)
    rows, taps, _ = iq.correlate(sent, [(0, samples)], timed=False)
    kept = rows["reason"] == 0
    assert kept.sum() == 5 * periods
    peaks_db = 20 * np.log10(np.abs(taps[kept]).max(axis=(1, 2, 3)) * sent.period.std())
    assert np.abs(peaks_db).max() < (0.2 if snr_db > 10 else 1)
    assert not any(warning.redo for warning in period_warnings(rows))


def test_another_code_is_not_taken_for_ours(rng):
    other = iq.waveform(**SHORT, sample_rate_hz=2.5e6, polynomials=((9, 6, 4, 3),))
    samples = np.tile(other.period, 16) + 1e-3 * iq.gaussian(rng, 1, 16 * other.samples)
    rows, _, _ = iq.correlate(short_code(), [(0, samples)])
    assert set(rows["reason"]) == {Reason.NO_SIGNAL}


@pytest.mark.parametrize("offset_hz", [925, -4300])
def test_a_weak_signal_under_a_spur_gives_its_carrier(rng, offset_hz):
    sent = short_code()
    # The peak is 16.5 dB over the noise of a tap, and the spur 16 dB stronger than the signal.
    samples = in_bursts(rng, sent, 12, [0, 0], 16.5 - 27.1, offset_hz=offset_hz)
    samples += 6 * np.exp(2j * np.pi * 0.0731 * np.arange(samples.shape[1]))
    rows, _, summary = iq.correlate(sent, [(0, samples)])
    kept = rows["reason"] == 0
    assert kept.sum() >= 11 and [warning.code for warning in summary.warnings] == ["spur"]
    assert rows["carrier_offset_hz"][kept].mean() == pytest.approx(offset_hz, abs=30)


def test_noise_that_rises_for_good_costs_a_moment_and_shows_in_the_error(rng):
    sent, paths = iq.waveform(transmitters=1), iq.some_paths(rng, 1, 1)
    parts = [
        iq.receive(rng, sent, paths, periods * sent.samples, snr_db=snr_db)
        for periods, snr_db in ((20, 35), (100, 15))
    ]
    rows, taps, _ = iq.correlate(sent, [(0, np.hstack(parts))])
    assert rows["reason"][20] == Reason.INTERFERENCE and not rows["reason"][90:].any()
    assert rows["error_db"][90:].mean() == pytest.approx(
        iq.errors_db(taps[90:], paths).mean(), abs=1
    )


def test_correlators_of_one_configuration_can_run_at_once(rng):
    sent = iq.waveform()
    inputs = [[(0, iq.receive(rng, sent, iq.some_paths(rng), 40 * sent.samples))] for _ in range(3)]
    alone = [iq.correlate(sent, each)[1] for each in inputs]
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda each: iq.correlate(sent, each)[1], inputs))
    assert np.allclose(alone, together, atol=1e-6)


def test_kernels_refuse_arrays_of_the_wrong_type_or_shape():
    values = np.zeros(64, np.float32)
    with pytest.raises(TypeError):
        kernels.derotate(values.astype(float), 0j, values, values)
    with pytest.raises(TypeError):
        kernels.derotate(np.zeros(128, np.float32)[::2], 0j, values, values)
    with pytest.raises(ValueError):
        kernels.derotate(values, 0j, values, values[:32])
    with pytest.raises(ValueError):
        kernels.row_products(values.reshape(2, 32), values.reshape(4, 16))


@pytest.mark.parametrize("links, missing_share", [(1, 0.02), (2, 0.04)])
def test_the_end_of_a_burst_is_not_taken_for_fading(links, missing_share):
    sent = iq.waveform(**SHORT | {"transmitters": links}, sample_rate_hz=2.5e6)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        paths = iq.some_paths(rng, links, links, delays=(0,), powers_db=(0,))
        start = int(rng.integers(sent.samples))
        clean, noisy = (
            iq.receive(rng, sent, paths, 5 * sent.samples, start=start, snr_db=snr_db)
            for snr_db in (200, 16)
        )
        end = round((4 - missing_share) * sent.samples)
        noisy[:, end:] -= clean[:, end:]
        rows, _, _ = iq.correlate(sent, [(0, noisy)])
        assert np.sum(rows["reason"] == 0) == 3, seed
