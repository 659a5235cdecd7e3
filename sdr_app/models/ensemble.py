"""The tensors that models are fitted to, with the moments that several models share."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sdr_app.models.algebra import per_tap_correlations, principal_modes, terms_of


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Measured `tensors` (snapshot, rx, tx, delay) and their `terms`, as from `terms_of`.

    The terms hold the second moments, which is all that a Gaussian model needs.
    """

    tensors: np.ndarray
    terms: np.ndarray
    _fits: dict[type, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, tensors: np.ndarray) -> "Ensemble":
        return cls(tensors, terms_of(tensors))

    @cached_property
    def per_tap_correlations(self) -> tuple[np.ndarray, np.ndarray]:
        return per_tap_correlations(self.terms)

    @cached_property
    def principal_modes(self) -> tuple[np.ndarray, np.ndarray]:
        return principal_modes(self.terms)

    def fitted(self, kind: Any) -> Any:
        """The fit of a model class. It is made once, since one model may build on another."""
        if kind not in self._fits:
            self._fits[kind] = kind.fit(self)
        return self._fits[kind]
