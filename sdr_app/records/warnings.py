"""A warning about a location's result. The manual lists every code."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ResultWarning:
    """Something that a reader of a location's figures must know.

    Attributes:
        code: a stable name for programs to test; the wording of `text` may change.
        text: the cause and the cure.
        redo: the location should be measured again.
    """

    code: str
    text: str
    redo: bool = False


# Format 1 stored only the text. The first phrase found in it gives its code.
_FORMAT_1_PHRASES = {
    "not analysed:": "not_analysed",
    "is cut short (truncated)": "truncated",
    "fails its checksum": "checksum",
    "no signal found": "no_signal",
    "NaN or infinite samples": "not_finite",
    "light clipping": "light_clipping",
    "clipping:": "clipped",
    "the stream jumped": "realigned",
    "lost or repeated samples": "slip",
    "receive chains seem out of step": "chain_skew",
    "receive chains out of step": "out_of_step",
    "periods left out; measure again, or on a quieter": "interference",
    "a dead receive antenna": "dead_rx",
    "a dead transmitter": "dead_tx",
    "an echo beyond the delay window": "echo",
    "beyond the delay window": "window_too_short",
    "silence between bursts": "silence",
    "no whole code period": "too_short",
    "planned periods were recorded": "incomplete",
    "weaker than the strongest": "weak_antenna",
    "measurement SNR": "low_snr",
    "taps modelled": "few_taps",
    "the ensemble is static": "static",
    "the ensemble is not stationary": "not_stationary",
    "evenly spread tensors": "thinned",
    "was interrupted": "interrupted",
    "I and Q seem swapped": "swapped_iq",
    "realigned about a chip wrongly": "uncertain_alignment",
    "during the measurement, so delays are relative": "lock_lost",
    "delays are relative": "timing",
    "overflow": "overflow",
    "no longer holds for angles": "calibration_phase",
    "calibration": "calibration_gain",
    "different carriers": "mixed_carriers",
}


def format_1_code(text: str) -> str:
    """The code of a warning that was stored without one."""
    return next((code for phrase, code in _FORMAT_1_PHRASES.items() if phrase in text), "other")
