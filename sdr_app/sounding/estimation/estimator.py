"""The tuned joint least-squares estimator: whole periods in, link responses out.

The taps are solved at two sampling phases half a chip apart. Together they hold each link
without aliasing, so timing and calibration can be corrected afterwards on small arrays.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from sdr_app.sounding.estimation import kernels
from sdr_app.sounding.estimation.fftw import pyfftw
from sdr_app.sounding.estimation.simd import LANES
from sdr_app.sounding.estimation.window import Window, tap_solver
from sdr_app.waveforms.waveform import Waveform

# The decimator must leave this many lags per wanted lag. Its aliases are then below -90 dB.
_LAG_HEADROOM = 3.5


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


def _plan(shape: tuple[int, ...], direction: str, target: np.ndarray | None = None) -> pyfftw.FFTW:
    source = pyfftw.zeros_aligned(shape, np.complex64, n=64)
    target = pyfftw.zeros_aligned(shape, np.complex64, n=64) if target is None else target
    flags = ("FFTW_MEASURE", "FFTW_DESTROY_INPUT")
    return pyfftw.FFTW(source, target, direction=direction, flags=flags, planning_timelimit=1.0)


def _decimator(chips: int, width: int) -> tuple[int, np.ndarray]:
    """The step in bins, and the B-spline that smooths before it, padded to whole steps."""
    most = int(np.clip(chips / (_LAG_HEADROOM * width), 1, kernels.MAX_STEP))
    step = max(step for step in range(1, most + 1) if 2 * chips % step == 0)
    spline = reduce(np.convolve, [np.full(step, 1 / step)] * kernels.SPLINE_ORDER)
    return step, np.pad(spline, (0, kernels.SPLINE_ORDER * step - len(spline)))


def window_frequencies(window: Window) -> np.ndarray:
    """The frequencies of `Estimate.spectra`'s last axis, in cycles per chip."""
    return np.fft.fftfreq(2 * window.width, 0.5)


class Estimator:
    """Holds the FFT plans and work space for one waveform and window. Not thread-safe."""

    def __init__(self, waveform: Waveform, window: Window, receivers: int, matched: bool) -> None:
        self.waveform, self.window, self._matched = waveform, window, matched
        chips, width = waveform.chips, window.width
        bins, length = waveform.bins, waveform.samples
        self._step, spline = _decimator(chips, width)
        step, order = self._step, kernels.SPLINE_ORDER
        self._spline = np.zeros((order, 2 * kernels.MAX_STEP), np.float32)
        self._spline[:, : 2 * step] = np.repeat(spline, 2).reshape(order, -1)
        # The carrier correction also moves the band to start at bin 0, so that it is in one piece.
        self._band_shift = np.exp(-2j * np.pi * bins[0] * np.arange(length) / length)
        self._span = (-(-len(bins) // step) + order - 2) * step + kernels.MAX_STEP
        self._codes = waveform.code_spectra[:, bins % chips].conj() * waveform.receive_filter
        self._codes = self._codes.astype(np.complex64)
        power = np.repeat(np.abs(waveform.receive_filter) ** 2, 2)
        self._filter_power = np.pad(power, (0, -len(power) % LANES)).astype(np.float32)
        # What the decimator does to each lag: a droop, and a turn from where its first output lies.
        places = np.arange(len(spline)) - (order - 1) * step + bins[0]
        response = (
            np.exp(-2j * np.pi * np.outer(np.arange(-width, width), places) / (2 * chips)) @ spline
        )
        self._scale = (step / (chips * response)).astype(np.complex64)
        links = (receivers, waveform.transmitters)
        self._spectra = pyfftw.zeros_aligned(receivers * length + self._span, np.complex64, n=64)
        rows = self._spectra[: receivers * length].reshape(receivers, length)
        self._forward = _plan(rows.shape, "FFTW_FORWARD", rows)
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

    def _references(self, origin_chips: float) -> np.ndarray:
        """The conjugate codes, filtered, and delayed to the middle of the window."""
        chips, bins = self.waveform.chips, self.waveform.bins
        ramp = _phasor((origin_chips + self.window.width / 2) % chips / chips, bins[0], len(bins))
        references = pyfftw.zeros_aligned((len(self._codes), self._span), np.complex64, n=64)
        np.multiply(self._codes, ramp.astype(np.complex64), out=references[:, : len(bins)])
        return references.view(np.float32)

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
        phasor = (phasor * self._band_shift).astype(np.complex64).view(np.float32)
        references = [self._references(origin_chips + at) for at in (0, *echoes)]
        lags = np.empty((periods, 2, receivers, 2, tx, len(references), width), np.float32)
        level, energy = np.empty((2, periods, receivers))
        at_peak = np.empty((periods, receivers), int)
        chains = [chain.view(np.float32) for chain in samples]
        offsets = [complex(value) for value in dc]
        rotated = list(self._forward.input_array.view(np.float32))
        chain_spectra = (self._spectra.view(np.float32), 2 * length, self._filter_power)
        products = self._inverse.input_array.view(np.float32)
        for p in range(periods):
            cut = slice(2 * length * p, 2 * length * (p + 1))
            for r in range(receivers):
                level[p, r], at_peak[p, r] = kernels.derotate(
                    chains[r][cut], offsets[r], phasor, rotated[r]
                )
            self._forward.execute()
            for slot, reference in enumerate(references):
                kernels.despread(
                    *chain_spectra, reference, self._spline, self._step, products, energy[p]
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
        turns = (2 * np.pi * np.outer(shifts_chips, self._frequencies)).astype(np.float32)
        ramps = (np.cos(turns) + np.complex64(1j) * np.sin(turns)) / np.float32(spectra.shape[3])
        taps = np.empty((*spectra.shape[:3], self.window.width), np.complex64)
        for p, ramp in enumerate(ramps):
            kernels.shift_and_fold(spectra[p], ramp, self._to_taps.input_array)
            self._to_taps.execute()
            taps[p] = self._to_taps.output_array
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
