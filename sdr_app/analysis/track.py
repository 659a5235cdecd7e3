"""Distances between positions, and where a moving receiver was at any time."""

from collections.abc import Sequence

import numpy as np

from sdr_app.records.header import Position, TrackPoint

LIGHT_M_PER_S = 299_792_458.0
# WGS 84
_EQUATOR_M = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.69437999014e-3
# A GPS gives a fix each second, so a run may start or end this long outside its track.
_REACH_S = 2.0


def _earth_centred_m(
    latitude_deg: np.ndarray, longitude_deg: np.ndarray, altitude_m: np.ndarray
) -> np.ndarray:
    """Cartesian coordinates (point, 3)."""
    latitude, longitude = np.radians(latitude_deg), np.radians(longitude_deg)
    normal_m = _EQUATOR_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    from_axis_m = (normal_m + altitude_m) * np.cos(latitude)
    north_m = (normal_m * (1 - _ECCENTRICITY_SQUARED) + altitude_m) * np.sin(latitude)
    return np.c_[from_axis_m * np.cos(longitude), from_axis_m * np.sin(longitude), north_m]


def distance_m(a: Position, b: Position) -> float:
    """The straight line between two positions. Height counts only if both have one."""
    heights_m = (0.0, 0.0) if None in (a.altitude_m, b.altitude_m) else (a.altitude_m, b.altitude_m)
    ends = _earth_centred_m(
        np.array([a.latitude_deg, b.latitude_deg]),
        np.array([a.longitude_deg, b.longitude_deg]),
        np.array(heights_m),
    )
    return float(np.linalg.norm(ends[1] - ends[0]))


class Track:
    """Two or more fixes in order of time, joined by straight lines at steady speed."""

    def __init__(self, points: Sequence[TrackPoint]) -> None:
        times_s, latitude_deg, longitude_deg, altitude_m = np.array(points, float).T
        longitude_deg = np.unwrap(longitude_deg, period=360)
        # A GPS's height wanders far more than a road does, so travel is measured on the level.
        level = _earth_centred_m(latitude_deg, longitude_deg, np.zeros(len(times_s)))
        travelled_m = np.r_[0, np.cumsum(np.linalg.norm(np.diff(level, axis=0), axis=1))]
        #: The furthest that any fix lies from the first.
        self.extent_m = float(np.linalg.norm(level - level[0], axis=1).max())
        fixes = np.c_[times_s, travelled_m, latitude_deg, longitude_deg, altitude_m]
        before, after = (
            end + (end - inner) * _REACH_S / abs(end[0] - inner[0])
            for end, inner in (fixes[:2], fixes[:-3:-1])
        )
        self._times_s, self._travelled_m, *self._coordinates = np.vstack([before, fixes, after]).T

    @classmethod
    def of(cls, points: Sequence[TrackPoint]) -> "Track | None":
        """None unless there are fixes at two different times."""
        at_time = {point.time_s: point for point in points}
        return cls([at_time[time_s] for time_s in sorted(at_time)]) if len(at_time) > 1 else None

    def travelled_m(self, times_s: np.ndarray, since_s: float) -> np.ndarray:
        """How far the receiver had moved since `since_s`; NaN where the track does not reach."""
        before_m = np.interp(since_s, self._times_s, self._travelled_m)
        return np.interp(times_s, self._times_s, self._travelled_m, np.nan, np.nan) - before_m

    def position(self, time_s: float) -> Position | None:
        if not self._times_s[0] <= time_s <= self._times_s[-1]:
            return None
        latitude_deg, longitude_deg, altitude_m = (
            float(np.interp(time_s, self._times_s, values)) for values in self._coordinates
        )
        return Position(
            latitude_deg=min(max(latitude_deg, -90), 90),
            longitude_deg=(longitude_deg + 180) % 360 - 180,
            altitude_m=altitude_m if np.isfinite(altitude_m) else None,
        )
