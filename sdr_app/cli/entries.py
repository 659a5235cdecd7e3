"""Finding the locations that a command is given, and naming the files written for them."""

from argparse import Namespace
from pathlib import Path

from sdr_app.cli import options
from sdr_app.storage import files
from sdr_app.workflows.inputs import Entry, find_entries


def entries_of(args: Namespace) -> list[Entry]:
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
    paths = []
    for entry in entries:
        stem = next(
            stem
            for stem in files.numbered(files.file_stem(entry.name, folder))
            if stem not in taken
        )
        taken.add(stem)
        paths.append(folder / (stem + suffix))
        if not force:
            files.refuse_existing(paths[-1])
    return paths
