"""The options that take a position."""

import re
from typing import Any

from sdr_app.cli.argument_types import add
from sdr_app.records.header import Position
from sdr_app.storage.campaign.place_text import NONE, position_of


def add_position(to: Any, flag: str, whose: str) -> None:
    add(
        to,
        flag,
        {"nargs": "+", "metavar": "LAT,LON"},
        f"degrees, and perhaps the altitude: {whose}",
    )


def allow_negative_values(parser: Any) -> None:
    """Before Python 3.13, argparse takes -33.9,151.2 and -05:00 for unknown options."""
    parser._negative_number_matcher = re.compile(r"-\.?\d")


def position_given(words: list[str] | None) -> Position | None:
    text = " ".join(words or [NONE])
    return None if text.lower() == NONE else position_of(text)
