"""Runs that drift, stop or move: alignment, verdicts, segments and their statistics."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

from sdr_app.analysis import acceptance
from sdr_app.analysis.alignment import aligned
from sdr_app.analysis.campaign_summary import summarise
from sdr_app.analysis.location import analyse
from sdr_app.analysis.track import Track, distance_m
from sdr_app.config.schema import AnalysisConfig
from sdr_app.config.segment_length import SegmentLength
from sdr_app.errors import SounderError
from sdr_app.records.channel import Channel
from sdr_app.records.header import Ending, Position, TrackPoint
from sdr_app.records.periods import Batch, Reason, period_dtype
from sdr_app.records.warnings import ResultWarning
from sdr_app.simulation.standards import standard_channel
from tests.support import iq, runs
from tests.support.runs import PERIOD_S, TAP_S


def from_iq(stretches, absolute=False, **settings):
    rows, taps, summary = iq.correlate(iq.waveform(), stretches, absolute=absolute)
    ending = Ending(absolute=summary.absolute).with_warnings(summary.warnings)
    return runs.analysed(Batch(rows, taps), ending, **settings).result


def spread_s(result):
    return result["statistics"]["rms_delay_s"]


@pytest.mark.parametrize("absolute", [False, True])
def test_a_path_that_lengthens_by_24_chips_keeps_its_own_delay_spread(rng, absolute):
    sent = iq.waveform()
    paths = iq.some_paths(rng, delays=(4, 5, 6), powers_db=(0, -4, -8))
    power = np.sum(np.abs(paths.gains) ** 2, axis=(1, 2))
    true_s = TAP_S * np.sqrt(np.cov(paths.delays, aweights=power, ddof=0))
    stretches = [
        (
            start,
            iq.receive(rng, sent, replace(paths, delays=paths.delays + 0.6 * n), 8192, start=start),
        )
        for n, start in enumerate(np.arange(41) * 8192 * 1000)
    ]
    result = from_iq(stretches, absolute)
    assert true_s == pytest.approx(180e-9, rel=0.1)
    assert spread_s(result) == pytest.approx(true_s, rel=0.05)
    assert result["energy_share"] > 0.95 and result["verdict"]["good"]


@pytest.mark.parametrize("chips, doppler_hz", [(24, 0), (-6, 0), (0.8, 0), (24, 150)])
def test_drift_is_taken_out_of_profiles_and_models(rng, chips, doppler_hz):
    paths = iq.fading_paths(rng, doppler_hz)

    def result(drift):
        steps = enumerate(np.linspace(0, drift, 300))
        tensors = [paths.at(n * PERIOD_S).taps(np.arange(-12, 52) - late) for n, late in steps]
        return runs.analysed(runs.batch(rng, np.array(tensors), 1e-9), taps=8).result

    still, drifting = result(0), result(chips)
    assert spread_s(drifting) == pytest.approx(spread_s(still), rel=0.05 if doppler_hz else 0.02)
    assert drifting["capacity"]["full"] == pytest.approx(still["capacity"]["full"], rel=0.1)
    assert drifting["statistics"]["peak_delay_s"] == pytest.approx(
        still["statistics"]["peak_delay_s"], abs=1.01 * TAP_S
    )
    assert "delay_drift" in drifting["warning_codes"]
    assert "delay_drift" not in still["warning_codes"]


def test_a_window_that_grows_or_is_centred_again_does_not_move_the_channel(rng):
    absolute = runs.rayleigh(rng, 60, [0] * 20 + [1, 0.5, 0.2], links=(1, 1), taps=64)
    starts = np.repeat([14, 0, 17], 20)
    tensors = np.array([each[..., at : at + 32] for each, at in zip(absolute, starts, strict=True)])
    channel = aligned(Channel(tensors, np.arange(32) * TAP_S, delay_origin_s=starts * TAP_S))
    assert np.allclose(channel.delay_origin_s, channel.delay_origin_s[0], atol=1e-15)
    taps = np.rint((channel.delays_s + channel.delay_origin_s[0]) / TAP_S).astype(int)
    assert np.array_equal(channel.H[:], absolute[..., taps])


@pytest.mark.parametrize("antennas, correlation", [(1, "low"), (4, "high")])
@pytest.mark.parametrize("profile", ["EPA", "EVA", "ETU", "TDL-D"])
def test_fading_is_not_taken_for_drift(rng, profile, antennas, correlation):
    delays_s = np.arange(-8, 40) * TAP_S
    times_s = (0.1 * np.arange(5)[:, None] + PERIOD_S * np.arange(3)).ravel()
    for _ in range(8):
        truth = standard_channel(profile, antennas, antennas, rng, correlation=correlation)
        tensors = np.array([truth.taps(time_s, delays_s, 4e6, 0.25) for time_s in times_s])
        channel = Channel(tensors, delays_s, delay_origin_s=np.zeros(15))
        assert aligned(channel) is channel


def test_delay_figures_are_withheld_when_an_echo_is_beyond_the_window(rng):
    periods = runs.batch(rng, runs.rayleigh(rng, 100, [1, 0.5, 0.2]))
    ending = Ending().with_warnings([ResultWarning("window_too_short", "an echo at 900 us")])
    whole, cut_off = (
        runs.analysed(periods, each, segment="50ms").result for each in (None, ending)
    )
    for result in (cut_off, *cut_off["segments"]):
        for name in ("rms_delay_s", "mean_delay_s", "coherence_bandwidth_hz"):
            assert whole["statistics"][name] and result["statistics"][name] is None
            assert "beyond the delay window" in result["unavailable"][name]
    assert cut_off["capacity"] == whole["capacity"]


def test_a_transmitter_that_dies_after_60_of_200_periods_calls_for_a_redo(rng):
    sent = iq.waveform(transmitters=2, degree=10)
    paths, count = iq.some_paths(rng, 2, 2), 200 * sent.samples
    samples = iq.receive(rng, sent, paths, count)
    dead = slice(60 * sent.samples + 300, None)
    samples[:, dead] = iq.gaussian(rng, 2, count)[:, dead] * samples.std() / 22
    rows, _, _ = iq.correlate(sent, [(0, samples)])
    (warning,) = [each for each in acceptance.period_warnings(rows) if each.redo]
    assert warning.code == "transmitter_stopped" and "after 60 of" in warning.text


def rows_of(pattern, snapshots=1):
    """Runs of accepted and silent periods in turn."""
    rows = np.zeros(sum(pattern), period_dtype(1))
    rows["reason"] = np.repeat(np.arange(len(pattern)) % 2 * Reason.SILENCE, pattern)
    rows["snapshot"] = np.arange(len(rows)) * snapshots // len(rows)
    return rows


@pytest.mark.parametrize(
    "pattern, snapshots, stopped, redo",
    [
        ([3, 20] * 5, 1, False, False),
        ([60, 140, 60, 140], 1, False, False),
        ([3, 40], 1, False, False),
        ([3, 20, 3, 20, 3, 200], 1, True, True),
        ([7, 28], 5, True, True),
        ([190, 10], 1, True, False),
    ],
)
def test_bursts_are_told_from_a_transmitter_that_stopped(pattern, snapshots, stopped, redo):
    found = acceptance.period_warnings(rows_of(pattern, snapshots))
    assert [(each.code, each.redo) for each in found] == [
        ("transmitter_stopped" if stopped else "silence", redo)
    ]


@given(st.lists(st.integers(1, 30), min_size=1, max_size=8), st.integers(1, 40))
def test_a_tally_does_not_depend_on_how_the_rows_are_split(pattern, size):
    rows = rows_of(pattern)
    rows["slip_samples"] = np.arange(len(rows)) // 7
    in_parts = acceptance.Tally()
    for at in range(0, len(rows), size):
        in_parts.add(rows[at : at + size])
    assert in_parts == acceptance.tally(rows)
    assert in_parts.longest_silence == max(pattern[1:-1:2], default=0)


def test_each_segment_has_its_own_gain_spread_capacity_and_verdict(rng):
    near, far = (
        runs.rayleigh(rng, 250, [1, 0, 1]),
        runs.rayleigh(rng, 250, [0.01] + [0] * 5 + [0.01]),
    )
    far[:, 1] = far[:, 0]
    periods = runs.batch(rng, np.concatenate([near, far]), times_s=np.arange(500) * 1e-3)
    periods.rows["reason"][[*range(100, 150), 420]] = Reason.CLIPPED
    result = runs.analysed(periods, facts={"gain_db": 30}, segment="50ms", taps=8).result
    segments = result["segments"]
    assert [each["start_s"] for each in segments] == [n / 20 for n in range(10) if n != 2]
    assert result["route"]["empty_segments"] == 1
    assert [each["verdict"]["good"] for each in segments] == [True] * 7 + [False, True]
    for each in segments:
        is_near, figures = each["start_s"] < 0.25, each["statistics"]
        assert spread_s(each) == pytest.approx((1 if is_near else 3) * TAP_S, rel=0.02)
        assert figures["relative_gain_db"] == pytest.approx(3 if is_near else -17, abs=0.7)
        assert figures["antenna_port_gain_db"] == pytest.approx(figures["relative_gain_db"] - 30)
        # A 2x2 Rayleigh channel at 20 dB, and one of rank 1.
        assert each["capacity"]["measured"] == pytest.approx(11.3 if is_near else 7.4, abs=0.4)


@pytest.mark.parametrize("redo", [False, True])
def test_an_agc_counts_against_every_segment_and_gives_no_path_loss(rng, redo):
    periods = runs.batch(rng, runs.rayleigh(rng, 40, [1, 0, 1]), times_s=np.arange(40) * 0.1)
    ending = Ending(track=runs.track_east([0, 4], [10, 100]))
    ending = ending.with_warnings([ResultWarning("chain_gain", "the gain moved", redo)])
    facts = {"gain_db": 30, "tx_position": runs.east(0)}
    result = runs.analysed(periods, ending, facts, segment="1s").result
    assert [each["verdict"]["good"] for each in result["segments"]] == [not redo] * 4
    for part in (result, *result["segments"]):
        assert "AGC" in part["unavailable"]["antenna_port_gain_db"]
    assert [group["path_loss"] for group in summarise([result])["groups"]] == [None] * (not redo)


@pytest.mark.parametrize("length, metres", [("2m", 2), ("20 wavelengths", 20 * 299.792458 / 2135)])
def test_segments_by_distance_follow_the_track(rng, length, metres):
    # 10 m/s for a second, a stop for a second, and then 5 m/s.
    track = runs.track_east([0, 1, 2, 3], [100, 110, 110, 115])
    periods = runs.batch(rng, runs.rayleigh(rng, 300, [1]), times_s=np.arange(300) * 0.01)
    facts = {"tx_position": runs.east(0), "distance_m": 100}
    segments = runs.analysed(periods, Ending(track=track), facts, segment=length).result["segments"]
    starts_m = np.arange(0, 14.95, metres)
    entered_s = np.where(starts_m <= 10, starts_m / 10, starts_m / 5)
    found_s = np.array([each["start_s"] for each in segments])
    assert np.all((np.abs(found_s - entered_s) < 0.011) | np.isclose(starts_m, 10))
    assert sum(each["tensors"] for each in segments) == 300
    assert segments[1]["travelled_m"] == pytest.approx(1.5 * metres, abs=0.1)
    assert segments[1]["distance_m"] == pytest.approx(100 + 1.5 * metres, abs=0.1)


def test_what_a_track_does_not_cover_is_named(rng):
    periods = runs.batch(rng, runs.rayleigh(rng, 100, [1]), times_s=np.arange(100) * 0.1)
    short = Ending(track=runs.track_east([0, 2.95], [0, 29.5]))
    result = runs.analysed(periods, short, segment="10m").result
    assert sum(each["tensors"] for each in result["segments"]) == 50
    assert "50 tensors are in no segment" in " ".join(result["warnings"])
    result = runs.analysed(periods, segment="10m").result
    assert result["segments"] == [] and result["capacity"]
    assert "not_segmented" in result["warning_codes"]


def test_only_a_long_run_is_segmented_unasked(rng):
    tensors = runs.rayleigh(rng, 1100, [1], links=(1, 1), taps=4)
    assert "segments" not in runs.analysed(runs.batch(rng, tensors[:200])).result
    assert runs.analysed(runs.batch(rng, tensors)).result["route"]["segment"] == "0.1 s"


def test_segments_that_nobody_asked_for_have_the_figures_and_verdicts_of_those_asked_for(rng):
    tensors = runs.rayleigh(rng, 1000, [1, 0, 1])
    tensors[700:] *= 1e-3
    periods = runs.batch(rng, tensors, times_s=np.arange(1000) * 0.01)
    brief, full = (runs.analysed(periods, segment=each).result for each in (None, "1s"))
    assert [each["verdict"]["good"] for each in brief["segments"]] == [True] * 7 + [False] * 3
    for short, long in zip(brief["segments"], full["segments"], strict=True):
        assert short["verdict"] == long["verdict"] and "full" in long["capacity"]
        assert short["capacity"] == {"measured": long["capacity"]["measured"]}
        assert short["statistics"].items() <= long["statistics"].items()
        assert {"rms_delay_s", "k_factor_db", "coherence_time_s"} <= short["statistics"].keys()


@pytest.mark.parametrize("doppler_hz", [20, 100])
def test_coherence_time_is_that_of_the_classical_spectrum(rng, doppler_hz):
    truth = standard_channel("EPA", 2, 2, rng, doppler_hz=doppler_hz)
    times_s, delays_s = np.arange(900) * PERIOD_S, np.arange(8) * TAP_S
    tensors = np.array([truth.taps(time_s, delays_s, 4e6, 0.25) for time_s in times_s])
    periods = runs.batch(rng, tensors, noise=0.03)
    # As stored: a common phase is taken out of each tensor, and the carrier is 150 Hz off.
    removed = rng.uniform(-3, 3, 900)
    periods.taps[:] *= np.exp(-1j * removed)[:, None, None, None]
    periods.rows["carrier_phase_rad"] = removed + 2 * np.pi * 150 * times_s
    periods.rows["carrier_offset_hz"] = 150
    analysis = runs.analysed(periods)
    half_s = optimize.brentq(lambda x: special.j0(x) - 0.5, 0, 2) / (2 * np.pi * doppler_hz)
    assert analysis.result["statistics"]["coherence_time_s"] == pytest.approx(half_s, rel=0.1)
    power, shifts_hz = analysis.curves["delay_doppler"], analysis.curves["delay_doppler_hz"]
    power = power - np.median(power)
    assert power[np.abs(shifts_hz) < doppler_hz + 8, :3].sum() > 0.9 * power.sum()


def test_a_still_channel_has_no_coherence_time_and_each_path_its_own_doppler_shift(rng):
    paths = iq.some_paths(rng, 2, 2, (2, 9), (0, -3))
    still = runs.analysed(runs.batch(rng, np.array([paths.taps(np.arange(16))] * 128))).result
    assert "longer than" in still["unavailable"]["coherence_time_s"]
    paths = replace(paths, doppler_hz=np.array([120, -60]))
    tensors = np.array([paths.at(n * PERIOD_S).taps(np.arange(16)) for n in range(128)])
    curves = runs.analysed(runs.batch(rng, tensors), Ending(absolute=True)).curves
    peaks_hz = curves["delay_doppler_hz"][curves["delay_doppler"][:, [2, 9]].argmax(axis=0)]
    assert peaks_hz == pytest.approx([120, -60], abs=4)


def test_stationarity_interval_of_a_path_that_swings_across_the_array(rng):
    # Two unit vectors (1, exp(j a)) / sqrt(2) have the correlation distance sin(a / 2) ** 2.
    times_s, radians_per_s = np.arange(600) * 0.01, 1.0
    tensors = runs.rayleigh(rng, 600, [1], links=(1, 1), taps=4)
    tensors = tensors * np.exp(1j * np.outer(radians_per_s * times_s, [0, 1]))[:, :, None, None]
    ending = Ending(track=runs.track_east([0, 6], [0, 18]))
    periods = runs.batch(rng, tensors, times_s=times_s)
    figures = runs.analysed(periods, ending, segment="0.2s").result["statistics"]
    expected_s = 2 * np.arcsin(np.sqrt(0.2)) / radians_per_s
    assert figures["stationarity_interval_s"] == pytest.approx(expected_s, rel=0.05)
    assert figures["stationarity_distance_m"] == pytest.approx(3 * expected_s, rel=0.05)
    steady = runs.analysed(runs.batch(rng, runs.rayleigh(rng, 400, [1, 1])), segment="50ms").result
    assert steady["unavailable"]["stationarity_interval_s"] == "longer than half the run"


class Endless:
    """The same tensors again and again, as if read from a file."""

    def __init__(self, tensors, count):
        self._tensors, self.shape = tensors, (count, *tensors.shape[1:])
        self.tensors_read = 0

    def __getitem__(self, part):
        index = np.arange(*part.indices(self.shape[0]))
        self.tensors_read += len(index)
        return self._tensors[index % len(self._tensors)]


def continuous(tensors):
    times_s = np.arange(tensors.shape[0]) * PERIOD_S
    delays_s = np.arange(tensors.shape[3]) * TAP_S
    return Channel(tensors, delays_s, times_s=times_s, delay_origin_s=0 * times_s)


def test_a_long_run_that_fades_in_place_is_settled_by_a_small_sample(rng):
    stored = Endless(runs.rayleigh(rng, 61, [1, 0.5, 0.2], links=(4, 4)), 20_000)
    channel = continuous(stored)
    assert aligned(channel) is channel and stored.tensors_read < 200


@pytest.mark.parametrize("pause_s", [0, 5])
def test_a_step_between_the_timed_tensors_is_placed_exactly(rng, pause_s):
    paths, late = iq.some_paths(rng, 2, 2), np.repeat([0, 3, 1], [1217, 1010, 773])
    shapes = np.array([paths.taps(np.arange(-8, 24) - by) for by in range(4)])
    channel = continuous(Endless(shapes[late], len(late)))
    channel = aligned(replace(channel, times_s=channel.times_s + pause_s * (late == 1)))
    assert np.array_equal(np.rint(channel.delay_origin_s / TAP_S), late)


def test_a_long_run_is_never_in_memory_at_once(rng):
    tensors = runs.rayleigh(rng, 64, [1, 0.5], links=(4, 4), taps=64).astype(np.complex64)
    settings, count = AnalysisConfig(realizations=10, segment="2s", taps=1), 20_000
    analyse(Channel(tensors), settings)
    times_s = np.arange(count) * 1e-3
    channel = Channel(Endless(tensors, count), np.arange(64) * TAP_S, times_s=times_s)
    tracemalloc.start()
    result = analyse(channel, settings).result
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(result["segments"]) == 10 and peak_bytes < count * tensors[0].nbytes / 3


@pytest.mark.parametrize(
    "text, expected",
    [
        ("50ms", (0.05, "s")),
        ("2 min", (120, "s")),
        ("0.5", (0.5, "s")),
        ("10m", (10, "m")),
        ("1.5 km", (1500, "m")),
        ("40λ", (40, "wavelengths")),
        ("40wl", (40, "wavelengths")),
    ],
)
def test_segment_lengths(text, expected):
    assert SegmentLength.parse(text) == expected


@given(st.text("0123456789.,-e mskwlλn", max_size=8))
def test_a_segment_length_is_refused_or_survives_being_stored(text):
    try:
        length = SegmentLength.parse(text)
    except SounderError as error:
        assert "like 50ms" in str(error)
    else:
        assert length.value > 0 and "," not in text
        assert SegmentLength.parse(str(length)) == (pytest.approx(length.value), length.unit)


def test_distances_on_the_earth():
    def at(latitude_deg, longitude_deg, altitude_m=None):
        return Position(
            latitude_deg=latitude_deg, longitude_deg=longitude_deg, altitude_m=altitude_m
        )

    # At 45 degrees, a degree is 111,132 m to the north and 78,847 m to the east.
    assert distance_m(at(45, 7), at(45.01, 7)) == pytest.approx(1111.32, abs=0.02)
    assert distance_m(at(45, 7), at(45, 7.01, 500)) == pytest.approx(788.47, abs=0.02)
    assert distance_m(at(45, 7, 10), at(45, 7, 40)) == pytest.approx(30)
    across = Track.of([TrackPoint(0, 0, 179.999), TrackPoint(10, 0, -179.999)])
    assert across.travelled_m(np.array(10.0), 0) == pytest.approx(222.64, abs=0.01)
    assert across.position(7.5).longitude_deg == pytest.approx(-179.9995)
