"""Switched arrays, from plain IQ to tensors and verdicts."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdr_app.errors import SounderError
from sdr_app.records.chunk import Chunk
from sdr_app.records.periods import Reason
from sdr_app.storage.iq.reference import load_waveform
from sdr_app.waveforms.switching import plan_scans
from tests.support import plain, scans

CIRCLES = {"rx": {"kind": "circular"}, "tx": {"kind": "circular"}}


def errors_db(taps, paths, interval_s=0.0256, middle_s=0.0):
    return np.array(
        [
            scans.error_db(scans.tones_of(tensor), paths.tones(time_s=n * interval_s + middle_s))
            for n, tensor in enumerate(taps)
        ]
    )


@pytest.mark.parametrize("drift", [0.0, 900 / 2.55e9], ids=["carrier alone", "one crystal"])
def test_byu_scans_come_near_the_noise_limit(rng, drift):
    config, paths = scans.byu(), scans.rich(rng, 8, 8)
    rows, taps, warnings = scans.correlate(config, scans.record(rng, config, paths, 4, drift=drift))
    # 30 dB, 48 periods, and 80 of 100 bins.
    limit_db = -30 - 10 * np.log10(48 * 100 / 80)
    errors = errors_db(taps, paths)
    assert taps.shape == (4, 8, 8, 81) and not rows["reason"].any() and not warnings
    assert limit_db - 0.5 < errors.min() and errors.max() < -44
    assert rows["error_db"] == pytest.approx(errors, abs=2)
    assert rows["carrier_offset_hz"] == pytest.approx(900, abs=1)
    assert np.abs(taps - taps[0]).max() < 0.02 * np.abs(taps).max()


@pytest.mark.parametrize(
    ("ppm", "snr_db", "most_db"), [(20, 30, -41), (-3, 0, -12), (0, 90, -80), (0.3, -8, -3)]
)
def test_far_clocks_and_extreme_snrs(rng, ppm, snr_db, most_db):
    config, paths = scans.small(), scans.rich(rng, 4, 4)
    chunks = scans.record(rng, config, paths, 6, snr_db, 2550.0 * ppm, ppm * 1e-6)
    rows, taps, warnings = scans.correlate(config, chunks)
    assert not rows["reason"].any() and not warnings
    assert errors_db(taps, paths).max() < most_db


def test_an_offset_that_changes_between_scans_is_not_averaged(rng):
    config, paths = scans.small(), scans.rich(rng, 4, 4)
    offsets_hz = [900, 900, 5000, -20e3, 300, 340]
    chunks = [scans.record(rng, config, paths, 1, offset_hz=hz)[0] for hz in offsets_hz]
    rows, taps, _ = scans.correlate(config, [replace(chunk, time_s=None) for chunk in chunks])
    assert rows["carrier_offset_hz"] == pytest.approx(offsets_hz, abs=15)
    assert errors_db(taps, paths).max() < -39


PN = {"kind": "pn", "degree": 8, "chip_rate_hz": 4e6, "sample_rate_hz": 8e6}


@pytest.mark.parametrize(
    ("waveform", "chains", "ports", "dwell_s"),
    [
        (PN, (2, 2), (2, 2), 70e-6),
        (PN, (1, 2), (3, 1), 135.3e-6),
        (PN, (2, 1), (1, 3), 400e-6),
        (PN | {"code": "pure", "degree": 11}, (1, 1), (2, 2), 520e-6),
    ],
)
def test_any_mix_of_chains_ports_and_periods(rng, waveform, chains, ports, dwell_s):
    config = scans.validate(
        scans.Config,
        {
            "waveform": waveform | {"transmitters": chains[1]},
            "receiver": {"antennas": chains[0], "window_taps": 32, "precursor_taps": 8},
            "switching": {
                "rx_ports": ports[0],
                "tx_ports": ports[1],
                "dwell_s": dwell_s,
                "settle_s": 5e-6,
            },
        },
        "test",
    )
    paths = scans.rich(rng, chains[0] * ports[0], chains[1] * ports[1], 6, 3e-6)
    chunks = scans.record(rng, config, paths, 5, 35, 400.0, interval_s=Fraction(1, 100))
    rows, taps, warnings = scans.correlate(config, chunks, absolute=True)
    assert not rows["reason"].any() and not warnings
    # The truth at the delays reported, with only a phase left free.
    chips = (rows["first_delay_s"][0] + np.arange(32) / 4e6 - paths.delays_s[:, None]) * 4e6
    pulse = np.sinc(chips) * np.cos(np.pi * 0.25 * chips) / (1 - (0.5 * chips) ** 2)
    truth = chunks.gain * np.einsum("prt,pd->rtd", paths.gains, pulse)
    for row, tensor in zip(rows, taps, strict=True):
        turned = tensor * np.exp(-1j * np.angle(np.vdot(truth, tensor)))
        error_db = 20 * np.log10(np.linalg.norm(turned - truth) / np.linalg.norm(truth))
        assert error_db < -38 and row["error_db"] == pytest.approx(error_db, abs=3)


@settings(max_examples=8)
@given(st.lists(st.integers(1, 60_000), max_size=6), st.booleans())
def test_the_result_does_not_depend_on_how_a_stretch_is_cut(cuts, spaced):
    rng = np.random.default_rng(1)
    interval_s = Fraction(500 if spaced else 352, 10**6)
    config = scans.small(schedule={"interval_s": float(interval_s)} if spaced else {})
    chunks = scans.record(rng, config, scans.rich(rng, 4, 4), 2, interval_s=interval_s)
    gap = np.zeros((1, 14_800 * spaced), np.complex64)
    whole = np.hstack([chunks[0].samples, gap, chunks[1].samples])
    pieces = np.split(whole, sorted(cuts), axis=1)
    cut = [Chunk(piece, Fraction(0), number == 0) for number, piece in enumerate(pieces)]
    assert np.array_equal(scans.correlate(config, cut)[1], scans.correlate(config, chunks)[1])


@pytest.mark.parametrize("channel", ["rich", "lone"])
@pytest.mark.parametrize("scan", [0, 5])
@pytest.mark.parametrize("late_s", [3e-6, 11e-6, 22e-6])
def test_a_late_write_leaves_its_scan_out_by_name(rng, channel, scan, late_s):
    config = scans.small(arrays=CIRCLES)
    paths = scans.rich(rng, 4, 4) if channel == "rich" else scans.lone(4, 4, 20, -70)
    chunks = scans.record(rng, config, paths, 7, late={(scan, 6): late_s})
    rows, taps, warnings = scans.correlate(config, chunks)
    assert rows["reason"].tolist() == [Reason.UNSTEADY_DWELL * (n == scan) for n in range(7)]
    assert list(warnings) == ["late_switch"]
    assert f"scan {scan + 1} at receive port 2 and transmit port 3" in warnings["late_switch"].text
    assert errors_db(np.delete(taps, scan, axis=0), paths).max() < -41


@pytest.mark.parametrize("dwell_s", [3e-6, 4e-6, 22e-6])
def test_slow_switches_and_misplaced_captures_give_no_false_tensor(rng, dwell_s):
    config, paths = scans.small(switching={"dwell_s": dwell_s}), scans.rich(rng, 4, 4)
    sound = scans.record(rng, config, paths, 3)
    rows, taps, warnings = scans.correlate(config, sound)
    assert not rows["reason"].any() and not warnings
    assert errors_db(taps, paths).max() < -24
    shift = round(dwell_s * 100e6) - 60
    misplaced = [replace(c, samples=np.roll(c.samples, shift, axis=1)) for c in sound]
    for chunks in (scans.record(rng, config, paths, 3, switch_s=3e-6), misplaced):
        rows, taps, warnings = scans.correlate(config, chunks)
        if dwell_s < 4e-6 and not rows["reason"].all():
            # One period has nothing to be compared with, but its fit owns up to the error.
            assert rows["error_db"].min() > errors_db(taps, paths).max() - 3
            continue
        assert rows["reason"].all()
        assert dwell_s < 4e-6 or "lengthen switching.settle_s" in warnings["late_switch"].text


@pytest.mark.parametrize("channel", ["rich", "lone", "moving"])
@pytest.mark.parametrize("side", ["receive", "transmit"])
def test_stuck_and_dead_ports_are_named(rng, channel, side):
    config = scans.small(arrays=CIRCLES)
    paths = scans.rich(rng, 4, 4, 6, doppler_hz=8 * (channel == "moving"))
    paths = scans.lone(4, 4, 20, -70) if channel == "lone" else paths
    ports = np.moveaxis(paths.gains, 1 if side == "receive" else 2, 0)
    ports[2] = ports[1]
    _, _, warnings = scans.correlate(config, scans.record(rng, config, paths, 3))
    assert warnings["stuck_port"].redo
    assert f"the {side} switch" in warnings["stuck_port"].text
    assert "response: port 2 and port 3." in warnings["stuck_port"].text
    ports[2] = 0
    chunks = scans.record(rng, config, paths, 3)
    rows, _, warnings = scans.correlate(config, chunks)
    assert set(rows["reason"]) == {Reason.DEAD_RX if side == "receive" else Reason.DEAD_TX}
    assert set(rows["antenna"]) == {3} and f"{side} port 3;" in warnings["dead_port"].text
    without = {"use_rx" if side == "receive" else "use_tx": [1, 2, 4]}
    rows, taps, warnings = scans.correlate(scans.small(receiver=without), chunks)
    assert not rows["reason"].any() and not warnings and taps[0].size == 12 * 81


def test_switches_that_never_move_are_named(rng):
    config, paths = scans.small(), scans.rich(rng, 4, 4)
    paths.gains[:] = paths.gains[:, :1, :1]
    _, _, warnings = scans.correlate(config, scans.record(rng, config, paths, 2))
    assert "port 1 and port 2 and port 3 and port 4" in warnings["stuck_port"].text


@pytest.mark.parametrize("arrays", [{"tx": {"kind": "rectangular"}}, {}])
def test_a_stuck_address_line_is_not_taken_for_stacked_antennas(rng, arrays):
    config, paths = scans.small(arrays=arrays), scans.rich(rng, 4, 4)
    paths.gains[:, :, 2:] = paths.gains[:, :, :2]
    _, _, warnings = scans.correlate(config, scans.record(rng, config, paths, 2))
    assert "port 1 and port 3; port 2 and port 4." in warnings["stuck_port"].text


@pytest.mark.parametrize("seed", range(4))
def test_a_receive_switch_that_never_moves_is_named_though_the_offset_is_in_doubt(seed):
    # The error of one scan's offset turns each receive port a little against the one before.
    rng, config = np.random.default_rng(seed), scans.small(switching={"rx_ports": 8})
    paths = scans.rich(rng, 8, 4)
    paths.gains[:] = paths.gains[:, 3:4]
    _, _, warnings = scans.correlate(config, scans.record(rng, config, paths, 1))
    assert " and ".join(f"port {n}" for n in range(1, 9)) in warnings["stuck_port"].text


@pytest.mark.parametrize("arrays", [CIRCLES, {}], ids=["described", "undescribed"])
def test_ports_that_a_plane_wave_reaches_together_are_not_stuck(rng, arrays):
    config = scans.small(arrays=arrays)
    chunks = scans.record(rng, config, scans.lone(4, 4, 0, 45))
    rows, _, warnings = scans.correlate(config, chunks)
    assert not rows["reason"].any() and not warnings


def _with_phase(chunks, phase_rad):
    turned = (c.samples * np.exp(1j * phase_rad(c.samples.shape[1])) for c in chunks)
    return [replace(c, samples=s.astype(np.complex64)) for c, s in zip(chunks, turned, strict=True)]


@pytest.mark.parametrize("kind", ["walk", "per dwell"])
def test_phase_noise_that_inflates_the_capacity_is_named(rng, kind):
    config, paths = scans.small(arrays=CIRCLES), scans.lone(4, 4, 20, -70)
    phases = {
        "walk": lambda count: np.cumsum(rng.normal(0, 0.6 / np.sqrt(count), count)),
        "per dwell": lambda count: np.repeat(rng.normal(0, 0.15, 16), count // 16),
    }
    chunks = _with_phase(scans.record(rng, config, paths, 8), phases[kind])
    rows, taps, warnings = scans.correlate(config, chunks)
    assert not rows["reason"].any() and list(warnings) == ["scan_phase_noise"]
    error = np.mean(10 ** (errors_db(taps, paths) / 10))
    assert rows["error_db"].mean() == pytest.approx(10 * np.log10(error), abs=3)
    assert plain.capacities(taps[..., 8:9]).mean() > 1.05 * np.log2(401)


@pytest.mark.parametrize(("doppler_hz", "codes"), [(5, []), (300, ["scan_motion"])])
def test_motion_within_a_scan_is_measured(rng, doppler_hz, codes):
    config = scans.small(switching={"dwell_s": 50e-6})
    paths = scans.rich(rng, 4, 4, 6, doppler_hz=doppler_hz)
    rows, taps, warnings = scans.correlate(config, scans.record(rng, config, paths, 4))
    assert not rows["reason"].any() and list(warnings) == codes
    assert rows["error_db"] == pytest.approx(errors_db(taps, paths, middle_s=400e-6), abs=3)


def test_damaged_scans_are_left_out_and_the_rest_are_unharmed(rng):
    config, paths = scans.small(), scans.rich(rng, 4, 4)
    chunks = scans.record(rng, config, paths, 9)
    chunks[0].samples[:] = 0
    chunks[1].samples[0, 5000] = np.nan
    np.clip(chunks[2].samples.view("f4"), -0.12, 0.12, out=chunks[2].samples.view("f4"))
    chunks[3].samples[:] = rng.normal(size=(1, 70_400)).view(complex)
    chunks[4].samples[:] = np.exp(2j * np.pi * 0.07 * np.arange(35_200))
    chunks[5].samples[:] = chunks[5].samples.conj()
    chunks[8] = replace(chunks[8], samples=chunks[8].samples[:, :-1])
    rows, taps, warnings = scans.correlate(config, chunks)
    assert [Reason(code).name for code in rows["reason"]] == [
        *("NO_SIGNAL", "NOT_FINITE", "CLIPPED", "NO_SIGNAL", "NO_SIGNAL", "NO_SIGNAL"),
        *("ACCEPTED", "ACCEPTED"),
    ]
    assert list(warnings) == ["short_scan"] and errors_db(taps[6:], paths).max() < -40


def test_delays_are_absolute_only_when_the_ends_can_be_sharing_time(rng):
    config, paths = scans.small(arrays=CIRCLES), scans.lone(4, 4, 20, -70, 730e-9)
    chunks = scans.record(rng, config, paths, 2, offset_hz=0)
    rows, taps, warnings = scans.correlate(config, chunks, absolute=True)
    peak = np.abs(taps[0, 0, 0]).argmax()
    assert rows["first_delay_s"] + peak / 81e6 == pytest.approx(730e-9, abs=0.5e-9)
    assert list(warnings) == ["delay_ambiguous"]
    chunks = scans.record(rng, config, paths, 2, offset_hz=5000)
    assert list(scans.correlate(config, chunks, absolute=True)[2]) == ["timing"]


def test_echoes_that_fill_the_period_are_named(rng):
    config, paths = scans.small(), scans.rich(rng, 4, 4, 60, 1e-6)
    paths.gains *= np.exp(-paths.delays_s / 400e-9)[:, None, None]
    _, taps, warnings = scans.correlate(config, scans.record(rng, config, paths, 2))
    assert list(warnings) == ["period_too_short"] and errors_db(taps, paths).max() < -40


@pytest.mark.parametrize(
    ("changes", "cure"),
    [
        ({"switching": {"dwell_s": None}}, 'add dwell_s = "3 us"'),
        ({"switching": {"dwell_s": 2.5e-6}}, 'set dwell_s = "3 us"'),
        ({"switching": {"settle_s": 50e-6}}, "less than dwell_s"),
        ({"switching": {"dwell_s": 1}}, "under 5.24288 ms"),
        ({"schedule": {"interval_s": 1e-3}}, 'interval_s = "3.2 ms"'),
        ({"receiver": {"antennas": 16}}, "rx_ports = 4 or fewer"),
    ],
)
def test_a_schedule_that_cannot_work_is_refused_with_one_that_would(changes, cure):
    with pytest.raises(SounderError, match=cure):
        config = scans.byu(**changes)
        plan_scans(config, load_waveform(config))


def test_a_swapped_chain_and_a_tuning_offset_are_undone_when_named(rng):
    config = scans.small(receiver={"conjugate_rx": [2], "tuning_offset_hz": 700e3})
    paths = scans.rich(rng, 4, 4)
    chunks = scans.record(rng, config, paths, 3, offset_hz=700e3 + 20)
    swapped = [replace(chunk, samples=chunk.samples.conj()) for chunk in chunks]
    rows, taps, warnings = scans.correlate(config, swapped, absolute=True)
    assert rows["carrier_offset_hz"] == pytest.approx(20, abs=8)
    assert errors_db(taps, paths).max() < -40 and "timing" not in warnings


@pytest.mark.parametrize("droops", [False, True])
def test_a_usrps_droop_is_undone_if_the_noise_shows_it(rng, droops):
    config = scans.small(receiver={"usrp_ratio": 5}, waveform={"sample_rate_hz": 160e6})
    paths, cycles = scans.rich(rng, 4, 4), np.fft.fftfreq(56_320)
    cic = (np.sinc(cycles) / np.sinc(cycles / 5)) ** (4 * droops)
    chunks = []
    for chunk in scans.record(rng, config, paths, 3, snr_db=90):
        noise = 1e-3 * np.fft.fft(rng.normal(size=2 * len(cic)).view(complex))
        heard = np.fft.ifft((np.fft.fft(chunk.samples) * cic + noise) * cic)
        chunks.append(replace(chunk, samples=heard.astype(np.complex64)))
    _, taps, warnings = scans.correlate(config, chunks)
    assert list(warnings) == ["filter_droop"] * droops
    assert errors_db(taps, paths).max() < -40
