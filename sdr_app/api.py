"""The public Python functions. docs/python.md shows them in use."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sdr_app.analysis.alignment import aligned
from sdr_app.analysis.angles import array_positions, azimuth_spectra, configured_positions
from sdr_app.analysis.evaluation import receiver_warnings
from sdr_app.analysis.location import analyse
from sdr_app.analysis.path_angles import Arrays
from sdr_app.analysis.paths import find_paths
from sdr_app.analysis.selection import select
from sdr_app.config.schema import AnalysisConfig, Config
from sdr_app.config.validation import validate
from sdr_app.errors import SounderError
from sdr_app.metrics.capacity import capacities
from sdr_app.models import ChannelModel, model_class
from sdr_app.models.ensemble import Ensemble
from sdr_app.records.channel import Channel
from sdr_app.records.symptoms import without_symptoms
from sdr_app.storage.campaign.location_file import StoredLocation, is_location_file
from sdr_app.storage.exchange.channel_import import read_channel_file
from sdr_app.workflows.inputs import Entry, find_entries

PathLike = str | os.PathLike[str]


def _channel(tensors: Any) -> Channel:
    return tensors if isinstance(tensors, Channel) else Channel(tensors)


def _strongest(tensors: Any, taps: int | None, **options: Any) -> tuple[np.ndarray, AnalysisConfig]:
    channel = aligned(_channel(tensors))
    settings = validate(
        AnalysisConfig,
        {"taps": channel.H.shape[3] if taps is None else taps, **options},
        "arguments",
    )
    return channel.H[:][..., select(channel, settings).taps], settings


def correlate(iq: Any, sample_rate_hz: float | None = None, **settings: Any) -> Channel:
    """Turn received IQ into a `Channel`, with no GNU Radio or daemon, and writing no file.

    Args:
        iq: an array [rx, sample], a list of such unbroken stretches, or a recording's path.
        sample_rate_hz: needed unless the recording states it.
        settings: keys of the configuration's [waveform], [receiver] and [switching] tables. For
            a file that does not describe itself, also `datatype`, `channels`, `layout`,
            `variable` and `swap_iq`; and `calibration` and `as_is`, as for `sounder replay`.

    Returns:
        The accepted tensors. Its `warnings` say what was left out or corrected, and `analyze`
        passes them on.

    Example:
        >>> channel = correlate(iq, 2.5e6, chip_rate_hz=625e3, polynomials=[[9, 4]], code="pure")
        >>> channel.H.shape, channel.error_db.max()
    """
    # Imported here, so that programs that only analyse do not wait for the compiled kernels.
    from sdr_app.workflows.correlate import correlated

    return correlated(iq, sample_rate_hz, settings)


def fit(H: Any, model: str = "structured", *, taps: int | None = None) -> ChannelModel:
    """Fit a model to tensors (snapshot, rx, tx, delay), or to a `Channel`.

    Args:
        model: "full", "kronecker", "structured", "weichselberger", "dominant" or "rician".
        taps: use only this many consecutive taps, the strongest. By default, all.

    Returns:
        The fit, with `sample(count, seed)`, `covariance()`, `parameter_count`, `shape`
        and `arrays()`.
    """
    return model_class(model).fit(Ensemble.of(_strongest(H, taps)[0]))


def capacity(
    H: Any, snr_db: float = 20.0, *, normalize: str = "each", taps: int | None = None
) -> np.ndarray:
    """Each tensor's capacity in bit/s/Hz by (36) and (37), shape (snapshot,).

    `H` and `taps` are as for `fit`; `normalize` is "each" or "ensemble".
    """
    tensors, settings = _strongest(H, taps, snr_db=snr_db, normalize=normalize)
    return capacities(tensors, settings.snr_db, settings.normalize)


def analyze(H: Any, **settings: Any) -> dict[str, Any]:
    """Everything that `sounder analyze --json` gives for one location.

    `settings` are the keys of the configuration's [analysis] table.
    """
    return analyse(_channel(H), validate(AnalysisConfig, settings, "arguments")).result


def azimuth_spectrum(
    model: ChannelModel, rx_array: dict[str, Any], tx_array: dict[str, Any], *, points: int = 181
) -> dict[str, Any]:
    """The Bartlett spectrum (34) of a fit; the "full" model gives the measurement's own.

    Each array is described by the keys of the configuration's [arrays.rx] table.

    Returns:
        "power" (delay, rx angle, tx angle), its axes "rx_deg" and "tx_deg", and "warnings".
    """
    config = validate(Config, {"arrays": {"rx": rx_array, "tx": tx_array}}, "arguments")
    found = azimuth_spectra({"": model}, *configured_positions(config, *model.shape[:2]), points)
    return {
        "power": found.power[""],
        "rx_deg": found.rx_deg,
        "tx_deg": found.tx_deg,
        "warnings": found.warnings,
    }


def extract_paths(
    H: Any,
    delays_s: Any = None,
    *,
    rx_array: dict[str, Any] | None = None,
    tx_array: dict[str, Any] | None = None,
    threshold_db: float = 30.0,
) -> dict[str, Any]:
    """Everything that `sounder paths --json` gives for one location; its "paths" are a list.

    Args:
        H: a `Channel`, or tensors (snapshot, rx, tx, delay) with their `delays_s`.
        rx_array, tx_array: as for `azimuth_spectrum`. An end that is described gets angles.
        threshold_db: leave out the paths that are further below the strongest.
    """
    channel = _channel(H) if delays_s is None else replace(_channel(H), delays_s=delays_s)
    given = {
        side: array for side, array in (("rx", rx_array), ("tx", tx_array)) if array is not None
    }
    tables = {"arrays": given, "analysis": {"threshold_db": threshold_db}}
    config = validate(Config, tables, "arguments")
    rx, tx = (
        array_positions(getattr(config.arrays, side), side, count) if side in given else None
        for side, count in zip(("rx", "tx"), channel.H.shape[1:3], strict=True)
    )
    return find_paths(channel, config.analysis, Arrays(rx, tx, channel.calibrated)).result


def _in_memory(entry: Entry) -> Channel | None:
    if not (stored := entry.stored):
        with entry.channel() as channel:
            return channel
    with stored.opened() as (rows, channel):
        known = without_symptoms(receiver_warnings(stored.header, stored.ending, rows))
        return channel and replace(channel, H=channel.H[:], warnings=tuple(known))


def read_channel(
    path: PathLike,
    *,
    variable: str | None = None,
    axes: str | None = None,
    tap_spacing_s: float | None = None,
    tone_spacing_hz: float | None = None,
    align: bool = True,
    band_hz: tuple[float, float] | None = None,
    window: str = "none",
    send_ports: Sequence[int] | None = None,
    receive_ports: Sequence[int] | None = None,
) -> Channel:
    """A location's HDF5 file, a channel file, or a folder of sweeps.

    The keywords are those of the command line's "channel files" options.
    """
    if not is_location_file(Path(path)):
        return read_channel_file(
            Path(path),
            variable=variable,
            axes=axes,
            tap_spacing_s=tap_spacing_s,
            tone_spacing_hz=tone_spacing_hz,
            align=align,
            band_hz=band_hz,
            window=window,
            send_ports=send_ports,
            receive_ports=receive_ports,
        )
    channel = _in_memory(find_entries([Path(path)])[0])
    if not channel:
        raise SounderError(f"{path} has no accepted tensors; `sounder analyze` says why")
    return channel


def read_campaign(folder: PathLike) -> list[Channel]:
    """Every location that has accepted tensors, in the order measured, without redone takes."""
    return [channel for entry in find_entries([Path(folder)]) if (channel := _in_memory(entry))]


def load_fit(path: PathLike, model: str = "structured") -> ChannelModel:
    """The fit stored in a location's HDF5 file."""
    return StoredLocation.load(Path(path)).model(model)
