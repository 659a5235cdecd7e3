"""Keeping the cost of watching for faults small, however long a location lasts."""


class LookBudget:
    """Lets a check look at a location's first samples, and after those at a small share.

    Args:
        free_samples: how many it may look at before the share counts.
    """

    def __init__(self, free_samples: int, share: float) -> None:
        self._credit, self._share = float(free_samples), share

    def allows(self, samples_passing: int) -> bool:
        """Count samples that go by, and say whether a look is due."""
        self._credit += self._share * samples_passing
        return self._credit > 0

    def spend(self, samples: int) -> None:
        self._credit -= samples

    def grant(self, samples: int) -> None:
        """Allow more looks at once, because something is happening."""
        self._credit = max(self._credit, samples)
