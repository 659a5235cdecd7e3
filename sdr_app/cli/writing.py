"""`export`, `synth` and `report`."""

import logging
from argparse import Namespace
from pathlib import Path

import numpy as np

from sdr_app.analysis.channel import Channel
from sdr_app.cli.analysing import entries_of
from sdr_app.errors import SounderError
from sdr_app.models import model_class
from sdr_app.storage import files
from sdr_app.storage.export import SUFFIXES, write_channel, write_results_csv
from sdr_app.views.tables import plain
from sdr_app.workflows.inputs import Entry

log = logging.getLogger(__name__)

_MAX_SYNTH_BYTES = 4 << 30


def _targets(
    entries: list[Entry], folder: Path, suffix: str, force: bool, taken: set[str]
) -> list[Path]:
    """A file for each entry. If one exists, nothing at all is written."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for entry in entries:
        stem = next(
            stem
            for stem in files.numbered(files.file_stem(entry.name, folder))
            if stem not in taken
        )
        taken.add(stem)
        paths.append(folder / (stem + suffix))
        if not force:
            files.refuse_existing(paths[-1])
    return paths


def export(args: Namespace) -> None:
    entries, is_csv = entries_of(args), args.format == "csv"
    paths = _targets(
        entries, args.out, SUFFIXES[args.format], args.force, {"results"} if is_csv else set()
    )
    if is_csv:
        with files.whole_file(args.out / "results.csv", args.force) as partial:
            write_results_csv(partial, [entry.analysis().result for entry in entries])
    written = 0
    for entry, path in zip(entries, paths, strict=True):
        with entry.channel() as channel:
            if not channel:
                log.warning("%s has no accepted tensors to export", plain(entry.name))
                continue
            with files.whole_file(path) as partial:
                write_channel(partial, channel, args.format)
            written += 1
    if not written:
        raise SounderError("no location has accepted tensors; `sounder analyze` says why")
    log.info("%d location(s) written to %s", written, args.out)


def synth(args: Namespace) -> None:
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
    paths = [args.out] if named else _targets(entries, args.out, SUFFIXES[kind], args.force, set())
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


def report(args: Namespace) -> None:
    from sdr_app.views.report import FigureFiles, write_report

    if not args.force:
        files.refuse_existing(args.out)
    if unknown := set(args.figure_formats) - {"pdf", "svg", "png"}:
        raise SounderError(f"figures can be pdf, svg or png, not {unknown.pop()}")
    saving = args.figures and FigureFiles(args.figures, args.figure_formats, args.force)
    write_report(args.out, entries_of(args), args.inputs[0].resolve().name, saving)
    log.info("report: %s", args.out)
