"""`sounder report`: write a self-contained HTML report."""

import logging
from argparse import Namespace

from sdr_app.cli.argument_types import (
    FILE,
    FLAG,
    FOLDER,
    Parser,
    add,
    list_of,
)
from sdr_app.cli.arguments import (
    add_output,
)
from sdr_app.cli.entries import entries_of
from sdr_app.errors import SounderError
from sdr_app.storage import files

log = logging.getLogger(__name__)


def add_arguments(parser: Parser) -> None:
    add(parser, "--figures", FOLDER, "also save the figures here, for a paper")
    formats = {"type": list_of(str, "pdf,svg,png"), "metavar": "pdf,svg,png"}
    add(parser, "--figure-formats", formats, "(all three)", default=["pdf", "svg", "png"])
    add(parser, "--paths", FLAG, "resolve each location's paths, however many locations there are")
    add_output(parser, FILE, "FILE.html")


def run(args: Namespace) -> None:
    from sdr_app.views.gallery import FigureFiles
    from sdr_app.views.report import write_report

    if not args.force:
        files.refuse_existing(args.out)
    if unknown := set(args.figure_formats) - {"pdf", "svg", "png"}:
        raise SounderError(f"figures can be pdf, svg or png, not {unknown.pop()}")
    saving = args.figures and FigureFiles(args.figures, args.figure_formats, args.force)
    write_report(args.out, entries_of(args), args.inputs[0].resolve().name, saving, args.paths)
    log.info("report: %s", args.out)
