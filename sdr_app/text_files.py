"""Reading the text files that people type, however their editor saved them."""

import codecs
import logging
import re
import sys
from pathlib import Path
from typing import Any

from sdr_app import limits
from sdr_app.errors import SounderError

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

log = logging.getLogger(__name__)

_CURE = "save it as UTF-8"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes, source: str, encoding: str | None = None, cure: str = _CURE) -> str:
    """Text with plain newlines. Without `encoding`, only what the bytes mark is assumed."""
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
        if encoding == "utf-8" and data[:2].count(0) == 1:
            encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except LookupError:
        raise SounderError(f"there is no text encoding '{encoding}'; try cp1252") from None
    except UnicodeError as error:
        line = data[: getattr(error, "start", 0)].count(b"\n") + 1
        raise SounderError(
            f"{source}, line {line}: the text is not {encoding.upper()}; {cure}"
        ) from None
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a\x00"))


def read_bytes(path: Path) -> bytes:
    """A small file's content."""
    if not path.exists():
        raise SounderError(f"{path} does not exist; check the path")
    with path.open("rb") as file:
        data = file.read(limits.MAX_TEXT_BYTES + 1)
    if len(data) > limits.MAX_TEXT_BYTES:
        raise SounderError(f"{path} is too large for a text file; check that it is the right one")
    return data


def read_text(path: Path, encoding: str | None = None, cure: str = _CURE) -> str:
    return decode(read_bytes(path), str(path), encoding, cure)


def read_toml(path: Path) -> dict[str, Any]:
    """A TOML file's tables."""
    data = read_bytes(path)
    if not data:
        log.warning("%s is empty, so every setting has its default", path)
    try:
        text = decode(data, str(path))
    except SounderError:
        # An old code page in a comment ("250 µs") changes no value.
        text = decode(re.sub(rb"(?m)#[^\"'\r\n]*\r?$", b"", data), str(path))
    # A bare 8M or 8 MS/s is not TOML, but there is no doubt what it means.
    text = re.sub(
        r"(?m)^(\s*[\w.]+_(?:hz|s)\s*=\s*)([\d.]+ ?(?![eE][-+]?\d)[A-Za-zµ][\w/]*)(?=\s*(?:#|$))",
        r'\1"\2"',
        text.replace("\u00a0", " "),
    )
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:80] if number else ""
        raise SounderError(
            f"{path} is not valid TOML: {error}: {line!r}. Write key = value, with text in "
            "straight quotes, Windows paths in 'single quotes' and a decimal point in numbers"
        ) from None
