"""Finding the locations that a command is given, and naming the files written for them."""

from argparse import Namespace
from pathlib import Path

from sdr_app.cli import options
from sdr_app.storage import files
from sdr_app.workflows.inputs import Entries, Entry, find_entries


def entries_of(args: Namespace) -> Entries:
    settings = options.chosen_settings(args)
    # A stored location's waveform and receiver settings are facts, and cannot be changed now.
    settings = {table: settings[table] for table in ("analysis", "arrays") if table in settings}
    return find_entries(
        args.inputs, settings, options.channel_reading(args), redone=args.all, only=args.location
    )


def output_paths(
    entries: list[Entry], folder: Path, suffix: str, force: bool, taken: set[str]
) -> list[Path]:
    """A file for each entry. If one exists, nothing at all is written."""
    folder.mkdir(parents=True, exist_ok=True)
    names = files.FileNames(taken)
    paths = [folder / (names.claim(entry.name) + suffix) for entry in entries]
    for path in () if force else paths:
        files.refuse_existing(path)
    return paths
