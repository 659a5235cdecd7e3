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


def add_arguments(parser: Parser) -> None:
    add(parser, "--json", FLAG, "print everything as JSON")
    add(parser, "--details", FLAG, "also print each location's statistics and uncertainties")
    add_inputs(parser)


def run(args: Namespace) -> None:
    results = [entry.analyse().result for entry in entries_of(args)]
    campaigns.print_results(results, args.json, args.details)
