from fractions import Fraction

import numpy as np
import pytest

from sdr_app.config.schema import Config
from sdr_app.errors import SounderError
from sdr_app.records.chunk import Chunk
from sdr_app.storage.campaign.calibration_file import calibration_warnings
from sdr_app.workflows.apply_calibration import conditions_of
from sdr_app.workflows.correlator_spec import CorrelatorSpec
from sdr_app.workflows.measure_calibration import Fixture, calibrate
from tests.support import iq, plain

SYSTEM_DELAY_CHIPS = 9.2
RADIO = {"serials": ["A1"], "session": "first", "phase_repeatable": False}


class Chains:
    """Eight chains that differ by 3 dB, any phase, up to 0.8 chip, and in their filters."""

    def __init__(self, rng):
        self.gains = 10 ** (rng.uniform(-1.5, 1.5, (2, 4)) / 20) * np.exp(
            2j * np.pi * rng.random((2, 4))
        )
        self.delays = rng.uniform(-0.4, 0.4, (2, 4))
        self.ripple = 0.15 * iq.gaussian(rng, 4)

    def around(self, paths, links=None):
        delays, gains = [], []
        for r, t in np.ndindex(4, 4) if links is None else links:
            for extra, weight in ((-0.5, 0.15), (0, 0.7), (0.5, 0.15 + self.ripple[r])):
                gain = np.zeros_like(paths.gains)
                gain[:, r, t] = paths.gains[:, r, t] * self.gains[0, r] * self.gains[1, t] * weight
                gains.append(gain)
                delays.append(
                    paths.delays
                    + self.delays[0, r]
                    + self.delays[1, t]
                    + extra
                    + SYSTEM_DELAY_CHIPS
                )
        return iq.Paths(
            np.concatenate(delays), np.concatenate(gains), np.zeros(len(np.concatenate(delays)))
        )


def measure(rng, chains, pairs=False, wander=False, broken=None):
    cable = iq.Paths(np.array([0.08]), np.full((1, 4, 4), 0.1 + 0j), np.zeros(1))
    if broken:
        cable.gains[0][broken] = 0

    def capture(pair):
        ((start, samples),) = iq.snapshots(
            rng,
            iq.waveform(),
            chains.around(cable, pair and [pair]),
            count=1,
            periods=3 if pair else 7,
            snr_db=40,
        )
        turn = np.exp(2j * np.pi * rng.random() * wander)
        return [Chunk((samples * turn).astype(np.complex64), Fraction(start, 8_000_000), True)]

    setup = CorrelatorSpec(Config(), iq.waveform(), 4, absolute=True)
    return calibrate(
        setup, capture, lambda: conditions_of(Config(), RADIO, 30.0), Fixture(20, 20e-9), pairs
    )


@pytest.mark.parametrize("pairs", [False, True])
def test_calibration_removes_gain_phase_delay_and_filter_shape(rng, pairs):
    chains, paths = Chains(rng), iq.some_paths(rng, delays=(4.0, 5.37, 6.81, 13.4))
    calibration = measure(rng, chains, pairs)
    stretches = iq.snapshots(rng, iq.waveform(), chains.around(paths), count=2)
    rows, taps, summary = iq.correlate(
        iq.waveform(), stretches, absolute=True, calibration=calibration
    )
    # No fitted delay or gain here: the truth is taken at the absolute delays that were reported.
    truth = paths.taps(rows["first_delay_s"][0] * 4e6 + np.arange(64))
    assert summary.absolute and not summary.warnings and not rows["reason"].any()
    assert max(iq.error_db(tensor, truth) for tensor in taps) < -38
    assert plain.capacities(taps[..., 8:12]).mean() == pytest.approx(
        plain.capacities(truth[None, ..., 8:12])[0], rel=0.002
    )
    _, raw, _ = iq.correlate(iq.waveform(), stretches)
    assert iq.errors_db(raw[-1:], paths)[0] > -5


def test_a_missing_link_or_wandering_carriers_are_refused(rng):
    with pytest.raises(SounderError, match="tx 3 reaches rx 2 only"):
        measure(rng, Chains(rng), broken=(1, 2))
    with pytest.raises(SounderError, match="carriers drifted"):
        measure(rng, Chains(rng), pairs=True, wander=True)


def test_it_says_when_a_calibration_no_longer_holds(rng):
    calibration = measure(rng, Chains(rng))
    now = conditions_of(Config(), RADIO, 30.0)
    assert calibration_warnings(calibration, now) == []
    assert (
        "no longer holds for angles"
        in calibration_warnings(calibration, now | {"session": "second"})[0].text
    )
    assert (
        calibration_warnings(calibration, now | {"session": "second", "phase_repeatable": True})
        == []
    )
    for change, message in (({"carrier_hz": 2.4e9}, "carrier"), ({"serials": ["B2"]}, "B2")):
        with pytest.raises(SounderError, match=message):
            calibration_warnings(calibration, now | change)
