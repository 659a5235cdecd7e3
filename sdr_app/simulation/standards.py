"""The 3GPP test channels, fading with the classical Doppler spectrum."""

import numpy as np

from sdr_app.errors import SounderError
from sdr_app.models.algebra import root
from sdr_app.simulation.channels import RayChannel
from sdr_app.simulation.standard_tables import CORRELATION, FIXED, SCALED

_RAYS_PER_TAP = 32
# TR 38.901 puts the direct path's Doppler shift at this share of the maximum.
_DIRECT_DOPPLER = 0.7


def antenna_correlation(outermost: float, antennas: int) -> np.ndarray:
    """3GPP's one-sided correlation matrix (antennas, antennas)."""
    apart = np.subtract.outer(*[np.arange(antennas)] * 2) / max(antennas - 1, 1)
    return outermost ** (apart**2)


def standard_channel(
    name: str,
    rx: int,
    tx: int,
    rng: np.random.Generator,
    *,
    correlation: str = "low",
    doppler_hz: float = 5.0,
    delay_spread_s: float = 300e-9,
    first_delay_s: float = 200e-9,
) -> RayChannel:
    """One draw of a profile with unit mean power per link.

    `doppler_hz` is the maximum shift; `delay_spread_s` scales TDL-A to TDL-E only.
    """
    name = name.upper()
    if name not in FIXED | SCALED:
        raise SounderError(f"there is no profile '{name}'; choose from {', '.join(FIXED | SCALED)}")
    delays, powers_db = (FIXED | SCALED)[name]
    delays_s = first_delay_s + np.array(delays) * (1e-9 if name in FIXED else delay_spread_s)
    powers = 10 ** (np.array(powers_db) / 10)
    powers /= powers.sum()
    tx_outer, rx_outer = CORRELATION[correlation]
    shape = (len(powers), _RAYS_PER_TAP)
    gains = np.exp(2j * np.pi * rng.random((*shape, rx, tx)))
    gains = (
        root(antenna_correlation(rx_outer, rx)) @ gains @ root(antenna_correlation(tx_outer, tx))
    )
    # Angles spread evenly over a half circle give the classical spectrum with few rays.
    shifts = np.cos(np.pi * (np.arange(_RAYS_PER_TAP) + rng.random(shape)) / _RAYS_PER_TAP)
    if name in ("TDL-D", "TDL-E"):
        gains[0], shifts[0] = 0, _DIRECT_DOPPLER
        gains[0, 0] = 1
    drawn = np.sum(np.abs(gains) ** 2, axis=(1, 2, 3)) / (rx * tx)
    gains *= np.sqrt(powers / drawn)[:, None, None, None]
    return RayChannel(
        np.repeat(delays_s, _RAYS_PER_TAP), gains.reshape(-1, rx, tx), doppler_hz * shifts.ravel()
    )
