"""From a location's accepted periods to a `Channel`."""

from typing import Any

from sdr_app.records.channel import Channel
from sdr_app.records.columns import field, total
from sdr_app.records.delay_grid import DelayGrid
from sdr_app.records.header import Ending, Header
from sdr_app.records.pulse import Pulse


def accepted_channel(header: Header, ending: Ending, rows: Any, taps: Any) -> Channel:
    """The channel of the accepted `rows` and their `taps` (tensor, rx, tx, delay).

    If the rows are a `PeriodTable`, so are the channel's values for each tensor.
    """
    grid = DelayGrid.of(header, rows)
    return Channel(
        taps,
        grid.delays_s,
        name=header.name,
        snapshot=field(rows, "snapshot"),
        times_s=field(rows, "time_s"),
        delay_origin_s=grid.origins_s,
        error_db=field(rows, "error_db"),
        tap_noise=total(field(rows, "tap_noise")) / (len(rows) * taps.shape[1]),
        carrier_phase_rad=field(rows, "carrier_phase_rad"),
        carrier_offset_hz=total(field(rows, "carrier_offset_hz")) / len(rows),
        absolute=ending.absolute,
        calibrated=header.calibration is not None,
        pulse=Pulse.of(header.settings.waveform),
    )
