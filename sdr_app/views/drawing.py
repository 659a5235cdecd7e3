"""Drawing a `Chart` on Matplotlib axes, without touching Matplotlib's global settings."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from sdr_app.views.chart import Chart

_DASHES = {"solid": "-", "dash": "--", "dot": ":", "dashdot": "-."}


def draw(chart: Chart, axes: Axes) -> AxesImage | None:
    """Returns the heatmap's image, if there is one, so that it can be given a colour scale."""
    x_range, y_range = chart.ranges()
    image = None
    if heatmap := chart.heatmap:
        image = axes.imshow(
            heatmap.values,
            "viridis",
            clim=heatmap.scale,
            origin="lower",
            extent=(*x_range, *y_range),
            aspect="auto",
            interpolation="nearest",
        )
        axes.grid(False)
    if band := chart.band:
        axes.axvspan(*band.x, color=band.colour, alpha=0.2, lw=0, label=band.label)
    for line in chart.lines:
        style: dict[str, Any] = {"color": line.colour, "ls": _DASHES[line.dash], "lw": line.width}
        axes.plot(line.x, line.y, marker=".", ms=1.4 * line.dots, label=line.label, **style)
    axes.set(xlim=x_range, ylim=y_range, xlabel=chart.x_label, ylabel=chart.y_label)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc=chart.legend, handlelength=1.6)
    return image
