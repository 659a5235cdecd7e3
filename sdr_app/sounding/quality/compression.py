"""Amplifiers that compress, at either end.

Compression adds s |s|^2 and higher powers to a signal s. For an m-sequence these products are
copies of the code at delays that the code fixes, so they look like late echoes. But their form is
known, so the residual is regressed on them: on each transmitter's products sent through the fitted
channel, and on each receiver's products of its own samples.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft, ndimage, special

from sdr_app.records.periods import Batch
from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.estimation import front_end
from sdr_app.sounding.estimation.estimator import count_at_peak
from sdr_app.sounding.fault_handler import FaultHandler, FittedPeriod, Sounding
from sdr_app.sounding.quality import checks, naming
from sdr_app.sounding.quality import fault_thresholds as thresholds
from sdr_app.sounding.quality.noise import band_for, power_of
from sdr_app.waveforms.waveform import Waveform

_MAX_LOOKS = 2
# With one transmitter and one path, both ends explain the residual equally well.
_CLEARLY = 1.3


@dataclass(frozen=True)
class Distortion:
    """The third-order products of each chain at one end, (chains,).

    Attributes:
        share: their power in the band, over that of the chain's signal.
        evidence: the power that they explain in the residual, over what noise would; 1 by chance.
        compresses: false where the strong samples are made stronger.
    """

    share: np.ndarray
    evidence: np.ndarray
    compresses: np.ndarray | bool = True

    @cached_property
    def _proof(self) -> float:
        return 2 * float(special.gammainccinv(1, thresholds.FALSE_ALARM_RATE / len(self.share)))

    @property
    def is_evident(self) -> np.ndarray:
        return (self.evidence > self._proof) & self.compresses

    @property
    def least_share(self) -> np.ndarray:
        """The smallest share that would be evident."""
        return self.share * self._proof / (self.evidence + 1e-30)


def _products(samples: np.ndarray) -> np.ndarray:
    """s |s|^2, less the part that is only a change of gain."""
    power = power_of(samples)
    gain = np.sum(power**2, axis=1, keepdims=True) / (power.sum(axis=1, keepdims=True) + 1e-30)
    return samples * (power - gain) / (power.mean(axis=1, keepdims=True) + 1e-30)


def _is_clean(waveform: Waveform) -> np.ndarray:
    """Which of the waveform's bins hold no alias once they are folded to the chip rate."""
    return np.abs(waveform.bins) <= (1 - waveform.rolloff) / 2 * waveform.chips


def _filtered(samples: np.ndarray, waveform: Waveform) -> np.ndarray:
    clean = _is_clean(waveform)
    weights = waveform.receive_filter[clean].astype(np.complex64)
    return fft.fft(samples)[:, waveform.bins[clean]] * weights


@lru_cache(maxsize=4)
def _sent_products(waveform: Waveform) -> tuple[np.ndarray, np.ndarray]:
    """The products' spectra (tx, bins), and their power over that of the signal (tx,)."""
    sent = _filtered(waveform.period, waveform)
    products = _filtered(_products(waveform.period), waveform)
    return products, power_of(products).sum(axis=1) / (power_of(sent).sum(axis=1) + 1e-30)


class _Regression:
    """A fit's residual, in the bins of the chip rate's spectrum that hold no alias."""

    def __init__(self, period: FittedPeriod, waveform: Waveform) -> None:
        self._period, self._waveform = period, waveform
        self._bins = waveform.bins[_is_clean(waveform)]
        self._residual = fft.fft(period.fit.residual)[:, self._bins]
        self._noise = power_of(self._residual).mean(axis=1) + 1e-30
        self._first_lag = int(period.origin_chips // 1)

    def _unfitted(self, spectra: np.ndarray) -> np.ndarray:
        """What the taps would leave of `spectra` (n, bins)."""
        solver = self._period.solver
        whole = np.zeros((len(spectra), self._waveform.chips), np.complex64)
        whole[:, self._bins] = spectra
        fitted = solver.synthesise(solver.solve(whole, self._first_lag), self._first_lag)
        return spectra - fitted[:, self._bins]

    def at_transmitters(self, is_whole: bool) -> Distortion:
        """`is_whole` says that the residual holds all the products, with none left in the taps."""
        fit, waveform = self._period.fit, self._waveform
        response = np.zeros((*fit.taps.shape[:2], waveform.chips), np.complex64)
        response[..., (self._first_lag + self._period.solver.lags) % waveform.chips] = fit.taps
        channel = fft.fft(response, overwrite_x=True)[..., self._bins]
        products, ratio = _sent_products(waveform)
        heard = channel * products
        cross = (1 / self._noise) @ (heard @ self._residual.conj()[..., None])[..., 0].conj()
        energy = power_of(heard).sum(axis=2).T @ (1 / self._noise) + 1e-30
        evidence = power_of(cross) / energy
        if evidence.max() > 10 and not is_whole:
            # Windows set aside for echoes may have taken the strongest products.
            left = self._unfitted(heard.reshape(-1, len(self._bins))).reshape(heard.shape)
            energy = power_of(left).sum(axis=2).T @ (1 / self._noise) + 1e-30
        # A constant envelope has no products, and the regression then fits only rounding.
        return Distortion(power_of(cross / energy) * ratio, evidence * (ratio > 1e-6))

    def at_receivers(self) -> Distortion:
        period, waveform = self._period, self._waveform
        turn = front_end.derotation(waveform, period.fit.offset_hz)
        samples = (period.samples - period.fit.dc[:, None]) * turn
        power = power_of(samples)
        # With this gain taken out, the products do not correlate with the samples' own noise.
        products = samples * (power / (power.mean(axis=1, keepdims=True) + 1e-30) - 2)
        ramp = np.exp(2j * np.pi * self._bins * (period.origin_chips % 1) / waveform.chips)
        signal, products = (
            _filtered(each, waveform) * ramp.astype(np.complex64) for each in (samples, products)
        )
        cross = np.sum(products.conj() * self._residual, axis=1)
        signal_energy = power_of(signal).sum(axis=1) + 1e-30
        linear = power_of(np.sum(products * signal.conj(), axis=1)) / signal_energy
        energy = power_of(products).sum(axis=1) - linear
        explained = power_of(cross) / np.maximum(energy, 1e-3 * signal_energy)
        # A strong disturbance that is not Gaussian correlates with its own products.
        is_fitted = period.fit.noise < 0.06 * period.fit.signal
        # A gain that steps within the period makes the strong samples stronger, not weaker.
        compresses = cross.real < 0.5 * np.abs(cross)
        return Distortion(
            explained / signal_energy, explained / self._noise * is_fitted, compresses
        )


def measure_distortion(period: FittedPeriod, waveform: Waveform) -> tuple[Distortion, Distortion]:
    """The distortion that the transmitters, and that the receivers, would account for."""
    whole = _with_products_put_back(period, waveform)
    regression = _Regression(whole, waveform)
    return regression.at_transmitters(whole is not period), regression.at_receivers()


def _with_products_put_back(period: FittedPeriod, waveform: Waveform) -> FittedPeriod:
    """`period` with its far taps back in the residual, if the transmitters' products explain them.

    With one transmitter the products are few and strong, so an echo's window can hold them all.
    """
    fit, solver = period.fit, period.solver
    profile = power_of(fit.taps).sum(axis=(0, 1))
    far = _is_far(profile, solver.lags)
    noise = fit.noise.sum() * solver.noise_gain * fit.taps.shape[1]
    far &= ndimage.maximum_filter1d(profile * far, 5) > 10 * noise
    far_share = np.sum(profile[far] - noise) / profile.sum()
    if not far_share > 10 ** (thresholds.SMALLEST_DISTORTION_DB / 10):
        return period
    echoes = fft.ifft(solver.synthesise(fit.taps * far, int(period.origin_chips // 1)))
    near = replace(period, fit=replace(fit, taps=fit.taps * ~far, residual=fit.residual + echoes))
    # An echo that happens to lie at one product's delay lacks the others.
    found = _Regression(near, waveform).at_transmitters(is_whole=True)
    return near if found.share.mean() > 0.6 * far_share else period


def _is_far(profile: np.ndarray, lags: np.ndarray) -> np.ndarray:
    return np.abs(lags - lags[profile.argmax()]) > 32


def _may_hide_distortion(period: FittedPeriod, waveform: Waveform) -> bool:
    """Whether the residual may be mostly fading, while the empty band hints at distortion."""
    band = band_for(waveform, waveform.samples)
    if period.fit.quality > 300 or not band.empty.any():
        return False
    spectra = band.spectra(period.samples[:, : band.length])
    return bool(band.has_skirts(spectra).any())


class Compression(FaultHandler):
    """Names the end whose products explain more. A second look must confirm the first."""

    def __init__(self, sounding: Sounding) -> None:
        super().__init__(sounding)
        self._looks: dict[float, tuple[Distortion, Distortion]] = {}
        self._echo_share = 0.0
        self._is_clear = False

    def see_period(self, period: FittedPeriod) -> bool:
        wanted = not (self._is_clear or len(self._looks) >= _MAX_LOOKS)
        if (wanted or period.time_s in self._looks) and not _is_clipped(period):
            if _may_hide_distortion(period, self.sounding.waveform):
                period = replace(period, fit=period.fading_fit)
            self._looks[period.time_s] = measure_distortion(period, self.sounding.waveform)
            self._is_clear = not (self._named(0)[2] or self._named(1)[2])
            if not self._is_clear:
                self._echo_share = _strongest_echo_share(period)
        return False

    def see_batch(self, batch: Batch) -> None:
        if "window_too_short" in self.explains():
            # Products that were set aside as echoes are not the channel's.
            share = 2 * max(self._named(0)[1].max(), self._named(1)[1].max())
            outside = batch.rows["outside_power"]
            outside -= np.clip(outside, 0, share * batch.rows["signal"].sum(axis=1))

    def _named(self, end: int) -> tuple[np.ndarray, np.ndarray, float]:
        """Which chains of an end compress, their share of distortion, and the evidence in all."""
        looks = [look[end] for look in self._looks.values()]
        share = np.min([look.share for look in looks], axis=0)
        named = np.all([look.is_evident for look in looks], axis=0)
        named &= share > 10 ** (thresholds.SMALLEST_DISTORTION_DB / 10)
        if end == 0:
            named, share = named[self.sounding.tx], share[self.sounding.tx]
        return named, share, float(np.sum([look.evidence for look in looks])) * named.any()

    def warnings(self) -> list[ResultWarning]:
        if not self._looks or self._is_clear:
            return []
        (tx, tx_share, tx_evidence), (rx, rx_share, rx_evidence) = self._named(0), self._named(1)
        if rx_evidence > _CLEARLY * tx_evidence:
            limit_db = thresholds.CAPACITY_MOVING_RX_DISTORTION_DB
            where, share = naming.receivers(self.sounding, rx), rx_share[rx].max()
            cure = "lower the receive gain, or add attenuation"
        else:
            where, share = naming.transmitters(self.sounding, tx), tx_share[tx].max()
            cure = "lower the transmit gain or waveform.amplitude"
            limit_db = thresholds.CAPACITY_MOVING_TX_DISTORTION_DB
            if tx_evidence < _CLEARLY * rx_evidence:
                where, cure = f"{where} or in the receiver", f"{cure}, or else the receive gain"
        share_db = 10 * np.log10(share)
        if min(len(self.sounding.rx), len(self.sounding.tx)) == 1:
            limit_db = thresholds.CAPACITY_MOVING_RANK_ONE_DISTORTION_DB
        text = (
            f"compression in {where}: the distortion is {-share_db:.0f} dB below the signal, and "
            f"its products can look like late echoes; {cure}"
        )
        return [ResultWarning("compression", text, bool(share_db > limit_db))]

    def explains(self) -> set[str]:
        if not self.warnings():
            return set()
        (_, tx_share, tx_evidence), (_, rx_share, rx_evidence) = self._named(0), self._named(1)
        codes = {"iq_image", "chain_gain"} if rx_evidence > _CLEARLY * tx_evidence else set()
        is_only_echo = self._echo_share < 2 * max(tx_share.max(), rx_share.max())
        return codes | ({"window_too_short"} if is_only_echo else set())


def _is_clipped(period: FittedPeriod) -> bool:
    """Such a period is left out under its own name, and says nothing about the amplifiers."""
    raw = np.ascontiguousarray(period.raw)[:, None]
    signal = power_of(period.fit.taps).sum(axis=(1, 2))
    counts = checks.clipped_counts(raw, count_at_peak(raw).T, period.fit.noise[None], signal[None])
    return bool(checks.is_clipped(counts, raw.shape[2])[0])


def _strongest_echo_share(period: FittedPeriod) -> float:
    """The power of the strongest copy of the code outside the main window, over the signal's."""
    fit, lags = period.fit, period.solver.lags
    profile = power_of(fit.taps).sum(axis=(0, 1))
    in_windows = np.convolve(profile * _is_far(profile, lags), np.ones(3), "same").max()
    leftover = period.fitter.leftover_peak(fit, np.arange(len(fit.taps)))
    return float(max(in_windows, leftover[1] if leftover else 0.0) / profile.sum())
