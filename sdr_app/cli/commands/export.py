"""`sounder export`: write tensors for other programs."""

import logging
from argparse import Namespace
from pathlib import Path

from sdr_app.cli.argument_types import FOLDER, Parser, add
from sdr_app.cli.arguments import add_output
from sdr_app.cli.entries import entries_of, output_paths
from sdr_app.errors import SounderError
from sdr_app.storage import files
from sdr_app.storage.exchange import results_csv
from sdr_app.storage.exchange.export import SUFFIXES, recording_facts, write_channel
from sdr_app.storage.exchange.tone_response import tone_response
from sdr_app.views.tables import plain
from sdr_app.workflows.inputs import Entries, Entry

log = logging.getLogger(__name__)

_TABLES = {"results": results_csv.location_rows, "segments": results_csv.segment_rows}


def add_arguments(parser: Parser) -> None:
    add(parser, "--format", {"choices": tuple(SUFFIXES)}, "(npz)", default="npz")
    domains = {"choices": ("taps", "tones")}
    add(parser, "--domain", domains, "impulse or frequency responses (taps)", default="taps")
    add_output(parser, FOLDER, "receives one file per location")


def run(args: Namespace) -> None:
    if args.domain == "tones" and args.format == "sionna":
        raise SounderError("Sionna's format holds paths; export tones as npz, mat or csv")
    entries, tables = entries_of(args), set(_TABLES) if args.format == "csv" else set()
    for name in () if args.force else tables:
        files.refuse_existing(args.out / f"{name}.csv")
    paths = output_paths(entries, args.out, SUFFIXES[args.format], args.force, set(tables))
    path_of = dict(zip((entry.path for entry in entries), paths, strict=True))
    outcomes = entries.each(lambda entry: _export(entry, path_of[entry.path], args))
    written = {entry.path: has_tensors for entry, has_tensors in outcomes}
    if tables:
        _write_tables(Entries((entry for entry in entries if entry.path in written), []), args.out)
    if not any(written.values()):
        raise SounderError("no location has accepted tensors; `sounder analyze` says why")
    log.info("%d location(s) written to %s", sum(written.values()), args.out)
    if failed := len(entries) - len(written):
        raise SounderError(f"{failed} location(s) could not be exported, for the reasons above")


def _export(entry: Entry, path: Path, args: Namespace) -> bool:
    """False if the location has no tensors."""
    with entry.channel() as channel:
        if not channel:
            log.warning("%s has no accepted tensors to export", plain(entry.name))
            return False
        stored, tones = entry.stored, None
        if args.domain == "tones":
            tones = tone_response(channel, stored.header.settings if stored else None)
        with files.whole_file(path) as partial:
            facts = recording_facts(stored) if stored else None
            write_channel(partial, channel, args.format, facts, tones)
    return True


def _write_tables(entries: Entries, folder: Path) -> None:
    results = [result for _, result in entries.each(Entry.result)]
    for name, rows_of in _TABLES.items():
        if rows := rows_of(results):
            with files.whole_file(folder / f"{name}.csv") as partial:
                results_csv.write_csv(partial, rows)
