"""The paper's structured model, (29) to (33)."""

from dataclasses import dataclass

import numpy as np

from sdr_app.models.algebra import (
    adjoint,
    eigen,
    filter_antennas,
    kronecker_product,
    per_tap_correlations,
)
from sdr_app.models.base import ChannelModel
from sdr_app.models.ensemble import Ensemble


def _mode_products(
    rx: np.ndarray, tx: np.ndarray, delay: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """`values` (delay, tx, rx, n) times a matrix on each of its first three axes."""
    mixed = delay.astype(values.dtype) @ values.reshape(len(delay), -1)
    return filter_antennas(rx, tx, mixed.reshape(values.shape))


@dataclass(frozen=True, eq=False)
class StructuredModel(ChannelModel):
    """Three eigenbases, strongest vector first, and their `coupling` (rx, tx, delay)."""

    rx_basis: np.ndarray
    tx_basis: np.ndarray
    delay_basis: np.ndarray
    coupling: np.ndarray

    @classmethod
    def fit(cls, ensemble: Ensemble) -> "StructuredModel":
        return cls.of_terms(ensemble.terms)

    @staticmethod
    def of_terms(terms: np.ndarray) -> "StructuredModel":
        """The fit to second moments alone, given as by `algebra.terms_of`."""
        rx, tx = (eigen(side.sum(axis=0))[1] for side in per_tap_correlations(terms))
        by_delay = terms.swapaxes(0, 1).reshape(terms.shape[1], -1)
        delay = eigen(by_delay @ adjoint(by_delay))[1]
        # (32) is the tensor's mean power in the three eigenbases; it needs no full matrix.
        core = _mode_products(adjoint(rx), adjoint(tx), adjoint(delay), np.moveaxis(terms, 0, -1))
        return StructuredModel(rx, tx, delay, np.sum(np.abs(core) ** 2, axis=-1).T)

    @property
    def shape(self) -> tuple[int, int, int]:
        rx, tx, taps = self.coupling.shape
        return rx, tx, taps

    @property
    def parameter_count(self) -> int:
        return self.size + sum(side**2 for side in self.shape)

    def covariance(self) -> np.ndarray:
        # Each delay mode has its own matrix over the links, which spares a product of full size.
        delay, links = self.delay_basis, kronecker_product(self.tx_basis, self.rx_basis)
        by_mode = (links * self.coupling.T.reshape(len(delay), 1, -1)) @ adjoint(links)
        blocks = np.tensordot(delay[:, None] * delay.conj(), by_mode, 1)
        return blocks.swapaxes(1, 2).reshape(self.size, self.size)

    def colour(self, white: np.ndarray) -> np.ndarray:
        rx, tx, delay = self.rx_basis, self.tx_basis, self.delay_basis
        gains = _mode_products(adjoint(rx), adjoint(tx), adjoint(delay), self._unvectorised(white))
        gains *= np.sqrt(self.coupling.T)[..., None].astype(white.real.dtype)
        return _mode_products(rx, tx, delay, gains).reshape(self.size, -1)
