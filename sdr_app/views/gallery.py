"""Turning figures into images for the report, and saving them on the way if asked."""

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from sdr_app.storage import files
from sdr_app.views import figures, svg
from sdr_app.views.chart import Chart

_DPI = 220


@dataclass(frozen=True)
class FigureFiles:
    """Where to save each figure as well, and as what."""

    folder: Path
    formats: Sequence[str]
    overwrite: bool


class Gallery:
    """Each method takes a legal stem for the figure's files, and gives what the page shows."""

    def __init__(self, saving: FigureFiles | None) -> None:
        self._saving = saving
        self._stems: set[str] = set()

    def figure(self, figure: Figure, stem: str, caption: str) -> dict[str, Any]:
        self._save(lambda: figure, stem)
        figure.set_dpi(_DPI)
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
        # A palette makes the image a third of the size.
        picture = Image.frombytes("RGBA", size, pixels).convert("RGB")
        data = io.BytesIO()
        picture.quantize(256, Image.Quantize.FASTOCTREE).save(data, "png")
        source = f"data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}"
        return {"source": source, "size": size, "caption": caption}

    def chart(self, chart: Chart, stem: str, caption: str) -> dict[str, Any]:
        return self.panels([chart], lambda: figures.drawn(chart), stem, caption)

    def panels(
        self, charts: Sequence[Chart], for_paper: Callable[[], Figure], stem: str, caption: str
    ) -> dict[str, Any]:
        """Charts side by side. `for_paper` draws the same, and is called only to save it."""
        self._save(for_paper, stem)
        size = svg.WIDTH * len(charts), svg.HEIGHT
        return {"source": svg.data_url(charts), "size": size, "caption": caption}

    def _save(self, draw: Callable[[], Figure], stem: str) -> None:
        if saving := self._saving:
            # Different locations and figures can spell one stem, as "a" and "a-delay" do.
            stem = next(each for each in files.numbered(stem) if each.casefold() not in self._stems)
            self._stems.add(stem.casefold())
            figures.save(draw(), saving.folder / stem, saving.formats, saving.overwrite)
