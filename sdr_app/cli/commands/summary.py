"""`sounder summary`: path loss and large-scale statistics of a campaign."""

import json
import logging
from argparse import Namespace
from pathlib import Path
from typing import Any

from sdr_app.analysis.campaign_summary import summarise
from sdr_app.cli.argument_types import FLAG, FOLDER, Parser, add
from sdr_app.cli.arguments import add_output
from sdr_app.cli.entries import entries_of
from sdr_app.cli.segments import require_segments
from sdr_app.errors import SounderError
from sdr_app.storage import files
from sdr_app.storage.exchange.results_csv import write_csv
from sdr_app.views import summary as views
from sdr_app.views.tables import plain
from sdr_app.workflows.inputs import Entry

log = logging.getLogger(__name__)

_FILES = ("summary.csv", "points.csv", "summary.tex", "points.geojson")


def add_arguments(parser: Parser) -> None:
    add(parser, "--json", FLAG, "print everything as JSON")
    add_output(parser, FOLDER, f"also write {', '.join(_FILES)} here", required=False)


def run(args: Namespace) -> None:
    for name in _FILES if args.out and not args.force else ():
        files.refuse_existing(args.out / name)
    entries = entries_of(args)
    results = [result for _, result in entries.each(Entry.result)]
    require_segments(entries, results)
    summary = summarise(results)
    if args.json:
        damaged = [{"file": str(each.path), "message": each.message} for each in entries.damaged]
        print(json.dumps(summary | {"damaged": damaged}, indent=1, allow_nan=False))
    else:
        print(views.plain_text(summary), *(plain(d.message) for d in entries.damaged), sep="\n")
    if not summary["points"]:
        raise SounderError("no location is good enough to summarise; `sounder analyze` says why")
    if args.out:
        _write(args.out, summary)


def _write(folder: Path, summary: dict[str, Any]) -> None:
    figures, points, latex, geojson = (folder / name for name in _FILES)
    for path, rows in ((figures, views.figure_rows(summary)), (points, summary["points"])):
        with files.whole_file(path) as partial:
            write_csv(partial, rows)
    files.write_text(latex, views.latex_table(summary))
    files.write_text(geojson, views.geojson(summary))
    log.info("written to %s: %s", folder, ", ".join(_FILES))
