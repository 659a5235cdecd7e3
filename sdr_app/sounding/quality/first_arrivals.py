"""When each chain's signal first arrives, to a fraction of a chip.

A path's pulse reaches ahead of it, so the first strong tap says little. The test here is how much
of a response cannot be made of paths that all arrive after a given instant. That share rises
steeply as the instant passes the first path, and so depends little on how far the path has faded.
"""

from functools import lru_cache

import numpy as np

from sdr_app.sounding.quality.noise import power_of

_STEPS_PER_CHIP = 8
_TAPS_BEFORE, _TAPS_AFTER = 6, 4
# Filters that are not quite the nominal ones leave this share unexplained.
_MODEL_ERROR = 1e-5
# A false alarm needs the next paths to fade as well, and so is far rarer than this.
_DEEP_FADE_CHANCE = 1e-3
# An antenna's pattern or polarisation can weaken one path by nearly this much on every link.
_DEEPEST_NULL = 10 ** (-22 / 10)


@lru_cache(maxsize=4)
def _early_forms(rolloff: float) -> np.ndarray:
    """For each instant in a chip, a column: the quadratic form of what no later path can make."""
    paths = np.arange(0, _TAPS_AFTER + 8, 1 / _STEPS_PER_CHIP)
    matrices = []
    for instant in np.arange(_STEPS_PER_CHIP) / _STEPS_PER_CHIP:
        chips = np.arange(-_TAPS_BEFORE, _TAPS_AFTER)[:, None] - instant - paths
        edge = np.pi / 4 * (np.sinc(rolloff * chips + 0.5) + np.sinc(rolloff * chips - 0.5))
        pulses = np.sinc(chips) * edge
        powers, vectors = np.linalg.eigh(pulses @ pulses.T / _STEPS_PER_CHIP)
        matrices.append(vectors * (_MODEL_ERROR / (powers + _MODEL_ERROR)) @ vectors.T)
    return np.reshape(matrices, (_STEPS_PER_CHIP, -1)).T


def early_shares(responses: np.ndarray, rolloff: float) -> np.ndarray:
    """The share (chains, instants) of `responses` (chains, links, taps) that came before each."""
    span = _TAPS_BEFORE + _TAPS_AFTER
    # Nothing that comes long after every chain's strongest tap is a first arrival.
    stop = power_of(responses).sum(axis=1).argmax(axis=1).max() + 2 * span
    spans = np.lib.stride_tricks.sliding_window_view(responses[..., :stop], span, axis=2)
    spans = spans.transpose(0, 2, 3, 1).astype(complex)
    covariances = (spans @ spans.conj().swapaxes(2, 3)).real.reshape(*spans.shape[:2], -1)
    early = (covariances @ _early_forms(rolloff)).reshape(len(responses), -1)
    energy = power_of(responses).sum(axis=(1, 2))[:, None] + 1e-30
    return np.maximum.accumulate(early, axis=1) / energy


def lateness_chips(
    responses: np.ndarray, independent_links: int, tap_noise: float, rolloff: float
) -> np.ndarray:
    """Each chain's lateness (chains,) where fading cannot account for it, and otherwise 0.

    Args:
        responses: (chains, links, taps); a link may appear at several times.
    """
    shares = early_shares(responses, rolloff)
    noise = tap_noise * _TAPS_BEFORE / (power_of(responses).sum(axis=2).mean(axis=1) + 1e-30)
    shares += (_MODEL_ERROR + noise)[:, None]
    # On n links that fade apart, a path is weaker by a factor x with a chance of about (2 x)^n.
    deepest = min((_DEEP_FADE_CHANCE / len(shares)) ** (1 / independent_links) / 2, _DEEPEST_NULL)
    earliest = shares.max(axis=0)
    is_late = np.any(shares < deepest * earliest, axis=1)
    if not is_late.any():
        return np.zeros(len(shares))
    levels = np.geomspace(3 * shares[:, 0].max(), 0.3 * shares[:, -1].min(), 8)
    arrivals = np.sum(shares[..., None] < levels, axis=1) / _STEPS_PER_CHIP
    late = arrivals - arrivals.min(axis=0)
    typical = np.median(late, axis=1)
    # A weak leak that reaches one chain early leads at the low levels only; skew does at all.
    return typical * (is_late & (typical >= 0.5) & (late.min(axis=1) > 0.25 * typical))
