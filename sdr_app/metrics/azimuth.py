"""The double-directional Bartlett spectrum (34)."""

import numpy as np

from sdr_app.metrics.arrays import steering_vectors


def bartlett_spectra(
    covariance: np.ndarray,
    rx_positions: np.ndarray,
    tx_positions: np.ndarray,
    rx_deg: np.ndarray,
    tx_deg: np.ndarray,
) -> np.ndarray:
    """Power (delay, rx angle, tx angle) from a wideband correlation matrix.

    A lone path of unit power gives 1 at its own angles.
    """
    rx, tx = len(rx_positions), len(tx_positions)
    taps = len(covariance) // (rx * tx)
    blocks = covariance.reshape(taps, tx, rx, taps, tx, rx)[np.arange(taps), :, :, np.arange(taps)]
    pairs = []
    for positions, angles in ((rx_positions, rx_deg), (tx_positions, tx_deg)):
        vectors = steering_vectors(positions, np.radians(angles)).T / len(positions)
        pairs.append((vectors.conj()[:, :, None] * vectors[:, None]).reshape(len(angles), -1))
    by_side = blocks.transpose(0, 2, 4, 1, 3).reshape(taps, rx * rx, tx * tx)
    return np.maximum((pairs[0] @ by_side @ pairs[1].T).real, 0)
