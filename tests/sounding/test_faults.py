"""One contract for every fault of a radio, on a rich, a line-of-sight and a moving channel."""

from dataclasses import replace

import numpy as np
import pytest

from sdr_app.simulation.impairments import FAULTS
from tests.support import radios
from tests.support.radios import CHANNELS, CODES, FAULT_CODES, Scene, sound, tap_errors_db, typical

CORRECTED = ("image", "settling-image", "spur", "crystal", "stale")
#: For each kind that is named, the chains that its typical fault is on, and words of its cure.
NAMED = {
    "board-offset": ("receive antennas 3 and 4", "same 10 MHz"),
    "tx-board-offset": ("transmitters 3 and 4", "same 10 MHz"),
    "agc": ("receive antennas 1, 2, 3 and 4", "switch the AGC off"),
    "fast-agc": ("receive antennas 1, 2, 3 and 4", "switch the AGC off"),
    "conjugated": ("receive antennas 2 and 4", "--conjugate-rx 2,4"),
    "copied": ("receive antennas 1 and 2", "channel mapping"),
    "copied-i": ("the I of receive antenna 2", "channel mapping"),
    "few-bits": ("receive antennas 1, 2, 3 and 4", "more bits"),
    "compression": ("transmitters 1, 2, 3 and 4", "lower the transmit gain"),
    "rx-compression": ("receive antenna", "lower the receive gain"),
    "tx-skew": ("transmitters 2 and 4", "calibrate"),
    "droop": ("3.", "calibrate"),
}
on_every_channel = pytest.mark.parametrize("scene", [*map(Scene, CHANNELS)], ids=CHANNELS)
on_still_channels = pytest.mark.parametrize(
    "scene", [Scene("rich"), Scene("los")], ids=CHANNELS[:2]
)


def assert_corrected(outcome, scene):
    clean = sound(scene)
    assert len(outcome.taps) >= 0.75 * len(clean.taps)
    assert abs(outcome.off_percent(clean)) < 1
    if scene.kind != "moving":
        assert tap_errors_db(outcome, scene).max() < -36


def test_every_kind_is_under_contract():
    assert set(FAULTS) == {*CORRECTED, *NAMED} == set(CODES) == set(radios.SIZES)


@on_every_channel
@pytest.mark.parametrize("kind", CORRECTED)
def test_a_corrected_fault_leaves_the_clean_result_and_a_note(kind, scene):
    outcome = sound(scene, typical(kind))
    assert_corrected(outcome, scene)
    # In fast fading, stale samples cannot be told from a slip, and both are named.
    assert outcome.good and outcome.codes - sound(scene).codes - {"slip"} == {CODES[kind]} - {None}


@on_every_channel
@pytest.mark.parametrize("kind", NAMED)
def test_a_named_fault_gets_its_own_name_and_no_other(kind, scene):
    outcome, clean = sound(scene, typical(kind)), sound(scene)
    assert outcome.codes - clean.codes == {CODES[kind]}
    assert all(words in outcome.text(CODES[kind]) for words in NAMED[kind])
    assert not outcome.good or abs(outcome.off_percent(clean)) < 2


@on_still_channels
@pytest.mark.parametrize("kind", ["agc", "fast-agc"])
def test_gain_steps_are_taken_out(kind, scene):
    assert_corrected(sound(scene, typical(kind)), scene)


def test_a_step_from_equal_gains_costs_no_period_and_no_redo():
    scene = Scene("rich")
    chunks = list(scene.chunks())
    chunks[1].samples[2, 11_111:] *= 0.7
    for chunk in chunks[2:]:
        chunk.samples[2] *= 0.7
    outcome = radios.outcome_of(scene.waveform, chunks)
    assert_corrected(outcome, scene)
    assert outcome.good and len(outcome.taps) == 12
    assert "receive antenna 3 moved by up to 3.1 dB" in outcome.text("chain_gain")


@on_still_channels
@pytest.mark.parametrize("ppm", [20 / 2135, 0.3, -4.0])
def test_a_receive_board_is_brought_back_to_the_others(ppm, scene):
    outcome = sound(scene, typical("board-offset", size=ppm))
    assert len(outcome.taps) == 12 and abs(outcome.off_percent(sound(scene))) < 1
    stated_hz = float(outcome.text("chain_frequency").split(" Hz")[0].split()[-1])
    assert stated_hz == pytest.approx(ppm * 2135, abs=2)


@on_every_channel
def test_the_replay_option_undoes_conjugation(scene):
    outcome = sound(scene, typical("conjugated"), conjugate_rx=(2, 4))
    assert outcome.good and not outcome.codes & FAULT_CODES
    assert abs(outcome.off_percent(sound(scene))) < 1


def test_conjugation_shows_in_a_line_of_sight_without_any_carrier_offset():
    outcome = sound(Scene("los"), typical("conjugated", size=0.0))
    assert not outcome.good and "--conjugate-rx 2,4" in outcome.text("conjugated_chain")


@on_every_channel
def test_a_usrps_droop_is_undone(scene):
    outcome = sound(scene, typical("droop"), usrp_ratio=25)
    assert_corrected(outcome, scene)
    assert outcome.good and "undone" in outcome.text("filter_droop")


def test_a_droop_that_the_noise_does_not_show_is_not_undone():
    scene = Scene("rich")
    assert np.array_equal(sound(scene, usrp_ratio=25).taps, sound(scene).taps)


@pytest.mark.parametrize("late_ns", [500, 2500])
def test_skew_shows_with_fewer_links_than_paths(late_ns):
    text = sound(Scene("rich", rx=2, tx=2), typical("tx-skew", size=late_ns)).text("chain_skew")
    assert "transmitter 2 lags" in text
    assert float(text.split(" ns")[0].split()[-1]) == pytest.approx(late_ns, abs=125)


def test_a_correction_does_not_hide_clipping():
    scene = Scene("rich")
    chunks = [
        replace(chunk, samples=chunk.samples.view(np.float32).clip(-0.16, 0.16).view(np.complex64))
        for chunk in scene.chunks(typical("image", size=-20))
    ]
    outcome = radios.outcome_of(scene.waveform, chunks)
    assert "clipped" in outcome.codes and not outcome.good


@pytest.mark.parametrize("seed", range(8))
def test_sound_radios_raise_no_code(seed):
    assert not radios.clean_trial(seed)[1].codes & FAULT_CODES


@on_still_channels
def test_sound_radios_stay_at_the_noise_bound(scene):
    assert radios.excess_error_db(scene, sound(scene)) < 1


WAVEFORMS = {
    "short": {"degree": 7},
    "zadoff-chu": {"kind": "zadoff-chu", "degree": 10},
    "multitone": {"kind": "multitone", "tones": 80, "tone_spacing_hz": 5e4},
    "rectangular": {"degree": 9, "pulse": "rect"},
}


@pytest.mark.parametrize("kind", CHANNELS)
@pytest.mark.parametrize("name", WAVEFORMS)
def test_other_waveforms_raise_no_code(name, kind):
    antennas = {"rich": 2, "los": 1, "moving": 4}[kind]
    settings = tuple(WAVEFORMS[name].items())
    outcome = sound(Scene(kind, 1, antennas, 1, ppm=0.1, periods=8, snapshots=2, settings=settings))
    assert len(outcome.taps) >= 12 and not outcome.codes & FAULT_CODES
