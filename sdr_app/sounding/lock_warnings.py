"""What the user is told about a lock, and about the timing that followed from it."""

import numpy as np

from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.fault_handler import Sounding
from sdr_app.sounding.sync.lock import Lock
from sdr_app.sounding.sync.tracker import Tracker
from sdr_app.waveforms.waveform import Waveform

UNCERTAIN_ALIGNMENT = ResultWarning(
    "uncertain_alignment",
    "samples slipped while the channel faded, and with so few links later tensors may be "
    "realigned about a chip wrongly; measure again if the models matter",
)


def of_lock(lock: Lock, waveform: Waveform) -> list[ResultWarning]:
    found = []
    if lock.lost_echo_chips is not None:
        after_us = (lock.lost_echo_chips - lock.window.guard) / waveform.chip_rate_hz * 1e6
        text = (
            f"an echo lies beyond the delay window, {after_us:+.1f} us from its start, and is "
            "missing from the tensors; replay with a larger --window-taps or with none, and if "
            "the code allows no longer window, measure with a longer code"
        )
        found.append(ResultWarning("window_too_short", text))
    if lock.carrier_is_ambiguous:
        text = (
            f"this waveform is like a chirp, so whole multiples of "
            f"{1 / float(waveform.period_s):.6g} Hz of carrier offset look like delay; the "
            f"smallest offset that fits, {lock.fit.offset_hz:.0f} Hz, was taken. Only absolute "
            "delays depend on it"
        )
        found.append(ResultWarning("carrier_ambiguous", text))
    return found


def of_tracker(tracker: Tracker, sounding: Sounding) -> list[ResultWarning]:
    found = []
    # With one transmitter, chance can make a chain's own paths look a fraction of a chip late.
    least_chips = 1.0 if sounding.waveform.transmitters == 1 else 0.0
    if np.abs(tracker.suspected_skew).max() > least_chips and not sounding.back_to_back:
        late = np.flatnonzero(tracker.suspected_skew)
        late_ns = tracker.suspected_skew[late[0]] / sounding.waveform.chip_rate_hz * 1e9
        text = (
            "receive chains seem out of step: antenna "
            f"{', '.join(map(str, sounding.rx[late] + 1))} is {late_ns:+.0f} ns from the others "
            "throughout; calibrate if cables explain it, otherwise check that all radios share "
            "one 10 MHz and PPS"
        )
        found.append(ResultWarning("chain_skew", text, redo=True))
    if tracker.drift_opposes_carrier:
        text = (
            "I and Q seem swapped: the carrier offset and the clock drift have opposite signs; "
            "capacity is unaffected but angles are mirrored, so replay with --swap-iq"
        )
        found.append(ResultWarning("swapped_iq", text))
    return found
