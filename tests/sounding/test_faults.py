"""One contract for every fault of a radio, on a rich, a line-of-sight and a moving channel."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

from sdr_app.cli.main import main
from sdr_app.config.schema import Config
from sdr_app.errors import SounderError
from sdr_app.records.chunk import Chunk
from sdr_app.simulation.impairments import FAULTS
from sdr_app.sounding import fault_chain
from sdr_app.workflows.radio_choice import choose_radio
from tests.support import cli, faults, iq, radios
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
    "droop": ("the receiver loses", "calibrate"),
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


@on_every_channel
def test_a_droop_is_given_its_true_size(scene):
    """A fourth-order CIC at a ratio of 25 loses 3.6 dB at a quarter of the sample rate."""
    text = sound(scene, typical("droop")).text("filter_droop")
    assert float(text.split(" dB")[0].split()[-1]) == pytest.approx(3.6, abs=0.6)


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
    assert "compression" not in outcome.codes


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


def test_a_chain_that_slips_is_not_taken_for_one_off_frequency():
    first, *others = Scene("rich", periods=5, snapshots=2).chunks()
    first.samples[2, 20_000:] = np.roll(first.samples[2], 300)[20_000:]
    outcome = radios.outcome_of(Scene("rich").waveform, [first, *others])
    assert "out_of_step" in outcome.codes and not outcome.codes & FAULT_CODES


@pytest.mark.parametrize(
    "seed, early", [(5, False), (38, False), (69, False), (80, False), (148, True)]
)
def test_a_passing_fault_is_not_corrected_as_the_radios_own(seed, early, monkeypatch):
    """These seeds are bursts of noise or of clipping that look like images or AGC."""
    handled = faults.fault_trial(seed, early)
    monkeypatch.setattr(fault_chain, "HANDLERS", ())
    assert handled == faults.fault_trial(seed, early)


@pytest.mark.parametrize("kind, ppm", [("rich", -100), ("los", 100)])
def test_crystals_far_apart_just_work(kind, ppm):
    outcome = sound(Scene(kind), typical("crystal", size=ppm))
    assert_corrected(outcome, Scene(kind))
    assert outcome.good and not outcome.codes & FAULT_CODES


def test_each_of_several_spurs_is_found_at_its_frequency_and_level():
    scene, tones = Scene("los"), {-1.2e6: -3, 250e3: -15, 1.9e6: -26}
    chunks = list(scene.chunks())
    for chunk in chunks:
        time_s = float(chunk.time_s) + np.arange(chunk.samples.shape[1]) / 8e6
        for hz, dbc in tones.items():
            chunk.samples[1:] += 0.1 * 10 ** (dbc / 20) * np.exp(2j * np.pi * hz * time_s)
    outcome = radios.outcome_of(scene.waveform, chunks)
    assert_corrected(outcome, scene)
    listed = np.array(re.findall(r"(\S+) kHz \((\S+) dBc\)", outcome.text("spur")), float)
    assert listed[:, 0] == pytest.approx(np.array(list(tones)) / 1e3, abs=0.3)
    assert listed[:, 1] == pytest.approx(list(tones.values()), abs=2.5)


@on_still_channels
@pytest.mark.parametrize("periods", [0.4, 2.0, 2.6, 3.0])
def test_stale_samples_of_any_length_leave_no_wrong_tensor(periods, scene):
    outcome = sound(scene, typical("stale", size=periods))
    assert len(outcome.taps) == 12 - np.ceil(periods)
    assert tap_errors_db(outcome, scene).max() < -36


def test_samples_lost_early_are_not_called_stale():
    scene = Scene("rich")
    first, *others = scene.chunks()
    first = replace(first, samples=np.delete(first.samples, slice(9000, 9500), axis=1))
    outcome = radios.outcome_of(scene.waveform, [first, *others])
    assert "slip" in outcome.codes and "stale" not in outcome.codes


def test_bursts_from_one_compressed_transmitter_show_only_compression(rng):
    """Its skirts are not circular and stop with it, and its products are a strong late echo."""
    settings = {"degree": 9, "code": "pure", "sample_rate_hz": 2.5e6, "chip_rate_hz": 625e3}
    sent = iq.waveform(transmitters=1, **settings)
    period = typical("compression", size=6).transmitted(sent.period, sent.sample_rate_hz)[0]
    stream = np.tile(np.r_[np.tile(period, 3), np.zeros(1024)], 3) / period.std()
    chunks = []
    for start in rng.integers(0, 7000, 4):
        heard = stream[start : start + 8192] * np.exp(2j * np.pi * rng.random())
        heard = 0.01 * (heard + 0.15 * iq.gaussian(rng, 1, 8192))
        chunks.append(Chunk(heard.astype(np.complex64), None, True))
    outcome = radios.outcome_of(sent, chunks)
    assert outcome.codes == {"compression", "silence"} and outcome.good
    assert outcome.taps.shape[3] == 64


@pytest.mark.parametrize("chains", [(1, 3), (0, 1, 2, 3)])
def test_tuning_off_shows_swapped_chains_between_locked_clocks(chains):
    scene = Scene("rich")
    chunks = list(scene.chunks())
    for chunk in chunks:
        time_s = float(chunk.time_s) + np.arange(chunk.samples.shape[1]) / 8e6
        chunk.samples[:] *= np.exp(2j * np.pi * 2200 * time_s)
        chunk.samples[list(chains)] = chunk.samples[list(chains)].conj()
    text = radios.outcome_of(scene.waveform, chunks, tuning_offset_hz=2200).text("conjugated_chain")
    assert f"--conjugate-rx {','.join(str(chain + 1) for chain in chains)}," in text


@pytest.mark.parametrize(
    "kind, cure", [("conjugated", ("--conjugate-rx", "2,4")), ("droop", ("--usrp-ratio", "25"))]
)
def test_the_option_that_a_warning_names_cures_the_replay(kind, cure, tmp_path, capsys):
    scene = Scene("rich", snapshots=1, periods=4)
    assert cure[0] in sound(scene, typical(kind)).text(CODES[kind])
    np.save(tmp_path / "iq.npy", next(scene.chunks(typical(kind))).samples)
    options = "--sample-rate", "8M", "--port", "0", "--realizations", "200", "--json"
    main(["replay", str(tmp_path / "iq.npy"), "--out", str(tmp_path / "out"), *options, *cure])
    (location,) = json.loads(capsys.readouterr().out)["locations"]
    assert location["verdict"]["good"]
    assert location["capacity"]["measured"] == pytest.approx(sound(scene).capacity, rel=0.01)


def test_conjugating_an_antenna_that_is_not_there_is_refused():
    with pytest.raises(SounderError, match="no receive antenna 5"):
        sound(Scene("los", snapshots=1, periods=1), conjugate_rx=(5,))


def test_the_demo_shows_a_fault(tmp_path):
    options = "--locations", 1, "--port", 0, "--realizations", 200, "--no-report"
    run = cli.sounder("demo", "--fault", "image=-25", "--fault", "spur", *options, cwd=tmp_path)
    assert "IQ imbalance on receive antennas" in run.stdout and "steady tones" in run.stdout


@pytest.mark.parametrize("rate_hz, ratio", [(8e6, 25), (10e6, None)])
def test_a_profile_gives_the_ratio_whose_droop_is_to_be_undone(rate_hz, ratio):
    _, config = choose_radio("x310", {"sample_rate_hz": rate_hz}, Config(), None, False, 0)
    assert config.receiver.usrp_ratio == ratio
