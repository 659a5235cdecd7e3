"""A made-up drive: a receiver that moves down a street, past clusters of scatterers.

Delays, angles and Doppler shifts all follow from the geometry. The power is then scaled to a
close-in path loss with log-normal shadowing, so that the truth of a campaign's fits is known.
"""

from dataclasses import dataclass

import numpy as np

from sdr_app.metrics.arrays import steering_vectors
from sdr_app.simulation.channels import SimulatedChannel

_LIGHT_M_PER_S = 299_792_458.0
_CLUSTER_EVERY_M = 40.0
_RAYS_PER_CLUSTER = 10
_CLUSTER_SIZE_M = 12.0
_SEEN_WITHIN_M = 110.0
_ECHO_DECAY_S = 700e-9
_SHADOW_DECORRELATION_M = 20.0
_SHADOW_WAVES = 64
# A moving ray is spread over fixed delays, half a chip apart, by a sinc that dies within this many.
_KERNEL_POINTS = 8


@dataclass(frozen=True)
class Street:
    """A straight drive. Places are east + 1j * north of the transmitter, in metres.

    Attributes:
        k_factor_db: direct over scattered power, or None if the direct path is blocked.
    """

    start_m: complex
    velocity_m_per_s: complex
    exponent: float
    shadowing_db: float
    k_factor_db: float | None

    def place_m(self, time_s: float) -> complex:
        return self.start_m + self.velocity_m_per_s * time_s


STREETS = {
    "main-street": Street(70 + 10j, 14, exponent=2.1, shadowing_db=2.5, k_factor_db=6),
    "side-street": Street(120 + 70j, 14j, exponent=3.0, shadowing_db=5, k_factor_db=None),
}


class DriveChannel(SimulatedChannel):
    """The path gains on `street` during its first `duration_s`.

    Args:
        arrays: element positions (rx, 3) and (tx, 3), in wavelengths. Both face east.
    """

    def __init__(
        self,
        street: Street,
        duration_s: float,
        arrays: tuple[np.ndarray, np.ndarray],
        carrier_hz: float,
        chip_rate_hz: float,
        rng: np.random.Generator,
    ) -> None:
        self._street, self._arrays = street, arrays
        self._wavelength_m = _LIGHT_M_PER_S / carrier_hz
        speed = abs(street.velocity_m_per_s)
        self.max_doppler_hz = speed / self._wavelength_m
        along_m = np.arange(-_SEEN_WITHIN_M, speed * duration_s + _SEEN_WITHIN_M, _CLUSTER_EVERY_M)
        aside_m = rng.choice([-1, 1], len(along_m)) * rng.uniform(30, 130, len(along_m))
        centres_m = street.start_m + (along_m + 1j * aside_m) * street.velocity_m_per_s / speed
        rays = len(centres_m) * _RAYS_PER_CLUSTER
        scatter_m = _CLUSTER_SIZE_M * rng.standard_normal(2 * rays).view(complex)
        self._scatterers_m = np.repeat(centres_m, _RAYS_PER_CLUSTER) + scatter_m
        self._along_m = np.repeat(along_m, _RAYS_PER_CLUSTER)
        self._strengths = np.repeat(10 ** rng.normal(0, 0.3, len(centres_m)), _RAYS_PER_CLUSTER)
        self._elevations = np.r_[0, np.radians(rng.normal(0, 6, rays))]
        # Waves whose frequencies have a Cauchy distribution add up to an exponential correlation.
        frequencies = np.clip(rng.standard_cauchy(_SHADOW_WAVES), -10, 10) / _SHADOW_DECORRELATION_M
        self._shadow_waves = frequencies, rng.uniform(0, 2 * np.pi, _SHADOW_WAVES)
        lengths_m = np.concatenate([self._rays(t)[1] for t in np.linspace(0, duration_s, 200)])
        self._step_s = 0.5 / chip_rate_hz
        first, last = np.array([lengths_m.min(), lengths_m.max()]) / _LIGHT_M_PER_S / self._step_s
        self.delays_s = np.arange(first - _KERNEL_POINTS, last + _KERNEL_POINTS) * self._step_s

    def path_gain_db(self, time_s: float) -> float:
        """The mean gain of a link, without its fast fading."""
        street, (frequencies, phases) = self._street, self._shadow_waves
        waves = np.cos(frequencies * abs(street.velocity_m_per_s) * time_s + phases)
        return float(
            street.shadowing_db * np.sqrt(2 / _SHADOW_WAVES) * waves.sum()
            - 20 * np.log10(4 * np.pi / self._wavelength_m)
            - 10 * street.exponent * np.log10(abs(street.place_m(time_s)))
        )

    def _rays(self, time_s: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rays in view, the direct one first: their numbers, lengths and shares of power."""
        street = self._street
        here_m = street.place_m(time_s)
        ahead = (self._along_m - abs(street.velocity_m_per_s) * time_s) / _SEEN_WITHIN_M
        seen = np.flatnonzero(np.abs(ahead) < 1)
        lengths_m = np.abs(self._scatterers_m[seen]) + np.abs(self._scatterers_m[seen] - here_m)
        powers = self._strengths[seen] * np.cos(np.pi / 2 * ahead[seen]) ** 2
        powers *= np.exp((abs(here_m) - lengths_m) / _LIGHT_M_PER_S / _ECHO_DECAY_S)
        direct = 0.0 if street.k_factor_db is None else 10 ** (street.k_factor_db / 10)
        shares = np.r_[direct, powers / powers.sum()] / (1 + direct)
        return np.r_[0, seen + 1], np.r_[abs(here_m), lengths_m], shares

    def gains_at(self, time_s: float) -> np.ndarray:
        numbers, lengths_m, shares = self._rays(time_s)
        here_m, scatterers_m = self._street.place_m(time_s), self._scatterers_m[numbers[1:] - 1]
        towards = np.r_[-here_m, scatterers_m - here_m], np.r_[here_m, scatterers_m]
        # Azimuth runs clockwise, against the complex plane's angle.
        rx, tx = (
            steering_vectors(positions, -np.angle(directions), self._elevations[numbers])
            for positions, directions in zip(self._arrays, towards, strict=True)
        )
        amplitudes = np.sqrt(shares * 10 ** (self.path_gain_db(time_s) / 10))
        amplitudes = amplitudes * np.exp(-2j * np.pi * lengths_m / self._wavelength_m)
        apart = (self.delays_s - lengths_m[:, None] / _LIGHT_M_PER_S) / self._step_s
        kernels = np.sinc(apart) * np.exp(-8 * (apart / _KERNEL_POINTS) ** 2)
        return (rx[:, None] * tx * amplitudes) @ kernels
