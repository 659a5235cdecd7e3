"""The delay window, and the least-squares solution for the taps in it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from sdr_app import limits
from sdr_app.config.schema import ReceiverConfig
from sdr_app.errors import SounderError
from sdr_app.waveforms.waveform import Waveform

# Tails that hold less of a path's energy are below the noise of any radio.
_LEAST_TAIL_SHARE = 1e-7


@dataclass(frozen=True)
class Window:
    """`taps` delays a chip apart, and `guard` more at each end that absorb timing shifts."""

    taps: int
    precursor: int
    guard: int

    @property
    def width(self) -> int:
        return self.taps + 2 * self.guard


def most_taps(waveform: Waveform, guard: int) -> int:
    """The longest window that a code resolves, leaving enough chips to measure the noise."""
    room = waveform.chips // (2 * waveform.transmitters)
    return (waveform.chips * 3 // 4 if waveform.transmitters == 1 else room) - 2 * guard


def plan_window(config: ReceiverConfig, waveform: Waveform) -> Window:
    """The configured window, or for a short code one that takes half of its chips."""
    room = waveform.chips // (2 * waveform.transmitters)
    guard = 4 if room >= 32 else 2 if room >= 12 else 1
    taps, most = config.window_taps, most_taps(waveform, guard)
    if "window_taps" not in config.model_fields_set:
        taps = max(min(taps, room - 2 * guard), 4)
    if taps > most:
        raise SounderError(
            f"{waveform.chips} chips shared by {waveform.transmitters} transmitters resolve "
            f"at most {max(most, 0)} taps; lower receiver.window_taps or use a longer code"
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
    """Joint least squares for all transmitters' taps at the given whole-chip `lags`.

    Each link has one term for each lag. For a brick-wall spectrum a few more terms follow, which
    hold the tails that paths among those lags have at all the others.
    """

    def __init__(self, waveform: Waveform, lags: np.ndarray) -> None:
        self.lags = lags
        self._codes = waveform.code_spectra.astype(np.complex64)
        self._chips = waveform.chips
        self._tails = _tails(waveform, lags)
        cross = np.fft.ifft(waveform.code_spectra.conj()[:, None] * waveform.code_spectra[None])
        gram = cross[:, :, (lags[:, None] - lags[None]) % waveform.chips]
        if len(self._tails):
            spread = np.fft.ifft(np.fft.fft(cross)[:, :, None] * np.fft.fft(self._tails))
            mixed = spread[..., lags % waveform.chips].swapaxes(2, 3)
            among = (spread @ self._tails.conj().T).swapaxes(2, 3)
            gram = np.block([[gram, mixed], [mixed.conj().transpose(1, 0, 3, 2), among]])
        gram = gram.transpose(0, 2, 1, 3).reshape(self.unknowns, self.unknowns)
        is_real = np.abs(gram.imag).max() < 1e-6 * np.abs(gram.real).max()
        self.code_energy = float(gram.diagonal().real.mean())
        inverse = np.linalg.inv(
            (gram.real if is_real else gram) + 1e-10 * self.code_energy * np.eye(len(gram))
        )
        variances = inverse.diagonal().real.reshape(len(self._codes), -1)
        #: A tap's noise variance divided by the noise variance per chip.
        self.noise_gain = float(variances[:, : len(lags)].mean())
        if not 0 < self.noise_gain * self.code_energy < 100:
            raise SounderError(
                "the transmitters' codes cannot be told apart over the delay window; use "
                "different codes, shifts further apart than the window, or fewer window_taps"
            )
        self.inverse_gram = inverse.astype(np.float32 if is_real else np.complex64)

    @property
    def unknowns(self) -> int:
        return len(self._codes) * (len(self.lags) + len(self._tails))

    def correlate(self, spectrum: np.ndarray) -> np.ndarray:
        """Correlation with each code at every lag: a spectrum (..., chips) to (..., tx, chips)."""
        return fft.ifft(spectrum[..., None, :] * self._codes.conj(), overwrite_x=True)

    def projections(self, spectrum: np.ndarray, first_lag: int) -> np.ndarray:
        """Correlation with each term (..., tx, terms), for lags that count from `first_lag`."""
        every = self.correlate(spectrum)
        picked = every[..., (first_lag + self.lags) % self._chips]
        if not len(self._tails):
            return picked
        return np.concatenate([picked, every @ np.roll(self._tails, first_lag, 1).conj().T], -1)

    def solved(self, projections: np.ndarray) -> np.ndarray:
        """The terms (..., tx, terms) that would give these `projections`."""
        rows = projections.reshape(-1, self.unknowns)
        if np.iscomplexobj(self.inverse_gram):
            return (rows @ self.inverse_gram.T).reshape(projections.shape)
        parts = np.concatenate([rows.real, rows.imag]) @ self.inverse_gram.T
        return (parts[: len(rows)] + np.complex64(1j) * parts[len(rows) :]).reshape(
            projections.shape
        )

    def solve(self, spectrum: np.ndarray, first_lag: int) -> np.ndarray:
        """Taps (rx, tx, lags) at `first_lag + lags`, from a chip-rate spectrum (rx, chips)."""
        return self.solved(self.projections(spectrum, first_lag))[..., : len(self.lags)]

    def fitted(self, spectrum: np.ndarray, first_lag: int) -> tuple[np.ndarray, np.ndarray]:
        """The taps of `solve`, and the part of `spectrum` that they and their tails explain."""
        terms = self.solved(self.projections(spectrum, first_lag))
        return terms[..., : len(self.lags)], self.synthesise(terms, first_lag)

    def synthesise(self, taps: np.ndarray, first_lag: int) -> np.ndarray:
        """The chip-rate spectrum (rx, chips) that `taps`, or all the terms, would produce."""
        response = np.zeros((*taps.shape[:2], self._chips), np.complex64)
        if taps.shape[2] > len(self.lags):
            response += taps[..., len(self.lags) :] @ np.roll(self._tails, first_lag, 1)
        response[:, :, (first_lag + self.lags) % self._chips] = taps[..., : len(self.lags)]
        return (fft.fft(response, overwrite_x=True) * self._codes).sum(axis=1)

    def columns(self, first_lag: int) -> np.ndarray:
        """The chips that each term stands for, (tx, terms, chips). Real, if the codes are."""
        chips = fft.ifft(self._codes)
        chips = chips if np.iscomplexobj(self.inverse_gram) else chips.real
        delayed = np.lib.stride_tricks.sliding_window_view(np.tile(chips, 2), self._chips, axis=1)
        columns = delayed[:, -(first_lag + self.lags) % self._chips]
        if not len(self._tails):
            return columns
        tails = fft.ifft(self._codes[:, None] * fft.fft(np.roll(self._tails, first_lag, 1)))
        return np.concatenate([columns, tails if np.iscomplexobj(chips) else tails.real], axis=1)


def _tails(waveform: Waveform, lags: np.ndarray) -> np.ndarray:
    """An orthonormal basis (terms, chips) for what paths among `lags` put at all other lags."""
    chips = waveform.chips
    inner = lags[np.isin(lags - 1, lags) & np.isin(lags + 2, lags)]
    if not waveform.has_long_tails or not len(inner):
        return np.zeros((0, chips), np.complex64)
    # A tail has one shape wherever the path lies between two taps, and is largest halfway.
    halfway = np.fft.ifft(np.exp(-1j * np.pi * np.fft.fftfreq(chips)))
    tails = halfway[(np.arange(chips) - inner[:, None]) % chips]
    tails[:, lags % chips] = 0
    energies, mixes = np.linalg.eigh(tails @ tails.conj().T)
    kept = energies > _LEAST_TAIL_SHARE
    basis = (mixes[:, kept] / np.sqrt(energies[kept])).conj().T @ tails
    return basis.astype(np.complex64)


@lru_cache(maxsize=12)
def tap_solver(waveform: Waveform, width: int, echoes: tuple[int, ...] = ()) -> TapSolver:
    """The solver for a window of `width` lags and copies of it at the `echoes` offsets."""
    return TapSolver(waveform, np.concatenate([np.arange(width) + at for at in (0, *echoes)]))
