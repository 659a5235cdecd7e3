"""Each chain's image, spur, crosstalk, distortion and phase stability, measured on a cable.

The samples are taken as the radio gave them, before any correction.
"""

from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
from scipy import fft, signal, special

from sdr_app.records.chunk import Chunk
from sdr_app.sounding.correction.iq_image import ImageEstimate, measure_image
from sdr_app.sounding.estimation.period_fit import PeriodFitter
from sdr_app.sounding.estimation.window import plan_window, tap_solver
from sdr_app.sounding.fault_handler import FittedPeriod, Sounding
from sdr_app.sounding.quality.compression import measure_distortion
from sdr_app.sounding.quality.fault_thresholds import FALSE_ALARM_RATE
from sdr_app.sounding.quality.noise import power_of

_MAX_CHUNKS = 4
_MAX_PERIODS_PER_CHUNK = 6
_SPECTRUM_PERIODS = 4
# Cables and filters keep a link's response within this many taps of the strongest.
_HALF_SPAN_TAPS = 6


@dataclass(frozen=True)
class _Level:
    """A `power` ratio as measured, and the most that noise alone would have made of it."""

    power: float
    limit: float

    def facts(self) -> dict[str, Any]:
        value_db = round(float(10 * np.log10(max(self.power, self.limit, 1e-30))), 1)
        return {"db": value_db, "is_upper_bound": bool(self.power <= self.limit)}


def _chance(terms: int, trials: int = 1) -> float:
    """How far above its expectation the mean of this many noise powers may lie."""
    return float(special.gammainccinv(terms, FALSE_ALARM_RATE / trials)) / terms


class HealthSurvey:
    """Gathers a calibration's captures, whether of all links at once or of one pair each."""

    def __init__(self, sounding: Sounding) -> None:
        self._sounding, self._waveform = sounding, sounding.waveform
        self._solver = tap_solver(
            self._waveform, plan_window(sounding.config, self._waveform).width
        )
        self._fitter = PeriodFitter(self._waveform, self._solver)
        #: For each receiver, and for each transmitter, the figures so far.
        self._rx: list[dict[str, Any]] = [{} for _ in sounding.rx]
        self._tx: list[dict[str, Any]] = [{} for _ in sounding.tx]
        self._images = ImageEstimate.unknown(len(sounding.rx))

    def add(self, chunks: list[Chunk], links: np.ndarray) -> None:
        """Measure the chains that `links` (rx, tx) marks as cabled in these `chunks`."""
        picks = np.unique(np.linspace(0, len(chunks) - 1, _MAX_CHUNKS).round().astype(int))
        runs = [self._fitted(chunks[at].samples) for at in picks]
        best = max((period.fit.quality for run in runs for period in run), default=0.0)
        runs = [
            list(run)
            for each in runs
            for is_sound, run in groupby(each, lambda period: period.fit.quality > best / 4)
            if is_sound
        ]
        if not runs:
            return
        periods = [period for run in runs for period in run]
        rx, tx = np.flatnonzero(links.any(axis=1)), np.flatnonzero(links.any(axis=0))
        for run in runs:
            found = measure_image(np.hstack([period.raw for period in run]), self._waveform)[1]
            self._images = self._images.joined(found, links.any(axis=1))
        self._add_spurs(periods[:_SPECTRUM_PERIODS], rx)
        self._add_distortion(periods[0], rx, tx)
        responses = [np.array([_near_peak(period) for period in run]) for run in runs]
        self._add_phases([each.sum(axis=3)[:, rx][..., tx] for each in responses], rx, tx)
        if len(rx) == len(tx) == 1:
            self._add_crosstalk(responses[0], runs[0][0], rx[0], tx[0])

    def facts(self) -> dict[str, list[dict[str, Any]]]:
        """The figures as JSON values; docs/data-quality.md defines them."""
        for chain, image, weight in zip(
            self._rx, self._images.image, self._images.weight, strict=True
        ):
            if weight:
                chain["image"] = _Level(abs(image) ** 2, _chance(1) / weight).facts()
        return {"receivers": self._rx, "transmitters": self._tx}

    def _fitted(self, samples: np.ndarray) -> list[FittedPeriod]:
        length, fitter, solver = self._waveform.samples, self._fitter, self._solver
        count = min(samples.shape[1] // length, _MAX_PERIODS_PER_CHUNK)
        if not count or not np.isfinite(samples[:, : count * length]).all():
            return []
        periods = np.split(samples[:, : count * length], count, axis=1)
        if not (found := fitter.search(periods[-1], 0.0, self._sounding.config.max_offset_hz)):
            return []
        origin = int(found[1].argmax()) - len(solver.lags) // 2
        offset_hz = fitter.fit(periods[-1], origin, found[0], solver).offset_hz
        return [
            FittedPeriod(
                each, each, 0.0, fitter.fit(each, origin, offset_hz, solver), origin, fitter, solver
            )
            for each in periods
        ]

    def _residual(self, period: FittedPeriod) -> np.ndarray:
        """What the fit leaves (rx, n), twice a chip where the samples allow, so nothing aliases."""
        fit = period.fit
        if not self._waveform.oversampled:
            return fit.residual
        later = self._fitter.fit(period.raw, period.origin_chips + 0.5, fit.offset_hz, self._solver)
        return np.stack([fit.residual, later.residual], axis=2).reshape(len(period.raw), -1)

    def _add_spurs(self, periods: list[FittedPeriod], rx: np.ndarray) -> None:
        waveform = self._waveform
        residuals = np.array([self._residual(period)[rx] for period in periods])
        # A flat top reads a tone's level rightly wherever it falls between the bins.
        taper = signal.windows.flattop(residuals.shape[2], sym=False)
        power = power_of(fft.fft(residuals * taper / taper.sum())).mean(axis=0)
        gain = np.abs(waveform.receive_filter) * waveform.samples / waveform.chips
        passed = gain > 0.3 * np.median(gain[gain > 0])
        bins = waveform.bins[passed]
        # The taps take their share of a tone, as they do of noise.
        kept = 1 - self._solver.unknowns / waveform.chips
        power = power[:, bins] / (gain[passed] * kept) ** 2
        for chain, spectrum in zip(rx, power, strict=True):
            level = max(periods[0].raw[chain].var() - spectrum.max(), 1e-30)
            limit = 1.5 * np.median(spectrum) * _chance(len(periods), len(bins))
            spur = _Level(spectrum.max() / level, limit / level).facts()
            if not spur["is_upper_bound"]:
                offset_hz = bins[spectrum.argmax()] / float(waveform.period_s)
                spur["frequency_hz"] = round(offset_hz + periods[0].fit.offset_hz)
            _keep_worse(self._rx[chain], "spur", spur)

    def _add_distortion(self, period: FittedPeriod, rx: np.ndarray, tx: np.ndarray) -> None:
        at_tx, at_rx = measure_distortion(period, self._waveform)
        for chains, cabled, found, other in (
            (self._tx, tx, at_tx, at_rx),
            (self._rx, rx, at_rx, at_tx),
        ):
            # Each end's products resemble the other's, so the lesser evidence is only a bound.
            is_own = found.is_evident & (found.evidence.sum() >= other.evidence.sum())
            for at in cabled[found.evidence[cabled] > 0]:
                share = float(found.share[at])
                limit = 0.0 if is_own[at] else max(share, found.least_share[at])
                _keep_worse(chains[at], "distortion", _Level(share, limit).facts())

    def _add_phases(self, runs: list[np.ndarray], rx: np.ndarray, tx: np.ndarray) -> None:
        """`runs` hold the cabled links' gains (period, rx, tx) in consecutive periods."""
        for axis, chains, cabled in ((1, self._rx, rx), (2, self._tx, tx)):
            gains = [np.moveaxis(run, axis, 1) for run in runs]
            # A second difference is blind to a steady carrier offset, and has six times the power.
            bends = np.concatenate(
                [np.angle(np.sum(g[2:] * g[:-2] * g[1:-1].conj() ** 2, axis=2)) for g in gains]
            )
            for at, bend_rad in zip(cabled, bends.T if len(bends) else (), strict=False):
                jitter_deg = round(float(np.degrees(np.sqrt(np.mean(bend_rad**2) / 6))), 2)
                chains[at]["jitter_deg"] = max(jitter_deg, chains[at].get("jitter_deg", 0.0))
            every = np.concatenate(gains)
            if len(cabled) > 1 and len(every) > 1:
                turns = np.sum(every * every[0].conj(), axis=2)
                apart_rad = np.angle(turns * turns[:, :1].conj())
                apart_rad -= np.median(apart_rad, axis=1, keepdims=True)
                for at, wander_rad in zip(cabled, np.ptp(apart_rad, axis=0), strict=True):
                    chains[at]["wander_deg"] = round(float(np.degrees(wander_rad)), 2)

    def _add_crosstalk(self, responses: np.ndarray, period: FittedPeriod, rx: int, tx: int) -> None:
        """`responses` (period, rx, tx, taps) were measured with only `tx` cabled to `rx`."""
        turn = np.exp(-1j * np.angle(responses[:, rx, tx].sum(axis=1)))
        energy = power_of(np.tensordot(turn, responses, axes=1) / len(turn)).sum(axis=2)
        taps = responses.shape[3]
        noise = period.fit.noise * self._solver.noise_gain * taps / len(turn)

        def leak(r: int, t: int) -> dict[str, Any]:
            limit = noise[r] * (_chance(taps) - 1)
            return _Level(*np.array([energy[r, t] - noise[r], limit]) / energy[rx, tx]).facts()

        for other in set(range(len(self._rx))) - {rx}:
            _keep_worse(self._rx[other], "crosstalk", leak(other, tx))
        for other in set(range(len(self._tx))) - {tx}:
            _keep_worse(self._tx[other], "crosstalk", leak(rx, other))


def _near_peak(period: FittedPeriod) -> np.ndarray:
    """The taps (rx, tx, taps) in the middle of the window, where the cable's path was put."""
    middle = period.fit.taps.shape[2] // 2
    return period.fit.taps[..., max(middle - _HALF_SPAN_TAPS, 0) : middle + _HALF_SPAN_TAPS + 1]


def _keep_worse(chain: dict[str, Any], name: str, level: dict[str, Any]) -> None:
    """A level that was measured prevails over a bound, and otherwise the higher one."""
    both = level, chain.get(name, level)
    chain[name] = max(both, key=lambda each: (not each["is_upper_bound"], each["db"]))
