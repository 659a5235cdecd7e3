"""`sounder analyze`: fit the models and print capacities."""

from argparse import Namespace

from sdr_app.cli import campaigns
from sdr_app.cli.argument_types import (
    FLAG,
    Parser,
    add,
)
from sdr_app.cli.arguments import add_inputs
from sdr_app.cli.entries import entries_of
from sdr_app.cli.segments import require_segments, segments_asked
from sdr_app.views import tables
from sdr_app.workflows.inputs import Entry


def add_arguments(parser: Parser) -> None:
    add(parser, "--json", FLAG, "print everything as JSON")
    add(parser, "--details", FLAG, "also print each location's statistics and uncertainties")
    add_inputs(parser)


def run(args: Namespace) -> None:
    entries = entries_of(args)
    results = [result for _, result in entries.each(Entry.result)]
    require_segments(entries, results)
    campaigns.print_results(results, args.json, args.details, entries.damaged, takes=args.all)
    if not args.json and (args.details or segments_asked(entries)):
        for result in filter(lambda result: result.get("segments"), results):
            print("\n" + tables.segment_table(result))
