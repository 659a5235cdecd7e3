import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sdr_app
from sdr_app.models import MODELS
from tests.support import iq, plain


def correlated(rng, count, rx, tx, taps):
    size = rx * tx * taps
    mixing = iq.gaussian(rng, size, size) * 0.7 ** np.arange(size)[:, None]
    return (iq.gaussian(rng, count, size) @ mixing).reshape(count, rx, tx, taps)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("count", [5, 60])
def test_samples_have_the_predicted_covariance(rng, name, count):
    model = sdr_app.fit(correlated(rng, count, 3, 2, 3), name)
    predicted = model.covariance()
    drawn = plain.correlation(model.sample(40_000, seed=1).astype(complex))
    # The Monte Carlo error of the whole matrix is its trace over the root of the count.
    assert np.linalg.norm(drawn - predicted) < 2.5 * np.trace(predicted).real / np.sqrt(40_000)


@given(
    st.integers(0, 999), st.integers(1, 40), st.integers(1, 4), st.integers(1, 3), st.integers(1, 3)
)
def test_fits_equal_the_papers_equations(seed, count, rx, tx, taps):
    tensors = (
        iq.gaussian(np.random.default_rng(seed), count, rx, tx, taps)
        * np.arange(1, rx + 1)[:, None, None]
    )
    wideband = plain.correlation(tensors)
    assert np.allclose(sdr_app.fit(tensors, "full").covariance(), wideband)
    assert np.allclose(
        sdr_app.fit(tensors, "structured").arrays()["coupling"], plain.coupling(tensors)
    )
    for name in MODELS:
        assert np.trace(sdr_app.fit(tensors, name).covariance()) == pytest.approx(
            np.trace(wideband)
        )
    first = tensors[..., 0]
    at_rx = np.mean(first @ first.conj().swapaxes(1, 2), axis=0)
    at_tx = np.mean(first.conj().swapaxes(1, 2) @ first, axis=0).T
    block = np.s_[: rx * tx, : rx * tx]
    assert np.allclose(
        sdr_app.fit(tensors, "kronecker").covariance()[block],
        np.kron(at_tx, at_rx) / np.trace(at_rx),
    )
    # With one tap, the structured model is Weichselberger's.
    assert np.allclose(
        sdr_app.fit(tensors, "weichselberger").covariance()[block],
        sdr_app.fit(tensors[..., :1]).covariance(),
    )


@pytest.mark.parametrize("name", MODELS)
def test_an_empty_tap_stays_empty(rng, name):
    tensors = correlated(rng, 35, 4, 4, 4) * [1, 0, 1, 1]
    drawn = sdr_app.fit(tensors, name).sample(50)
    assert np.abs(drawn[..., 1]).max() < 1e-5 * np.abs(drawn).max()


def test_parameter_counts(rng):
    counts = {
        name: sdr_app.fit(correlated(rng, 35, 4, 4, 4), name).parameter_count for name in MODELS
    }
    assert counts == {
        "full": 4096,
        "kronecker": 128,
        "structured": 112,
        "weichselberger": 160,
        "dominant": 176,
        "rician": 177,
    }
