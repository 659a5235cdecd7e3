"""A profile's `[gpio]` table: which pins select which port of the antenna switches."""

from functools import reduce
from operator import or_
from typing import Annotated

from pydantic import Field, model_validator

from sdr_app.config.validation import Settings

Pattern = Annotated[int, Field(ge=0, lt=2**32)]


def pins_of(patterns: tuple[int, ...]) -> int:
    """The mask of every pin that some pattern raises."""
    return reduce(or_, patterns, 0)


class GpioWiring(Settings):
    """Each pattern is the bank's value that selects one port, the first port first.

    An end without patterns is stepped by an outside sequencer.
    """

    bank: str = Field(default="FP0", pattern=r"^\w+$")
    rx_patterns: tuple[Pattern, ...] = ()
    tx_patterns: tuple[Pattern, ...] = ()

    @model_validator(mode="after")
    def _each_port_has_its_own_pattern(self) -> "GpioWiring":
        for patterns in (self.rx_patterns, self.tx_patterns):
            if len(set(patterns)) < len(patterns):
                raise ValueError("two ports of one switch have the same pattern; give each its own")
        return self
