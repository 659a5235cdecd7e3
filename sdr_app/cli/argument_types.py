"""The kinds of value that options take, and the helper that declares an option."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sdr_app.errors import SounderError
from sdr_app.units import parse_hz, parse_seconds

Parser = argparse.ArgumentParser


def _typed(parse: Callable[[str], Any], wanted: str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            return parse(text)
        except ValueError as error:
            cause = str(error) if isinstance(error, SounderError) else f"{text!r} is not {wanted}"
            raise argparse.ArgumentTypeError(cause) from None

    return convert


def _positive(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        if not (value := parse(text)) > 0:
            raise SounderError(f"it must be above zero, not {text}")
        return value

    return convert


def finite(text: str) -> float:
    if not abs(value := float(text)) < 1e6:
        raise ValueError
    return value


def list_of(parse: Callable[[str], Any], example: str) -> Callable[[str], Any]:
    return _typed(lambda text: [parse(part) for part in text.split(",")], f"a list like {example}")


def _band(text: str) -> tuple[float, float]:
    low, high = sorted(map(parse_hz, text.replace(",", ":").split(":")))
    return low, high


BAND = {"type": _typed(_band, "a band like 5.3G:5.8G"), "metavar": "LOW:HIGH"}
HZ = {"type": _typed(_positive(parse_hz), "a rate"), "metavar": "HZ"}
TIME = {"type": _typed(_positive(parse_seconds), "a time"), "metavar": "TIME"}
COUNT = {"type": _typed(_positive(int), "a whole number"), "metavar": "N"}
DB = {"type": _typed(finite, "a number"), "metavar": "DB"}
FILE = {"type": Path, "metavar": "FILE"}
FOLDER = {"type": Path, "metavar": "DIR"}
FLAG = {"action": "store_true"}
TEXT = {"metavar": "TEXT"}


def add(to: Any, flag: str, kind: dict[str, Any], text: str, **more: Any) -> None:
    """Declare an option. If its `dest` has a dot, it sets that configuration key."""
    to.add_argument(flag, help=text, **kind | more)
