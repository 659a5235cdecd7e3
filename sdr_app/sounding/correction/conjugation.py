"""Undoing swapped I and Q on the chains that `receiver.conjugate_rx` names."""

import numpy as np

from sdr_app.sounding.fault_handler import FaultHandler, Sounding


class Conjugation(FaultHandler):
    """Swapping I and Q is conjugating, but for a constant phase that no cable keeps anyway."""

    def __init__(self, sounding: Sounding) -> None:
        super().__init__(sounding)
        self._swapped = np.isin(sounding.rx + 1, sounding.config.conjugate_rx)

    def corrected(self, samples: np.ndarray, time_s: float) -> np.ndarray:
        if not self._swapped.any():
            return samples
        out = samples.copy()
        for chain in np.flatnonzero(self._swapped):
            np.conjugate(out[chain], out=out[chain])
        return out
