"""The tuned joint least-squares estimator: whole periods in, link responses out.

The taps are solved at two sampling phases half a chip apart. Together they hold each link
without aliasing, so timing and calibration can be corrected afterwards on small arrays.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyfftw

from sdr_app.sounding import kernels
from sdr_app.sounding.waveform import Waveform
from sdr_app.sounding.window import Window, tap_solver

# The decimator must leave this many lags per wanted lag. Its aliases are then below -105 dB.
_LAG_HEADROOM = 7


@dataclass(frozen=True)
class Estimate:
    """What the estimator finds in consecutive periods. Powers are per chip unless stated.

    Attributes:
        spectra: (periods, rx, tx, 2 width) DFT of each link's half-chip response.
        link_power: (periods, rx, tx) summed tap power in the window, noise included.
        echo_power: (periods, rx) the same over all transmitters in the echo windows.
        noise: (periods, rx) what the taps leave unexplained.
        level: (periods, rx) mean square of the samples, full scale being 1.
        at_peak: (periods, rx) how many I or Q values equal the period's largest.
    """

    spectra: np.ndarray
    link_power: np.ndarray
    echo_power: np.ndarray
    noise: np.ndarray
    level: np.ndarray
    at_peak: np.ndarray


def _plan(shape: tuple[int, ...], direction: str) -> pyfftw.FFTW:
    source, target = (pyfftw.zeros_aligned(shape, np.complex64) for _ in range(2))
    flags = ("FFTW_MEASURE", "FFTW_DESTROY_INPUT")
    return pyfftw.FFTW(source, target, direction=direction, flags=flags, planning_timelimit=1.0)


def window_frequencies(window: Window) -> np.ndarray:
    """The frequencies of `Estimate.spectra`'s last axis, in cycles per chip."""
    return np.fft.fftfreq(2 * window.width, 0.5)


class Estimator:
    """Holds the FFT plans and work space for one waveform and window. Not thread-safe."""

    def __init__(self, waveform: Waveform, window: Window, receivers: int, matched: bool) -> None:
        self.waveform, self.window, self._matched = waveform, window, matched
        chips, width = waveform.chips, window.width
        self._halvings = 0
        while chips % (1 << self._halvings) == 0 and (
            chips >> self._halvings >= 2 * _LAG_HEADROOM * width
        ):
            self._halvings += 1
        step = 1 << self._halvings
        # Zeros beyond the band keep the decimator's ends clean.
        reach = -waveform.bins[0] + 1
        centre = -(-reach // step) * step + (4 * step if self._halvings else 0)
        self._slots = centre + waveform.bins
        codes = np.zeros((waveform.transmitters, 2 * centre), complex)
        codes[:, self._slots] = waveform.code_spectra[:, waveform.bins % chips].conj()
        self._codes = np.stack([codes.real, codes.imag], axis=1).astype(np.float32)
        self._scratch = pyfftw.zeros_aligned((6, 2 * centre), np.float32)
        turns = np.arange(-width, width) / (2 * chips)
        droop = np.ones(2 * width)
        for stage in range(self._halvings):
            droop *= (2 * np.cos(np.pi * turns * 2**stage)) ** 4
        self._scale = (step / (chips * droop)).astype(np.float32)
        links = (receivers, waveform.transmitters)
        self._forward = _plan((receivers, waveform.samples), "FFTW_FORWARD")
        self._inverse = _plan((*links, 2 * chips // step), "FFTW_BACKWARD")
        self._to_spectrum = _plan((*links, 2 * width), "FFTW_FORWARD")
        self._to_taps = _plan((*links, width), "FFTW_BACKWARD")
        self._solvers: dict[tuple[int, ...], np.ndarray] = {}
        self._frequencies = window_frequencies(window)

    def _solver_matrix(self, echoes: tuple[int, ...]) -> np.ndarray:
        """The inverse Gram matrix as one real matrix that multiplies rows from the right."""
        if echoes not in self._solvers:
            inverse = tap_solver(self.waveform, self.window.width, echoes).inverse_gram.T
            if np.iscomplexobj(inverse):
                inverse = np.block([[inverse.real, inverse.imag], [-inverse.imag, inverse.real]])
            self._solvers[echoes] = np.ascontiguousarray(inverse, np.float32)
        return self._solvers[echoes]

    def _weights(self, origin_chips: float) -> np.ndarray:
        waveform = self.waveform
        middle = (origin_chips + self.window.width / 2) % waveform.chips
        ramp = _phasor(middle / waveform.chips, waveform.bins[0], len(waveform.bins))
        ramp *= waveform.receive_filter
        weights = np.zeros((2, self._codes.shape[2]), np.float32)
        band = slice(self._slots[0], self._slots[-1] + 1)
        weights[0, band], weights[1, band] = ramp.real, ramp.imag
        return weights

    def estimate(
        self,
        samples: np.ndarray,
        origin_chips: float,
        offset_hz: float,
        dc: np.ndarray,
        echoes: tuple[int, ...] = (),
    ) -> Estimate:
        """Estimate every whole period in `samples` (rx, n), complex64 with contiguous rows.

        Args:
            origin_chips: the lag of the window's first guard tap.
            offset_hz: the carrier offset to remove, about each period's middle.
            dc: (rx,) the DC offset to remove first.
            echoes: offsets in chips of further windows, solved jointly so that what lies
                in them does not disturb the main one.
        """
        waveform, width = self.waveform, self.window.width
        length, receivers, tx = waveform.samples, len(samples), waveform.transmitters
        periods = samples.shape[1] // length
        phasor = _phasor(-offset_hz / waveform.sample_rate_hz, -(length - 1) / 2, length)
        phasor = phasor.astype(np.complex64).view(np.float32)
        weights = [self._weights(origin_chips + at) for at in (0, *echoes)]
        lags = np.empty((periods, 2, receivers, 2, tx, len(weights), width), np.float32)
        level, energy = np.empty((2, periods, receivers))
        at_peak = np.empty((periods, receivers), int)
        chains = [chain.view(np.float32) for chain in samples]
        offsets = [complex(value) for value in dc]
        rotated = list(self._forward.input_array.view(np.float32))
        spectra = self._forward.output_array.view(np.float32)
        products = self._inverse.input_array.view(np.float32)
        band = (-int(waveform.bins[0]), int(waveform.bins[-1]) + 1, self._halvings)
        for p in range(periods):
            cut = slice(2 * length * p, 2 * length * (p + 1))
            for r in range(receivers):
                level[p, r], at_peak[p, r] = kernels.derotate(
                    chains[r][cut], offsets[r], phasor, rotated[r]
                )
            self._forward.execute()
            for slot, weight in enumerate(weights):
                kernels.despread(
                    spectra, weight, self._codes, *band, self._scratch, products, energy[p]
                )
                self._inverse.execute()
                kernels.pick_lags(self._inverse.output_array, self._scale, slot, lags[p])
        return self._solve(lags, echoes, energy / waveform.chips, level / length, at_peak)

    def _solve(
        self,
        lags: np.ndarray,
        echoes: tuple[int, ...],
        energy: np.ndarray,
        level: np.ndarray,
        at_peak: np.ndarray,
    ) -> Estimate:
        periods, _, receivers, _, tx, _, width = lags.shape
        solver, matrix = tap_solver(self.waveform, width, echoes), self._solver_matrix(echoes)
        taps = (lags.reshape(-1, len(matrix)) @ matrix).reshape(lags.shape)
        # At one sample per chip the half-chip phase is mere interpolation and fits badly.
        phases = slice(2 if self.waveform.oversampled else 1)
        per_chain = (periods * 2 * receivers, -1)
        explained = kernels.row_products(lags.reshape(per_chain), taps.reshape(per_chain))
        explained = explained.reshape(periods, 2, receivers)[:, phases].mean(axis=1)
        # float32 cannot resolve a residual below about -70 dB.
        residual = np.maximum(energy - explained, 1e-7 * energy)
        rows = taps.reshape(-1, width)
        power = kernels.row_products(rows, rows).reshape(taps.shape[:-1])
        power = power[:, phases].mean(axis=1).sum(axis=2)
        if self._matched:
            taps = lags / np.float32(solver.code_energy)
        spectra = np.empty((periods, receivers, tx, 2 * width), np.complex64)
        response = self._to_spectrum.input_array.view(np.float32)
        for p in range(periods):
            kernels.interleave(taps[p], response)
            self._to_spectrum.execute()
            spectra[p] = self._to_spectrum.output_array
        return Estimate(
            spectra=spectra,
            link_power=power[..., 0],
            echo_power=power[..., 1:].sum(axis=(2, 3)),
            noise=residual / (self.waveform.chips - solver.unknowns),
            level=level,
            at_peak=at_peak,
        )

    def taps(self, spectra: np.ndarray, shifts_chips: np.ndarray) -> np.ndarray:
        """Chip-spaced taps (periods, rx, tx, width), each period's read `shifts_chips` later."""
        ramps = np.exp(2j * np.pi * np.outer(shifts_chips, self._frequencies))
        taps = kernels.shift_and_fold(spectra, (ramps / spectra.shape[3]).astype(np.complex64))
        for tensor in taps:
            self._to_taps.input_array[:] = tensor
            self._to_taps.execute()
            tensor[:] = self._to_taps.output_array
        return taps


def _phasor(turns_per_step: float, first: float, count: int) -> np.ndarray:
    """exp(2j pi turns n) for `count` steps from n = `first`, as a product of two short tables."""
    coarse = np.exp(2j * np.pi * turns_per_step * (first + np.arange(0, count, 64)))
    fine = np.exp(2j * np.pi * turns_per_step * np.arange(64))
    return np.outer(coarse, fine).ravel()[:count]


@lru_cache(maxsize=4)
def ready_estimator(waveform: Waveform, window: Window, receivers: int, matched: bool) -> Estimator:
    """An estimator whose FFTs are planned and whose kernels are compiled.

    It is shared, so one process correlates one location at a time.
    """
    estimator = Estimator(waveform, window, receivers, matched)
    silence = np.zeros((receivers, 2 * waveform.samples), np.complex64)
    spectra = estimator.estimate(silence, 0.0, 0.0, np.zeros(receivers)).spectra
    estimator.taps(spectra, np.zeros(2))
    kernels.neighbour_products(spectra, spectra[0, 0, 0])
    return estimator
