"""Quantities as people type them: `8e6`, `8M`, `8 MS/s`, `100 ms`."""

import math
import re
from decimal import Decimal

from sdr_app.errors import SounderError

_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*"
_RATE = re.compile(_NUMBER + r"([kmg]?)(?:hz|sa?/s|sps|c(?:hips?)?/s|cps)?", re.IGNORECASE)
_TIME = re.compile(_NUMBER + r"(ns|us|µs|μs|ms|s|min|h|)")
_RATE_SCALE = {"": "1", "k": "1e3", "m": "1e6", "g": "1e9"}
_TIME_SCALE = {"": "1", "s": "1", "ms": "1e-3", "ns": "1e-9", "min": "60", "h": "3600"}
_TIME_SCALE |= dict.fromkeys(("us", "µs", "μs"), "1e-6")


def _parse(text: str, pattern: re.Pattern[str], scales: dict[str, str], example: str) -> float:
    match = pattern.fullmatch(text.strip().replace("_", ""))
    # Decimal keeps 7.8125M exact, which the whole-samples-per-period check relies on.
    value = float(Decimal(match[1]) * Decimal(scales[match[2].lower()])) if match else math.nan
    if not math.isfinite(value):
        raise SounderError(f"cannot read {text!r}; write it like {example}, with a decimal point")
    return value


def parse_hz(text: str) -> float:
    """A rate or frequency in hertz. `m` means mega: nothing here runs at millihertz."""
    return _parse(text, _RATE, _RATE_SCALE, "8e6, 8M or 8 MS/s")


def parse_seconds(text: str) -> float:
    """A duration in seconds."""
    return _parse(text, _TIME, _TIME_SCALE, "0.008, 8 ms or 500 ns")
