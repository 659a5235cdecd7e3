"""The record kept of every code period, accepted or not."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import Any

import numpy as np


class Reason(IntEnum):
    """Why a period was left out. The numbers are stored in campaign files: only append."""

    ACCEPTED = 0
    NO_SIGNAL = 1
    NOT_FINITE = 2
    CLIPPED = 3
    SLIP = 4
    OUT_OF_STEP = 5
    INTERFERENCE = 6
    DEAD_RX = 7
    DEAD_TX = 8
    ECHO = 9
    SILENCE = 10
    STALE = 11
    CHAIN_GAIN = 12
    UNSTEADY_DWELL = 16


#: For each reason, its cause and its cure.
EXPLANATIONS = {
    Reason.NO_SIGNAL: (
        "no signal found",
        "check that the transmitter is on and that both ends use the same code, rates and "
        "carrier, to within receiver.max_offset_hz",
    ),
    Reason.NOT_FINITE: ("NaN or infinite samples", "check the datatype and the recorder"),
    Reason.CLIPPED: ("clipping", "lower the receive gain or add attenuation"),
    Reason.SLIP: ("lost or repeated samples", "check the link to the radio and the host's load"),
    Reason.OUT_OF_STEP: (
        "receive chains out of step with each other",
        "check that all radios share one 10 MHz and PPS, and restart the receiver",
    ),
    Reason.INTERFERENCE: ("interference", "measure again, or on a quieter frequency"),
    Reason.DEAD_RX: (
        "a dead receive antenna",
        "check its cable, or replay the recording without it (--use-rx)",
    ),
    Reason.DEAD_TX: (
        "a dead transmitter",
        "check its cable and amplifier, replay without it (--use-tx), or if fewer were in use "
        "give --transmitters",
    ),
    Reason.ECHO: ("an echo beyond the delay window", "replay with a larger --window-taps"),
    Reason.SILENCE: (
        "silence between bursts, or lost samples filled with zeros",
        "nothing is wrong if the transmitter sends bursts",
    ),
    Reason.STALE: (
        "stale samples from an earlier capture",
        "have the recorder empty the radio's buffers before it starts",
    ),
    Reason.CHAIN_GAIN: ("receive gains that an AGC had moved", "switch the AGC off"),
    Reason.UNSTEADY_DWELL: (
        "a dwell that changed while it was averaged",
        "check the switches' timing, and lengthen switching.settle_s or dwell_s",
    ),
}


@cache
def period_dtype(receivers: int, version: int = 2) -> np.dtype:
    """One row per period. docs/campaign-format.md describes the fields."""
    per_chain = (receivers,)
    return np.dtype(
        [
            ("snapshot", "<i4"),
            ("time_s", "<f8"),
            ("reason", "u1"),
            ("antenna", "u1"),
            ("first_delay_s", "<f8"),
            ("carrier_offset_hz", "<f8"),
            ("carrier_phase_rad", "<f4"),
            ("slip_samples", "<i4"),
            ("outside_power", "<f4"),
            ("level", "<f4", per_chain),
            ("signal", "<f4", per_chain),
            ("noise", "<f4", per_chain),
            ("tap_noise", "<f4", per_chain),
            ("clipped_samples", "<i4", per_chain),
            *([("error_db", "<f4")] if version > 1 else []),
        ]
    )


def noise_error_db(rows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The error (period,) that noise alone puts in tensors of `shape` (rx, tx, delay)."""
    noise = rows["tap_noise"].sum(axis=1, dtype=float) * shape[1] * shape[2]
    with np.errstate(all="ignore"):
        return np.clip(np.nan_to_num(10 * np.log10(noise / rows["signal"].sum(axis=1))), -200, 200)


def rows_from(columns: Any, version: int, shape: tuple[int, ...]) -> np.ndarray:
    """Today's rows from the named `columns` of any format `version`."""
    rows = np.zeros(len(columns["reason"]), period_dtype(shape[0]))
    for name in period_dtype(shape[0], version).names or ():
        rows[name] = columns[name][()]
    if version == 1:
        rows["error_db"] = noise_error_db(rows, shape)
    return rows


@dataclass(frozen=True)
class Batch:
    """Consecutive periods: their `rows`, and `taps` (periods, rx, tx, delay), NaN if left out."""

    rows: np.ndarray
    taps: np.ndarray

    @property
    def accepted(self) -> np.ndarray:
        return self.rows["reason"] == Reason.ACCEPTED.value
