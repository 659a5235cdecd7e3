"""The command line's parser."""

from argparse import ArgumentParser
from collections.abc import Sequence
from importlib import import_module

from sdr_app import __version__
from sdr_app.cli.commands import COMMANDS


def build_parser(argv: Sequence[str]) -> ArgumentParser:
    """A parser for `argv`. Only the command that it names is imported, since imports are slow."""
    parser = ArgumentParser(
        prog="sounder", description="A wideband MIMO channel sounder. Try: sounder demo"
    )
    parser.add_argument("--version", action="version", version=f"mimo-sounder {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    chosen = next((word for word in argv if not word.startswith("-")), None)
    for name, summary in COMMANDS.items():
        # No abbreviations: a script that used one would break when an option is added.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:
            module = import_module(f"sdr_app.cli.commands.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser
