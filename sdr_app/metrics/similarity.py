"""How alike an ensemble's snapshots are, and so how many independent ones they are worth."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

_MAX_SNAPSHOTS = 128
# A change smaller than this share of the energy (-33 dB) may be the instrument's own.
_LEAST_VARIATION = 5e-4


@dataclass(frozen=True)
class Similarity:
    """The likeness of one tensor from each snapshot.

    Attributes:
        index: (n,) the places of those tensors, in the order measured.
        correlation: (n, n) of their fading parts. All ones if nothing fades.
    """

    index: np.ndarray
    correlation: np.ndarray

    @property
    def independent(self) -> float:
        """How many independent snapshots would fix a mean power or capacity as well."""
        # Power and capacity are quadratic in the fading, so they correlate as its square.
        return float(1 / np.mean(self.correlation**2))

    def interval_factor(self, folds: np.ndarray) -> float:
        """What turns a jackknife's standard error into the half width of a 95 % interval.

        `folds` (tensor,) labels the parts left out in turn. For independent snapshots this is
        Student's t. Alike ones scatter less than their mean errs, and have fewer degrees of
        freedom (Satterthwaite's).
        """
        scatter = self._scatter(folds)
        freedom = np.trace(scatter) ** 2 / np.sum(scatter**2)
        return float(special.stdtrit(freedom, 0.975) * np.sqrt(self.understatement(folds)))

    def understatement(self, folds: np.ndarray) -> float:
        """The true variance of a mean over the jackknife's. Its bias is understated as much."""
        scatter = self._scatter(folds)
        expected = np.trace(scatter) / (len(scatter) * (len(scatter) - 1))
        return float(1 / (self.independent * expected))

    def _scatter(self, folds: np.ndarray) -> np.ndarray:
        """The covariance of the folds' means about their own mean, for a unit variance."""
        labels = folds[self.index]
        members = labels == np.unique(labels)[:, None]
        contrasts = members / members.sum(axis=1, keepdims=True)
        contrasts -= contrasts.mean(axis=0)
        return np.asarray(contrasts @ self.correlation**2 @ contrasts.T)


def least_variation(noise_share: float) -> float:
    """The share of a tensor's energy that must change before the change counts as fading."""
    return float(np.clip(0.3 * noise_share, _LEAST_VARIATION, 0.01))


def snapshot_similarity(
    tensors: np.ndarray, groups: np.ndarray, noise: float = 0.0, normalize: str = "each"
) -> Similarity:
    """From how the distance between two snapshots grows with their separation.

    A line of sight makes all snapshots alike without making their fading so. It adds nothing
    to a distance, which is why distances are used and not correlations.

    Args:
        groups: (tensor,) snapshot labels, rising with time.
        noise: the noise variance of one tap.
        normalize: with "each", a change of level alone is no change.
    """
    index = np.unique(groups, return_index=True)[1]
    index = index[:: -(-len(index) // _MAX_SNAPSHOTS)]
    count = len(index)
    rows = tensors[index].reshape(count, -1).astype(complex)
    overlap = np.abs(rows @ rows.conj().T)
    energy = overlap.diagonal() + 1e-300
    if normalize == "each" and rows.shape[1] > 1:
        distance = 1 - overlap / np.outer(np.sqrt(energy), np.sqrt(energy))
    else:
        distance = ((energy[:, None] + energy) / 2 - overlap) / energy.mean()
    noise_share = noise * (rows.shape[1] - 1) / energy.mean()
    first, second = np.triu_indices(count, 1)
    lags, distance = second - first, distance[first, second] - noise_share
    if count < 2 or distance.mean() < least_variation(noise_share) / 2:
        return Similarity(index, np.ones((count, count)))
    pairs = np.bincount(lags)[1:]
    by_lag = np.bincount(lags, distance)[1:] / pairs
    unrelated = max(distance.mean(), distance[lags > (count - 1) // 2].mean())
    # Few antennas give scattered distances. What chance alone would show is taken off.
    chance = np.sum((distance - by_lag[lags - 1]) ** 2) / max(len(lags) - len(pairs), 1) / pairs
    squared = np.maximum(1 - by_lag / unrelated, 0) ** 2 - chance / unrelated**2
    return Similarity(index, linalg.toeplitz(np.sqrt(np.r_[1, np.clip(squared, 0, 1)])))
