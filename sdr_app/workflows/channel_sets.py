"""Deciding whether numbered SigMF files are the channels of one recording."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from sdr_app.errors import SounderError
from sdr_app.storage.iq.channel_sets import ChannelSet, channel_set
from sdr_app.storage.iq.recording import ReadOptions, side_by_side
from sdr_app.storage.iq.sigmf_reader import open_sigmf

log = logging.getLogger(__name__)


def join_channel_sets(
    paths: list[Path], reading: ReadOptions
) -> Iterator[tuple[Path, ReadOptions]]:
    """Each recording with how to read it. The first file of a joined set stands for all of it."""
    joined: dict[ChannelSet, bool] = {}
    for path in paths:
        group = channel_set(path)
        if group and group not in joined:
            joined[group] = _join(group, set(group.paths) <= set(paths), reading)
            if joined[group]:
                yield group.paths[0], replace(reading, channel_set=True)
        if not (group and joined[group]):
            yield path, reading


def _join(group: ChannelSet, all_named: bool, reading: ReadOptions) -> bool:
    """Decide, and tell the user how to have it the other way."""
    count, span = len(group.paths), f"{group.paths[0].name} to {group.paths[-1].name}"
    if reading.channels not in (None, count):
        return False
    try:
        parts = [open_sigmf(path, replace(reading, channels=None)) for path in group.paths]
    except (SounderError, OSError):
        return False  # Each is refused in its turn.
    if any(part.samples.channels > 1 or part.own for part in parts):
        return False
    if reading.channels:
        return True
    try:
        side_by_side(group.name, group.paths[0], parts)
    except SounderError as error:
        log.warning("%s are replayed one by one: %s", span, error)
        return False
    taken_together = len({(p.samples.count, p.start_utc_s, p.position) for p in parts}) == 1
    if group.says_channel and all_named and taken_together:
        log.info("%s are taken as %d channels; --channels 1 keeps them apart", span, count)
        return True
    log.warning(
        "%s are each taken as a location with one receiver; if they are the channels of one "
        "recording, add --channels %d",
        span,
        count,
    )
    return False
