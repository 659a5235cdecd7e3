"""A campaign's summary as a table, in plain text, CSV and LaTeX, and its points for a map."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from sdr_app.views.labels import number
from sdr_app.views.tables import grid, plain

Summary = dict[str, Any]

_FITS = {"close_in": "Close-in", "floating_intercept": "Floating intercept"}
#: Each figure of a fit: its label, the same in LaTeX, and its decimals.
_FIT_FIGURES = {
    "exponent": ("exponent", "exponent", 2),
    "intercept_db": ("loss at 1 m (dB)", "loss at 1\\,m (dB)", 1),
    "shadowing_db": ("shadowing (dB)", "shadowing $\\sigma$ (dB)", 1),
}
#: Each large-scale parameter: its short name, its label, its LaTeX subscript, and its decimals.
PARAMETER_LABELS = {
    "lg_ds": ("DS", "Delay spread, log10(DS / 1 s)", "lgDS", 2),
    "k_db": ("K", "K-factor (dB)", "K", 1),
    "sf_db": ("SF", "Shadow fading (dB)", "SF", 1),
}
_LEFT_OUT = {
    "redo_locations": "location(s) marked for a redo",
    "redo_segments": "segment(s) marked for a redo",
    "empty_segments": "segment(s) without a tensor",
    "other_takes": "take(s) that do not count",
}


class _Figure(NamedTuple):
    """One cell of the table. `low` and `high` are its 95 % interval, if it has one."""

    key: str
    label: str
    latex: str
    decimals: int
    value: float | None
    low: float | None = None
    high: float | None = None

    def text(self, minus: str = "-") -> str:
        value, low, high = (
            "-" if each is None else number(each, f".{self.decimals}f").replace("-", minus)
            for each in (self.value, self.low, self.high)
        )
        return value if self.low is None else f"{value} [{low}, {high}]"


def _figures(group: dict[str, Any]) -> Iterator[_Figure]:
    path_loss = group["path_loss"] or {}
    yield _Figure("points", "Points", "Points", 0, group["points"])
    yield _Figure("locations", "Locations", "Locations", 0, group["locations"])
    for at, end in enumerate(("Nearest", "Furthest")):
        value = path_loss["distance_m"][at] if path_loss else None
        yield _Figure(f"{end.lower()}_m", f"{end} (m)", f"{end} (m)", 0, value)
    for fit, title in _FITS.items():
        for key, (label, latex, decimals) in _FIT_FIGURES.items():
            estimate = (path_loss.get(fit) or {}).get(key) or {"value": None}
            labels = f"{title}: {label}", f"{title}: {latex}"
            yield _Figure(f"{fit}_{key}", *labels, decimals, **estimate)
    for key, (_, label, subscript, decimals) in PARAMETER_LABELS.items():
        found = group["parameters"][key] or {}
        # Shadow fading is what the fit leaves, so its mean is zero.
        for moment, symbol in (("mean", "mu"), ("deviation", "sigma"))[key == "sf_db" :]:
            latex = f"{label}: $\\{symbol}_\\mathrm{{{subscript}}}$"
            yield _Figure(
                f"{key}_{moment}", f"{label}: {moment}", latex, decimals, found.get(moment)
            )
    for pair, value in group["correlations"].items():
        label = "Cross-correlation: " + " vs ".join(PARAMETER_LABELS[k][0] for k in pair.split(":"))
        yield _Figure(f"correlation_{pair.replace(':', '_')}", label, label, 2, value)


def _lines(summary: Summary) -> list[tuple[_Figure, ...]]:
    """Each figure across the groups, unless none of them has it."""
    across = zip(*map(_figures, summary["groups"]), strict=True)
    return [line for line in across if any(figure.value is not None for figure in line)]


def table_rows(summary: Summary) -> list[list[str]]:
    heading = ["", *(group["name"] for group in summary["groups"])]
    return [heading, *([line[0].label, *(f.text() for f in line)] for line in _lines(summary))]


def notes(summary: Summary) -> list[str]:
    """What a reader must know beside the table."""
    counted = [f"{n} {_LEFT_OUT[key]}" for key, n in summary["left_out"].items() if n]
    found = [f"Left out: {', '.join(counted)}." if counted else "Nothing was left out."]
    if summary["simulated"]:
        found.append("These channels are simulated: no radio measured them.")
    for group in summary["groups"]:
        found += [f"{group['name']}: {text}." for text in _group_notes(group)]
    return found


def _group_notes(group: dict[str, Any]) -> Iterator[str]:
    if group["los"] is None:
        yield "say which locations have a line of sight with `sounder edit`"
    path_loss = group["path_loss"]
    names = {"path_loss": "path loss", "close_in": "close-in fit or intercept"}
    names |= {"lg_ds": "delay spread", "k_db": "K-factor"}
    yield from (f"no {names[k]}: {why}" for k, why in group["unavailable"].items() if k in names)
    if path_loss and path_loss["points"] < group["points"]:
        yield (
            f"path loss is of {path_loss['points']} points; the others have no distance, or "
            "an unknown or another kind of gain"
        )
    if path_loss and path_loss["gain_kind"] == "relative_gain_db":
        yield "the receive gain was not recorded, so path loss holds only if it never changed"
    for key in ("lg_ds", "k_db"):
        if (found := group["parameters"][key]) and found["points"] < group["points"]:
            yield (
                f"{names[key]} is of {found['points']} of {group['points']} points; the others "
                "could not be measured, and if they are the small ones, its mean is too high"
            )


def plain_text(summary: Summary) -> str:
    table = grid(table_rows(summary)) if summary["groups"] else []
    title = "Path loss and large-scale parameters, with 95 % intervals in brackets"
    return "\n".join([title, "", *table, "", *map(plain, notes(summary))])


def figure_rows(summary: Summary) -> list[dict[str, Any]]:
    """The table for a CSV file: one row for each figure of each group, at full precision."""
    return [
        {
            "group": group["name"],
            "figure": f.key,
            "value": f.value,
            "low_95": f.low,
            "high_95": f.high,
        }
        for group in summary["groups"]
        for f in _figures(group)
        if f.value is not None
    ]


def latex_table(summary: Summary) -> str:
    """A `tabular` that needs no package, with the notes as comments."""
    names = [group["name"] for group in summary["groups"]]
    rows = [
        [line[0].latex, *(re.sub("^-$", "--", figure.text("$-$")) for figure in line)]
        for line in _lines(summary)
    ]
    heading, *body = (" & ".join(row) + " \\\\" for row in [["Parameter", *names], *rows])
    return "\n".join(
        [
            *(f"% {text}" for text in ["Brackets hold 95 % intervals.", *notes(summary)]),
            f"\\begin{{tabular}}{{l{'r' * len(names)}}}",
            *("\\hline", heading, "\\hline", *body, "\\hline"),
            "\\end{tabular}\n",
        ]
    )


def geojson(summary: Summary) -> str:
    """The points that have a position, as an RFC 7946 feature collection."""
    axes = ("longitude_deg", "latitude_deg", "altitude_m")
    features = [
        {
            "type": "Feature",
            "geometry": {
                "type": "Point",
                "coordinates": [point[axis] for axis in axes if point[axis] is not None],
            },
            "properties": {key: value for key, value in point.items() if key not in axes},
        }
        for point in summary["points"]
        if point["latitude_deg"] is not None
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}, allow_nan=False) + "\n"
