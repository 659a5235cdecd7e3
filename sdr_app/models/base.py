"""The interface of every channel model."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields

import numpy as np

from sdr_app.models.algebra import white_noise
from sdr_app.models.ensemble import Ensemble


@dataclass(frozen=True, eq=False)
class ChannelModel(ABC):
    """A complex Gaussian model of an H-tensor. Its fields are its parameters."""

    @classmethod
    @abstractmethod
    def fit(cls, ensemble: Ensemble) -> "ChannelModel":
        """Fit to measured tensors."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int, int]:
        """One tensor's (rx, tx, delay)."""

    @property
    @abstractmethod
    def parameter_count(self) -> int:
        """The number of parameters, counted as the paper counts them."""

    @abstractmethod
    def covariance(self) -> np.ndarray:
        """The correlation matrix (26) that the model predicts; rx runs fastest, delay slowest."""

    @abstractmethod
    def colour(self, white: np.ndarray) -> np.ndarray:
        """Turn white noise (size + 1, n) into n vectorised tensors (size, n), of its dtype.

        The map is linear, so the tensors lack the model's `mean`.

        Each model applies the Hermitian root of its covariance, so that models fed the same
        noise give similar tensors and their capacities differ by little Monte Carlo error.
        The last row of `white` is a spare, for a model that needs one more Gaussian.
        """

    def mean(self) -> np.ndarray:
        """The mean tensor (rx, tx, delay): zero, unless the model has a steady part."""
        return np.zeros(self.shape, complex)

    @property
    def size(self) -> int:
        """The number of elements in one tensor."""
        return math.prod(self.shape)

    def sample(self, count: int, seed: int | np.random.Generator | None = 0) -> np.ndarray:
        """`count` independent tensors (count, rx, tx, delay), complex64."""
        rng = np.random.default_rng(seed)
        tensors = np.empty((count, *self.shape), np.complex64)
        step = max((1 << 20) // self.size, 1)
        for at in range(0, count, step):
            vectors = self.colour(white_noise(rng, self.size + 1, min(step, count - at)))
            tensors[at : at + step] = vectors.reshape(*self.shape[::-1], -1).T
        tensors += self.mean()
        return tensors

    def arrays(self) -> dict[str, np.ndarray]:
        """The parameters by name; `type(model)(**model.arrays())` rebuilds the model."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _unvectorised(self, white: np.ndarray) -> np.ndarray:
        return white[: self.size].reshape(*self.shape[::-1], -1)
