"""`sounder daemon`: run the analysis daemon and its live page."""

import argparse
from argparse import Namespace

from sdr_app.cli import options
from sdr_app.cli.argument_types import (
    FLAG,
    FOLDER,
    Parser,
    add,
)
from sdr_app.cli.arguments import (
    add_analysis,
)
from sdr_app.storage.campaign.folder import Campaign


def add_arguments(parser: Parser) -> None:
    add(parser, "--out", FOLDER, "the campaign's folder", required=True)
    add(parser, "--listen", {"metavar": "ADDRESS"}, "for receivers (a free port on loopback)")
    add(
        parser,
        "--publish",
        {"metavar": "ADDRESS"},
        "for result subscribers (a free port on loopback)",
    )
    add(parser, "--keys", FOLDER, "CURVE keys; needed beyond loopback")
    add(parser, "--port", {"type": int, "metavar": "N"}, "of the live page (8765, or any free one)")
    add(parser, "--private", FLAG, argparse.SUPPRESS)
    add_analysis(parser)


def run(args: Namespace) -> None:
    from sdr_app.cli.serving import serve

    defaults = {} if args.private else options.chosen_settings(args).get("analysis", {})
    serve(
        Campaign(args.out), args.listen, args.publish, args.keys, args.port, defaults, args.private
    )
