"""A wideband MIMO channel sounder. `__all__` is the whole public Python API (docs/python.md)."""

from importlib import import_module
from typing import Any

__version__ = "0.2.0"

# Imported on first use, so that `sounder --help` does not wait for NumPy.
_HOMES = {
    "Channel": "records.channel",
    "SounderError": "errors",
    "analyze": "api",
    "azimuth_spectrum": "api",
    "capacity": "api",
    "correlate": "api",
    "extract_paths": "api",
    "fit": "api",
    "load_fit": "api",
    "plot_azimuth_spectrum": "plots",
    "plot_capacity_cdf": "plots",
    "plot_delay_profile": "plots",
    "read_campaign": "api",
    "read_channel": "api",
}

__all__ = [
    "Channel",
    "SounderError",
    "analyze",
    "azimuth_spectrum",
    "capacity",
    "correlate",
    "extract_paths",
    "fit",
    "load_fit",
    "plot_azimuth_spectrum",
    "plot_capacity_cdf",
    "plot_delay_profile",
    "read_campaign",
    "read_channel",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
