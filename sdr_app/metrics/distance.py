"""How unlike two correlation matrices are."""

import numpy as np


def correlation_distance(a: np.ndarray, b: np.ndarray) -> float:
    """Herdin's correlation matrix distance: 0 if equal but for scale, 1 if orthogonal."""
    scale = np.linalg.norm(a) * np.linalg.norm(b)
    return float(np.clip(1 - np.vdot(a, b).real / scale, 0, 1)) if scale else 0.0
