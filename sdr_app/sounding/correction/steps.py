"""A correction's value through time, so that the same samples always get the same one."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from typing import Generic, TypeVar

_Value = TypeVar("_Value")
# Only the last chunk or two can be corrected again.
_MAX_STEPS = 4096


class Steps(Generic[_Value]):
    """A value that holds from one sample number until the next that was set."""

    def __init__(self, initial: _Value) -> None:
        self._starts, self._values = [0], [initial]

    def set(self, sample: int, value: _Value) -> None:
        """Let `value` hold from `sample` on, whatever was set for later ones."""
        kept = slice(-_MAX_STEPS, None)
        at = bisect_left(self._starts, sample)
        self._starts = [*self._starts[:at][kept], sample]
        self._values = [*self._values[:at][kept], value]

    def spans(self, first_sample: int, count: int) -> Iterator[tuple[slice, _Value]]:
        """The values that hold over `count` samples, and which of those samples each is for."""
        at, done = max(bisect_right(self._starts, first_sample) - 1, 0), 0
        while done < count:
            is_last = at + 1 == len(self._starts)
            stop = count if is_last else min(self._starts[at + 1] - first_sample, count)
            yield slice(done, stop), self._values[at]
            at, done = at + 1, stop
