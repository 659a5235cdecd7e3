"""Antenna array geometry and steering vectors. Lengths are in wavelengths."""

import numpy as np

from sdr_app.config.schema import ArrayConfig


def element_positions(array: ArrayConfig, elements: int) -> np.ndarray | None:
    """Positions (elements, 3) as x (boresight), y, z; None if the array cannot have that many."""
    index = np.arange(elements)
    positions = np.zeros((elements, 3))
    if array.kind == "linear":
        positions[:, 1] = index * array.spacing_wavelengths
    elif array.kind == "rectangular":
        if elements % array.rows:
            return None
        row, column = np.divmod(index, elements // array.rows)
        positions[:, 1] = column * array.spacing_wavelengths
        positions[:, 2] = row * array.vertical_spacing_wavelengths
    elif array.kind == "circular":
        radius = array.spacing_wavelengths / (2 * np.sin(np.pi / max(elements, 2)))
        angle = 2 * np.pi * index / elements
        positions[:, 0], positions[:, 1] = radius * np.cos(angle), radius * np.sin(angle)
    else:
        positions = np.array(array.positions_wavelengths)
    return positions if len(positions) == elements else None


def steering_vectors(
    positions: np.ndarray, azimuth_rad: np.ndarray, elevation_rad: np.ndarray | float = 0.0
) -> np.ndarray:
    """(35) for any geometry, shape (elements, angles).

    Azimuth is clockwise from boresight, seen from above, which gives (35) its minus sign.
    """
    level = np.cos(elevation_rad)
    height = np.broadcast_to(np.sin(elevation_rad), np.shape(azimuth_rad))
    towards = np.array([level * np.cos(azimuth_rad), -level * np.sin(azimuth_rad), height])
    return np.exp(2j * np.pi * positions @ towards)


def azimuth_grid_deg(positions: np.ndarray, points: int = 91) -> np.ndarray:
    """The half plane in front for an array along y, which cannot tell front from back."""
    reach = 90 if np.ptp(positions[:, 0]) < 1e-9 else 180
    return np.linspace(-reach, reach, points)


def is_ambiguous(positions: np.ndarray) -> bool:
    """Whether two separate azimuths give nearly the same steering vector."""
    # Even half-wave spacing confuses the two end-fire directions, so stop short of them.
    grid = azimuth_grid_deg(positions, 361)
    grid = grid[np.abs(grid) <= 65] if grid[-1] == 90 else grid[:-1]
    vectors = steering_vectors(positions, np.radians(grid))
    alike = np.abs(vectors.conj().T @ vectors) > 0.97 * len(positions)
    starts = alike & ~np.roll(alike, 1, axis=1)
    return bool(alike.all() or starts.sum(axis=1).max() > 1)
