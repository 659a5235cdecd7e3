"""Where a location's periods go once they are correlated."""

from typing import Protocol

from sdr_app.records.header import Ending
from sdr_app.records.periods import Batch


class Sink(Protocol):
    """Takes a location's batches in order, and then its ending: an outbox, or just a list."""

    def append(self, body: Batch | Ending, /) -> None: ...
