"""Naming chains in a warning, by the numbers that the user knows them by."""

import numpy as np

from sdr_app.sounding.fault_handler import Sounding


def receivers(sounding: Sounding, chosen: np.ndarray | list[int]) -> str:
    """Such as "receive antennas 2 and 4", from a mask or from places among those in use."""
    return _named("receive antenna", sounding.rx[chosen] + 1)


def transmitters(sounding: Sounding, chosen: np.ndarray | list[int]) -> str:
    """The same for transmitters."""
    return _named("transmitter", sounding.tx[chosen] + 1)


def _named(noun: str, numbers: np.ndarray) -> str:
    *others, last = map(str, numbers)
    return f"{noun}s {', '.join(others)} and {last}" if others else f"{noun} {last}"
