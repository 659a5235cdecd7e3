"""The campaign report: one HTML file, with no scripts and nothing to fetch."""

import base64
import io
import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from sdr_app import __version__
from sdr_app.analysis.location import Analysis
from sdr_app.errors import SounderError
from sdr_app.storage import files
from sdr_app.views import figures, labels
from sdr_app.views.spectra import SIDE_BY_SIDE, entry_spectra
from sdr_app.views.tables import campaign_rows
from sdr_app.workflows.inputs import Entry

log = logging.getLogger(__name__)

_ASSETS = Path(__file__).with_name("assets")


@dataclass(frozen=True)
class FigureFiles:
    """Where to save each figure as well, and as what."""

    folder: Path
    formats: Sequence[str]
    overwrite: bool


class _Gallery:
    """Turns figures into images for the page, saving them on the way if asked."""

    def __init__(self, saving: FigureFiles | None) -> None:
        self._saving = saving

    def image(self, figure: Figure, name: str, caption: str, dpi: int = 150) -> dict[str, Any]:
        if saving := self._saving:
            saving.folder.mkdir(parents=True, exist_ok=True)
            figures.save(
                figure,
                saving.folder / files.file_stem(name, saving.folder),
                saving.formats,
                saving.overwrite,
            )
        figure.set_dpi(dpi)
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
        # A palette makes the image a third of the size, which counts with 200 locations.
        picture = (
            Image.frombytes("RGBA", size, pixels)
            .convert("RGB")
            .quantize(256, Image.Quantize.FASTOCTREE)
        )
        data = io.BytesIO()
        picture.save(data, "png")
        return {"png": base64.b64encode(data.getvalue()).decode(), "size": size, "caption": caption}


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


def _facts(entry: Entry) -> list[tuple[str, str]]:
    if not entry.stored:
        return [("File", entry.path.name)]
    header, receiver = entry.stored.header, entry.stored.result["receiver"]
    started = datetime.fromtimestamp(header.started_ns / 1e9, timezone.utc)
    place = header.position
    facts = {
        "Replayed"
        if header.source == "replay"
        else "Measured": f"{started:%Y-%m-%d %H:%M:%S} UTC, release {header.software_version}",
        "Position": place and f"{place.latitude_deg:.6f}, {place.longitude_deg:.6f}",
        "Radio": header.details.get("radio", {}).get("description"),
        "Receive gain": None if header.gain_db is None else f"{header.gain_db:g} dB",
        "Level per chain": ", ".join(labels.number(v, ".0f") for v in receiver["level_dbfs"])
        + " dBFS",
        "SNR per chain": ", ".join(labels.number(v, ".0f") for v in receiver["snr_db"]) + " dB",
        "Calibration": header.calibration,
        "Recording": header.recording and Path(header.recording).name,
    }
    return [(label, text) for label, text in facts.items() if text]


def _section(entry: Entry, analysis: Analysis, stem: str, gallery: _Gallery) -> dict[str, Any]:
    result = analysis.result
    section: dict[str, Any] = {
        "result": result,
        "facts": _facts(entry),
        "images": [],
        "azimuth_notes": [],
    }
    if not analysis.models:
        return section
    section |= {
        "models": labels.model_rows(result),
        "facts": labels.statistic_rows(result) + section["facts"],
    }
    section["images"] = [
        gallery.image(figures.delay_profile(analysis), f"{stem}-profile", "Power delay profile"),
        gallery.image(figures.tensor_cdf(analysis), f"{stem}-cdf", "Capacity distribution"),
    ]
    if "doppler_hz" in analysis.curves:
        section["images"].append(
            gallery.image(figures.doppler_spectrum(analysis), f"{stem}-doppler", "Doppler spectrum")
        )
    try:
        spectra = entry_spectra(entry, {name: analysis.models[name] for name in SIDE_BY_SIDE})
    except SounderError as error:
        section["azimuth_notes"] = [str(error)]
    else:
        section["azimuth_notes"] = spectra.warnings
        figure = figures.azimuth_side_by_side(spectra)
        section["azimuth"] = gallery.image(
            figure, f"{stem}-azimuth", "Azimuth power spectra of the strongest tap", 130
        )
    return section


def _overview(results: list[dict[str, Any]], gallery: _Gallery) -> list[dict[str, Any]]:
    usable = [result for result in results if result["capacity"]]
    if not usable:
        return []
    images = [
        gallery.image(
            figures.modelled_against_measured(usable),
            "capacity-against-measured",
            "Modelled against measured capacity. The diagonal is no error.",
            220,
        ),
        gallery.image(
            figures.modelled_against_measured(usable, "full"),
            "capacity-against-full",
            "The same against the full-correlation model, the paper's baseline.",
            220,
        ),
    ]
    if len(usable) > 1:
        caption = "Distribution of mean capacity over the locations."
        images.append(gallery.image(figures.location_cdf(usable), "capacity-cdf", caption, 220))
    placed = [result for result in usable if result.get("position")]
    if len(placed) > 1:
        images.append(gallery.image(figures.positions(placed), "positions", "Positions.", 220))
    return images


def write_report(
    path: Path, entries: list[Entry], title: str, saving: FigureFiles | None = None
) -> None:
    gallery, sections = _Gallery(saving), []
    configurations: dict[str, list[str]] = {}
    stems: set[str] = set()
    for number, entry in enumerate(entries, 1):
        if number % 25 == 0:
            log.info("report: location %d of %d", number, len(entries))
        stem = next(stem for stem in files.numbered(entry.name) if stem not in stems)
        stems.add(stem)
        sections.append(_section(entry, entry.analysis(), stem, gallery))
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
        conditions_of=labels.conditions_text,
        redo=sum(not result["verdict"]["good"] for result in results),
        table=campaign_rows(results),
        overview=_overview(results, gallery),
        sections=sections,
        configurations=configurations,
    )
    files.write_text(path, page)
