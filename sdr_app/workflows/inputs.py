"""Stored locations and channel files, behind one interface for the analysis commands."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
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
            return evaluate(
                self.stored.header, self.stored.ending, rows, channel, self.config.analysis
            )

    def analysis(self) -> Analysis:
        """The stored analysis if the settings are unchanged; otherwise a fresh one."""
        if self.stored and self.config.analysis == self.stored.header.settings.analysis:
            return self.stored.analysis()
        return self.analyse()


def find_entries(
    paths: Sequence[Path],
    changes: dict[str, Any] | None = None,
    reading: dict[str, Any] | None = None,
    *,
    redone: bool = False,
    only: str | None = None,
) -> list[Entry]:
    """Every location in these campaigns, folders and files.

    Args:
        redone: include the takes that a later one replaces.
        only: the name of the one location wanted.
    """
    found: list[tuple[Path, StoredLocation | None]] = []
    for path in paths:
        campaign = Campaign(path)
        if campaign.locations.is_dir():
            if waiting := len(campaign.pending()):
                log.warning(
                    "%d location(s) are not stored yet; if nothing is running, see "
                    "`sounder recover`",
                    waiting,
                )
            locations = campaign.read()
            found += [(each.path, each) for each in (locations if redone else current(locations))]
            continue
        inside = sorted(each for each in path.glob("[!.]*") if each.suffix.lower() in SUFFIXES)
        for file in inside if path.is_dir() else [path]:
            if ".sigmf" in file.name:
                raise SounderError(
                    f"{file} is a recording of samples; run `sounder replay` on it first"
                )
            if not file.exists():
                raise SounderError(
                    f"{file} does not exist; name a campaign folder or a channel file"
                )
            found.append((file, StoredLocation.load(file) if is_location_file(file) else None))
    entries = [Entry(path, stored, changes or {}, reading or {}) for path, stored in found]
    if not entries:
        raise SounderError(f"{paths[0]} holds no finished location or channel file; check the path")
    if only and not any(entry.name == only for entry in entries):
        raise SounderError(
            f"there is no location '{only}'. {suggest(only, (e.name for e in entries))}"
        )
    return [entry for entry in entries if only in (None, entry.name)]
