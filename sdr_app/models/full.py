"""The full-correlation model, (26) and (28): the paper's baseline."""

from dataclasses import dataclass

import numpy as np

from sdr_app.models.algebra import adjoint
from sdr_app.models.base import ChannelModel
from sdr_app.models.ensemble import Ensemble


@dataclass(frozen=True, eq=False)
class FullModel(ChannelModel):
    """The correlation matrix as its eigen`modes` (rx, tx, delay, rank) and `powers` (rank,).

    A few snapshots give a singular matrix, so this form is both smaller and safer to root.
    """

    modes: np.ndarray
    powers: np.ndarray

    @classmethod
    def fit(cls, ensemble: Ensemble) -> "FullModel":
        powers, basis = ensemble.principal_modes
        return cls(basis.reshape(*ensemble.terms.shape[1:], -1).transpose(2, 1, 0, 3), powers)

    @property
    def shape(self) -> tuple[int, int, int]:
        rx, tx, taps, _ = self.modes.shape
        return rx, tx, taps

    @property
    def parameter_count(self) -> int:
        return self.size**2

    def _basis(self) -> np.ndarray:
        return self.modes.transpose(2, 1, 0, 3).reshape(self.size, -1)

    def covariance(self) -> np.ndarray:
        basis = self._basis()
        return (basis * self.powers) @ adjoint(basis)

    def colour(self, white: np.ndarray) -> np.ndarray:
        basis = self._basis()
        gains = adjoint(basis).astype(white.dtype) @ white[: self.size]
        return (basis * np.sqrt(self.powers)).astype(white.dtype) @ gains
