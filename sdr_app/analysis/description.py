"""A location's or a segment's statistics, with what the receiver's record adds or withholds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdr_app.analysis.selection import Selection
from sdr_app.analysis.statistics import Statistics
from sdr_app.analysis.time_variation import add_coherence_time
from sdr_app.records.channel import Channel
from sdr_app.records.header import Ending, Header
from sdr_app.records.warnings import ResultWarning


@dataclass(frozen=True)
class RecordedRun:
    """What the receiver knew of a location. `rows` has every period, and may be on disk."""

    header: Header
    ending: Ending
    rows: np.ndarray


def complete(
    found: Statistics,
    channel: Channel,
    chosen: Selection,
    known: Sequence[ResultWarning],
    run: RecordedRun | None,
) -> Statistics:
    """`found`, given the receiver's `known` warnings and its record of the `run`, if any."""
    add_coherence_time(found, channel, chosen)
    gain_db, name = found.values["relative_gain_db"], "antenna_port_gain_db"
    receive_gain_db = 0.0 if channel.calibrated else run.header.gain_db if run else None
    if gain_db is None or receive_gain_db is None:
        found.withhold("the receive gain was not recorded", name)
    else:
        found.give(**{name: gain_db - receive_gain_db})
    if any(warning.code == "chain_gain" for warning in known):
        found.withhold("the receive gain moved by itself, as under AGC", "path_gain_db", name)
    if any(warning.code == "window_too_short" for warning in known):
        why = "an echo lies beyond the delay window, so the profile is incomplete"
        found.withhold(why, *filter(_needs_every_echo, list(found.values)))
    return found


def _needs_every_echo(name: str) -> bool:
    return name.endswith("_delay_s") or name in ("coherence_bandwidth_hz", "full_response_capacity")
