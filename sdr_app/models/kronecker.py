"""The Kronecker model applied to each tap on its own, (14) to (18)."""

from dataclasses import dataclass

import numpy as np

from sdr_app.models.algebra import block_diagonal, filter_antennas, kronecker_product, root
from sdr_app.models.base import ChannelModel
from sdr_app.models.ensemble import Ensemble


@dataclass(frozen=True, eq=False)
class KroneckerModel(ChannelModel):
    """One-sided correlations (delay, rx, rx) and (delay, tx, tx).

    The product of a tap's two traces is its measured mean power.
    """

    rx_correlation: np.ndarray
    tx_correlation: np.ndarray

    @classmethod
    def fit(cls, ensemble: Ensemble) -> "KroneckerModel":
        rx, tx = ensemble.per_tap_correlations
        amplitude = np.sqrt(np.trace(rx, axis1=1, axis2=2).real)[:, None, None]
        amplitude[amplitude == 0] = 1
        return cls(rx / amplitude, tx / amplitude)

    @property
    def shape(self) -> tuple[int, int, int]:
        taps, rx, _ = self.rx_correlation.shape
        return rx, self.tx_correlation.shape[1], taps

    @property
    def parameter_count(self) -> int:
        rx, tx, taps = self.shape
        return taps * (rx**2 + tx**2)

    def covariance(self) -> np.ndarray:
        return block_diagonal(kronecker_product(self.tx_correlation, self.rx_correlation))

    def colour(self, white: np.ndarray) -> np.ndarray:
        roots = root(self.rx_correlation), root(self.tx_correlation)
        return filter_antennas(*roots, self._unvectorised(white)).reshape(self.size, -1)
