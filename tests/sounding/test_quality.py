import numpy as np
import pytest

from sdr_app.analysis.acceptance import period_warnings
from sdr_app.config.schema import ReceiverConfig
from sdr_app.records.periods import Reason
from tests.support import faults, iq

N = 8192


@pytest.fixture
def clean(rng):
    paths = iq.some_paths(rng)
    return paths, iq.receive(rng, iq.waveform(), paths, 8 * N, start=1234, offset_hz=2)


def reasons(samples, paths=None, **options):
    rows, taps, summary = iq.correlate(iq.waveform(), [(0, samples)], **options)
    if paths:
        assert iq.errors_db(taps[rows["reason"] == 0], paths).max() < -37
    texts = [warning.text for warning in (*period_warnings(rows), *summary.warnings)]
    return list(rows["reason"]), " ".join(texts)


def only(reason, *periods, count=8):
    return [reason if period in periods else 0 for period in range(count)]


@pytest.mark.parametrize("block", range(4))
def test_random_faults_let_no_bad_tensor_through(block):
    for seed in range(50 * block, 50 * block + 50):
        kind, worst_db, left_out, _ = faults.fault_trial(seed)
        assert worst_db < -30, (seed, kind)
        # A chain that slips stays out of step to the end of its snapshot.
        assert left_out <= (5 if kind == "chain" else 4), (seed, kind)


def test_a_chain_that_slips_in_the_first_period_is_not_taken_for_an_echo():
    kind, worst_db, left_out, _ = faults.fault_trial(189, early=True)
    assert (kind, left_out) == ("chain", 5) and worst_db < -37


@pytest.mark.parametrize("seed", [764, 7958, 10367])
def test_a_harmless_burst_does_not_excuse_a_larger_one_in_the_next_period(seed):
    kind, worst_db, left_out, _ = faults.fault_trial(seed)
    assert (kind, left_out) == ("clip", 1) and worst_db < -32


def test_clean_and_fading_runs_lose_under_one_percent():
    lost, periods = np.sum([faults.harmless_trial(seed) for seed in range(200)], axis=0)
    assert periods == 2000 and lost < 0.01 * periods


@pytest.mark.parametrize("lost", [1, 37, 3000])
def test_lost_samples_cost_one_period(clean, lost):
    paths, samples = clean
    found, text = reasons(np.delete(samples, np.arange(lost) + int(3.4 * N), axis=1), paths)
    assert found == only(Reason.SLIP, 3, count=7) and "lost or repeated" in text


def test_a_slip_exactly_between_periods_is_reported_and_costs_nothing(clean):
    paths, samples = clean
    found, text = reasons(np.delete(samples, 3 * N, axis=1), paths)
    assert not any(found) and "jumped 1 time" in text


@pytest.mark.parametrize("lost", [1, 4, 56])
@pytest.mark.parametrize("stamps_share_the_error", [False, True])
def test_a_fading_channel_stays_aligned_after_a_slip(rng, lost, stamps_share_the_error):
    still = iq.some_paths(rng)
    paths = iq.Paths(still.delays, still.gains, np.array([1.5, -1.0, 0.5, 0]))
    (start, first), (later, second) = iq.snapshots(rng, iq.waveform(), paths, count=2, periods=5.1)
    slipped = np.delete(first, np.arange(lost) + int(2.4 * N), axis=1)
    rows, taps, _ = iq.correlate(
        iq.waveform(), [(start, slipped), (later - lost * stamps_share_the_error, second)]
    )
    kept = rows["reason"] == 0
    times_s = rows["time_s"][kept] + (start + N / 2) / 8e6
    assert kept.sum() == 9 and iq.errors_db(taps[kept], paths, times_s).max() < -37


@pytest.mark.parametrize(
    "antennas, doppler_hz, warns",
    [(1, 2.0, True), (2, 2.0, True), (2, 0.0, False), (4, 2.0, False)],
)
def test_an_uncertain_realignment_is_said_to_be_so(rng, antennas, doppler_hz, warns):
    sent, still = iq.waveform(transmitters=antennas), iq.some_paths(rng, antennas, antennas)
    paths = iq.Paths(still.delays, still.gains, doppler_hz * np.array([1, -0.7, 0.3, 0]))
    (start, first), second = iq.snapshots(rng, sent, paths, count=2, periods=5.1)
    slipped = np.delete(first, int(2.4 * N), axis=1)
    _, _, summary = iq.correlate(sent, [(start, slipped), second])
    assert any(each.code == "uncertain_alignment" for each in summary.warnings) == warns


def test_a_period_that_is_mostly_zeros_is_left_out_even_at_low_snr(rng):
    samples = iq.receive(rng, iq.waveform(), iq.some_paths(rng), 8 * N, snr_db=8)
    samples[:, int(3.1 * N) : 4 * N] = 0
    assert reasons(samples)[0] == only(Reason.SILENCE, 3)


def test_a_period_of_zeros_is_not_locked_on_for_its_lack_of_noise(rng):
    paths = iq.some_paths(rng)
    samples = iq.receive(rng, iq.waveform(), paths, 8 * N, snr_db=20)
    samples[:, N : 2 * N] = 0
    rows, taps, _ = iq.correlate(iq.waveform(), [(0, samples)])
    assert list(rows["reason"]) == only(Reason.SILENCE, 1)
    assert iq.errors_db(taps[rows["reason"] == 0], paths).max() < -30


def test_a_chain_that_slips_is_named(clean):
    paths, samples = clean
    samples[2, 5 * N :] = samples[2, 5 * N - 1 : -1].copy()
    found, text = reasons(samples, paths)
    assert found == only(Reason.OUT_OF_STEP, 5, 6, 7) and "(antenna 3)" in text


@pytest.mark.parametrize(
    "at, jump, chains",
    [(5185, 96, [3]), (1269, 47, [1]), (1764, -127, [1]), (4503, 135, [0]), (1804, -4, [2, 3])],
)
def test_a_slip_in_the_period_locked_on_costs_only_its_snapshot(clean, at, jump, chains):
    paths, samples = clean
    slipped = samples[:, : 5 * N].copy()
    slipped[chains, at:] = samples[chains, at + jump : 5 * N + jump]
    rows, taps, _ = iq.correlate(iq.waveform(), [(0, slipped), (100 * N, samples)])
    assert list(rows["reason"] > 0) == [True] * 5 + [False] * 8
    assert iq.errors_db(taps[5:], paths).max() < -37


@pytest.mark.parametrize("late, kept", [(1, True), (40, False), (2000, False)])
def test_a_chain_out_of_step_from_the_start(clean, late, kept):
    _, samples = clean
    samples[1] = np.roll(samples[1], late)
    found, text = reasons(samples)
    # Cables could explain one sample, so that only marks the location for a redo.
    assert (0 in found) == kept and "out of step" in text


def test_interference_clipping_and_nans_cost_only_their_periods(rng, clean):
    paths, samples = clean
    samples[:, N + 100 : N + 600] += iq.gaussian(rng, 4, 500)
    values = samples[:, 3 * N : 4 * N].view(np.float32)
    np.clip(values, -0.08, 0.08, out=values)
    samples[0, 6 * N + 5] = np.nan
    found, _ = reasons(samples, paths)
    assert found == [0, Reason.INTERFERENCE, 0, Reason.CLIPPED, 0, 0, Reason.NOT_FINITE, 0]


def test_interference_over_the_whole_first_snapshot_is_found_in_hindsight(rng, clean):
    _, samples = clean
    jammed = samples[:, : 3 * N] + 0.1 * iq.gaussian(rng, 4, 3 * N)
    rows, _, _ = iq.correlate(iq.waveform(), [(0, jammed), (100 * N, samples)])
    assert list(rows["reason"]) == only(Reason.INTERFERENCE, 0, 1, 2, count=11)


def test_dead_antennas_are_named_and_can_be_left_out(rng, clean):
    paths, samples = clean
    samples[3] = 0.004 * iq.gaussian(rng, 8 * N)
    found, text = reasons(samples)
    assert set(found) == {Reason.DEAD_RX} and "receive antenna (antenna 4)" in text
    three = iq.Paths(paths.delays, paths.gains[:, :3], paths.doppler_hz)
    assert not any(reasons(samples, three, config=ReceiverConfig(use_rx=(1, 2, 3)))[0])

    paths.gains[:, :, 1] = 0
    found, text = reasons(iq.receive(rng, iq.waveform(), paths, 4 * N))
    assert set(found) == {Reason.DEAD_TX} and "transmitter (antenna 2)" in text


def test_an_echo_beyond_a_fixed_window_is_reported_and_does_not_disturb_it(rng, clean):
    paths, samples = clean
    echo = iq.some_paths(rng, delays=[300.4], powers_db=[-6])
    found, text = reasons(
        samples + iq.receive(rng, iq.waveform(), echo, 8 * N, start=1234, offset_hz=2, snr_db=99),
        paths,
        config=ReceiverConfig(window_taps=64),
    )
    assert not any(found) and "beyond the delay window" in text


def test_noise_and_silence_hold_no_signal(rng):
    for samples in (iq.gaussian(rng, 4, 3 * N), np.zeros((4, 3 * N))):
        found, text = reasons(samples)
        assert set(found) == {Reason.NO_SIGNAL} and "no signal found" in text


def test_coarse_quantisation_and_gain_steps_are_harmless(clean):
    _, samples = clean
    assert not any(reasons(np.round(samples * 25))[0])
    rows, _, _ = iq.correlate(
        iq.waveform(), [(0, samples), (100 * N, 8j * samples), (200 * N, samples / 8)]
    )
    assert not rows["reason"].any()


def test_a_channel_that_changes_every_period_loses_nothing(rng):
    each = [iq.some_paths(rng, delays=[0, 1, 2, 3], powers_db=[0, -2, -4, -6]) for _ in range(12)]
    samples = np.hstack([iq.receive(rng, iq.waveform(), paths, N) for paths in each])
    rows, taps, _ = iq.correlate(iq.waveform(), [(0, samples)])
    assert not rows["reason"].any()
    assert (
        max(
            iq.error_db(tensor, paths.taps(np.arange(-8, 56)))
            for tensor, paths in zip(taps, each, strict=True)
        )
        < -38
    )
