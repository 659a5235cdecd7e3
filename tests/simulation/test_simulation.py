import json

import numpy as np
import pytest

from sdr_app.simulation.channels import RayChannel
from sdr_app.simulation.emulator import Emulator, Impairments
from sdr_app.simulation.standard_tables import FIXED, SCALED
from sdr_app.simulation.standards import antenna_correlation, standard_channel
from tests.support import iq
from tests.support.cli import outside_data


def test_emulator_equals_the_exact_fourier_series(rng):
    sent, paths = iq.waveform(), iq.some_paths(rng)
    paths = iq.Paths(paths.delays, paths.gains, np.array([0.0, 80, -150, 20]))
    channel = RayChannel(paths.delays / 4e6, paths.gains, paths.doppler_hz)
    emulator = Emulator(sent.period, 8e6, 4e6, channel, Impairments(200, 10e3, 5), seed=0)
    exact = iq.receive(rng, sent, paths, 8192, start=3_000_123, snr_db=200, offset_hz=10e3, ppm=5)
    error = emulator.received(3_000_123) / emulator.gain - exact
    assert 10 * np.log10(np.mean(np.abs(error) ** 2) / np.mean(np.abs(exact) ** 2)) < -75
    assert np.allclose(
        channel.taps(0.2, np.arange(-8, 56) / 4e6, 4e6, 0.25),
        paths.at(0.2).taps(np.arange(-8, 56)),
        atol=1e-6,
    )


@pytest.mark.parametrize(
    "name, rms_ns",
    [("EPA", 43), ("EVA", 357), ("ETU", 991), ("TDL-C300", 300), ("TDL-A", 300), ("TDL-E", 300)],
)
def test_profiles_have_their_published_delay_spread(rng, name, rms_ns):
    channel = standard_channel(name, 4, 4, rng, doppler_hz=100)
    power = np.mean(
        [np.abs(channel.gains_at(time_s)) ** 2 for time_s in rng.uniform(0, 99, 100)],
        axis=(0, 1, 2),
    )
    assert power.sum() == pytest.approx(1, abs=0.05)
    assert np.sqrt(np.cov(channel.delays_s, aweights=power, bias=True)) * 1e9 == pytest.approx(
        rms_ns, rel=0.04
    )


def test_medium_correlation_shows_in_the_gains(rng):
    gains = np.concatenate(
        [standard_channel("ETU", 2, 2, rng, correlation="medium").gains_at(0).T for _ in range(400)]
    )
    measured = np.corrcoef(gains.reshape(-1, 4).T).real
    assert np.allclose(measured, np.kron([[1, 0.3], [0.3, 1]], [[1, 0.9], [0.9, 1]]), atol=0.05)


def test_tables_match_the_published_ones():
    published = json.loads(outside_data("reference.json").read_text())
    for name, (delays, powers_db) in (FIXED | SCALED).items():
        table = (
            published["nr_tdl"][name[4:]] if name.startswith("TDL") else published["lte_tdl"][name]
        )
        assert (list(delays), list(powers_db)) == (
            table.get("delays") or table["delays_ns"],
            table["powers_db"],
        )
    medium = np.kron(antenna_correlation(0.3, 4), antenna_correlation(0.9, 2))
    assert np.allclose(medium, published["correlation"]["medium_4tx_2rx"], atol=1e-4)
