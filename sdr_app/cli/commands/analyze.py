"""`sounder analyze`: fit the models and print capacities."""

from argparse import Namespace
from typing import Any

from sdr_app.cli import campaigns
from sdr_app.cli.argument_types import (
    FLAG,
    Parser,
    add,
)
from sdr_app.cli.arguments import add_inputs
from sdr_app.cli.entries import entries_of
from sdr_app.errors import SounderError
from sdr_app.views import tables
from sdr_app.workflows.inputs import Entry


def add_arguments(parser: Parser) -> None:
    add(parser, "--json", FLAG, "print everything as JSON")
    add(parser, "--details", FLAG, "also print each location's statistics and uncertainties")
    add_inputs(parser)


def run(args: Namespace) -> None:
    entries = entries_of(args)
    results = [result for _, result in entries.each(Entry.result)]
    asked = "segment" in entries[0].changes.get("analysis", {})
    if asked and not any(result.get("segments") for result in results):
        _refuse_unsegmented(results)
    campaigns.print_results(results, args.json, args.details, entries.damaged)
    for result in results if not args.json and (asked or args.details) else ():
        if result.get("segments"):
            print("\n" + tables.segment_table(result))


def _refuse_unsegmented(results: list[dict[str, Any]]) -> None:
    for result in results:
        for code, text in zip(result["warning_codes"], result["warnings"], strict=True):
            if code == "not_segmented":
                raise SounderError(f"{tables.plain(result['name'])} is {text}")
