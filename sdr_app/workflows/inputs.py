"""Stored locations and channel files, behind one interface for the analysis commands."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from sdr_app.analysis.evaluation import evaluate
from sdr_app.analysis.location import ANALYSIS_VERSION, Analysis, analyse
from sdr_app.config.schema import Config
from sdr_app.config.validation import updated
from sdr_app.errors import SounderError, suggest
from sdr_app.records.channel import Channel
from sdr_app.storage import files
from sdr_app.storage.campaign.folder import Campaign, current
from sdr_app.storage.campaign.listing import DamagedFile, load_edited
from sdr_app.storage.campaign.location_file import StoredLocation, is_location_file
from sdr_app.storage.exchange.channel_import import channel_sources, read_channel_file, source_name

log = logging.getLogger(__name__)

T = TypeVar("T")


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
        return self.stored.header.name if self.stored else source_name(self.path)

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
        return read_channel_file(self.path, **self.reading)

    def analyse(self) -> Analysis:
        """Analyse it afresh. Nothing stored changes."""
        if not self.stored:
            return analyse(self._read(), self.config.analysis)
        with self.stored.opened() as (rows, channel):
            fresh = evaluate(
                self.stored.header, self.stored.ending, rows, channel, self.config.analysis
            )
        return replace(fresh, result=self.stored.labelled(fresh.result))

    @property
    def is_analysed(self) -> bool:
        """Whether the stored analysis is what this release would compute with these settings."""
        return (
            self.stored is not None
            and self.stored.result.get("analysis_version") == ANALYSIS_VERSION
            and self.config.analysis == self.stored.header.settings.analysis
            and not self.stored.route_edited
        )

    def analysis(self) -> Analysis:
        """The stored analysis if it still holds; otherwise a fresh one."""
        return self.stored.analysis() if self.stored and self.is_analysed else self.analyse()

    def result(self) -> dict[str, Any]:
        """The result of `analysis`, without reading its models and curves."""
        return self.stored.result if self.stored and self.is_analysed else self.analyse().result


class Entries(list[Entry]):
    """The locations found.

    Attributes:
        damaged: the files that are left out because they cannot be trusted.
    """

    def __init__(self, entries: Iterable[Entry], damaged: Iterable[DamagedFile]) -> None:
        super().__init__(entries)
        self.damaged = list(damaged)

    def each(self, work: Callable[[Entry], T]) -> Iterator[tuple[Entry, T]]:
        """Every entry with what `work` makes of it. One that fails joins `damaged` instead.

        If all fail, the fault is more likely in the options, and the first error is raised.
        """
        failures: list[tuple[Entry, SounderError]] = []
        for entry in self:
            try:
                outcome = work(entry)
            except SounderError as error:
                failures.append((entry, error))
            else:
                yield entry, outcome
        if failures and len(failures) == len(self):
            raise failures[0][1]
        for entry, failure in failures:
            named = str(entry.path) in str(failure)
            message = str(failure) if named else f"{entry.path} is left out: {failure}"
            self.damaged.append(DamagedFile(entry.path, message))
            log.warning("%s", message)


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
                edits = Campaign(file.absolute().parent.parent).edits
                found.append((file, load_edited(file, edits) if is_location_file(file) else None))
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
        return channel_sources(path)
    if ".sigmf" in path.name:
        raise SounderError(f"{path} is a recording of samples; run `sounder replay` on it first")
    if not path.exists():
        raise SounderError(f"{path} does not exist; name a campaign folder or a channel file")
    return [path]


def _once(
    found: list[tuple[Path, StoredLocation | None]],
) -> list[tuple[Path, StoredLocation | None]]:
    """Without copies, which would count twice in every statistic of the campaign."""
    kept: dict[object, int] = {}
    # A copy's name is the original's with something added, so originals come first.
    for index in sorted(range(len(found)), key=lambda index: len(found[index][0].name)):
        path, stored = found[index]
        identity = stored.header.run_id if stored else files.original_of(path).resolve()
        if (original := kept.setdefault(identity, index)) != index:
            log.info("%s is the same as %s, and counts once", path, found[original][0])
    return [found[index] for index in sorted(kept.values())]
