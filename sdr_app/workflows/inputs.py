"""Stored locations and channel files, behind one interface for the analysis commands."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sdr_app.analysis.evaluation import evaluate
from sdr_app.analysis.location import Analysis, analyse
from sdr_app.config.schema import Config
from sdr_app.config.validation import updated
from sdr_app.errors import SounderError, suggest
from sdr_app.records.channel import Channel
from sdr_app.storage.array_files import SUFFIXES
from sdr_app.storage.campaign.folder import Campaign, current
from sdr_app.storage.campaign.listing import DamagedFile, load_edited
from sdr_app.storage.campaign.location_file import StoredLocation, is_location_file
from sdr_app.storage.exchange.channel_import import read_channel_file

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Entry:
    """One location to analyse: `stored` in a campaign, or else a channel file.

    Attributes:
        changes: the user's settings, which win over the stored ones.
        reading: keyword arguments of `read_channel_file`.
    """

    path: Path
    stored: StoredLocation | None
    changes: dict[str, Any]
    reading: dict[str, Any]

    @property
    def name(self) -> str:
        return self.stored.header.name if self.stored else self.path.stem

    @property
    def config(self) -> Config:
        return updated(self.stored.header.settings if self.stored else Config(), self.changes)

    @property
    def knows_arrays(self) -> bool:
        """Whether the configured arrays are really this channel's, not just the defaults."""
        ours = self.stored is not None and bool(self.stored.header.details)
        return ours or "arrays" in self.config.model_fields_set

    @contextmanager
    def channel(self) -> Iterator[Channel | None]:
        """The accepted tensors, or None if there are none."""
        if self.stored:
            with self.stored.opened() as (_, channel):
                yield channel
        else:
            yield self._read()

    def _read(self) -> Channel:
        return read_channel_file(
            self.path, taps=max(32, 2 * self.config.analysis.taps), **self.reading
        )

    def analyse(self) -> Analysis:
        """Analyse it afresh. Nothing stored changes."""
        if not self.stored:
            return analyse(self._read(), self.config.analysis)
        with self.stored.opened() as (rows, channel):
            fresh = evaluate(
                self.stored.header, self.stored.ending, rows, channel, self.config.analysis
            )
        return replace(fresh, result=self.stored.labelled(fresh.result))

    def analysis(self) -> Analysis:
        """The stored analysis if it still holds; otherwise a fresh one."""
        stored = self.stored
        same_settings = stored and self.config.analysis == stored.header.settings.analysis
        if stored and same_settings and not stored.route_edited:
            return stored.analysis()
        return self.analyse()


class Entries(list[Entry]):
    """The locations found.

    Attributes:
        damaged: the files that are left out because they cannot be trusted.
    """

    def __init__(self, entries: Iterable[Entry], damaged: Iterable[DamagedFile]) -> None:
        super().__init__(entries)
        self.damaged = list(damaged)


def find_entries(
    paths: Sequence[Path],
    changes: dict[str, Any] | None = None,
    reading: dict[str, Any] | None = None,
    *,
    redone: bool = False,
    only: str | None = None,
) -> Entries:
    """Every location in these campaigns, folders and files.

    Args:
        redone: include the takes that do not count: replaced, worse or discarded.
        only: the name of the one location wanted.
    """
    found: list[tuple[Path, StoredLocation | None]] = []
    damaged: list[DamagedFile] = []
    for path in paths:
        if campaign := _campaign_at(path):
            listing = campaign.listing()
            damaged += listing.damaged
            takes = listing.takes if redone else current(listing.takes)
            found += [(each.path, each) for each in takes]
            continue
        for file in _files_at(path):
            try:
                found.append((file, load_edited(file) if is_location_file(file) else None))
            except SounderError as error:
                damaged.append(DamagedFile.of(file, error))
    entries = [Entry(path, stored, changes or {}, reading or {}) for path, stored in _once(found)]
    if damaged and not entries:
        raise SounderError("\nerror: ".join(each.message for each in damaged))
    for each in damaged:
        log.warning("%s", each.message)
    if not entries:
        raise SounderError(
            f"{paths[0]} holds no finished location or channel file; check the path, or add "
            "--all if its locations are discarded"
        )
    if only and not any(entry.name == only for entry in entries):
        raise SounderError(
            f"there is no location '{only}'. {suggest(only, (e.name for e in entries))}"
        )
    return Entries((entry for entry in entries if only in (None, entry.name)), damaged)


def _campaign_at(path: Path) -> Campaign | None:
    """The campaign that `path` is, or is the locations folder of."""
    campaign = Campaign(path.parent if path.name == "locations" and path.is_dir() else path)
    if not campaign.locations.is_dir():
        return None
    if waiting := len(campaign.pending()):
        log.warning(
            "%d location(s) are not stored yet; if nothing is running, see `sounder recover`",
            waiting,
        )
    return campaign


def _files_at(path: Path) -> list[Path]:
    if path.is_dir():
        return sorted(each for each in path.glob("[!.]*") if each.suffix.lower() in SUFFIXES)
    if ".sigmf" in path.name:
        raise SounderError(f"{path} is a recording of samples; run `sounder replay` on it first")
    if not path.exists():
        raise SounderError(f"{path} does not exist; name a campaign folder or a channel file")
    return [path]


def _once(
    found: list[tuple[Path, StoredLocation | None]],
) -> list[tuple[Path, StoredLocation | None]]:
    """Without copies, which would count twice in every statistic of the campaign."""

    def identity(path: Path, stored: StoredLocation | None) -> object:
        return stored.header.run_id if stored else path.resolve()

    kept: dict[object, int] = {}
    # A copy's name is the original's with something added.
    for index in sorted(range(len(found)), key=lambda index: len(found[index][0].name)):
        original = kept.setdefault(identity(*found[index]), index)
        if original != index:
            log.info("%s is the same as %s, and counts once", found[index][0], found[original][0])
    return [found[index] for index in sorted(kept.values())]
