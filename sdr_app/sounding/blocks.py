"""The quick look: consecutive periods estimated together, each with a first verdict."""

from dataclasses import dataclass, fields

import numpy as np

from sdr_app.records.periods import Reason
from sdr_app.sounding.estimation.estimator import Estimator
from sdr_app.sounding.estimation.window import tap_solver
from sdr_app.sounding.quality import checks
from sdr_app.sounding.sync.acquisition import Lock


@dataclass(frozen=True)
class PeriodBlock:
    """Every array has periods on its first axis and, where it has a second, chains on that.

    Attributes:
        origin_chips: the lag at which the window was estimated.
        spectra: as in `Estimate`, calibrated if there is a calibration.
        tap_noise: noise variance of one tap in `spectra`.
        reason, antenna: faults evident without a closer look; `antenna` counts from 1.
        usual: the signal is there, and no more is unexplained than is normal.
    """

    origin_chips: float
    spectra: np.ndarray
    level: np.ndarray
    signal: np.ndarray
    noise: np.ndarray
    tap_noise: np.ndarray
    echo_power: np.ndarray
    clipped: np.ndarray
    reason: np.ndarray
    antenna: np.ndarray
    usual: np.ndarray

    def __len__(self) -> int:
        return len(self.spectra)

    def __getitem__(self, periods: slice) -> "PeriodBlock":
        columns = (getattr(self, field.name)[periods] for field in fields(self)[1:])
        return PeriodBlock(self.origin_chips, *columns)

    @property
    def noise_energy(self) -> np.ndarray:
        """Each chain's noise in `spectra`, in the units of `alignment.energy`."""
        _, _, tx, bins = self.spectra.shape
        return self.tap_noise * (tx * bins**2)


class BlockEstimator:
    """Makes `PeriodBlock`s with what is known of the signal since `lock`.

    Args:
        antennas: the (rx, tx) antennas in use, from 0. None skips the check for dead ones.
        correction: calibration filter (rx, tx, bins).
    """

    def __init__(
        self,
        estimator: Estimator,
        lock: Lock,
        antennas: tuple[np.ndarray, np.ndarray] | None,
        correction: np.ndarray | None,
    ) -> None:
        self._estimator, self._antennas, self._correction = estimator, antennas, correction
        self._echoes = lock.echoes
        self.solver = tap_solver(estimator.waveform, estimator.window.width, lock.echoes)
        self.offset_hz, self.dc = lock.fit.offset_hz, lock.fit.dc
        self.noise = checks.NoiseModel(lock.fit, estimator.waveform.chips - self.solver.unknowns)
        #: The last sound period's mean square, summed over chains.
        self.level = 0.0
        self._power_gain = np.ones(len(self.dc))
        if correction is not None:
            central = np.abs(np.fft.fftfreq(correction.shape[2], 0.5)) < 0.5
            self._power_gain = np.mean(np.abs(correction[..., central]) ** 2, axis=(1, 2))

    def estimate(self, samples: np.ndarray, origin_chips: float) -> PeriodBlock:
        """Estimate and judge every whole period in `samples` (rx, n)."""
        length = self._estimator.waveform.samples
        found = self._estimator.estimate(
            samples, origin_chips, self.offset_hz, self.dc, self._echoes
        )
        tap_noise = found.noise * self.solver.noise_gain
        link_noise = np.broadcast_to(
            tap_noise[..., None] * self._estimator.window.width, found.link_power.shape
        )
        power = found.link_power - link_noise
        signal = np.maximum(power.sum(axis=2), 0)
        echo_power = found.echo_power - len(self._echoes) * link_noise.sum(axis=2)
        clipped = checks.clipped_counts(samples, length, found, signal)
        usual = power.sum(axis=(1, 2)) > 0.5 * link_noise.sum(axis=(1, 2))
        usual &= self.noise.is_usual(found.noise, signal)
        reason, antenna = np.zeros((2, len(usual)), int)
        if self._antennas:
            rx, tx = self._antennas
            dead_rx, dead_tx = checks.dead_antennas(power[..., tx], link_noise[..., tx])
            for fault, dead, names in (
                (Reason.DEAD_TX, dead_tx, tx),
                (Reason.DEAD_RX, dead_rx, rx),
            ):
                hit = usual & (dead > 0)
                reason[hit], antenna[hit] = fault, names[dead[hit] - 1] + 1
            # A chain whose signal turns up in an echo window is late, not dead.
            elsewhere = echo_power[np.arange(len(usual)), dead_rx - 1] > 0.02 * signal.max(axis=1)
            reason[(reason == Reason.DEAD_RX) & elsewhere] = Reason.OUT_OF_STEP
            # So is one that has only its skirt in the window, while another is well inside.
            outside = echo_power > 5 * signal + 3 * link_noise.sum(axis=2)
            hit = usual & outside.any(axis=1) & np.any(signal > 2 * echo_power, axis=1)
            reason[hit], antenna[hit] = Reason.OUT_OF_STEP, rx[outside[hit].argmax(axis=1)] + 1
        for fault, hit in (
            (Reason.CLIPPED, checks.is_clipped(clipped, length)),
            (Reason.NOT_FINITE, ~np.isfinite(found.level + found.noise).all(axis=1)),
        ):
            reason[hit], antenna[hit] = fault, 0
        # Zeros in place of most of a period take away as much noise as they add error.
        level = found.level.sum(axis=1)
        usual &= level > 0.5 * np.concatenate([[self.level], level[:-1]])
        return PeriodBlock(
            origin_chips=origin_chips,
            spectra=found.spectra if self._correction is None else found.spectra * self._correction,
            level=found.level,
            signal=signal,
            noise=found.noise,
            tap_noise=tap_noise * self._power_gain,
            echo_power=echo_power * self._power_gain,
            clipped=clipped,
            reason=reason,
            antenna=antenna,
            usual=usual,
        )
