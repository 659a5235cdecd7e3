"""The blocks that the GNU Radio Companion files in flowgraphs/ are made of.

Each takes the path of a configuration (empty for the defaults) and a hardware profile, so
that all blocks of one flowgraph agree on the waveform.
"""

import atexit
from contextlib import ExitStack
from pathlib import Path

import pmt
from gnuradio import gr

from sdr_app import limits
from sdr_app.config.loading import load_config
from sdr_app.config.schema import Config
from sdr_app.config.validation import explicit, updated
from sdr_app.errors import SounderError
from sdr_app.grc.measuring_blocks import CapacityBlock, CorrelatorBlock
from sdr_app.radio.blocks import sources
from sdr_app.radio.blocks.receiver import ReceiverBlock
from sdr_app.radio.drivers.device import Radio, check_full_scale
from sdr_app.radio.drivers.opening import open_radio
from sdr_app.radio.graphs.flowgraphs import connect_all
from sdr_app.radio.graphs.receive_rack import BUFFER_SAMPLES
from sdr_app.radio.profiles import RadioChoice, Role, load_profile
from sdr_app.records.header import Ending, Header
from sdr_app.sounding.snapshots import SnapshotCutter
from sdr_app.storage.iq.reference import load_waveform
from sdr_app.views.tables import result_line
from sdr_app.workflows.correlator_spec import CorrelatorSpec
from sdr_app.workflows.demo import scene_locations
from sdr_app.workflows.radio_choice import choose_radio
from sdr_app.workflows.session import DaemonChoice, Session


def _agreed(
    config: str, profile: str, channels: int, air: str = "", **changes: object
) -> tuple[RadioChoice, Config]:
    counts = {"waveform": {"transmitters": channels}, "receiver": {"antennas": channels}}
    settings = load_config(Path(config) if config else None, counts)
    return choose_radio(profile, changes, settings, Path(air) if air else None, False, 300.0)


def transmitter(config: str, profile: str, channels: int) -> sources.Transmitter:
    waveform = load_waveform(_agreed(config, profile, channels)[1])
    check_full_scale(waveform)
    return sources.Transmitter(waveform)


def emulator(
    config: str, channels: int, scene: int, snr_db: float, snapshots: bool = False
) -> sources.EmulatorBlock:
    """The channel of the demo's location number `scene`.

    It streams without a break, as fast as it can; or gives the schedule's `snapshots`, one after
    another in real time.
    """
    settings = _agreed(config, "loopback", channels)[1]
    *_, place = scene_locations(settings, scene, snr_db)
    schedule = (
        updated(settings.schedule, {"snapshots": limits.MAX_SNAPSHOTS}) if snapshots else None
    )
    return sources.EmulatorBlock(
        load_waveform(settings), place.channel, place.impairments, place.seed, schedule, snapshots
    )


def correlator(
    config: str, profile: str, channels: int, taps: int, absolute: bool
) -> CorrelatorBlock:
    """A correlator whose output vectors are `taps` long."""
    choice, settings = _agreed(config, profile, channels)
    if settings.receiver.use_rx:
        raise SounderError("leave out receiver.use_rx, and connect only the antennas that you want")
    settings = updated(settings, {"receiver": {"window_taps": taps}})
    block = CorrelatorBlock(settings, absolute, trusts_time=choice.profile.driver != "soapy")
    if block.shape[2] != taps:
        raise SounderError(f"this code has room for a window of {block.shape[2]} taps, not {taps}")
    return block


def capacity(config: str, snr_db: float) -> CapacityBlock:
    settings = load_config(Path(config) if config else None, {"analysis": {"snr_db": snr_db}})
    return CapacityBlock(settings.analysis)


class _StreamStarter(gr.basic_block):
    """Has a USRP start receiving when the flowgraph starts, however long after it was opened."""

    def __init__(self, radio: Radio) -> None:
        super().__init__("sounder_stream_starter", None, None)
        self._radio = radio
        # A block is started only if it is connected to something.
        self.message_port_register_in(pmt.intern("events"))
        self.set_msg_handler(pmt.intern("events"), self.ignore)

    def ignore(self, message: object) -> None:
        """gr-uhd logs its overflows itself."""

    def start(self) -> bool:
        self._radio.schedule_start(0.5)
        return True


class RadioBlock(gr.hier_block2):
    """A radio that is locked, set to UTC and tuned, as `sounder rx` and `sounder tx` do it."""

    def __init__(
        self,
        role: Role,
        config: str,
        profile: str,
        channels: int,
        address: str,
        virtual: str,
        gain_db: float,
        licensed: bool = False,
    ) -> None:
        if role == "tx" and not licensed:
            raise SounderError(
                "nothing was transmitted. This may be licensed spectrum: set `licensed` to 1"
            )
        ports = [
            gr.io_signature(0, 0, 0),
            gr.io_signature(channels, channels, gr.sizeof_gr_complex),
        ]
        super().__init__(f"sounder_radio_{role}", *(ports if role == "rx" else ports[::-1]))
        choice, settings = _agreed(
            config, profile, channels, virtual, **({"address": address} if address else {})
        )
        self.radio = radio = open_radio(choice, role, load_waveform(settings), channels)
        radio.set_gain(gain_db)
        if role == "rx":
            radio.block.set_min_output_buffer(BUFFER_SAMPLES)
            connect_all(self, radio.block, self, channels)
            if choice.profile.driver == "uhd":
                self._starter = _StreamStarter(radio)
                self.msg_connect(radio.block, "async_msgs", self._starter, "events")
        else:
            radio.schedule_start(1.0)
            connect_all(self, self, radio.block, channels)
            atexit.register(radio.set_gain, choice.profile.tx.gain_range_db[0])


class LocationSink(ReceiverBlock):
    """Measures one location into a campaign, prints its result, and ends the flowgraph."""

    def __init__(
        self, config: str, profile: str, channels: int, out: str, name: str, simulated: bool
    ) -> None:
        settings = _agreed(config, profile, channels)[1]
        waveform = load_waveform(settings)
        hardware = load_profile(profile)
        super().__init__(
            channels,
            waveform.sample_rate_hz,
            stop_when_done=True,
            trusts_time=hardware.driver != "soapy",
        )
        header = Header(
            name=name,
            source="simulated" if hardware.driver == "loopback" else "radio",
            simulated=simulated or hardware.driver == "loopback",
            config=explicit(settings),
            absolute_time=hardware.keeps_utc,
            delay_uncertainty_s=hardware.delay_uncertainty_s,
            details={"flowgraph": hardware.description},
        )
        self._open = ExitStack()
        atexit.register(self._open.close)
        self._session = self._open.enter_context(
            Session(
                Path(out), DaemonChoice(), lambda result: print(result_line(result), flush=True)
            )
        )
        setup = CorrelatorSpec(settings, waveform, channels, header.absolute_time)
        self._pipeline = self._open.enter_context(self._session.measuring(header, setup, "cf32_le"))
        self._cutter = SnapshotCutter(waveform, settings.schedule)
        self.arm(self._cutter, self._pipeline.submit)

    def stop(self) -> bool:
        with self._open:
            self.disarm()
            self._pipeline.finish(
                Ending(interrupted=not self._cutter.done, lost_samples=self._cutter.lost_samples)
            )
            self._session.deliver()
        return True
