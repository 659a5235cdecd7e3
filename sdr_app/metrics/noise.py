"""The noise floor of a power delay profile, and what stands out from it."""

import numpy as np
from scipy import special

_FALSE_ALARM = 0.01
_FEWEST_TAPS = 16


def chance_level(draws: float, places: float) -> float:
    """The power, over the noise's, that noise alone reaches in one profile of a hundred.

    The profile has `places` values, each the mean of `draws` independent powers.
    """
    return float(special.gammainccinv(draws, _FALSE_ALARM / places) / draws)


def noise_floor(profile: np.ndarray, draws: int) -> float | None:
    """The mean power of the quietest taps, if they form a floor well below the peak.

    Each value of `profile` is the mean of `draws` powers. With few, as in one sweep, a floor is
    ragged, and its quantiles lie well below its mean.
    """
    if len(profile) < _FEWEST_TAPS:
        return None
    shares = np.array([0.1, 0.25])
    lowest, level = np.quantile(profile, shares) / (special.gammaincinv(draws, shares) / draws)
    if not 0 < level < 2 * lowest or level > 0.1 * profile.max():
        return None
    for _ in range(3):
        level = profile[profile <= level * chance_level(draws, 10)].mean()
    return float(level)
