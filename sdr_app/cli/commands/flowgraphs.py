"""`sounder flowgraphs`: copy out the GNU Radio Companion files."""

import sys
from argparse import Namespace
from importlib import resources

from sdr_app.cli.argument_types import FOLDER, Parser, add
from sdr_app.storage import files


def add_arguments(parser: Parser) -> None:
    add(parser, "folder", FOLDER, "where to put them")


def run(args: Namespace) -> None:
    shipped = [
        each
        for each in resources.files("sdr_app.flowgraphs").iterdir()
        if each.name.endswith((".grc", ".yml"))
    ]
    for each in shipped:
        files.refuse_existing(args.folder / each.name, "choose an empty folder")
    for each in shipped:
        files.write_text(args.folder / each.name, each.read_text())
    folder = args.folder.resolve()
    print(
        f"GRC_BLOCKS_PATH='{folder}' '{sys.executable}' \"$(which gnuradio-companion)\" "
        f"'{folder / 'loopback.grc'}'"
    )
