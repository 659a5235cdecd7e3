"""One contract for every waveform family."""

import numpy as np
import pytest
from scipy import optimize

from sdr_app.config.schema import ReceiverConfig, WaveformConfig
from sdr_app.waveforms.reference import natural_chips
from sdr_app.waveforms.waveform import FAMILIES, build_waveform
from tests.support import iq

FAMILY = pytest.mark.parametrize("kind", FAMILIES)


def true_taps(sent, paths, first_chips):
    """64 taps of the paths through the family's pulse, summed tone by tone."""
    cycles = np.arange(-sent.chips, sent.chips + 1) / sent.chips
    if sent.rolloff:
        into_edge = (np.abs(cycles) - (1 - sent.rolloff) / 2) / sent.rolloff
        weights = np.cos(np.pi / 2 * np.clip(into_edge, 0, 1)) ** 2
    else:
        weights = 1.0 * (np.abs(cycles) < 0.5)
    heard = np.exp(-2j * np.pi * np.outer(paths.delays - first_chips, cycles)) * weights
    # Tones a whole chip rate apart look alike in taps.
    folded = heard[:, : sent.chips] + heard[:, sent.chips : -1]
    return np.moveaxis(paths.gains, 0, -1) @ np.fft.ifft(folded)[:, :64]


def errors_db(sent, paths, taps):
    """Free in one delay for all tensors, and in each one's phase."""

    def misfit(first_chips):
        return iq.error_db(taps[0], true_taps(sent, paths, first_chips))

    rough = min(np.arange(-12, -5, 0.5), key=misfit)
    first_chips = optimize.minimize_scalar(misfit, bounds=(rough - 0.5, rough + 0.5)).x
    truth = true_taps(sent, paths, first_chips)
    return np.array([iq.error_db(tensor, truth) for tensor in taps])


@FAMILY
@pytest.mark.parametrize("scene", ["rich", "line of sight"])
@pytest.mark.parametrize("offset_hz, ppm", [(0, 0), (10675, 5), (-10675, -5)])
def test_taps_are_within_a_decibel_of_the_noise_bound(rng, kind, scene, offset_hz, ppm):
    sent, paths = iq.waveform(kind=kind), iq.some_paths(rng)
    if scene == "line of sight":
        gains = 0.1 * np.outer(*np.exp(2j * np.pi * rng.random((2, 4))))
        paths = iq.Paths(np.array([0.3]), gains[None], np.zeros(1))
    stretches = iq.snapshots(rng, sent, paths, 2, 4, offset_hz=offset_hz, ppm=ppm)
    rows, taps, summary = iq.correlate(sent, stretches)
    assert len(rows) == 8 and not rows["reason"].any()
    assert {warning.code for warning in summary.warnings} <= {"carrier_ambiguous"}
    assert rows["carrier_offset_hz"] == pytest.approx(offset_hz, abs=5)
    # Each chain's 256 taps share the noise of all chips, and the pulse holds the paths' power.
    energy = np.sum(np.abs(true_taps(sent, paths, -8)) ** 2) / 4
    bound_db = -30 + 10 * np.log10(256 / sent.chips * paths.power / energy)
    found_db = errors_db(sent, paths, taps)
    assert found_db.mean() < bound_db + 1
    assert rows["error_db"].mean() == pytest.approx(found_db.mean(), abs=1)


@FAMILY
def test_a_moving_channel_loses_no_period(rng, kind):
    sent, paths = iq.waveform(kind=kind), iq.fading_paths(rng, 100)
    rows, taps, _ = iq.correlate(sent, [(0, iq.receive(rng, sent, paths, 6 * sent.samples))])
    assert not rows["reason"].any()
    for n in (0, 5):
        then = paths.at((n + 0.5) * float(sent.period_s))
        assert errors_db(sent, then, taps[n : n + 1]) < -36


@pytest.mark.parametrize("kind", ["zadoff-chu", "multitone"])
def test_the_crest_factor_is_under_four_decibels(kind):
    power = np.abs(iq.waveform(kind=kind).period) ** 2
    assert len(power) == 4 and np.all(power.max(axis=1) < 10**0.4 * power.mean(axis=1))


@FAMILY
def test_one_period_serves_as_a_reference_with_no_chip_rate(rng, kind):
    sent = iq.waveform(kind=kind, degree=8, transmitters=1)
    chips = natural_chips(sent.period)
    assert abs(chips - sent.chips) <= 1
    config = WaveformConfig(transmitters=1, chip_rate_hz=8e6 * chips / sent.samples)
    paths = iq.some_paths(rng, 1, 1, delays=[0, 4], powers_db=[0, -6])
    samples = iq.receive(rng, sent, paths, 6 * sent.samples, snr_db=40)
    rows, taps, _ = iq.correlate(build_waveform(config, sent.period), [(0, samples)])
    assert not rows["reason"].any() and np.abs(rows["carrier_offset_hz"]).max() < 50
    power = np.mean(np.abs(taps[:, 0, 0]) ** 2, axis=0)
    assert power[12] / power[8] == pytest.approx(
        abs(paths.gains[1, 0, 0] / paths.gains[0, 0, 0]) ** 2, rel=0.1
    )


def test_a_chirps_whole_bins_of_offset_are_said_to_be_unknown(rng):
    chirp = np.exp(-1j * np.pi * np.arange(255) * np.arange(1, 256) / 255)[None]
    sent = build_waveform(
        WaveformConfig(transmitters=1, chip_rate_hz=1e6, sample_rate_hz=1e6), chirp
    )
    turn = np.exp(2j * np.pi * (3 + 0.2) / 255 * np.arange(6 * 255))
    samples = np.tile(chirp, 6) * turn + 0.05 * iq.gaussian(rng, 1, 6 * 255)
    rows, _, summary = iq.correlate(sent, [(0, samples)])
    assert not rows["reason"].any() and [w.code for w in summary.warnings] == ["carrier_ambiguous"]
    assert rows["carrier_offset_hz"] == pytest.approx(0.2e6 / 255, abs=10)


@pytest.mark.parametrize("ppm", [40, -100])
def test_cheap_crystals_just_work(rng, ppm):
    sent, paths = iq.waveform(), iq.some_paths(rng)
    stretches = iq.snapshots(rng, sent, paths, 2, 6, ppm=ppm, offset_hz=2135 * ppm)
    rows, taps, summary = iq.correlate(sent, stretches)
    assert not rows["reason"].any() and not summary.warnings
    assert iq.errors_db(taps, paths).max() < -36


def test_a_receiver_tuned_off_on_purpose_reports_only_the_rest(rng):
    sent, paths = iq.waveform(), iq.some_paths(rng)
    stretches = iq.snapshots(rng, sent, paths, 3, 4, start=0, offset_hz=20_003)
    config = ReceiverConfig(tuning_offset_hz=20e3)
    rows, taps, summary = iq.correlate(sent, stretches, config=config, absolute=True)
    assert summary.absolute and not summary.warnings and iq.errors_db(taps, paths).max() < -40
    assert rows["carrier_offset_hz"] == pytest.approx(3, abs=1)
    turned = np.exp(1j * (rows["carrier_phase_rad"] - 2 * np.pi * 3 * rows["time_s"]))
    assert turned == pytest.approx(1, abs=0.01)
