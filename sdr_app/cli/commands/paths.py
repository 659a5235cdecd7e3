"""`sounder paths`: resolve each location's propagation paths."""

import json
from argparse import Namespace

from sdr_app.cli.argument_types import FLAG, FOLDER, Parser, add
from sdr_app.cli.arguments import add_output
from sdr_app.cli.entries import entries_of, output_paths
from sdr_app.storage import files
from sdr_app.storage.exchange.path_export import write_delay_line, write_sionna_paths
from sdr_app.views import tables
from sdr_app.views.path_table import path_notes, path_rows
from sdr_app.workflows.entry_paths import entry_paths

_WRITERS = {".paths.csv": write_delay_line, ".paths.sionna.npz": write_sionna_paths}


def add_arguments(parser: Parser) -> None:
    add(parser, "--json", FLAG, "print everything as JSON")
    add_output(parser, FOLDER, "also write delay line tables and Sionna's arrays here", False)


def run(args: Namespace) -> None:
    entries = entries_of(args)
    targets = {
        suffix: output_paths(entries, args.out, suffix, args.force, set())
        for suffix in (_WRITERS if args.out else ())
    }
    places = {entry.path: place for place, entry in enumerate(entries)}
    results = []
    for entry, paths in entries.each(entry_paths):
        results.append(paths.result)
        for suffix, outputs in targets.items():
            with files.whole_file(outputs[places[entry.path]]) as partial:
                _WRITERS[suffix](partial, paths)
        if not args.json:
            rows = path_rows(paths.result)
            lines = [*(tables.grid(rows) if rows else ()), *path_notes(paths.result)]
            print(*map(tables.plain, [entry.name, *lines]), sep="\n  ", end="\n\n")
    if args.json:
        left_out = [{"file": str(each.path), "message": each.message} for each in entries.damaged]
        document = {"locations": results, **({"damaged": left_out} if left_out else {})}
        print(json.dumps(document, indent=1, allow_nan=False))
