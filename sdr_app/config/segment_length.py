"""How long the segments of a route are: `50 ms`, `10 m` or `40 wavelengths`."""

import re
from contextlib import suppress
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator

from sdr_app.errors import SounderError
from sdr_app.units import parse_seconds

Unit = Literal["s", "m", "wavelengths"]

_DISTANCE = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*(\D+)")
_DISTANCE_UNITS: dict[str, tuple[float, Unit]] = {
    "cm": (0.01, "m"),
    "km": (1000.0, "m"),
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), (1.0, "m")),
    **dict.fromkeys(("wl", "λ", "lambda", "wavelength", "wavelengths"), (1.0, "wavelengths")),
}
_SHORTEST, _LONGEST = 1e-6, 1e9


class SegmentLength(NamedTuple):
    value: float
    unit: Unit

    @classmethod
    def parse(cls, text: str) -> "SegmentLength":
        """A bare number is in seconds. `m` is metres, and `min` minutes."""
        length = None
        distance = _DISTANCE.fullmatch(text.strip())
        if distance and distance[2] in _DISTANCE_UNITS:
            scale, unit = _DISTANCE_UNITS[distance[2]]
            length = cls(float(distance[1]) * scale, unit)
        else:
            with suppress(SounderError):
                length = cls(parse_seconds(text), "s")
        if not length or not _SHORTEST <= length.value <= _LONGEST:
            raise SounderError(
                f"cannot read {text[:60]!r} as a segment's length; give a time, a distance or "
                "wavelengths above zero, like 50ms, 10m or 40wl"
            )
        return length

    def __str__(self) -> str:
        return f"{self.value:.12g} {self.unit}"


def _normalised(value: Any) -> Any:
    return value if value is None else str(SegmentLength.parse(str(value)))


#: A length as text, in one spelling, so that equal settings compare equal.
SegmentText = Annotated[str | None, BeforeValidator(_normalised)]
