"""The health sheet reads back the faults that the emulator was given."""

from dataclasses import replace

import numpy as np
import pytest

from sdr_app.config.schema import Config, ReceiverConfig
from sdr_app.simulation.impairments import BoardOffset, Compression, Image, RxCompression
from sdr_app.sounding.chain_health import HealthSurvey
from sdr_app.sounding.fault_handler import Sounding
from sdr_app.views.health_sheet import health_sheet
from sdr_app.workflows.apply_calibration import conditions_of
from sdr_app.workflows.correlator_spec import CorrelatorSpec
from sdr_app.workflows.measure_calibration import Fixture, calibrate
from tests.support import iq
from tests.support.radios import Scene

CABLE = Scene("los", snr_db=40, snapshots=2, periods=4)


def health_of(chunks, links=None):
    survey = HealthSurvey(Sounding(CABLE.waveform, ReceiverConfig(), np.arange(4), np.arange(4)))
    survey.add(list(chunks), np.ones((4, 4), bool) if links is None else links)
    return survey.facts()


def measured(chains, name):
    """By antenna number, the levels that are more than bounds."""
    levels = {number: chain[name] for number, chain in enumerate(chains, 1) if name in chain}
    return {number: level["db"] for number, level in levels.items() if not level["is_upper_bound"]}


def test_sound_radios_show_only_low_bounds():
    health = health_of(CABLE.chunks())
    for name, bound_db in (("image", -36), ("spur", -55), ("distortion", -55)):
        assert not measured(health["receivers"], name)
        assert all(chain[name]["db"] < bound_db for chain in health["receivers"])
    assert not measured(health["transmitters"], "distortion")
    for chain in health["receivers"] + health["transmitters"]:
        assert chain["wander_deg"] < 0.3 and chain["jitter_deg"] < 0.2 and "crosstalk" not in chain


@pytest.mark.parametrize("tone_hz", [-0.4123e6, 2.2004e6])
def test_an_image_and_a_spur_are_read_on_their_own_chains(tone_hz):
    chunks = list(replace(CABLE, ppm=0.4).chunks(Image(-25, (1,))))
    for chunk in chunks:
        turns = tone_hz / 8e6 * np.arange(chunk.samples.shape[1])
        chunk.samples[2] += 0.1 * 10 ** (-35 / 20) * np.exp(2j * np.pi * turns)
    receivers = health_of(chunks)["receivers"]
    assert measured(receivers, "image") == {2: pytest.approx(-25, abs=1)}
    assert measured(receivers, "spur")[3] == pytest.approx(-35, abs=0.7)
    assert receivers[2]["spur"]["frequency_hz"] == pytest.approx(tone_hz, abs=1500)


def test_compression_is_put_at_its_own_end():
    fault, sent = Compression(3, (2,)), CABLE.waveform.period[2]
    out = fault.transmitted(CABLE.waveform.period, 8e6)[2]
    linear = sent * np.vdot(sent, out) / np.vdot(sent, sent)
    in_band = np.abs(np.fft.fftfreq(len(sent))) < 0.1875
    products, signal = (np.abs(np.fft.fft(each)[in_band]) ** 2 for each in (out - linear, linear))
    health = health_of(CABLE.chunks(fault))
    share_db = 10 * np.log10(products.sum() / signal.sum())
    assert measured(health["transmitters"], "distortion") == {3: pytest.approx(share_db, abs=1)}
    assert not measured(health["receivers"], "distortion")
    health = health_of(CABLE.chunks(RxCompression(3, (0,))))
    assert list(measured(health["receivers"], "distortion")) == [1]
    assert not measured(health["transmitters"], "distortion")


def test_a_wandering_and_a_jittering_chain():
    # 0.1 Hz for 0.103 s is 3.7 degrees.
    chunks = list(CABLE.chunks(BoardOffset(0.1 / 2135, (3,))))
    assert [chain["wander_deg"] for chain in health_of(chunks)["receivers"]] == pytest.approx(
        [0, 0, 0, 3.7], abs=0.2
    )
    for chunk in chunks:
        steps_rad = np.radians([2, -2, 2, -2]).repeat(CABLE.waveform.samples)
        chunk.samples[0] *= np.exp(1j * steps_rad)
    # Each second difference is 8 degrees.
    assert [chain["jitter_deg"] for chain in health_of(chunks)["receivers"]] == pytest.approx(
        [8 / np.sqrt(6), 0, 0, 0], abs=0.2
    )


def test_crosstalk_shows_when_one_pair_is_cabled(rng):
    gains = np.zeros((1, 4, 4), complex)
    gains[0, 0, 0], gains[0, 2, 0], gains[0, 0, 1] = 0.2, 0.2j * 10 ** (-30 / 20), 0.2e-2
    cable = iq.Paths(np.array([3.3]), gains, np.zeros(1))
    samples = iq.receive(rng, CABLE.waveform, cable, 4 * CABLE.waveform.samples)
    health = health_of([replace(next(CABLE.chunks()), samples=samples)], np.abs(gains[0]) > 0.1)
    assert measured(health["receivers"], "crosstalk") == {3: pytest.approx(-30, abs=0.5)}
    assert measured(health["transmitters"], "crosstalk") == {2: pytest.approx(-40, abs=0.5)}
    assert health["receivers"][1]["crosstalk"]["db"] < -55


def calibrated(*faults):
    setup, chunks = CorrelatorSpec(Config(), CABLE.waveform, 4), list(CABLE.chunks(*faults))
    conditions = conditions_of(Config(), {"serials": ["A1"]}, 30.0)
    return calibrate(setup, lambda _: chunks, lambda: conditions, Fixture(), False)


def test_a_calibration_keeps_the_sheet():
    lines = health_sheet(calibrated(Image(-20, (1,))).conditions).splitlines()
    assert "A1" in lines[0] and "2135 MHz, 8 MS/s, receive gain 30 dB" in lines[1]
    assert lines[5].split()[:3] == ["rx", "2", "-20"] and lines[4].split()[2].startswith("<")
