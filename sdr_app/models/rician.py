"""The dominant model with a Rice gain, for line of sight."""

from dataclasses import dataclass

import numpy as np

from sdr_app.models.dominant import DominantModel
from sdr_app.models.ensemble import Ensemble


@dataclass(frozen=True, eq=False)
class RicianModel(DominantModel):
    """`dominant` times `sqrt(s) + sqrt(1 - s) w`, added to a structured tensor.

    `w` is a unit complex Gaussian and `s` is `steady_share`. For the measured gains g of the
    dominant mode, s^2 = 2 - E{|g|^4} / E{|g|^2}^2. Only magnitudes enter, so a random phase
    per snapshot does no harm. With s = 0 this is the dominant model.
    """

    steady_share: np.ndarray

    @classmethod
    def fit(cls, ensemble: Ensemble) -> "RicianModel":
        gaussian = ensemble.fitted(DominantModel)
        mode = gaussian.dominant / (np.linalg.norm(gaussian.dominant) + 1e-300)
        rows = ensemble.tensors.reshape(len(ensemble.tensors), -1)
        gains = (rows @ mode.conj().ravel().astype(rows.dtype)).astype(complex)
        powers = np.abs(gains) ** 2
        share = np.sqrt(max(1 - np.var(powers / (powers.mean() + 1e-300)), 0))
        # An eigenvector's phase is arbitrary. This one reproduces a phase-coherent ensemble's mean.
        dominant = gaussian.dominant * np.exp(1j * np.angle(gains.sum()))
        return cls(**gaussian.arrays() | {"dominant": dominant}, steady_share=np.array(share))

    @property
    def parameter_count(self) -> int:
        return super().parameter_count + 1

    def mean(self) -> np.ndarray:
        return np.sqrt(self.steady_share) * self.dominant

    def colour(self, white: np.ndarray) -> np.ndarray:
        return self._colour(white, float(np.sqrt(1 - self.steady_share)))
