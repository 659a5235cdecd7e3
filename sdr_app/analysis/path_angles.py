"""Each path's azimuth at both ends, and the angular spreads, where the arrays can give them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sdr_app.metrics.arrays import is_ambiguous
from sdr_app.metrics.direction import angular_spread_deg, direction
from sdr_app.records.warnings import ResultWarning

# A path that one wave explains less well than this has no single angle.
_LEAST_PLANE_WAVE_SHARE = 0.8
_WORST_ERROR_DEG = 10.0
# A spread needs the angles of at least this share of the channel's power.
_LEAST_POWER_SHARE = 0.8


@dataclass(frozen=True)
class Arrays:
    """Element positions (element, 3) in wavelengths; None for an end that is not described."""

    rx: np.ndarray | None
    tx: np.ndarray | None
    calibrated: bool


def add_angles(
    result: dict[str, Any],
    gains: np.ndarray,
    noise: np.ndarray,
    draws_share: float,
    arrays: Arrays | str,
) -> list[ResultWarning]:
    """Add the angles to the paths' `result`, or the reasons why there are none.

    Args:
        gains: (snapshot, rx, tx, path).
        noise: (path,) the variance of each path's gains.
        draws_share: the share of the gains whose noise is independent.
    """
    paths, any_given = result["paths"], False
    powers = np.array([10 ** (path["power_db"] / 10) for path in paths])
    for axis, side in ((1, "rx"), (2, "tx")):
        angle, spread = f"{side}_azimuth_deg", f"{side}_angular_spread_deg"
        keys = (angle, f"{side}_azimuth_error_deg", f"{side}_plane_wave_share")
        result[spread] = None
        for path in paths:
            path.update(dict.fromkeys(keys))
        positions = _usable_positions(arrays, side, gains.shape[axis])
        if isinstance(positions, str):
            result["unavailable"].update(dict.fromkeys((angle, spread), positions))
            continue
        for number, path in enumerate(paths):
            columns = np.moveaxis(gains[..., number], axis, 0).reshape(len(positions), -1)
            draws = max(draws_share * columns.shape[1], 1)
            found = direction(columns, positions, noise[number], draws)
            path[keys[2]] = found.plane_wave_share
            is_one_wave = found.plane_wave_share >= _LEAST_PLANE_WAVE_SHARE
            if is_one_wave and found.error_deg <= _WORST_ERROR_DEG:
                path.update(zip(keys, found, strict=True))
        given = np.array([path[angle] is not None for path in paths], bool)
        any_given |= bool(given.any())
        if not given.all():
            why = "some paths are too weak, or are not one wave in the horizontal plane"
            result["unavailable"][angle] = why
        share = (1 - result["diffuse_share"]) * powers[given].sum() / (powers.sum() or 1)
        if share < _LEAST_POWER_SHARE:
            result["unavailable"][spread] = f"only {100 * share:.0f} % of the power has an angle"
        else:
            angles_deg = np.array([path[angle] for path in paths if path[angle] is not None])
            result[spread] = angular_spread_deg(angles_deg, powers[given])
    if any_given and isinstance(arrays, Arrays) and not arrays.calibrated:
        text = "the channel is not marked as calibrated; its angles hold only if its chains were"
        return [ResultWarning("calibration_assumed", text)]
    return []


def _usable_positions(arrays: Arrays | str, side: str, elements: int) -> np.ndarray | str:
    if isinstance(arrays, str):
        return arrays
    if elements < 2:
        return "this end has a single antenna"
    if (positions := getattr(arrays, side)) is None:
        return f"this end's array is not described; give [arrays.{side}]"
    if is_ambiguous(positions):
        return "the array's spacing makes angles ambiguous"
    return positions
