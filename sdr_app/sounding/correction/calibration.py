"""Measuring each link's own response back to back, and removing it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sdr_app.errors import SounderError
from sdr_app.sounding.sync.alignment import Overlap
from sdr_app.waveforms.spectrum import raised_cosine_spectrum
from sdr_app.waveforms.waveform import Waveform

_MAX_BOOST = 4.0  # 12 dB: beyond this, equalising a band edge would mostly lift noise
_MAX_SPREAD_CHIPS = 3.0


@dataclass(frozen=True, eq=False)
class Calibration:
    """The radios' own response: `gain * shape(f) * exp(-2j pi f delay_s)` on each link.

    Attributes:
        gain: (rx, tx) complex, with the cable's attenuation taken out.
        delay_s: (rx, tx), with the cable's delay taken out.
        shape: (rx, tx, frequencies), 1 for an ideal filter.
        frequencies_hz: ascending offsets from the carrier.
        conditions: what it was measured with; see `storage.campaign.calibration_file`.
    """

    gain: np.ndarray
    delay_s: np.ndarray
    shape: np.ndarray
    frequencies_hz: np.ndarray
    conditions: dict[str, Any] = field(default_factory=dict)

    @property
    def knows_system_delay(self) -> bool:
        """False if it was measured free-running, when only delay differences have meaning."""
        return bool(self.conditions.get("absolute"))

    @property
    def common_delay_s(self) -> float:
        return float((self.delay_s.max() + self.delay_s.min()) / 2)

    def check_links(self, receivers: int, transmitters: int) -> None:
        """Refuse a signal with other antenna counts."""
        if self.gain.shape != (receivers, transmitters):
            raise SounderError(
                f"the calibration has {self.gain.shape} (rx, tx) links and this signal has "
                f"{(receivers, transmitters)}; calibrate again with the same chains"
            )

    def correction(self, frequencies_hz: np.ndarray) -> np.ndarray:
        """The filter (rx, tx, frequencies) that undoes everything but `common_delay_s`."""
        links = self.shape.reshape(-1, len(self.frequencies_hz))
        shape = np.array([np.interp(frequencies_hz, self.frequencies_hz, link) for link in links])
        shape = shape.reshape(*self.gain.shape, -1)
        inverse = np.exp(-1j * np.angle(shape)) / np.maximum(np.abs(shape), 1 / _MAX_BOOST)
        lateness_s = (self.delay_s - self.common_delay_s)[..., None]
        ramp = np.exp(2j * np.pi * frequencies_hz * lateness_s)
        return (inverse * ramp / self.gain[..., None]).astype(np.complex64)


def fit_calibration(
    spectra: np.ndarray, origin_s: np.ndarray, waveform: Waveform, conditions: dict[str, Any]
) -> Calibration:
    """Fit back-to-back responses (rx, tx, bins), whose first taps lie at `origin_s` (rx, tx)."""
    bins = spectra.shape[-1]
    cycles = np.fft.fftfreq(bins, 0.5)
    pulse = 2 * raised_cosine_spectrum(cycles, waveform.rolloff)
    gain = np.zeros(spectra.shape[:2], complex)
    lag_chips = np.zeros(spectra.shape[:2])
    shape = np.ones(spectra.shape, complex)
    for link in np.ndindex(*gain.shape):
        lag_chips[link] = Overlap.coherent(spectra[link][None, None], pulse[None, None]).best()
        lag_chips[link] %= bins / 2
        ideal = pulse * np.exp(-2j * np.pi * cycles * lag_chips[link])
        gain[link] = np.vdot(ideal, spectra[link]) / np.vdot(ideal, ideal)
        # Where the pulse has no energy nothing was measured, and the ridge leaves the shape at 1.
        shape[link] = (spectra[link] / gain[link] * ideal.conj() + 1e-3) / (pulse**2 + 1e-3)
    delay_s = origin_s + lag_chips / waveform.chip_rate_hz
    if np.ptp(delay_s) * waveform.chip_rate_hz > 2 * _MAX_SPREAD_CHIPS:
        raise SounderError(
            f"the links' delays differ by {np.ptp(delay_s) * 1e9:.0f} ns, too much for cables and "
            "filters; check that all radios share one PPS, and calibrate again"
        )
    order = np.argsort(cycles)
    return Calibration(
        gain * 10 ** (conditions.get("attenuation_db", 0.0) / 20),
        delay_s - conditions.get("cable_delay_s", 0.0),
        shape[..., order],
        cycles[order] * waveform.chip_rate_hz,
        conditions,
    )


def completed(first_row: Calibration, first_column: Calibration) -> Calibration:
    """Every link, from those of the first receive antenna (1, tx) and transmit antenna (rx, 1).

    A link is a receive path times a transmit path, so H[r, t] = H[r, 0] H[0, t] / H[0, 0].
    """
    row, column = first_row, first_column
    return replace(
        row,
        gain=column.gain * row.gain / row.gain[0, 0],
        delay_s=column.delay_s + row.delay_s - row.delay_s[0, 0],
        shape=column.shape * row.shape / row.shape[0, 0],
    )


def inseparable_phase_deg(gain: np.ndarray) -> float:
    """The largest link phase that no choice of per-chain phases explains.

    A link is one transmit chain and one receive chain, so this is near zero unless the
    carriers drifted between pairs or the combiner is unbalanced.
    """
    phases = gain / np.abs(gain)
    left, _, right = np.linalg.svd(phases)
    return float(np.degrees(np.abs(np.angle(phases * np.outer(left[:, 0], right[0]).conj())).max()))
