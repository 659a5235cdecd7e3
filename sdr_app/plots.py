"""The public plots. Each draws a `Channel` on Matplotlib axes, and returns those axes.

`settings` are the keys of the configuration's [analysis] table. Without `ax`, pyplot's current
axes are used.
"""

from typing import Any

from matplotlib.axes import Axes

from sdr_app.analysis.angles import azimuth_spectra, configured_positions
from sdr_app.analysis.location import Analysis, analyse
from sdr_app.config.schema import AnalysisConfig, Config
from sdr_app.config.validation import validate
from sdr_app.errors import SounderError
from sdr_app.models import model_class
from sdr_app.records.channel import Channel
from sdr_app.views import location_charts
from sdr_app.views.chart import Chart
from sdr_app.views.drawing import draw


def plot_delay_profile(channel: Channel, ax: Axes | None = None, **settings: Any) -> Axes:
    """Every link's power delay profile, their mean, the noise floor and the taps modelled."""
    return _drawn(location_charts.delay_profile(_analysis(channel, settings)), ax)


def plot_capacity_cdf(channel: Channel, ax: Axes | None = None, **settings: Any) -> Axes:
    """The distribution of capacity over the channel's tensors, and over each model's."""
    return _drawn(location_charts.tensor_cdf(_analysis(channel, settings)), ax)


def plot_azimuth_spectrum(
    channel: Channel,
    ax: Axes | None = None,
    *,
    rx_array: dict[str, Any] | None = None,
    tx_array: dict[str, Any] | None = None,
    model: str = "full",
    **settings: Any,
) -> Axes:
    """The strongest tap's Bartlett spectrum, in dB below the measured peak.

    Args:
        rx_array, tx_array: keys of the configuration's [arrays.rx] table. By default, a line of
            antennas half a wavelength apart.
        model: whose spectrum to draw; that of "full" is the measurement's own.
    """
    model_class(model)
    models = _analysis(channel, settings).models
    rx, tx, _ = models["full"].shape
    if min(rx, tx) < 2:
        raise SounderError("an azimuth spectrum needs two or more antennas at each end")
    arrays = {"rx": rx_array or {}, "tx": tx_array or {}}
    positions = configured_positions(validate(Config, {"arrays": arrays}, "arguments"), rx, tx)
    spectra = azimuth_spectra({name: models[name] for name in ("full", model)}, *positions, 181)
    return _drawn(location_charts.azimuth_panels(spectra)[-1], ax)


def _analysis(channel: Any, settings: dict[str, Any]) -> Analysis:
    channel = channel if isinstance(channel, Channel) else Channel(channel)
    taps = {"taps": min(AnalysisConfig().taps, channel.H.shape[3])}
    return analyse(channel, validate(AnalysisConfig, taps | settings, "arguments"))


def _drawn(chart: Chart, axes: Axes | None) -> Axes:
    if axes is None:
        # Importing pyplot chooses a backend, which is the caller's business unless they ask.
        from matplotlib import pyplot

        axes = pyplot.gca()
    if (image := draw(chart, axes)) and chart.heatmap and axes.figure:
        axes.figure.colorbar(image, ax=axes, label=chart.heatmap.label)
    return axes
