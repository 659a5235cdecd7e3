"""Keeping a fault's true name, and dropping the warnings that are only its symptoms."""

from collections.abc import Iterable
from dataclasses import replace

from sdr_app.records.warnings import ResultWarning

# What a chain looks like when it is not where the receiver expects it, in frequency or delay.
_MISPLACED = (
    "dead_rx",
    "dead_tx",
    "weak_antenna",
    "out_of_step",
    "low_snr",
    "interference",
    "slip",
    "realigned",
    "stale",
    "echo",
    "window_too_short",
)
_OFF_FREQUENCY = (
    *_MISPLACED,
    "chain_skew",
    "chain_gain",
    "iq_image",
    "swapped_iq",
    "timing",
    "compression",
    "motion",
)

#: For each fault, the codes that it sets off. An earlier fault prevails over a later one.
SYMPTOMS = {
    "copied_chain": ("iq_image", "conjugated_chain", "low_snr"),
    "conjugated_chain": ("chain_frequency", *_OFF_FREQUENCY),
    "chain_frequency": _OFF_FREQUENCY,
    "chain_gain": ("slip", "stale", "interference", "out_of_step", "echo", "motion"),
    "quantisation": ("low_snr", "compression", "iq_image", "light_clipping"),
    "stale": ("timing",),
}


def without_symptoms(warnings: Iterable[ResultWarning]) -> list[ResultWarning]:
    """Leave out each warning that another explains, and let that one call for its redo.

    A chain on the wrong frequency looks dead, and saying so would send people to the wrong cable.
    """
    kept = list(warnings)
    for cause, symptoms in SYMPTOMS.items():
        if any(each.code == cause for each in kept):
            redo = any(each.redo for each in kept if each.code in symptoms)
            kept = [
                replace(each, redo=True) if redo and each.code == cause else each
                for each in kept
                if each.code not in symptoms
            ]
    return kept
