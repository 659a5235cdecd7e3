"""SigMF files that are named like the channels of one recording, as rx_ch0 to rx_ch3 are."""

import re
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from sdr_app import limits

_NAME = re.compile(
    r"(?P<before>(?P<name>.*?)(?:^|[_. -]|(?<=rx))(?P<word>ch|chan|channel|rx|ant)[_-]?)"
    r"(?P<number>\d{1,2})(?P<after>[_. -](?!(?:ch|chan|channel)[_-]?\d).*|)\.sigmf-meta",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class ChannelSet:
    """Files numbered from 0 or 1 without a gap.

    Attributes:
        says_channel: their names say so. "rx1" and "rx2" may just as well be two places.
    """

    name: str
    paths: tuple[Path, ...]
    says_channel: bool


def channel_set(path: Path) -> ChannelSet | None:
    """The set that a metadata file belongs to, going by the names in its folder."""
    if not (match := _NAME.fullmatch(path.name)):
        return None

    def member(number: int) -> Path:
        digits = f"{number:0{len(match['number'])}d}"
        return path.with_name(f"{match['before']}{digits}{match['after']}{path.suffix}")

    first = 0 if member(0).is_file() else 1
    paths = tuple(takewhile(Path.is_file, map(member, range(first, first + limits.MAX_ANTENNAS))))
    if path not in paths or len(paths) < 2:
        return None
    name = f"{match['name']}{match['after']}".strip("_.- ") or "recording"
    return ChannelSet(name, paths, match["word"].lower().startswith("ch"))
