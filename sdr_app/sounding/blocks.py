"""The quick look: consecutive periods estimated together, each with a first verdict."""

from dataclasses import dataclass, fields, replace

import numpy as np

from sdr_app.records.periods import Reason
from sdr_app.sounding import thresholds
from sdr_app.sounding.estimation.estimator import Estimate, Estimator, Model, count_at_peak
from sdr_app.sounding.estimation.period_fit import Fit, moving_taps
from sdr_app.sounding.fault_handler import Sounding
from sdr_app.sounding.quality import checks, evidence
from sdr_app.sounding.quality.noise_model import NoiseModel
from sdr_app.sounding.sample_buffer import SampleBuffer
from sdr_app.sounding.sync.lock import Lock


@dataclass(frozen=True)
class PeriodBlock:
    """Every array has periods on its first axis and, where it has a second, chains on that.

    Attributes:
        origin_chips: the lag at which the window was estimated.
        spectra, tap_noise, extra_error: as in `Estimate`, calibrated if there is a calibration.
        reason, antenna: faults evident without a closer look; `antenna` counts from 1.
        usual: the code is there, and no more is unexplained than is normal.
    """

    origin_chips: float
    spectra: np.ndarray
    level: np.ndarray
    signal: np.ndarray
    noise: np.ndarray
    variation: np.ndarray
    tap_noise: np.ndarray
    extra_error: np.ndarray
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

    @property
    def is_weak(self) -> np.ndarray:
        return evidence.is_weak(self.signal, self.noise)


class BlockEstimator:
    """Makes `PeriodBlock`s with what is known of the signal since `lock`.

    Args:
        correction: calibration filter (rx, tx, bins).
    """

    def __init__(
        self, sounding: Sounding, estimator: Estimator, lock: Lock, correction: np.ndarray | None
    ) -> None:
        self._sounding, self._waveform, self._correction = sounding, sounding.waveform, correction
        self.estimator, self.solver = estimator, estimator.solver(lock.echoes)
        self._free_chips = self._waveform.chips - self.solver.unknowns
        self.model = Model(lock.fit.offset_hz, lock.fit.dc, lock.echoes, self._moving(lock.fit))
        self.noise = NoiseModel(lock.fit, self._free_chips, bool(self.model.moving))
        self._expected_taps = np.arange(estimator.window.width)
        # The last sound period's mean square and signal power, summed over chains.
        self._level = self._signal = 0.0
        self._power_gain = np.ones(len(sounding.rx))
        if correction is not None:
            central = np.abs(np.fft.fftfreq(correction.shape[2], 0.5)) < 0.5
            self._power_gain = np.mean(np.abs(correction[..., central]) ** 2, axis=(1, 2))

    def expect(self, profile: np.ndarray) -> None:
        """`profile` is the power seen so far at each tap of the window."""
        self._expected_taps = evidence.expected_taps(profile)

    def retune(self, step_hz: float) -> None:
        self.model = replace(self.model, offset_hz=self.model.offset_hz + step_hz)

    def move_window(self, later_chips: int) -> None:
        """The window now starts `later_chips` later, so the moving taps have other places."""
        if later_chips:
            moved = (at - later_chips for at in self.model.moving)
            inside = tuple(at for at in moved if 0 <= at < len(self.solver.lags))
            self.model = replace(self.model, moving=inside)

    def learn_fit(self, fit: Fit) -> bool:
        """Adopt a period that a close look found sound. True if its noise has risen."""
        # A weak period measures the carrier worse than the periods before it have.
        is_news = abs(fit.offset_hz - self.model.offset_hz) > 4 * fit.offset_error_hz
        offset_hz = fit.offset_hz if is_news else self.model.offset_hz
        self.model = Model(offset_hz, fit.dc, self.model.echoes, self._moving(fit))
        return self.noise.learn_fit(fit, bool(self.model.moving))

    def learn_block(self, block: PeriodBlock) -> None:
        """Adopt a block that was kept."""
        self.noise.learn_block(block.noise, block.signal)
        self._level, self._signal = float(block.level[-1].sum()), float(block.signal[-1].sum())
        has_stopped = block.variation.sum() < thresholds.MOTION_OVER_NOISE / 3 * block.noise.sum()
        if self.model.moving and has_stopped and len(block) >= thresholds.LASTING_PERIODS:
            self.model = replace(self.model, moving=())

    def shows_code(self, fit: Fit) -> bool:
        """The evidence test, for a period that was fitted closely."""
        tap_noise = fit.noise[None] * self.solver.noise_gain
        power = np.abs(fit.taps[None, ..., : self.estimator.window.width]) ** 2
        tested = power, power[..., self._expected_taps]
        return any(self._stands_out(each.sum(axis=3), each.shape[3], tap_noise) for each in tested)

    def estimate(
        self, buffer: SampleBuffer, origin_chips: float, start: int, periods: int
    ) -> PeriodBlock:
        """Estimate and judge up to `periods`, from `start` samples past the buffer's head."""
        length = self._waveform.samples
        span = slice(start, start + periods * length)
        found = self.estimator.estimate(buffer.samples[:, span], origin_chips, self.model)
        link_noise = np.broadcast_to(
            found.tap_noise[..., None] * self.estimator.window.width, found.link_power.shape
        )
        power = found.link_power - link_noise
        signal = np.maximum(power.sum(axis=2), 0)
        echo_power = found.echo_power - len(self.model.echoes) * link_noise.sum(axis=2)
        raw = buffer.raw[:, start : start + len(signal) * length].reshape(-1, len(signal), length)
        at_peak = count_at_peak(raw).T if buffer.is_corrected else found.at_peak
        clipped = checks.clipped_counts(raw, at_peak, found.noise, signal)
        usual = self._holds_code(found) & self.noise.is_usual(found.noise, signal, found.variation)
        reason, antenna = np.zeros((2, len(usual)), int)
        if not self._sounding.back_to_back:
            reason, antenna = checks.antenna_faults(
                power, link_noise, echo_power, self._sounding.rx, self._sounding.tx
            )
            reason, antenna = reason * usual, antenna * usual
        for fault, hit in (
            (Reason.CLIPPED, checks.is_clipped(clipped, length)),
            (Reason.NOT_FINITE, ~np.isfinite(found.level + found.noise).all(axis=1)),
        ):
            reason[hit], antenna[hit] = fault, 0
        return PeriodBlock(
            origin_chips=origin_chips,
            spectra=found.spectra if self._correction is None else found.spectra * self._correction,
            level=found.level,
            signal=signal,
            noise=found.noise,
            variation=found.variation,
            tap_noise=found.tap_noise * self._power_gain,
            extra_error=found.extra_error * self._power_gain,
            echo_power=echo_power * self._power_gain,
            clipped=clipped,
            reason=reason,
            antenna=antenna,
            usual=usual & ~self._has_dropped(found, signal),
        )

    def _moving(self, fit: Fit) -> tuple[int, ...]:
        is_matched = self._sounding.config.estimator == "matched"
        is_still = fit.variation.sum() < thresholds.MOTION_OVER_NOISE * fit.noise.sum()
        # A parabola also takes in part of a step, and would then misplace the period's middle.
        uneven = np.sum(fit.noise - np.median(fit.noise_cells(), axis=1))
        is_smooth = uneven < 0.1 * fit.variation.sum() + 0.03 * fit.noise.sum()
        if is_matched or is_still or not is_smooth:
            return ()
        return moving_taps(fit, self._waveform, self.solver)

    def _stands_out(self, link_power: np.ndarray, taps: int, tap_noise: np.ndarray) -> np.ndarray:
        return evidence.stands_out(link_power, taps, tap_noise, self._free_chips)

    def _holds_code(self, found: Estimate) -> np.ndarray:
        """The evidence test: over the whole window, or else at the taps where paths have been."""
        holds = self._stands_out(found.link_power, self.estimator.window.width, found.tap_noise)
        if (doubtful := np.flatnonzero(~holds)).size:
            taps = self.estimator.taps(found.spectra[doubtful], np.zeros(len(doubtful)))
            power = np.sum(np.abs(taps[..., self._expected_taps]) ** 2, axis=3)
            count = len(self._expected_taps)
            holds[doubtful] = self._stands_out(power, count, found.tap_noise[doubtful])
        return holds

    def _has_dropped(self, found: Estimate, signal: np.ndarray) -> np.ndarray:
        """Which periods may lack the code for a part of their length, with no rise in residual."""
        level, total = found.level.sum(axis=1), signal.sum(axis=1)
        # Zeros in place of most of a period take away as much noise as they add error.
        is_emptied = level <= 0.5 * np.concatenate([[self._level], level[:-1]])
        before = np.concatenate([[self._signal], total[:-1]])
        tap_noise = found.tap_noise.mean(axis=1)
        terms = found.link_power[0].size * self.estimator.window.width
        scatter = np.sqrt(2 * tap_noise * (2 * before + terms * tap_noise))
        is_weaker = total < 0.9 * before - 3 * scatter
        return is_emptied | (is_weaker & evidence.is_weak(signal, found.noise))
