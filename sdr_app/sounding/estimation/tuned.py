"""The estimator at speed: planned FFTs, compiled kernels, and only the window's lags."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from sdr_app.sounding.estimation import front_end, kernels
from sdr_app.sounding.estimation.estimator import Estimate, Estimator, Model
from sdr_app.sounding.estimation.fftw import pyfftw
from sdr_app.sounding.estimation.motion import sample_weights
from sdr_app.sounding.estimation.plain import PlainEstimator
from sdr_app.sounding.estimation.simd import LANES
from sdr_app.sounding.estimation.two_cores import TwoCoreEstimator
from sdr_app.sounding.estimation.window import Window
from sdr_app.waveforms.waveform import Waveform

# The decimator must leave this many lags per wanted lag. Its aliases are then below -90 dB.
_LAG_HEADROOM = 3.5


def make_estimator(waveform: Waveform, window: Window, receivers: int, matched: bool) -> Estimator:
    """A new estimator: the tuned one, unless the waveform's tails call for every lag."""
    kind = PlainEstimator if waveform.has_long_tails else TunedEstimator
    return TwoCoreEstimator(kind, waveform, window, receivers, matched)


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


class TunedEstimator(Estimator):
    """Holds its own FFT plans and work space. Complex numbers are split into real rows."""

    def __init__(self, waveform: Waveform, window: Window, receivers: int, matched: bool) -> None:
        super().__init__(waveform, window, receivers, matched)
        chips, width = waveform.chips, window.width
        bins, length = waveform.bins, waveform.samples
        self._step, spline = _decimator(chips, width)
        step, order = self._step, kernels.SPLINE_ORDER
        self._spline = np.zeros((order, 2 * kernels.MAX_STEP), np.float32)
        self._spline[:, : 2 * step] = np.repeat(spline, 2).reshape(order, -1)
        # The carrier correction also moves the band to start at bin 0, so that it is in one piece.
        self._band_shift = front_end.phasor(-bins[0] / length, 0, length)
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

    def _solver_matrix(self, echoes: tuple[int, ...]) -> np.ndarray:
        """The inverse Gram matrix as one real matrix that multiplies rows from the right."""
        if echoes not in self._solvers:
            inverse = self.solver(echoes).inverse_gram.T
            if np.iscomplexobj(inverse):
                inverse = np.block([[inverse.real, inverse.imag], [-inverse.imag, inverse.real]])
            self._solvers[echoes] = np.ascontiguousarray(inverse, np.float32)
        return self._solvers[echoes]

    def _references(self, origin_chips: float) -> np.ndarray:
        """The conjugate codes, filtered, and delayed to the middle of the window."""
        chips, bins = self.waveform.chips, self.waveform.bins
        middle = (origin_chips + self.window.width / 2) % chips
        ramp = front_end.phasor(middle / chips, bins[0], len(bins))
        references = pyfftw.zeros_aligned((len(self._codes), self._span), np.complex64, n=64)
        np.multiply(self._codes, ramp, out=references[:, : len(bins)])
        return references.view(np.float32)

    def estimate(self, samples: np.ndarray, origin_chips: float, model: Model) -> Estimate:
        self._check(samples)
        waveform, solver = self.waveform, self.solver(model.echoes)
        phasor = front_end.derotation(waveform, model.offset_hz) * self._band_shift
        references = [self._references(origin_chips + at) for at in (0, *model.echoes)]
        lags, sums = self._correlations(samples, model.dc, phasor, references)
        matrix = self._solver_matrix(model.echoes)
        taps = (lags.reshape(-1, len(matrix)) @ matrix).reshape(lags.shape)
        explained = self._products(lags, taps, 3)
        # float32 cannot resolve a residual below about -70 dB.
        residual = np.maximum(sums.energy - explained, 1e-7 * sums.energy)
        noise = residual / (waveform.chips - solver.unknowns)
        tap_noise, variation, extra_error = noise * solver.noise_gain, 0 * noise, 0 * noise
        if motion := self._motion_solver(origin_chips, model):
            passes = (
                self._correlations(samples, model.dc, phasor * shape, references)[0]
                for shape in sample_weights(waveform, origin_chips)
            )
            weighted = np.stack([_joined(each, list(model.moving)) for each in passes], axis=3)
            fit = motion.refine(_joined(taps), weighted, sums.carrier, residual, self._phases)
            taps = np.stack([fit.taps.real, fit.taps.imag], axis=3).reshape(taps.shape)
            noise, tap_noise = fit.noise, fit.tap_noise
            variation, extra_error = fit.variation, fit.extra_error
        power = self._products(taps, taps, 6).sum(axis=2)
        if self._matched:
            joint, taps = taps, lags / np.float32(solver.code_energy)
            extra_error = self._products(taps - joint, taps - joint, 6)[..., 0].sum(axis=(2, 3))
        return Estimate(
            spectra=self._half_chip_spectra(taps),
            link_power=power[..., 0],
            echo_power=power[..., 1:].sum(axis=(2, 3)),
            noise=noise,
            tap_noise=tap_noise,
            variation=variation,
            extra_error=extra_error,
            level=sums.level,
            at_peak=sums.at_peak,
        )

    def _correlations(
        self, samples: np.ndarray, dc: np.ndarray, phasor: np.ndarray, references: list[np.ndarray]
    ) -> tuple[np.ndarray, "_Sums"]:
        """Correlate `samples - dc` times `phasor`: (periods, phase, rx, re/im, tx, window, lag)."""
        waveform, width = self.waveform, self.window.width
        length, receivers, tx = waveform.samples, len(samples), waveform.transmitters
        periods = samples.shape[1] // length
        lags = np.empty((periods, 2, receivers, 2, tx, len(references), width), np.float32)
        level, energy = np.empty((2, periods, receivers))
        at_peak = np.empty((periods, receivers), int)
        carrier = np.empty((periods, receivers), np.complex64)
        chains, weights = [chain.view(np.float32) for chain in samples], phasor.view(np.float32)
        offsets = [complex(value) for value in dc]
        rotated = list(self._forward.input_array.view(np.float32))
        at_carrier = self._forward.output_array[:, -waveform.bins[0]]
        chain_spectra = (self._spectra.view(np.float32), 2 * length, self._filter_power)
        products = self._inverse.input_array.view(np.float32)
        for p in range(periods):
            cut = slice(2 * length * p, 2 * length * (p + 1))
            for r in range(receivers):
                level[p, r], at_peak[p, r] = kernels.derotate(
                    chains[r][cut], offsets[r], weights, rotated[r]
                )
            self._forward.execute()
            carrier[p] = at_carrier
            for slot, reference in enumerate(references):
                kernels.despread(
                    *chain_spectra, reference, self._spline, self._step, products, energy[p]
                )
                self._inverse.execute()
                kernels.pick_lags(self._inverse.output_array, self._scale, slot, lags[p])
        carrier *= front_end.carrier_gain(waveform)
        return lags, _Sums(energy / waveform.chips, level / length, at_peak, carrier)

    def _products(self, a: np.ndarray, b: np.ndarray, kept_axes: int) -> np.ndarray:
        """`a` times `b`, summed beyond the first `kept_axes`, and averaged over the phases."""
        kept = a.shape[:kept_axes]
        rows = (int(np.prod(kept)), -1)
        sums = kernels.row_products(a.reshape(rows), b.reshape(rows)).reshape(kept)
        return sums[:, self._phases].mean(axis=1)

    def _half_chip_spectra(self, taps: np.ndarray) -> np.ndarray:
        spectra = np.empty((len(taps), *self._to_spectrum.output_shape), np.complex64)
        response = self._to_spectrum.input_array.view(np.float32)
        for p in range(len(taps)):
            kernels.interleave(taps[p], response)
            self._to_spectrum.execute()
            spectra[p] = self._to_spectrum.output_array
        return spectra

    def taps(self, spectra: np.ndarray, shifts_chips: np.ndarray) -> np.ndarray:
        turns = (2 * np.pi * np.outer(shifts_chips, self._frequencies)).astype(np.float32)
        ramps = (np.cos(turns) + np.complex64(1j) * np.sin(turns)) / np.float32(spectra.shape[3])
        taps = np.empty((*spectra.shape[:3], self.window.width), np.complex64)
        for p, ramp in enumerate(ramps):
            kernels.shift_and_fold(spectra[p], ramp, self._to_taps.input_array)
            self._to_taps.execute()
            taps[p] = self._to_taps.output_array
        return taps


class _Sums(NamedTuple):
    """Figures (periods, rx) that fall out of correlating: see `Estimate` and `MotionSolver`."""

    energy: np.ndarray
    level: np.ndarray
    at_peak: np.ndarray
    carrier: np.ndarray


def _joined(split: np.ndarray, lags: list[int] | slice = slice(None)) -> np.ndarray:
    """Some `lags` of the kernels' layout as complex numbers (periods, phase, rx, tx, lags)."""
    parts = split.reshape(*split.shape[:5], -1)[..., lags]
    return parts[:, :, :, 0] + np.complex64(1j) * parts[:, :, :, 1]
