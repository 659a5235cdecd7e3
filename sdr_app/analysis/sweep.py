"""Model errors over antenna subsets, taps and SNR, as in the paper's Tables 3 to 5."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from sdr_app.analysis.alignment import aligned
from sdr_app.analysis.comparison import compare
from sdr_app.analysis.location import error_percent
from sdr_app.analysis.selection import select
from sdr_app.config.schema import AnalysisConfig
from sdr_app.config.validation import updated
from sdr_app.errors import SounderError
from sdr_app.records.channel import Channel


class _FirstAntennas:
    """A view of the first few antennas of tensors that may still be on disk."""

    def __init__(self, tensors: Any, rx: int, tx: int) -> None:
        self._tensors = tensors
        self.shape = (tensors.shape[0], rx, tx, tensors.shape[3])

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self._tensors[rows][:, : self.shape[1], : self.shape[2]]


def sweep(
    channels: Iterable[tuple[Channel, AnalysisConfig]],
    antennas: Sequence[tuple[int, int]] = (),
    taps: Sequence[int] = (),
    snrs_db: Sequence[float] = (),
) -> list[dict[str, Any]]:
    """One row per case, with each location's capacities and the mean absolute errors (38).

    A subset is the first antennas at each end. An empty sequence keeps each location's own value.
    """
    cases: dict[tuple[int, int, int, float], list[dict[str, Any]]] = {}
    for measured, settings in channels:
        channel = aligned(measured)
        whole = channel.H.shape[1:3]
        for (rx, tx), count in product(antennas or [whole], taps or [settings.taps]):
            if not (1 <= rx <= whole[0] and 1 <= tx <= whole[1]):
                raise SounderError(
                    f"{channel.name} has {whole[0]}x{whole[1]} antennas, so no {rx}x{tx} subset"
                )
            narrowed = updated(settings, {"taps": count}) if taps else settings
            chosen = select(replace(channel, H=_FirstAntennas(channel.H, rx, tx)), narrowed)
            for snr_db in snrs_db or [settings.snr_db]:
                case = updated(narrowed, {"snr_db": snr_db})
                capacity = compare(chosen.tensors, chosen.groups, case, resample=False).capacity
                cases.setdefault((rx, tx, chosen.tensors.shape[3], snr_db), []).append(
                    {
                        "name": channel.name,
                        "capacity": capacity,
                        "error_percent": error_percent(capacity, "full"),
                        "energy_share": chosen.energy_share,
                    }
                )
    return [
        dict(zip(("rx", "tx", "taps", "snr_db"), case, strict=True))
        | {"mean_absolute_error_percent": mean_absolute_errors(rows), "locations": rows}
        for case, rows in cases.items()
    ]


def mean_absolute_errors(results: Sequence[dict[str, Any]]) -> dict[str, float]:
    """The paper's summary figure, over the locations that have a capacity."""
    errors = [result["error_percent"] for result in results if result["error_percent"]]
    # Results that an older release stored lack the newer models; a mean needs every location.
    names = [name for name in errors[0] if all(name in each for each in errors)] if errors else ()
    return {name: float(np.mean([abs(each[name]) for each in errors])) for name in names}
