"""The delay window, and the least-squares solution for the taps in it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from sdr_app import limits
from sdr_app.config.schema import ReceiverConfig
from sdr_app.errors import SounderError
from sdr_app.waveforms.waveform import Waveform


@dataclass(frozen=True)
class Window:
    """`taps` delays a chip apart, and `guard` more at each end that absorb timing shifts."""

    taps: int
    precursor: int
    guard: int

    @property
    def width(self) -> int:
        return self.taps + 2 * self.guard


def plan_window(config: ReceiverConfig, waveform: Waveform) -> Window:
    """The configured window, or for a short code the widest one that it can resolve."""
    room = waveform.chips // (2 * waveform.transmitters)
    guard = 4 if room >= 32 else 2 if room >= 12 else 1
    taps = config.window_taps
    if taps + 2 * guard > room:
        taps = room - 2 * guard
        if "window_taps" in config.model_fields_set or taps < 4:
            raise SounderError(
                f"{waveform.chips} chips shared by {waveform.transmitters} transmitters resolve "
                f"at most {max(taps, 0)} taps; lower receiver.window_taps or use a longer code"
            )
    if (taps + 2 * guard) * waveform.transmitters > limits.MAX_SOLVED_TAPS:
        raise SounderError(
            f"transmitters times window taps may not exceed {limits.MAX_SOLVED_TAPS}; "
            "lower receiver.window_taps"
        )
    precursor = config.precursor_taps
    if "precursor_taps" not in config.model_fields_set:
        precursor = min(precursor, taps // 4)
    return Window(taps, min(precursor, taps - 1), guard)


class TapSolver:
    """Joint least squares for all transmitters' taps at the given whole-chip `lags`."""

    def __init__(self, waveform: Waveform, lags: np.ndarray) -> None:
        self.lags = lags
        self._codes = waveform.code_spectra.astype(np.complex64)
        self._chips = waveform.chips
        codes = waveform.code_spectra
        cross = np.fft.ifft(codes.conj()[:, None] * codes[None])
        gram: np.ndarray = cross[:, :, (lags[:, None] - lags[None]) % waveform.chips].transpose(
            0, 2, 1, 3
        )
        gram = gram.reshape(self.unknowns, self.unknowns)
        if np.abs(gram.imag).max() < 1e-6 * np.abs(gram.real).max():
            gram = gram.real
        self.code_energy = float(gram.diagonal().real.mean())
        inverse = np.linalg.inv(gram + 1e-10 * self.code_energy * np.eye(len(gram)))
        #: A tap's noise variance divided by the noise variance per chip.
        self.noise_gain = float(inverse.diagonal().real.mean())
        if not 0 < self.noise_gain * self.code_energy < 100:
            raise SounderError(
                "the transmitters' codes cannot be told apart over the delay window; use "
                "different codes, shifts further apart than the window, or fewer window_taps"
            )
        self.inverse_gram = inverse
        self._inverse = inverse.T.astype(np.complex64)

    @property
    def unknowns(self) -> int:
        return len(self._codes) * len(self.lags)

    def correlate(self, spectrum: np.ndarray) -> np.ndarray:
        """Correlation with each code at every lag: (rx, chips) spectrum to (rx, tx, chips)."""
        return fft.ifft(spectrum[:, None] * self._codes.conj(), overwrite_x=True)

    def solve(self, spectrum: np.ndarray, first_lag: int) -> np.ndarray:
        """Taps (rx, tx, lags) at `first_lag + lags`, from a chip-rate spectrum (rx, chips)."""
        picked = self.correlate(spectrum)[:, :, (first_lag + self.lags) % self._chips]
        return (picked.reshape(len(picked), -1) @ self._inverse).reshape(picked.shape)

    def synthesise(self, taps: np.ndarray, first_lag: int) -> np.ndarray:
        """The chip-rate spectrum (rx, chips) that `taps` would produce."""
        response = np.zeros((*taps.shape[:2], self._chips), np.complex64)
        response[:, :, (first_lag + self.lags) % self._chips] = taps
        return (fft.fft(response, overwrite_x=True) * self._codes).sum(axis=1)


@lru_cache(maxsize=16)
def tap_solver(waveform: Waveform, width: int, echoes: tuple[int, ...] = ()) -> TapSolver:
    """The solver for a window of `width` lags and copies of it at the `echoes` offsets."""
    return TapSolver(waveform, np.concatenate([np.arange(width) + at for at in (0, *echoes)]))
