"""What describes a place, as people write it in a table, an option or at the prompt."""

import re
from typing import Any

from sdr_app import limits
from sdr_app.config.validation import validate
from sdr_app.errors import SounderError
from sdr_app.records.header import Position

POSITION_TITLES = {
    "latitude": ("latitude", "lat", "latitudedeg", "latdeg", "latitudedegrees"),
    "longitude": ("longitude", "lon", "long", "lng", "longitudedeg", "londeg", "longitudedegrees"),
    "altitude": ("altitude", "alt", "altitudem", "altm"),
}
PLACE_TITLES = {
    "name": ("name", "location"),
    "note": ("note", "notes", "comment", "comments", "remark", "remarks"),
    "distance_m": ("distance", "distancem", "dist", "distm", "distancemetres", "distancemeters"),
    "los": ("los", "lineofsight", "losnlos"),
    **POSITION_TITLES,
    **{f"tx_{key}": tuple(f"tx{title}" for title in each) for key, each in POSITION_TITLES.items()},
}
#: Stands for a value that is unknown. In an edit, it clears the one that was there.
NONE = "none"

# A spreadsheet writes its own language's words for true and false.
_YES = ("yes", "y", "true", "1", "los", "x", "ja", "wahr", "oui", "vrai", "verdadero")
_NO = ("no", "n", "false", "0", "nlos", "nein", "falsch", "non", "faux", "falso")
_MAX_NOTE_CHARACTERS = 10_000
_MAX_DISTANCE_M = 1e9


def name_of(text: str) -> str:
    if not 0 < len(text.strip()) <= limits.MAX_NAME_CHARACTERS:
        raise SounderError(f"a name needs 1 to {limits.MAX_NAME_CHARACTERS} characters")
    return text.strip().encode(errors="replace").decode()


def note_of(text: str) -> str:
    if len(text) > _MAX_NOTE_CHARACTERS:
        raise SounderError(f"a note has at most {_MAX_NOTE_CHARACTERS:,} characters; shorten it")
    return text.encode(errors="replace").decode()


def yes_or_no(text: str, what: str) -> bool:
    word = text.strip("'").lower().removesuffix(".0")
    if word not in _YES + _NO:
        raise SounderError(f"{what} is {text!r}; write yes or no")
    return word in _YES


def number_of(text: str, what: str, decimal_mark: str = ".") -> float:
    """A number with either decimal mark. One like 1,234 needs `decimal_mark` to agree with it."""
    digits = text.replace("\u2212", "-").strip("' ")
    if match := re.fullmatch(r"[-+]?[1-9]\d{0,2}([.,])\d{3}", digits):
        if match[1] != decimal_mark:
            raise SounderError(
                f"{what} {text} is ambiguous; leave out the mark between thousands, or write "
                "fewer or more than three decimals"
            )
    elif match := re.fullmatch(
        r"[-+]?\d{1,3}([., '\u202f\u2019])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?", digits
    ):
        # 0.125 has no thousands.
        digits = digits if re.fullmatch(r"[-+]?0+[.,]\d+", digits) else digits.replace(match[1], "")
    if not re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,2})?", digits):
        raise SounderError(f"{what} is {text!r}; write a plain number")
    return float(digits.replace(",", "."))


def metres_of(text: str, what: str, decimal_mark: str = ".") -> float:
    number = re.sub(r" ?k?m$", "", text)
    return number_of(number, what, decimal_mark) * (1e3 if text.endswith("km") else 1)


def distance_of(text: str, decimal_mark: str = ".") -> float:
    if not 0 < (distance_m := metres_of(text, "the distance", decimal_mark)) <= _MAX_DISTANCE_M:
        raise SounderError(f"the distance is {text}; give it in metres, above zero")
    return distance_m


def _degrees(text: str, what: str, sides: str) -> float:
    pattern = rf"'?([-+\u2212]?)(\d+[.,]?\d*(?:E[-+]\d+)?) ?°? ?([{sides}]?)"
    match = re.fullmatch(pattern, text.upper())
    if not match or (match[1] and match[3]):
        raise SounderError(f"{what} is {text!r}; write decimal degrees, such as -79.9192")
    is_negative = match[1] in ("-", "\u2212") or match[3] == sides[1]
    # No coordinate reaches a thousand degrees, so a comma in one is a decimal comma.
    return float(match[2].replace(",", ".")) * (-1 if is_negative else 1)


def position_in(cells: dict[str, str], decimal_mark: str, prefix: str = "") -> Position | None:
    """The position in the columns of `POSITION_TITLES` that start with `prefix`."""
    latitude, longitude, altitude = (cells.get(prefix + key) for key in POSITION_TITLES)
    if {str(cell).lower() for cell in (latitude, longitude, altitude)} == {NONE}:
        return None
    if not (latitude and longitude):
        raise SounderError(f"a position needs both {prefix}latitude and {prefix}longitude")
    values = {
        "latitude_deg": _degrees(latitude, f"{prefix}latitude", "NS"),
        "longitude_deg": _degrees(longitude, f"{prefix}longitude", "EW"),
    }
    if altitude:
        values["altitude_m"] = metres_of(altitude, f"{prefix}altitude", decimal_mark)
    return validate(Position, values, "the position")


def position_of(text: str) -> Position:
    """From "LAT LON [ALT]" or "LAT,LON[,ALT]"."""
    joined = re.sub(r"(?<=[\d°]) (?=[NSEWm]\b)", "", text.strip())
    parts = re.split(r"[,;]? +|;", joined)
    # Without a space or a point, the commas of 43,26,-79,9 could be of either kind.
    parts = (
        joined.split(",")
        if len(parts) == 1 and ("." in joined or joined.count(",") == 1)
        else parts
    )
    position = len(parts) in (2, 3) and position_in(
        dict(zip(POSITION_TITLES, parts, strict=False)), "."
    )
    if not position:
        raise SounderError(
            f"{text!r} is not a position; give latitude, longitude and perhaps the altitude, "
            "such as 43.2609 -79.9192"
        )
    return position


def labels_in(cells: dict[str, str], decimal_mark: str) -> dict[str, Any]:
    """The header's values that a row gives, other than the name. `NONE` gives None."""
    labels: dict[str, Any] = {}
    if "note" in cells:
        labels["note"] = note_of(cells["note"])
    if text := cells.get("distance_m"):
        labels["distance_m"] = None if text.lower() == NONE else distance_of(text, decimal_mark)
    if text := cells.get("los"):
        labels["los"] = None if text.lower() == NONE else yes_or_no(text, "los")
    for prefix in ("", "tx_"):
        if any(prefix + key in cells for key in POSITION_TITLES):
            labels[f"{prefix}position"] = position_in(cells, decimal_mark, prefix)
    return labels
