"""`sounder synth`: draw an ensemble from a fitted model."""

import logging
from argparse import Namespace

import numpy as np

from sdr_app.cli.argument_types import (
    COUNT,
    FILE,
    Parser,
    add,
)
from sdr_app.cli.arguments import (
    add_output,
)
from sdr_app.cli.entries import entries_of, output_paths
from sdr_app.errors import SounderError
from sdr_app.models import model_class
from sdr_app.records.channel import Channel
from sdr_app.storage import files
from sdr_app.storage.exchange.export import SUFFIXES, write_channel
from sdr_app.views.tables import plain

log = logging.getLogger(__name__)

_MAX_SYNTH_BYTES = 4 << 30


def add_arguments(parser: Parser) -> None:
    add(
        parser,
        "--model",
        {"metavar": "NAME"},
        "full, kronecker, structured, weichselberger, dominant or rician",
        default="structured",
    )
    add(parser, "--count", COUNT, "tensors to draw (1000)", default=1000)
    add(parser, "--format", {"choices": ("npz", "mat", "csv", "sionna")}, "(from the file's name)")
    add_output(parser, FILE, "the ensemble; for several locations, a folder")


def run(args: Namespace) -> None:
    model_class(args.model)
    # Here the seed is the draw's. The fit has nothing random in it.
    seed = vars(args).pop("analysis.seed") or 0
    if seed < 0:
        raise SounderError("--seed must not be negative")
    entries = entries_of(args)
    named = next(
        (
            kind
            for kind in ("sionna", "npz", "mat", "csv")
            if args.out.name.endswith(SUFFIXES[kind])
        ),
        None,
    )
    kind = args.format or named or "npz"
    if named and len(entries) > 1:
        raise SounderError(
            f"there are {len(entries)} locations; pick one with --location, or give a "
            "folder as --out"
        )
    paths = (
        [args.out] if named else output_paths(entries, args.out, SUFFIXES[kind], args.force, set())
    )
    for entry, path in zip(entries, paths, strict=True):
        analysis = entry.analysis()
        if not analysis.models:
            raise SounderError(f"{plain(entry.name)} has no usable tensors, so no model was fitted")
        model, first = analysis.models[args.model], analysis.result["first_tap"]
        if 8 * model.size * args.count > _MAX_SYNTH_BYTES:
            raise SounderError(
                f"that is over {_MAX_SYNTH_BYTES >> 30} GB; lower --count, and draw again with "
                "another --seed"
            )
        delays_s = analysis.curves.get("delays_s")
        delays_s = None if delays_s is None else delays_s[first : first + model.shape[2]]
        channel = Channel(model.sample(args.count, seed), delays_s, name=entry.name)
        with files.whole_file(path, args.force) as partial:
            write_channel(partial, channel, kind, {"model": np.array(args.model), "seed": seed})
        log.info(
            "%s: %d tensors from the %s model of %s",
            path,
            args.count,
            args.model,
            plain(entry.name),
        )
