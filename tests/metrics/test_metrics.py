import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import sdr_app
from sdr_app.config.schema import ArrayConfig, Config
from sdr_app.metrics import arrays, capacity, delay
from sdr_app.metrics.distance import correlation_distance
from sdr_app.workflows.study import FOUR_SCATTERERS_DEG, four_scatterer_spectra, peaks_deg
from tests.support import iq, plain

SIDES = st.integers(1, 6)


@given(
    st.integers(0, 999),
    SIDES,
    SIDES,
    SIDES,
    st.floats(-20, 80),
    st.sampled_from(["each", "ensemble"]),
    st.integers(-30, 30),
)
def test_tuned_capacity_equals_the_plain_one(seed, rx, tx, taps, snr_db, normalize, scale):
    tensors = iq.gaussian(np.random.default_rng(seed), 70, rx, tx, taps)
    tuned = sdr_app.capacity(tensors * 10.0**scale, snr_db, normalize=normalize)
    assert np.allclose(tuned, plain.capacities(tensors, snr_db, normalize), rtol=2e-5, atol=1e-5)


@pytest.mark.parametrize("snr_db", [20, 23.9, 70])
def test_rank_one_channel(rng, snr_db):
    tensors = iq.gaussian(rng, 9, 4, 1, 1) * iq.gaussian(rng, 9, 1, 4, 1) * [1, 0, 0, 0]
    assert sdr_app.capacity(tensors, snr_db) == pytest.approx(
        np.log2(1 + 4 * 10 ** (snr_db / 10)), abs=2e-4
    )


def test_water_filling_equals_a_root_search(rng):
    values = capacity.tone_eigenvalues(iq.gaussian(rng, 1, 3, 4, 2), "each")
    level = optimize.brentq(lambda level: np.maximum(level - 1 / values, 0).sum() / 8 - 1, 0, 1e3)
    expected = np.log2(np.maximum(level * values, 1)).sum() / 8
    assert capacity.water_filling_capacities(values, 0.0)[0] == pytest.approx(expected)


def test_two_equal_paths_have_textbook_delay_figures():
    profile = np.zeros(32)
    profile[[3, 11]] = 1
    assert delay.mean_and_spread(profile, np.arange(32) * 250e-9) == pytest.approx((1.75e-6, 1e-6))
    # |cos(pi f tau)| falls to one half at f = 1 / (3 tau).
    assert delay.coherence_bandwidth_hz(profile, 250e-9) == pytest.approx(1 / 6e-6, rel=1e-3)


def test_correlation_distance_runs_from_zero_to_one():
    assert correlation_distance(np.diag([1, 2]), np.diag([3, 6])) == pytest.approx(0)
    assert correlation_distance(np.diag([1, 0]), np.diag([0, 1])) == 1


def test_linear_steering_vector_is_equation_35():
    vector = arrays.steering_vectors(
        arrays.element_positions(ArrayConfig(spacing_wavelengths=1.7), 4), np.array([0.3])
    )
    assert np.allclose(vector[:, 0], np.exp(-1j * np.arange(4) * 2 * np.pi * 1.7 * np.sin(0.3)))


def test_each_tap_shows_its_own_path_on_any_array():
    circle, corner = (
        {"kind": "circular"},
        {"kind": "free", "positions_wavelengths": [[0, 0, 0], [0.4, 0, 0], [0, 0.4, 0]]},
    )
    rx = arrays.element_positions(ArrayConfig(**circle), 8)
    assert np.linalg.norm(rx[1] - rx[0]) == pytest.approx(0.5)
    a_rx = arrays.steering_vectors(rx, np.radians([120, -40]))
    a_tx = arrays.steering_vectors(
        np.array(corner["positions_wavelengths"]), np.radians([-150, 10])
    )
    found = sdr_app.azimuth_spectrum(
        sdr_app.fit(np.einsum("rd,td->rtd", a_rx, a_tx)[None], "full"), circle, corner
    )
    for power, expected in zip(found["power"], ((120, -150), (-40, 10)), strict=True):
        r, t = np.unravel_index(power.argmax(), power.shape)
        assert (found["rx_deg"][r], found["tx_deg"][t]) == pytest.approx(
            expected
        ) and power.max() == pytest.approx(1)
    assert found["warnings"] == []


def test_the_papers_arrays_are_ambiguous_and_half_wave_ones_are_not():
    for array in (Config().arrays.rx, Config().arrays.tx):
        assert arrays.is_ambiguous(arrays.element_positions(array, 4))
    for count in (2, 4, 8):
        assert not arrays.is_ambiguous(arrays.element_positions(ArrayConfig(), count))


def test_four_scatterers_give_four_peaks_and_kronecker_eight_more():
    spectra = four_scatterer_spectra()
    crossings = sorted((r, t) for r in (-50, 0, 60) for t in (-50, 0, 40, 60))
    assert np.allclose(sorted(peaks_deg(spectra, "full")), sorted(FOUR_SCATTERERS_DEG), atol=3)
    assert len(peaks_deg(spectra, "kronecker")) == 12
    assert np.allclose(sorted(peaks_deg(spectra, "kronecker")), crossings, atol=5)
