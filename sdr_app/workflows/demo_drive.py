"""The locations of `sounder demo --drive`: two streets, with a track and a calibration."""

from collections.abc import Iterator

import numpy as np

from sdr_app.config.schema import Config
from sdr_app.config.validation import explicit, merged, validate
from sdr_app.records.header import Position, TrackPoint
from sdr_app.simulation.drive import STREETS, DriveChannel
from sdr_app.simulation.emulator import Impairments
from sdr_app.simulation.scenes import simulated_positions
from sdr_app.workflows.demo import SimulatedLocation, SimulatedRoute

# Simulating every period of half a minute would take several minutes.
_SCHEDULE = {"snapshots": 16, "snapshot_s": 0.08, "interval_s": 2.0}
_LOUDEST_DBFS = -20.0
_LOWEST_SNR_DB = 25.0
# The transmitter stands at 0 N, 0 E, where nobody will take the drive for real.
_METRES_PER_DEGREE_EAST, _METRES_PER_DEGREE_NORTH = 111_319.5, 110_574.3


def _position(place_m: complex) -> Position:
    return Position(
        latitude_deg=place_m.imag / _METRES_PER_DEGREE_NORTH,
        longitude_deg=place_m.real / _METRES_PER_DEGREE_EAST,
    )


def _with_drive_defaults(config: Config) -> Config:
    chosen = explicit(config)
    if "schedule" not in chosen:
        chosen = merged({"analysis": {"segment": _SCHEDULE["interval_s"]}}, chosen)
        chosen["schedule"] = _SCHEDULE
    return validate(Config, chosen, "options")


def drive_locations(
    config: Config, count: int | None, snr_db: float | None
) -> Iterator[SimulatedLocation]:
    """`count` drives down the streets in turn. `snr_db` is that of each one's weakest place."""
    config = _with_drive_defaults(config)
    schedule, waveform = config.schedule, config.waveform
    duration_s = (schedule.snapshots - 1) * schedule.interval_s + schedule.snapshot_s
    for number in range(1, (count or len(STREETS)) + 1):
        rng = np.random.default_rng([config.analysis.seed, number])
        name, street = list(STREETS.items())[(number - 1) % len(STREETS)]
        arrays = simulated_positions(config)
        channel = DriveChannel(
            street, duration_s, arrays, waveform.carrier_hz, waveform.chip_rate_hz, rng
        )
        # The emulator takes its level and its SNR at the start.
        gains_db = np.array([channel.path_gain_db(t) for t in np.linspace(0, duration_s, 500)])
        gains_db -= gains_db[0]
        impairments = Impairments(
            snr_db=float((_LOWEST_SNR_DB if snr_db is None else snr_db) - gains_db.min()),
            level_dbfs=float(_LOUDEST_DBFS - gains_db.max()),
        )
        fixes = ((t, _position(street.place_m(t))) for t in range(int(duration_s) + 2))
        track = tuple(TrackPoint(t, at.latitude_deg, at.longitude_deg) for t, at in fixes)
        yield SimulatedLocation(
            f"{number:02d}-{name}",
            config,
            channel,
            impairments,
            int(rng.integers(2**32)),
            repr(street),
            position=_position(street.start_m),
            route=SimulatedRoute(track, _position(0), los=street.k_factor_db is not None),
        )
