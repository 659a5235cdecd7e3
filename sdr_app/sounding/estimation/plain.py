"""The estimator in plain NumPy: easy to read, and able to fit a brick-wall spectrum's tails."""

import numpy as np
from scipy import fft

from sdr_app.sounding.estimation import front_end
from sdr_app.sounding.estimation.estimator import Estimate, Estimator, Model, count_at_peak
from sdr_app.sounding.estimation.motion import sample_weights


class PlainEstimator(Estimator):
    """Correlates at every lag, and then picks those of the window."""

    def estimate(self, samples: np.ndarray, origin_chips: float, model: Model) -> Estimate:
        self._check(samples)
        waveform, width, solver = self.waveform, self.window.width, self.solver(model.echoes)
        whole = samples.shape[1] // waveform.samples * waveform.samples
        periods = samples[:, :whole].reshape(len(samples), -1, waveform.samples).swapaxes(0, 1)
        centred = periods - model.dc[:, None].astype(np.complex64)
        derotated = centred * front_end.derotation(waveform, model.offset_hz)
        lags, energy = self._correlations(derotated, origin_chips, model)
        taps = solver.solved(lags)
        explained = np.sum((lags.conj() * taps).real, axis=(3, 4), dtype=float)
        energy, explained = (each[:, self._phases].mean(axis=1) for each in (energy, explained))
        residual = np.maximum(energy - explained, 1e-7 * energy)
        noise = residual / (waveform.chips - solver.unknowns)
        tap_noise, variation, extra_error = noise * solver.noise_gain, 0 * noise, 0 * noise
        if motion := self._motion_solver(origin_chips, model):
            weighted = [
                self._correlations(derotated * shape, origin_chips, model)[0][..., model.moving]
                for shape in sample_weights(waveform, origin_chips)
            ]
            carrier = derotated.sum(axis=2) * front_end.carrier_gain(waveform)
            fit = motion.refine(taps, np.stack(weighted, axis=3), carrier, residual, self._phases)
            taps, noise, tap_noise = fit.taps, fit.noise, fit.tap_noise
            variation, extra_error = fit.variation, fit.extra_error
        power = np.abs(taps[:, self._phases, ..., : len(solver.lags)]) ** 2
        if self._matched:
            joint, taps = taps, lags / np.float32(solver.code_energy)
            extra_error = np.sum(np.abs(taps - joint)[:, 0, ..., :width] ** 2, axis=(2, 3))
        half_chips = np.moveaxis(taps[..., :width], 1, -1).reshape(*taps[:, 0].shape[:3], -1)
        return Estimate(
            spectra=fft.fft(half_chips),
            link_power=power[..., :width].sum(axis=4, dtype=float).mean(axis=1),
            echo_power=power[..., width:].sum(axis=(3, 4), dtype=float).mean(axis=1),
            noise=noise,
            tap_noise=tap_noise,
            variation=variation,
            extra_error=extra_error,
            level=np.mean(np.abs(centred) ** 2, axis=2, dtype=float),
            at_peak=count_at_peak(periods),
        )

    def _correlations(
        self, periods: np.ndarray, origin_chips: float, model: Model
    ) -> tuple[np.ndarray, np.ndarray]:
        """Correlations (periods, 2, rx, tx, terms), and the filtered energy (periods, 2, rx)."""
        waveform, solver = self.waveform, self.solver(model.echoes)
        first, fraction = divmod(origin_chips, 1)
        spectra = fft.fft(periods)
        folded = np.stack([front_end.fold(waveform, spectra, fraction + at) for at in (0, 0.5)], 1)
        energy = np.sum(np.abs(folded) ** 2, axis=3, dtype=float) / waveform.chips
        return np.array([solver.projections(period, int(first)) for period in folded]), energy

    def taps(self, spectra: np.ndarray, shifts_chips: np.ndarray) -> np.ndarray:
        ramps = np.exp(2j * np.pi * np.outer(shifts_chips, self._frequencies))[:, None, None]
        return np.ascontiguousarray(fft.ifft(spectra * ramps.astype(np.complex64))[..., ::2])
