"""A model's realisations from given noise, in the fewest operations."""

from collections.abc import Callable

import numpy as np

from sdr_app.models.base import ChannelModel

# Up to this size, one dense product is quicker than a model's several thin ones.
_DENSE_SIZE = 128


def realiser(model: ChannelModel) -> Callable[[np.ndarray], np.ndarray]:
    """What turns noise (size + 1, n) into the model's vectorised tensors (size, n), complex64."""
    colour = _as_product(model) if model.size <= _DENSE_SIZE else model.colour
    mean = model.mean().T.reshape(-1, 1).astype(np.complex64)
    if not mean.any():
        return colour

    def with_mean(white: np.ndarray) -> np.ndarray:
        vectors = colour(white)
        vectors += mean
        return vectors

    return with_mean


def _as_product(model: ChannelModel) -> Callable[[np.ndarray], np.ndarray]:
    """The model's `colour` as one matrix, or as one for each tap if no tap depends on another."""
    size, taps = model.size, model.shape[2]
    root = model.colour(np.eye(size + 1, dtype=np.complex64))
    each = np.arange(taps)
    blocks = root[:, :size].reshape(taps, size // taps, taps, -1)[each, :, each]
    if np.count_nonzero(blocks) < np.count_nonzero(root):
        return root.__matmul__
    return lambda white: (blocks @ white[:size].reshape(taps, size // taps, -1)).reshape(size, -1)
