"""Which of a location's takes counts.

A redo makes a new take that names an earlier one in `replaces`. The latest take counts, unless
it is worse than the one before it, or the user has said otherwise.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Literal

State = Literal["current", "replaced", "worse", "discarded"]
Result = dict[str, Any]


@dataclass(frozen=True)
class Take:
    """One take's standing.

    Attributes:
        location_id: the same for all takes of one location.
        number: counts from 1, in the order measured, up to `of`.
        state: "current" if it counts; "replaced" by another; "worse" than the one that it was
            meant to replace; or "discarded" by the user.
    """

    location_id: str
    number: int
    of: int
    state: State


def judge_takes(
    results: Sequence[Result], discarded: Collection[str] = (), passed_over: Collection[str] = ()
) -> dict[str, Take]:
    """Every result's standing, by its run id.

    Args:
        discarded: run ids of the takes that must not count.
        passed_over: run ids of the takes to which the user has preferred another.
    """
    # Replays of one recording are one take, seen through different settings.
    takes: dict[str, list[Result]] = defaultdict(list)
    for result in sorted(results, key=lambda result: result["started_ns"]):
        takes[result["origin_id"] or result["run_id"]].append(result)
    earlier = {origin: views[0]["replaces"] for origin, views in takes.items()}
    # If a take's file is damaged or gone, the name still joins those before and after it.
    latest_by_name: dict[str, str] = {}
    for origin, views in takes.items():
        if earlier[origin] and earlier[origin] not in takes:
            earlier[origin] = latest_by_name.get(views[0]["name"], earlier[origin])
        latest_by_name[views[0]["name"]] = origin
    locations: dict[str, list[list[Result]]] = defaultdict(list)
    # Replays are made in the order of their file names, so depth says more than their time.
    for origin in sorted(takes, key=lambda origin: len(_ancestry(origin, earlier))):
        locations[_ancestry(origin, earlier)[-1]].append(takes[origin])

    standings = {}
    for location_id, in_order in locations.items():
        best = _best(in_order, discarded, passed_over)
        for index, views in enumerate(in_order):
            for result in views:
                state: State = "current" if index == best else "replaced"
                if result["run_id"] in discarded:
                    state = "discarded"
                elif index > best and result["run_id"] not in passed_over:
                    state = "worse"
                standings[result["run_id"]] = Take(location_id, index + 1, len(in_order), state)
    return standings


def _ancestry(origin: str, earlier: dict[str, str | None]) -> list[str]:
    """This take, the one that it replaces, and so on back to the first."""
    chain = [origin]
    while (before := earlier.get(chain[-1])) and before not in chain:
        chain.append(before)
    return chain


def _best(
    in_order: list[list[Result]], discarded: Collection[str], passed_over: Collection[str]
) -> int:
    def merit(result: Result) -> tuple[bool, ...]:
        return (
            result["run_id"] not in discarded,
            result["run_id"] not in passed_over,
            result["tensors"] > 0,
            result["verdict"]["good"],
        )

    return max(range(len(in_order)), key=lambda index: (max(map(merit, in_order[index])), index))
