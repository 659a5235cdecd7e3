"""A campaign in simulated loopback: transmitter, channel emulator and receiver in one flowgraph."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sdr_app.config.schema import Config
from sdr_app.config.validation import explicit, updated
from sdr_app.errors import SounderError
from sdr_app.records.header import Ending, Header, Position, TrackPoint
from sdr_app.simulation.channels import SimulatedChannel, SteppedChannel
from sdr_app.simulation.emulator import Emulator, Impairments
from sdr_app.simulation.impairments import parse_fault
from sdr_app.simulation.scenes import OUTDOOR, draw_channel, simulated_positions
from sdr_app.simulation.standards import standard_channel
from sdr_app.simulation.switched import ScanEmulator
from sdr_app.sounding.correction.calibration import Calibration
from sdr_app.sounding.estimation.window import plan_window
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.storage.exchange.channel_import import read_channel_file
from sdr_app.storage.iq.reference import load_waveform
from sdr_app.waveforms.switching import antenna_counts, plan_scans
from sdr_app.waveforms.waveform import Waveform
from sdr_app.workflows import demo_switched
from sdr_app.workflows.apply_calibration import conditions_of, with_calibration
from sdr_app.workflows.correlator_spec import CorrelatorSpec
from sdr_app.workflows.session import Session

# A file of tones gives a tap for each, far more than a delay window holds.
_TONE_FILE_TAPS = 32


@dataclass(frozen=True)
class SimulatedRoute:
    """Where a moving receiver went. Its channel holds true path gains."""

    track: tuple[TrackPoint, ...]
    tx_position: Position
    los: bool


@dataclass(frozen=True)
class SimulatedLocation:
    """A location and its truth. `recipe` holds whatever else tells it from another."""

    name: str
    config: Config
    channel: SimulatedChannel
    impairments: Impairments
    seed: int
    recipe: str = ""
    free_running: bool = False
    position: Position | None = None
    route: SimulatedRoute | None = None

    def header(self) -> Header:
        facts = [self.name, explicit(self.config), repr(self.impairments), self.seed, self.recipe]
        return Header(
            name=self.name,
            source="simulated",
            simulated=True,
            config=explicit(self.config),
            absolute_time=not self.free_running,
            delay_uncertainty_s=0.0,
            source_id=hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest(),
            position=self.position,
            tx_position=self.route.tx_position if self.route else None,
            los=self.route.los if self.route else None,
            note="free-running clocks" if self.free_running else "",
            details={"emulator": self.impairments.facts() | {"seed": self.seed}},
        )


def _seeded(config: Config, count: int) -> Iterator[tuple[int, np.random.Generator]]:
    return ((n, np.random.default_rng([config.analysis.seed, n])) for n in range(1, count + 1))


def scene_locations(
    config: Config, count: int, snr_db: float | None
) -> Iterator[SimulatedLocation]:
    """Varied outdoor places. Every sixth has free-running clocks; the rest have GPS."""
    positions = simulated_positions(config)
    for number, rng in _seeded(config, count):
        kind = list(OUTDOOR)[(number - 1) % len(OUTDOOR)]
        channel = draw_channel(OUTDOOR[kind], *positions, rng)
        free = number % 6 == 0
        ppm = rng.uniform(-3, 3) if free else rng.normal(0, 2e-4)
        drawn_db = rng.uniform(28, 42)
        impairments = Impairments(
            snr_db=drawn_db if snr_db is None else snr_db,
            carrier_offset_hz=ppm * 1e-6 * config.waveform.carrier_hz,
            drift_ppm=ppm,
            clock_offset_s=rng.uniform(0, 1e-3) if free else 0.0,
        )
        # Around a transmitter at 0 N, 0 E, where nobody will take them for real.
        spot = channel.delays_s.min() * 3e8 / 111_320 * np.exp(1j * rng.uniform(-0.9, 0.9))
        position = Position(latitude_deg=spot.real, longitude_deg=spot.imag)
        seed = int(rng.integers(2**32))
        yield SimulatedLocation(
            f"{number:02d}-{kind}", config, channel, impairments, seed, "", free, position
        )


def room_locations(config: Config, count: int, snr_db: float | None) -> Iterator[SimulatedLocation]:
    """Indoor places without a line of sight, for a switched sounder."""
    for name, channel, impairments, seed in demo_switched.rooms(config, count, snr_db):
        yield SimulatedLocation(name, config, channel, impairments, seed)


def standard_locations(
    config: Config, count: int, snr_db: float | None, name: str, **options: Any
) -> Iterator[SimulatedLocation]:
    """Independent draws of one 3GPP profile; `options` go to `standard_channel`."""
    antennas = antenna_counts(config)
    for number, rng in _seeded(config, count):
        channel = standard_channel(name, *antennas, rng, **options)
        impairments = Impairments(snr_db=40.0 if snr_db is None else snr_db)
        seed = int(rng.integers(2**32))
        yield SimulatedLocation(
            f"{number:02d}-{name.upper()}", config, channel, impairments, seed, repr(options)
        )


def file_locations(
    config: Config, repeats: int, snr_db: float | None, path: Path, reading: dict[str, Any]
) -> Iterator[SimulatedLocation]:
    """A channel file played one tap per chip, each of its snapshots for one code period.

    Repeats differ only in their noise.
    """
    tensors = read_channel_file(path, taps=_TONE_FILE_TAPS, **reading).H
    count, rx, tx, taps = tensors.shape
    config = updated(config, {"waveform": {"transmitters": tx}, "receiver": {"antennas": rx}})
    waveform = load_waveform(config)
    window = plan_window(config.receiver, waveform)
    if taps > window.taps - window.precursor:
        wider = {"window_taps": taps + window.precursor}
        if "window_taps" in config.receiver.model_fields_set:
            raise SounderError(
                f"{path} has {taps} taps; raise --window-taps to {wider['window_taps']}"
            )
        config = updated(config, {"receiver": wider}, str(path))
    period_s = float(waveform.period_s)
    schedule = {"snapshots": count, "snapshot_s": period_s, "interval_s": 10 * period_s}
    config = updated(config, {"schedule": schedule}, str(path))
    channel = SteppedChannel(tensors, np.arange(taps) / waveform.chip_rate_hz, 10 * period_s)
    impairments = Impairments(
        snr_db=45.0 if snr_db is None else snr_db, carrier_offset_hz=0.3, level_dbfs=-25
    )
    recipe = hashlib.sha256(tensors.tobytes()).hexdigest()
    for seed in range(config.analysis.seed, config.analysis.seed + repeats):
        yield SimulatedLocation(path.stem, config, channel, impairments, seed, recipe)


def with_faults(location: SimulatedLocation, texts: list[str]) -> SimulatedLocation:
    """The same location, measured with radios that have the faults that `texts` name."""
    if not texts:
        return location
    faults = tuple(replace(parse_fault(text), seed=location.seed) for text in texts)
    carrier_hz = location.config.waveform.carrier_hz
    return replace(
        location,
        impairments=replace(location.impairments, faults=faults, carrier_hz=carrier_hz),
        recipe=location.recipe + repr(faults),
        free_running=location.free_running or any(fault.free_running for fault in faults),
    )


def prepare(location: SimulatedLocation) -> CorrelatorSpec:
    config = location.config
    return CorrelatorSpec(
        config, load_waveform(config), config.receiver.antennas, not location.free_running
    )


def sound(session: Session, location: SimulatedLocation, header: Header, realtime: bool) -> None:
    """Measure one simulated location through the flowgraph."""
    from sdr_app.radio.graphs.flowgraphs import run_loopback

    config, setup = location.config, prepare(location)
    truth, route = (location.channel, location.impairments, location.seed), location.route
    if config.switching.enabled:
        emulator = ScanEmulator(setup.waveform, plan_scans(config, setup.waveform), *truth)
        with session.measuring(header, setup, "ci16_le") as pipeline:
            demo_switched.run_scans(emulator, config.schedule.snapshots, pipeline.submit, realtime)
            pipeline.finish()
        return
    if route:
        header = _calibrated(header, location, setup.waveform, session.campaign)
    # A drive's samples would fill the better part of a gigabyte, so they are not kept.
    with session.measuring(header, setup, None if route else "cf32_le") as pipeline:
        run_loopback(setup.waveform, config.schedule, *truth, pipeline.submit, realtime)
        pipeline.finish(Ending(track=route.track) if route else None)


def _calibrated(
    header: Header, location: SimulatedLocation, waveform: Waveform, campaign: Campaign
) -> Header:
    """`header` with the emulator's own calibration: a known gain, and nothing else."""
    truth = location.channel, location.impairments, location.seed
    gain = Emulator(waveform.period, waveform.sample_rate_hz, waveform.chip_rate_hz, *truth).gain
    radio, gain_db = {"phase_repeatable": True}, round(20 * np.log10(gain), 1)
    links = location.channel.gains_at(0.0).shape[:2]
    calibration = Calibration(
        gain=np.full(links, gain, complex),
        delay_s=np.zeros(links),
        shape=np.ones((*links, 2), complex),
        frequencies_hz=np.array([-1, 1]) * waveform.chip_rate_hz,
        conditions=conditions_of(location.config, radio, gain_db) | {"absolute": True},
    )
    changes = {"gain_db": gain_db, "details": header.details | {"radio": radio}}
    return with_calibration(header.model_copy(update=changes), calibration, campaign)
