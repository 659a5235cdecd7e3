"""The exceptions that users see."""

import difflib
from collections.abc import Iterable


class SounderError(ValueError):
    """A problem that the user can mend. The message names the cause and the cure."""


class StuckError(SounderError):
    """GNU Radio's threads cannot be stopped, so the process must end without waiting for them."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a misspelt word, or lists them all."""
    names = sorted(choices)
    near = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.55)
    return f"Did you mean '{near[0]}'?" if near else f"Choose from: {', '.join(names)}."
