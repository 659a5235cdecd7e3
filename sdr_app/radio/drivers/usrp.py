"""USRPs, through gr-uhd."""

import logging
import time
from fractions import Fraction
from typing import Any

from gnuradio import uhd

from sdr_app.errors import SounderError
from sdr_app.radio.drivers import gps_time, sensors
from sdr_app.radio.drivers.device import Radio, check_rate, check_tuning
from sdr_app.radio.profiles import RadioChoice, Role
from sdr_app.records.header import Position
from sdr_app.waveforms.waveform import Waveform

log = logging.getLogger(__name__)

_TUNE_LEAD_S = 0.2
_LO_LOCK_TIMEOUT_S = 2.0


def _time_spec(time_s: Fraction) -> Any:
    # Whole seconds apart: as one float, an epoch time is only good to two samples.
    seconds, fraction = divmod(time_s, 1)
    return uhd.time_spec_t(int(seconds), float(fraction))


class Usrp(Radio):
    def __init__(
        self, choice: RadioChoice, role: Role, waveform: Waveform, channels: int, arguments: str
    ) -> None:
        super().__init__(choice, role, waveform, channels)
        profile = self.profile
        stream = uhd.stream_args(
            cpu_format="fc32", otw_format="sc16", channels=list(range(channels))
        )
        self.block = (
            uhd.usrp_source(arguments, stream)
            if role == "rx"
            else uhd.usrp_sink(arguments, stream, "")
        )
        block = self.block
        if block.get_num_mboards() != profile.boards:
            raise SounderError(
                f"{block.get_num_mboards()} of the profile's {profile.boards} boards answered; "
                "check the addresses"
            )
        for board in range(profile.boards):
            if profile.subdev:
                block.set_subdev_spec(profile.subdev, board)
            # On an X310, even setting the source it has already puts the DACs out of step.
            if block.get_clock_source(board) != profile.reference:
                block.set_clock_source(profile.reference, board)
            # An N210 has no "internal" time source, and a free-running radio needs none.
            if profile.keeps_utc and block.get_time_source(board) != profile.reference:
                block.set_time_source(profile.reference, board)
        # Rates come before time: changing a clock restarts the time register.
        block.set_samp_rate(waveform.sample_rate_hz)
        check_rate(block.get_samp_rate(), waveform.sample_rate_hz)
        self.set_gain(profile.port(role).gain_range_db[0])
        if profile.keeps_utc:
            use_gps = profile.reference == "gpsdo"
            gps_time.wait_for_lock(block, profile.boards, use_gps, choice.lock_timeout_s)
            gps_time.set_utc(block, profile.boards, use_gps, uhd.time_spec_t)
        self._tune()
        serials = (block.get_usrp_info(channel)["mboard_serial"] for channel in range(channels))
        self.facts["serials"] = list(dict.fromkeys(serials))

    def now_s(self) -> Fraction:
        return gps_time.seconds_of(self.block.get_time_now())

    def _tune(self) -> None:
        """Tune all chains at one instant, with the LO beside the band so its leakage is outside."""
        block, profile, carrier_hz = self.block, self.profile, self.waveform.carrier_hz
        chains = range(self.channels)
        for chain in chains if profile.port(self.role).antenna else ():
            block.set_antenna(profile.port(self.role).antenna, chain)
        if profile.timed_tuning:
            # Without ALL_MBOARDS, gr-uhd times only the first board.
            at = _time_spec(self.now_s() + Fraction(_TUNE_LEAD_S))
            block.set_command_time(at, uhd.ALL_MBOARDS)
        request = uhd.tune_request(carrier_hz, profile.lo_offset_hz)
        results = [block.set_center_freq(request, chain) for chain in chains]
        if profile.timed_tuning:
            block.clear_command_time(uhd.ALL_MBOARDS)
            time.sleep(_TUNE_LEAD_S)
        deadline_s = time.monotonic() + _LO_LOCK_TIMEOUT_S
        for chain in chains:
            check_tuning(block.get_center_freq(chain), carrier_hz)
            while (
                "lo_locked" in block.get_sensor_names(chain)
                and not block.get_sensor("lo_locked", chain).to_bool()
            ):
                if time.monotonic() > deadline_s:
                    raise SounderError(
                        f"the LO of chain {chain + 1} does not lock; check the "
                        "reference and carrier"
                    )
                time.sleep(0.02)
        self.facts["tuned_hz"] = [block.get_center_freq(chain) for chain in chains]
        self.facts["lo_hz"] = [result.actual_rf_freq for result in results]

    def _set_gain(self, gain_db: float) -> float:
        for chain in range(self.channels):
            self.block.set_gain(gain_db, chain)
        return float(self.block.get_gain(0))

    def lock_state(self) -> tuple[str, bool | None]:
        profile = self.profile
        if not profile.keeps_utc:
            return "free-running", None
        try:
            for board in range(profile.boards):
                if sensors.reference_locked(self.block, board) is False:
                    return f"10 MHz reference lock lost on board {board + 1}", False
            if profile.reference == "external":
                return "external reference locked", True
            return (
                ("GPS locked", True) if sensors.gps_locked(self.block) else ("GPS lock lost", False)
            )
        except (RuntimeError, ValueError, LookupError):
            return "lock unknown: the radio's sensors do not answer", False

    def position(self) -> Position | None:
        try:
            return sensors.gps_position(self.block)
        except (RuntimeError, ValueError, LookupError) as error:
            log.warning("no position from the radio's GPS: %s", error)
            return None

    def schedule_start(self, lead_s: float) -> None:
        start_s = self.waveform.next_period_start(self.now_s() + Fraction(lead_s))
        self.block.set_start_time(_time_spec(start_s))
