"""From parsed arguments to the objects that the workflows take."""

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

from sdr_app.config.schema import Config
from sdr_app.config.validation import explicit
from sdr_app.storage.files import numbered


def changes(args: Namespace) -> dict[str, Any]:
    """The configuration keys that options set, as nested tables."""
    tables: dict[str, Any] = {}
    for dest, value in vars(args).items():
        if "." in dest and value is not None:
            table, key = dest.split(".")
            tables.setdefault(table, {})[key] = value
    return tables


def config_of(args: Namespace) -> Config:
    """The configuration, with what its reference waveform settles, if it has one."""
    config = _as_typed(args)
    if not config.waveform.reference_file:
        return config
    from sdr_app.storage.iq.reference import with_reference_facts

    return with_reference_facts(config)


def config_without_radio(args: Namespace) -> Config:
    """As `config_of`, with a sample rate that carries the signal if the user has set none."""
    from sdr_app.workflows.sample_rate import with_sample_rate

    return with_sample_rate(config_of(args))


def _as_typed(args: Namespace) -> Config:
    from sdr_app.config.loading import load_config

    return load_config(getattr(args, "config", None), changes(args))


def chosen_settings(args: Namespace) -> dict[str, Any]:
    """Only what the user set, in the file or by options, validated."""
    return explicit(_as_typed(args))


def channel_reading(args: Namespace) -> dict[str, Any]:
    """Keyword arguments for `read_channel_file`."""
    return {
        "variable": args.variable,
        "axes": args.axes,
        "tap_spacing_s": args.tap_spacing,
        "tone_spacing_hz": args.tone_spacing,
        "align": not args.no_align,
        "band_hz": args.band,
        "window": args.window,
        "send_ports": args.send_ports,
        "receive_ports": args.receive_ports,
    }


def new_campaign_folder(kind: str) -> Path:
    names = numbered(f"{kind}-{time.strftime('%Y%m%d-%H%M%S')}")
    return next(path for name in names if not (path := Path("campaigns", name)).exists())
