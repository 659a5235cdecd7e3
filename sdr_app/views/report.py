"""The campaign report: one HTML file, with no scripts and nothing to fetch."""

import json
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2

from sdr_app import __version__
from sdr_app.analysis.campaign_summary import summarise
from sdr_app.analysis.location import Analysis
from sdr_app.errors import SounderError
from sdr_app.storage import files
from sdr_app.views import campaign_figures, figures, labels, location_charts, route_charts, summary
from sdr_app.views.chart import Chart
from sdr_app.views.gallery import FigureFiles, Gallery
from sdr_app.views.path_table import MOST_UNASKED, report_paths
from sdr_app.views.spectra import SIDE_BY_SIDE, entry_spectra
from sdr_app.views.tables import campaign_rows
from sdr_app.workflows.inputs import Entries, Entry

log = logging.getLogger(__name__)

_ASSETS = Path(__file__).with_name("assets")


def _toml(config: dict[str, Any], prefix: str = "") -> str:
    """JSON's numbers, strings and lists are also TOML's."""
    values = [
        f"{key} = {json.dumps(value)}"
        for key, value in config.items()
        if not isinstance(value, dict | None)
    ]
    tables = [
        _toml(value, f"{prefix}{key}.") for key, value in config.items() if isinstance(value, dict)
    ]
    own = ["\n".join([f"[{prefix[:-1]}]", *values])] if values else []
    return "\n\n".join(own + tables)


def _facts(entry: Entry, result: dict[str, Any]) -> list[tuple[str, str]]:
    if not entry.stored:
        return [("File", entry.path.name)]
    header, receiver = entry.stored.header, result["receiver"]
    place, changes = header.position, entry.stored.ending.gain_changes
    gain = None if header.gain_db is None else f"{header.gain_db:g} dB"
    if gain and changes:
        gain += f" at the start; its {len(changes)} change(s) are taken out"
    made = "Replayed" if header.source == "replay" else "Measured"
    facts = {
        made: f"{labels.utc_text(header.started_ns)}, release {header.software_version}",
        "Distance": header.distance_m and f"{header.distance_m:g} m",
        "Line of sight": {True: "yes", False: "no", None: None}[header.los],
        "Position": place and f"{place.latitude_deg:.6f}, {place.longitude_deg:.6f}",
        "Radio": header.details.get("radio", {}).get("description"),
        "Receive gain": gain,
        "Level per chain": ", ".join(labels.number(v, ".0f") for v in receiver["level_dbfs"])
        + " dBFS",
        "SNR per chain": ", ".join(labels.number(v, ".0f") for v in receiver["snr_db"]) + " dB",
        "Calibration": header.calibration,
        "Recording": header.recording and Path(header.recording).name,
    }
    return [(label, text) for label, text in facts.items() if text]


def _section(entry: Entry, stem: str, gallery: Gallery, with_paths: bool) -> dict[str, Any]:
    analysis = entry.analysis()
    result = analysis.result
    section: dict[str, Any] = {"result": result, "facts": _facts(entry, result)}
    if not analysis.models:
        return section
    section |= {
        "models": labels.model_rows(result),
        "facts": labels.statistic_rows(result) + section["facts"],
    }
    for key, charts in (("images", _charts(analysis)), ("route", route_charts.charts(analysis))):
        section[key] = [
            gallery.chart(chart, f"{stem}-{name}", text) for chart, name, text in charts
        ]
    section["paths"] = report_paths(entry, with_paths)
    try:
        spectra = entry_spectra(entry, {name: analysis.models[name] for name in SIDE_BY_SIDE})
    except SounderError as error:
        section["azimuth_notes"] = [str(error)]
    else:
        section["azimuth_notes"] = spectra.warnings
        section["azimuth"] = gallery.panels(
            location_charts.azimuth_panels(spectra),
            lambda: figures.azimuth_side_by_side(spectra),
            f"{stem}-azimuth",
            "Azimuth power spectra of the strongest tap",
        )
    return section


def _charts(analysis: Analysis) -> Iterator[tuple[Chart, str, str]]:
    """A location's charts, each with a name for its file and a caption."""
    yield location_charts.delay_profile(analysis), "profile", "Power delay profile"
    yield location_charts.tensor_cdf(analysis), "cdf", "Capacity distribution"
    if "doppler_hz" in analysis.curves:
        yield location_charts.doppler_spectrum(analysis), "doppler", "Doppler spectrum"
    if "delay_doppler" in analysis.curves:
        start_s, end_s = analysis.curves["delay_doppler_span_s"]
        caption = f"Delay-Doppler spectrum, from {start_s:.3f} to {end_s:.3f} s"
        yield location_charts.delay_doppler(analysis), "delay-doppler", caption


def _overview(results: list[dict[str, Any]], gallery: Gallery) -> list[dict[str, Any]]:
    usable = [result for result in results if result["capacity"] and labels.counts(result)]
    if not usable:
        return []
    images = [
        gallery.figure(
            figures.modelled_against_measured(usable),
            "capacity-against-measured",
            "Modelled against measured capacity. The diagonal is no error.",
        ),
        gallery.figure(
            figures.modelled_against_measured(usable, "full"),
            "capacity-against-full",
            "The same against the full-correlation model, the paper's baseline.",
        ),
    ]
    if len(usable) > 1:
        caption = "Distribution of mean capacity over the locations."
        images.append(gallery.figure(figures.location_cdf(usable), "capacity-cdf", caption))
    parts = [part for result in usable for part in result.get("segments") or [result]]
    if len(placed := [p for p in parts if p.get("position") and p["verdict"]["good"]]) > 1:
        caption = "Positions, without those marked for a redo."
        images.append(gallery.figure(figures.positions(placed), "positions", caption))
    return images


def _campaign(results: list[dict[str, Any]], gallery: Gallery) -> dict[str, Any] | None:
    """The section on path loss and large-scale parameters, if there is anything to say."""
    found = summarise(results)
    if not any(any(group["parameters"].values()) for group in found["groups"]):
        return None
    images = []
    if figure := campaign_figures.path_loss(found):
        images.append(gallery.figure(figure, "path-loss", "Path loss against distance."))
    for name, chart in campaign_figures.distributions(found).items():
        caption = f"Distribution of {chart.x_label.split(' (')[0].replace('Shadow', 'shadow')}."
        images.append(gallery.chart(chart, f"cdf-of-{name}", caption))
    return {"table": summary.table_rows(found), "notes": summary.notes(found), "images": images}


def write_report(
    path: Path, entries: Entries, title: str, saving: FigureFiles | None = None, paths: bool = False
) -> None:
    gallery, sections = Gallery(saving), []
    configurations: dict[str, list[str]] = {}
    stems, paths = files.FileNames(), paths or len(entries) <= MOST_UNASKED
    for entry, section in entries.each(lambda e: _section(e, stems.claim(e.name), gallery, paths)):
        sections.append(section)
        if len(sections) % 50 == 0:
            log.info("report: location %d of %d", len(sections), len(entries))
        config = entry.config.model_dump(
            mode="json", include=None if entry.stored else {"analysis"}
        )
        configurations.setdefault(_toml(config), []).append(entry.name)
    results = [section["result"] for section in sections]
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_ASSETS), autoescape=True, trim_blocks=True
    )
    page = environment.get_template("report.html").render(
        title=title,
        version=__version__,
        style=(_ASSETS / "style.css").read_text(),
        simulated=any(result.get("simulated") for result in results),
        conditions=labels.shared_conditions(results),
        labels=labels,
        show_takes=not all(map(labels.counts, results)),
        redo=sum(not result["verdict"]["good"] for result in results),
        damaged=entries.damaged,
        table=campaign_rows(results),
        overview=_overview(results, gallery),
        campaign=_campaign(results, gallery),
        sections=sections,
        configurations=configurations,
    )
    files.write_text(path, page)
