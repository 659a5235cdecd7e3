"""The unit in which samples are recorded and correlated."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np


@dataclass(frozen=True)
class Chunk:
    """Unbroken samples (rx, n), complex64.

    Attributes:
        time_s: when the first sample was taken, or None if unknown.
        starts_stretch: False if these samples directly follow the previous chunk's.
        exact_time: whether `time_s` is good to the sample, as a radio's timestamps are.
    """

    samples: np.ndarray
    time_s: Fraction | None
    starts_stretch: bool
    exact_time: bool = True
