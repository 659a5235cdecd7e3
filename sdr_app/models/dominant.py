"""The strongest eigenmode kept whole, plus the structured model of the remainder."""

from dataclasses import dataclass

import numpy as np

from sdr_app.models.ensemble import Ensemble
from sdr_app.models.structured import StructuredModel


@dataclass(frozen=True, eq=False)
class DominantModel(StructuredModel):
    """`dominant` (rx, tx, delay) times one unit complex Gaussian, added to a structured tensor.

    A nearly static channel is mostly one tensor. The structured model would give each of its
    elements an independent gain, which this one avoids.
    """

    dominant: np.ndarray

    @classmethod
    def fit(cls, ensemble: Ensemble) -> "DominantModel":
        terms, (powers, basis) = ensemble.terms, ensemble.principal_modes
        rows, mode = terms.reshape(len(terms), -1), basis[:, 0]
        remainder = (rows - np.outer(rows @ mode.conj(), mode)).reshape(terms.shape)
        dominant = (np.sqrt(powers[0]) * mode).reshape(terms.shape[1:]).T
        return cls(**StructuredModel.of_terms(remainder).arrays(), dominant=dominant)

    @property
    def parameter_count(self) -> int:
        return super().parameter_count + self.size

    def covariance(self) -> np.ndarray:
        vector = self.dominant.T.ravel()
        return super().covariance() + np.outer(vector, vector.conj())

    def colour(self, white: np.ndarray) -> np.ndarray:
        return self._colour(white, 1.0)

    def _colour(self, white: np.ndarray, gain_deviation: float) -> np.ndarray:
        vector = self.dominant.T.ravel()
        mode = (vector / (np.linalg.norm(vector) + 1e-300)).astype(white.dtype)
        gain = mode.conj() @ white[: self.size]
        # The spare Gaussian takes the gain's place, so that the remainder is independent of it.
        independent = np.outer(mode, white[self.size] - gain)
        independent += white[: self.size]
        vectors = super().colour(independent)
        vectors += np.outer(vector.astype(white.dtype), gain_deviation * gain)
        return vectors
