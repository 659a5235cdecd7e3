"""A switched sounder in simulated rooms, as in the second half of the paper."""

import time
from collections.abc import Callable, Iterator
from fractions import Fraction

import numpy as np

from sdr_app.config.schema import Config
from sdr_app.config.validation import updated
from sdr_app.records.chunk import Chunk
from sdr_app.simulation.channels import SimulatedChannel
from sdr_app.simulation.emulator import Impairments
from sdr_app.simulation.scenes import INDOOR, draw_channel, simulated_positions
from sdr_app.simulation.switched import ScanEmulator
from sdr_app.storage.iq.reference import load_waveform
from sdr_app.waveforms.switching import plan_scans

#: Of a longer run, the demo simulates this many scans. Each of BYU's takes 1.3 MB of disk.
SCANS = 24
# The rooms' paths turn by a few cycles a second, so scans this far apart are nearly independent.
_INDEPENDENT_S = Fraction(2, 5)


def thinned(config: Config, scans: int | None) -> Config:
    """`config` with `scans` scans, spread over its whole run.

    If it does not say how long a run is, they are as far apart as the rooms need to change.
    """
    interval_s = plan_scans(config, load_waveform(config)).interval_s
    if "snapshots" in config.schedule.model_fields_set:
        scans = scans or min(config.schedule.snapshots, SCANS)
        step = config.schedule.snapshots // scans
    else:
        scans, step = scans or SCANS, _INDEPENDENT_S // interval_s
    schedule = {"snapshots": scans, "interval_s": float(max(step, 1) * interval_s)}
    return updated(config, {"schedule": schedule})


def rooms(
    config: Config, count: int, snr_db: float | None
) -> Iterator[tuple[str, SimulatedChannel, Impairments, int]]:
    """Each room's name, channel, radios and seed. Both ends follow rubidium clocks."""
    positions = simulated_positions(config)
    for number in range(1, count + 1):
        rng = np.random.default_rng([config.analysis.seed, number])
        channel = draw_channel(INDOOR, *positions, rng)
        ppm, drawn_db = rng.normal(0, 2e-4), rng.uniform(26, 36)
        impairments = Impairments(
            snr_db=drawn_db if snr_db is None else snr_db,
            carrier_offset_hz=ppm * 1e-6 * config.waveform.carrier_hz,
            drift_ppm=ppm,
        )
        yield f"{number:02d}-room", channel, impairments, int(rng.integers(2**32))


def run_scans(
    emulator: ScanEmulator, scans: int, consume: Callable[[Chunk], None], realtime: bool
) -> None:
    """Hand on one location's scans, as fast as they are made or at their own pace."""
    start_s, first_s = time.monotonic(), None
    for chunk in emulator.chunks(scans, Fraction(time.time_ns(), 10**9)):
        assert chunk.time_s is not None
        first_s = chunk.time_s if first_s is None else first_s
        if realtime:
            time.sleep(max(start_s + float(chunk.time_s - first_s) - time.monotonic(), 0))
        consume(chunk)
