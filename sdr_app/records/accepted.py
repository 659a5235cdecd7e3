"""From a location's accepted periods to a `Channel`."""

from typing import Any

import numpy as np

from sdr_app.records.channel import Channel
from sdr_app.records.delay_grid import DelayGrid
from sdr_app.records.header import Ending, Header
from sdr_app.records.pulse import Pulse


def accepted_channel(header: Header, ending: Ending, rows: np.ndarray, taps: Any) -> Channel:
    """The channel of the accepted `rows` and their `taps` (tensor, rx, tx, delay)."""
    grid = DelayGrid.of(header, rows)
    return Channel(
        taps,
        grid.delays_s,
        name=header.name,
        snapshot=rows["snapshot"],
        times_s=rows["time_s"],
        delay_origin_s=grid.origins_s,
        error_db=rows["error_db"],
        tap_noise=float(rows["tap_noise"].mean(dtype=float)),
        carrier_phase_rad=rows["carrier_phase_rad"],
        carrier_offset_hz=float(rows["carrier_offset_hz"].mean()),
        absolute=ending.absolute,
        calibrated=header.calibration is not None,
        pulse=Pulse.of(header.settings.waveform),
    )
