"""Calibrating through switches: every port has a gain, a phase and a delay of its own."""

from dataclasses import replace

import numpy as np
import pytest

from sdr_app.errors import SounderError
from sdr_app.storage.campaign.calibration_file import calibration_warnings
from sdr_app.storage.iq.reference import load_waveform
from sdr_app.workflows.apply_calibration import conditions_of
from sdr_app.workflows.correlator_spec import CorrelatorSpec
from sdr_app.workflows.measure_calibration import Fixture, calibrate
from tests.support import scans

PN = {"kind": "pn", "degree": 8, "chip_rate_hz": 40e6, "sample_rate_hz": 80e6, "transmitters": 2}
TWO_CHAINS = {
    "waveform": PN,
    "receiver": {"antennas": 2, "window_taps": 32},
    "switching": {"rx_ports": 2, "tx_ports": 2, "dwell_s": 54e-6, "settle_s": 2e-6},
}


class Ports:
    def __init__(self, rng, system_delay_s):
        rx, tx = rng.uniform(0.5, 1.4, (2, 4)) * np.exp(2j * np.pi * rng.random((2, 4)))
        self.gain = np.outer(rx, tx)
        self.delay_s = system_delay_s + np.add.outer(*rng.uniform(0, 12e-9, (2, 4)))

    def around(self, paths):
        """The paths as the radios see them: each link's are delayed by its own ports."""
        links = np.eye(16).reshape(16, 4, 4) * self.gain
        gains = (paths.gains[:, None] * links).reshape(-1, 4, 4)
        return scans.Paths(np.add.outer(paths.delays_s, self.delay_s.ravel()).ravel(), gains)


def measured(rng, config, ports, pairs, loose=None):
    asked = []

    def capture(pair):
        asked.append(pair)
        links = np.zeros((1, 4, 4))
        links[0][pair or ...] = 0.1
        links[0][loose or np.s_[:0]] = 0
        cable = ports.around(scans.Paths(np.array([5e-9]), links))
        return scans.record(rng, config, cable, 3, 40, offset_hz=0, gain=2.0)

    setup = CorrelatorSpec(config, load_waveform(config), config.receiver.antennas, True)
    return calibrate(setup, capture, dict, Fixture(20, 5e-9), pairs), asked


@pytest.mark.parametrize(
    ("kind", "pairs", "system_delay_s"),
    [("tones", False, 210e-9), ("tones", True, 926e-9), ("pn", True, 210e-9)],
)
def test_a_calibration_removes_every_port(rng, kind, pairs, system_delay_s):
    config = scans.small() if kind == "tones" else scans.validate(scans.Config, TWO_CHAINS, "test")
    ports = Ports(rng, system_delay_s)
    calibration, asked = measured(rng, config, ports, pairs)
    assert len(asked) == (4 + 4 - 1 if pairs else 1)
    assert calibration.gain == pytest.approx(2 * ports.gain, rel=0.005)
    period_s = float(load_waveform(config).period_s)
    late_s = (calibration.delay_s - ports.delay_s + period_s / 2) % period_s - period_s / 2
    assert np.abs(late_s).max() < 0.05e-9

    paths = scans.rich(rng, 4, 4, 5, 200e-9)
    paths.delays_s += 40e-9
    chunks = scans.record(rng, config, ports.around(paths), 2, 45, offset_hz=0, gain=0.2)
    rows, taps, _ = scans.correlate(config, chunks, absolute=True, calibration=calibration)
    # Nothing is left free: neither gain, phase nor delay.
    hz = scans.TONES_HZ if kind == "tones" else np.linspace(-14e6, 14e6, 29)
    tones = scans.tones_of(taps[0], config.waveform.chip_rate_hz, hz, rows["first_delay_s"][0])
    truth = 0.1 * paths.tones(hz)
    assert np.linalg.norm(tones - truth) / np.linalg.norm(truth) < 10 ** (-38 / 20)


def test_a_restart_spoils_angles_only_where_an_end_has_several_chains(rng):
    calibration, _ = measured(rng, scans.small(), Ports(rng, 0.0), False)
    for chains, codes in ((1, []), (2, ["calibration_phase"])):
        config = scans.small(receiver={"antennas": chains})
        then, now = (conditions_of(config, {"session": each}, 30) for each in ("first", "second"))
        found = calibration_warnings(replace(calibration, conditions=then), now)
        assert [warning.code for warning in found] == codes


def test_a_loose_cable_is_named(rng):
    with pytest.raises(SounderError, match=r"tx 1 reaches rx 3 only .* ports of the switches"):
        measured(rng, scans.small(), Ports(rng, 0.0), False, loose=np.s_[2, :])
