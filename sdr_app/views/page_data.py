"""Finished locations in the form that the live page draws."""

from typing import Any

import numpy as np

from sdr_app.errors import SounderError
from sdr_app.storage.campaign.location_file import StoredLocation
from sdr_app.views import labels, route_charts, svg
from sdr_app.views.labels import decibels
from sdr_app.views.spectra import SIDE_BY_SIDE, entry_spectra
from sdr_app.workflows.inputs import Entry

_SUMMARY = (
    "name",
    "run_id",
    "replaces",
    "origin_id",
    "tensors",
    "capacity",
    "error_percent",
    "verdict",
    "position",
    "simulated",
)
_MOST_SEGMENTS_MAPPED = 100


def summary(location: StoredLocation) -> dict[str, Any]:
    result = location.result
    data = {key: result[key] for key in _SUMMARY} | {"counts": labels.counts(result)}
    if segments := result.get("segments"):
        data["segments"] = [
            {key: segment[key] for key in ("position", "capacity", "verdict")}
            for segment in segments[:: -(-len(segments) // _MOST_SEGMENTS_MAPPED)]
        ]
    return data


def detail(location: StoredLocation) -> dict[str, Any]:
    result = location.result
    data = {
        "name": result["name"],
        "note": result["note"],
        "verdict": result["verdict"],
        "warnings": result["warnings"],
        "conditions": labels.conditions_text(result),
    }
    if not result["tensors"]:
        return data
    analysis = location.analysis()
    curves = analysis.curves
    floor_db = result["statistics"]["noise_floor_db"]
    data |= {
        "models": labels.model_rows(result),
        "statistics": labels.statistic_rows(result),
        "cdf": {name: np.round(curves[f"cdf_{name}"], 3).tolist() for name in result["capacity"]},
        "cdf_percent": curves["cdf_percent"].tolist(),
        "profiles_db": np.round(decibels(curves["link_profiles"]), 1).tolist(),
        "noise_floor_db": [floor_db] * len(curves["link_profiles"]),
        "first_delay_s": curves["delays_s"][0],
        "tap_spacing_s": np.ptp(curves["delays_s"]) / max(len(curves["delays_s"]) - 1, 1),
    }
    if result.get("segments"):
        images = [
            {"source": svg.data_url([chart]), "caption": caption}
            for chart, _, caption in route_charts.charts(analysis)
        ]
        data["route"] = {"text": labels.route_text(result), "images": images}
    try:
        spectra = entry_spectra(
            Entry(location.path, location, {}, {}),
            {name: analysis.models[name] for name in SIDE_BY_SIDE},
        )
    except SounderError as error:
        return data | {"azimuth_notes": [str(error)]}
    tap = spectra.strongest_tap
    return data | {
        "azimuth_notes": spectra.warnings,
        "azimuth": {
            "rx_deg": spectra.rx_deg.tolist(),
            "tx_deg": spectra.tx_deg.tolist(),
            "power_db": {
                name: np.round(spectra.relative_db(name, tap), 1).tolist() for name in SIDE_BY_SIDE
            },
        },
    }
