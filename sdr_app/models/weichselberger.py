"""The Weichselberger model applied to each tap on its own, (19) to (22)."""

from dataclasses import dataclass

import numpy as np

from sdr_app.models.algebra import (
    adjoint,
    block_diagonal,
    eigen,
    filter_antennas,
    kronecker_product,
)
from sdr_app.models.base import ChannelModel
from sdr_app.models.ensemble import Ensemble


@dataclass(frozen=True, eq=False)
class WeichselbergerModel(ChannelModel):
    """Eigenbases (delay, rx, rx) and (delay, tx, tx), and their `coupling` (rx, tx, delay)."""

    rx_basis: np.ndarray
    tx_basis: np.ndarray
    coupling: np.ndarray

    @classmethod
    def fit(cls, ensemble: Ensemble) -> "WeichselbergerModel":
        rx, tx = (eigen(side)[1] for side in ensemble.per_tap_correlations)
        terms = np.moveaxis(ensemble.terms, 0, -1)
        # K = U_rx^H H conj(U_tx). The printed (20) has U_tx^H, which does not invert (22).
        auxiliary = filter_antennas(adjoint(rx), adjoint(tx), terms)
        return cls(rx, tx, np.sum(np.abs(auxiliary) ** 2, axis=-1).T)

    @property
    def shape(self) -> tuple[int, int, int]:
        rx, tx, taps = self.coupling.shape
        return rx, tx, taps

    @property
    def parameter_count(self) -> int:
        rx, tx, taps = self.shape
        return taps * (rx * tx + rx * (rx - 1) + tx * (tx - 1))

    def covariance(self) -> np.ndarray:
        bases = kronecker_product(self.tx_basis, self.rx_basis)
        powers = self.coupling.T.reshape(len(bases), 1, -1)
        return block_diagonal((bases * powers) @ adjoint(bases))

    def colour(self, white: np.ndarray) -> np.ndarray:
        rx, tx = self.rx_basis, self.tx_basis
        gains = filter_antennas(adjoint(rx), adjoint(tx), self._unvectorised(white))
        gains *= np.sqrt(self.coupling.T)[..., None].astype(white.real.dtype)
        return filter_antennas(rx, tx, gains).reshape(self.size, -1)
