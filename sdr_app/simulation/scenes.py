"""Made-up places: clusters of scatterers seen through real array geometry.

The numbers are plausible for each kind of place. None was tuned toward a result.
"""

from dataclasses import dataclass

import numpy as np

from sdr_app.config.schema import Config
from sdr_app.errors import SounderError
from sdr_app.metrics.arrays import element_positions, steering_vectors
from sdr_app.simulation.channels import RayChannel
from sdr_app.waveforms.switching import antenna_counts

_LIGHT_M_PER_S = 299_792_458.0
_RAYS_PER_CLUSTER = 12


@dataclass(frozen=True)
class Scene:
    """A kind of place. Pairs are ranges, from which each location draws uniformly.

    Attributes:
        k_factor_db: direct over scattered power, or None if the direct path is blocked.
        excess_delay_s: the mean of the clusters' exponentially distributed extra delay.
        spread_deg: RMS angular spread within a cluster.
        sector_deg: clusters lie within this angle of the transmitter's boresight.
    """

    distance_m: tuple[float, float]
    k_factor_db: tuple[float, float] | None
    clusters: tuple[int, int]
    excess_delay_s: float
    spread_deg: float
    doppler_hz: tuple[float, float]
    sector_deg: float = 50.0


OUTDOOR = {
    "open-lot": Scene((10, 100), (6, 14), (2, 4), 150e-9, 3, (1, 4)),
    "parked-cars": Scene((20, 100), (0, 6), (4, 7), 200e-9, 8, (2, 6)),
    "tree-line": Scene((40, 150), (-6, 2), (5, 9), 300e-9, 15, (4, 15)),
    "behind-building": Scene((50, 200), None, (2, 4), 250e-9, 5, (2, 6)),
    "street": Scene((60, 300), None, (7, 12), 450e-9, 12, (8, 25)),
}
INDOOR = Scene((5, 30), None, (8, 14), 40e-9, 20, (1, 3), sector_deg=180)


def simulated_positions(config: Config) -> tuple[np.ndarray, np.ndarray]:
    """The configured arrays' element positions (rx, 3) and (tx, 3), in wavelengths."""
    sides = []
    for side, count in zip(("rx", "tx"), antenna_counts(config), strict=True):
        positions = element_positions(getattr(config.arrays, side), count)
        if positions is None and side in config.arrays.model_fields_set:
            raise SounderError(f"[arrays.{side}] cannot have {count} antennas; check its layout")
        if positions is None:
            positions = element_positions(config.arrays.tx.model_copy(update={"rows": 1}), count)
        sides.append(np.asarray(positions))
    return sides[0], sides[1]


def draw_channel(
    scene: Scene, rx_positions: np.ndarray, tx_positions: np.ndarray, rng: np.random.Generator
) -> RayChannel:
    """One location of this kind, with unit mean power per link."""
    clusters = int(rng.integers(scene.clusters[0], scene.clusters[1] + 1))
    excess_s = rng.exponential(scene.excess_delay_s, clusters)
    power = np.exp(-excess_s / (2 * scene.excess_delay_s)) * 10 ** (rng.normal(0, 0.3, clusters))
    k_factor = 10 ** (rng.uniform(*scene.k_factor_db) / 10) if scene.k_factor_db else 0.0
    rays = clusters * _RAYS_PER_CLUSTER

    def per_ray(direct: float, per_cluster: np.ndarray, spread: float = 0.0) -> np.ndarray:
        return np.r_[
            direct, np.repeat(per_cluster, _RAYS_PER_CLUSTER) + rng.normal(0, spread, rays)
        ]

    steering = []
    for positions, sector_deg in ((rx_positions, 180.0), (tx_positions, scene.sector_deg)):
        centres = rng.uniform(-sector_deg, sector_deg, clusters)
        azimuth_deg = per_ray(rng.uniform(-30, 30), centres, scene.spread_deg)
        elevation_deg = per_ray(0, rng.normal(0, 6, clusters), scene.spread_deg / 3)
        steering.append(steering_vectors(positions, *np.radians([azimuth_deg, elevation_deg])))
    powers = per_ray(k_factor, power / power.sum() / _RAYS_PER_CLUSTER) / (1 + k_factor)
    amplitudes = np.sqrt(powers) * np.exp(2j * np.pi * rng.random(rays + 1))
    doppler_hz = rng.uniform(*scene.doppler_hz) * np.r_[0, np.cos(2 * np.pi * rng.random(rays))]
    delays_s = rng.uniform(*scene.distance_m) / _LIGHT_M_PER_S + per_ray(0, excess_s)
    return RayChannel(delays_s, np.einsum("p,rp,tp->prt", amplitudes, *steering), doppler_hz)
