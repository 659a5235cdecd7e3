"""What a measurement paper prints of a campaign: path loss and large-scale parameters.

The parameters are those of 3GPP TR 38.901, Table 7.5-6. docs/routes.md describes the result.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from itertools import combinations
from typing import Any

import numpy as np

from sdr_app.analysis.path_loss import PathLossFit, close_in, floating_intercept
from sdr_app.analysis.track import distance_m
from sdr_app.records.gains import GAINS
from sdr_app.records.header import Position

Result = dict[str, Any]

CONDITIONS = {True: "LOS", False: "NLOS", None: "unlabelled"}
#: The large-scale parameters: log10 of the delay spread in seconds, K and shadow fading in dB.
PARAMETERS = ("lg_ds", "k_db", "sf_db")
PAIRS = tuple(combinations(PARAMETERS, 2))
_CDF_PERCENT = np.linspace(0, 100, 21)
_MIN_POINTS = 3
_MIN_PAIRS = 5
# Over a narrower range of distances, a slope says nothing.
_MIN_DISTANCE_RATIO = 1.2


def summarise(results: Sequence[Result]) -> Result:
    """JSON values: `groups` by line of sight and carrier, their `points`, and what is `left_out`.

    A point is a segment of a route, or else a whole location.
    """
    left_out: Counter[str] = Counter(redo_locations=0, redo_segments=0, empty_segments=0)
    members = defaultdict(list)
    for run, result in enumerate(_counted_once(results, left_out)):
        for point in _points(result, left_out):
            members[result.get("los"), result.get("carrier_hz") or 0.0].append((run, point))
    groups, points = [], []
    for los, carrier_hz in sorted(members, key=lambda key: (key[1], [*CONDITIONS].index(key[0]))):
        runs, its_points = zip(*members[los, carrier_hz], strict=True)
        several = len({carrier for _, carrier in members}) > 1 and carrier_hz
        name = CONDITIONS[los] + (f", {carrier_hz / 1e6:g} MHz" if several else "")
        group = {"name": name, "los": los, "carrier_hz": carrier_hz or None}
        groups.append(group | _statistics(its_points, np.array(runs), carrier_hz))
        points += [point | {"group": name} for point in its_points]
    return {
        "groups": groups,
        "points": points,
        "left_out": dict(left_out),
        "simulated": any(result.get("simulated") for result in results),
    }


def _counted_once(results: Sequence[Result], left_out: Counter[str]) -> list[Result]:
    """The takes that count; of several replays of one recording, the latest."""
    latest = {}
    for number, result in enumerate(results):
        if result.get("take", {}).get("state", "current") == "current":
            latest[result.get("origin_id") or result.get("run_id") or number] = result
    left_out["other_takes"] = len(results) - len(latest)
    return list(latest.values())


def _points(result: Result, left_out: Counter[str]) -> Iterator[Result]:
    segments = result.get("segments")
    if segments:
        left_out["empty_segments"] += result["route"]["empty_segments"]
    for part in segments or [result | {"distance_m": _distance_m(result)}]:
        if not part["verdict"]["good"] or not part["capacity"]:
            left_out["redo_segments" if segments else "redo_locations"] += 1
            continue
        figures, position = part["statistics"], part.get("position") or {}
        kind = next((key for key in GAINS if figures.get(key) is not None), None)
        # An AGC hides the very changes of level that a path loss fit is made of.
        if "chain_gain" in part.get("warning_codes", ()):
            kind = None
        yield {
            "location": result["name"],
            "start_s": part.get("start_s"),
            "los": result.get("los"),
            **{key: position.get(key) for key in Position.model_fields},
            "distance_m": part["distance_m"],
            "gain_db": figures.get(kind),
            "gain_kind": kind,
            "shadow_fading_db": None,
            "rms_delay_s": figures["rms_delay_s"],
            "k_factor_db": figures["k_factor_db"],
            "capacity": part["capacity"]["measured"],
        }


def _distance_m(result: Result) -> float | None:
    ends = result.get("position"), result.get("tx_position")
    if result.get("distance_m") or not all(ends):
        return result.get("distance_m")
    return distance_m(*(Position.model_validate(end) for end in ends))


def _statistics(points: Sequence[Result], runs: np.ndarray, carrier_hz: float) -> Result:
    """One group's figures. Its points are given their shadow fading on the way."""
    unavailable: dict[str, str] = {}
    path_loss = _path_loss(points, runs, carrier_hz, unavailable)
    columns = np.array(
        [[p[key] for key in ("rms_delay_s", "k_factor_db", "shadow_fading_db")] for p in points],
        float,
    ).T
    values = dict(zip(PARAMETERS, [np.log10(columns[0]), *columns[1:]], strict=True))
    parameters = {name: _distribution(each) for name, each in values.items()}
    for name, each in values.items():
        if parameters[name] is None:
            given = np.isfinite(each).sum()
            unavailable[name] = f"{given} of {len(each)} points have it; it needs {_MIN_POINTS}"
    return {
        "points": len(points),
        "locations": len(set(runs)),
        "path_loss": path_loss,
        "parameters": parameters,
        "correlations": {f"{a}:{b}": _correlation(values[a], values[b]) for a, b in PAIRS},
        "unavailable": unavailable,
    }


def _path_loss(
    points: Sequence[Result], runs: np.ndarray, carrier_hz: float, unavailable: dict[str, str]
) -> Result | None:
    # Gains of different kinds differ by an unknown constant, so only one kind can be fitted.
    kinds = Counter(p["gain_kind"] for p in points if p["distance_m"] and p["gain_kind"])
    kind = max(GAINS, key=lambda each: kinds[each])
    used = [at for at, p in enumerate(points) if p["distance_m"] and p["gain_kind"] == kind]
    if len(used) < _MIN_POINTS:
        unavailable["path_loss"] = (
            f"{len(used)} of {len(points)} points have a distance and a known gain, and it needs "
            f"{_MIN_POINTS}; give distances or the transmitter's position with `sounder edit`"
        )
        return None
    apart_m = np.array([points[at]["distance_m"] for at in used])
    loss_db = -np.array([points[at]["gain_db"] for at in used])
    if apart_m.max() < _MIN_DISTANCE_RATIO * apart_m.min():
        unavailable["path_loss"] = "its points all lie at nearly one distance"
        return None
    floating = floating_intercept(apart_m, loss_db, runs[used])
    # As in TR 38.901, positive shadow fading is more power than the path loss predicts.
    for at, fading_db in zip(used, floating.loss_db(apart_m) - loss_db, strict=True):
        points[at]["shadow_fading_db"] = float(fading_db)
    calibrated = kind == "path_gain_db"
    anchored = None
    if calibrated and carrier_hz:
        anchored = _fit_values(close_in(apart_m, loss_db, runs[used], carrier_hz), False)
    else:
        why = "the carrier is unknown" if calibrated else "not calibrated, so the level is unknown"
        unavailable["close_in"] = why
    return {
        "points": len(used),
        "gain_kind": kind,
        "distance_m": [float(apart_m.min()), float(apart_m.max())],
        "close_in": anchored,
        "floating_intercept": _fit_values(floating, calibrated),
    }


def _fit_values(fit: PathLossFit, with_intercept: bool) -> Result:
    return asdict(fit) | ({} if with_intercept else {"intercept_db": None})


def _distribution(values: np.ndarray) -> Result | None:
    values = values[np.isfinite(values)]
    if len(values) < _MIN_POINTS:
        return None
    return {
        "points": len(values),
        "mean": float(values.mean()),
        "deviation": float(values.std(ddof=1)),
        "cdf_percent": _CDF_PERCENT.tolist(),
        "cdf": np.percentile(values, _CDF_PERCENT).tolist(),
    }


def _correlation(a: np.ndarray, b: np.ndarray) -> float | None:
    both = np.isfinite(a + b)
    if both.sum() < _MIN_PAIRS or min(np.ptp(a[both]), np.ptp(b[both])) < 1e-9:
        return None
    return float(np.corrcoef(a[both], b[both])[0, 1])
