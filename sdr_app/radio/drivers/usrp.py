"""USRPs, through gr-uhd."""

import logging
import threading
import time
from collections.abc import Mapping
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
_PATIENT_TUNE_LEAD_S = 2.0
_COMMAND_TRAVEL_S = 0.02
_LO_LOCK_TIMEOUT_S = 2.0


def _time_spec(time_s: Fraction) -> Any:
    # Whole seconds apart: as one float, an epoch time is only good to two samples.
    seconds, fraction = divmod(time_s, 1)
    return uhd.time_spec_t(int(seconds), float(fraction))


def open_usrp(
    choice: RadioChoice, waveform: Waveform, channels: Mapping[Role, int]
) -> dict[Role, "Usrp"]:
    """The ends of one device, ready to start.

    The order matters. Choosing a clock or a rate restarts the time register, and so does making
    a B210's two-channel streamer. So the time is set after them, and once for both ends.
    """
    profile = choice.profile

    def opened(afresh: bool) -> dict[Role, Usrp]:
        return {role: Usrp(choice, role, waveform, n, afresh) for role, n in channels.items()}

    ends, first = opened(afresh=False), next(iter(channels))
    had_fix = ends[first].wait_for_lock(choice.lock_timeout_s)
    if profile.aligns_clocks_at_opening and not had_fix:
        log.info("GPS has locked; opening the radio again, to align its clocks to the true pulse")
        # The device is released with the last reference to it.
        ends.clear()
        ends = opened(afresh=True)
        ends[first].wait_for_lock(choice.lock_timeout_s)
    for end in ends.values():
        end.make_streamer()
    ends[first].set_time()
    for end in ends.values():
        end.tune()
    return ends


class Usrp(Radio):
    """One direction of a USRP. Blocks that are opened with the same arguments share the device."""

    def __init__(
        self, choice: RadioChoice, role: Role, waveform: Waveform, channels: int, afresh: bool
    ) -> None:
        super().__init__(choice, role, waveform, channels)
        profile = self.profile
        # A command time holds for every thread, so a change of gain must not slip in under it.
        self._timing_a_command = threading.Lock()
        arguments = choice.arguments(role) + (",force_reinit=1" if afresh else "")
        stream = uhd.stream_args(
            cpu_format="fc32", otw_format="sc16", channels=list(range(channels))
        )
        self.block = block = (
            # False: it streams when `schedule_start` says so, and not when it is started.
            uhd.usrp_source(arguments, stream, False)
            if role == "rx"
            else uhd.usrp_sink(arguments, stream, "")
        )
        if block.get_num_mboards() != profile.boards:
            raise SounderError(
                f"{block.get_num_mboards()} of the profile's {profile.boards} boards answered; "
                "check the addresses"
            )
        for board in range(profile.boards) if profile.subdev else ():
            block.set_subdev_spec(profile.subdev, board)
        gps_time.select_reference(block, profile)
        block.set_samp_rate(waveform.sample_rate_hz)
        check_rate(block.get_samp_rate(), waveform.sample_rate_hz)
        self.set_gain(profile.port(role).gain_range_db[0])
        self._board_that_lost_reference: int | None = None
        serials = (block.get_usrp_info(channel)["mboard_serial"] for channel in range(channels))
        self.facts["serials"] = list(dict.fromkeys(serials))

    def wait_for_lock(self, timeout_s: float) -> bool:
        """Wait for the reference. False if that meant waiting for a GPS fix."""
        use_gps = self.profile.reference == "gpsdo"
        had_fix = not use_gps or bool(sensors.gps_locked(self.block))
        if self.profile.keeps_utc:
            gps_time.wait_for_lock(self.block, self.profile.boards, use_gps, timeout_s)
        return had_fix

    def make_streamer(self) -> None:
        """gr-uhd makes it at a block's first start, which by itself sends and receives nothing."""
        try:
            self.block.start()
        except RuntimeError as error:
            raise SounderError(
                f"the radio could not open its stream: {' '.join(str(error).split())}; check that "
                "no other program is using it, and run `sounder doctor`"
            ) from None

    def set_time(self) -> None:
        if self.profile.keeps_utc:
            use_gps = self.profile.reference == "gpsdo"
            gps_time.set_utc(self.block, self.profile.boards, use_gps, uhd.time_spec_t)
            # Reading this sensor clears it of any loss from before the time was set.
            for board in range(self.profile.boards):
                sensors.reference_was_steady(self.block, board)
        elif self.is_both_ends:
            # Any time would do for the delays. The host's gives the recordings their date.
            self.block.set_time_now(_time_spec(Fraction(time.time_ns(), 10**9)), uhd.ALL_MBOARDS)

    def now_s(self) -> Fraction:
        return gps_time.seconds_of(self.block.get_time_now())

    def tune(self) -> None:
        """Tune all chains at one instant, with the LO beside the band so its leakage is outside."""
        block, profile, chains = self.block, self.profile, range(self.channels)
        for chain in chains if profile.port(self.role).antenna else ():
            block.set_antenna(profile.port(self.role).antenna, chain)
        results, was_late = self._request_tuning(_TUNE_LEAD_S)
        if was_late and profile.phase_repeatable:
            results, was_late = self._request_tuning(_PATIENT_TUNE_LEAD_S)
            if was_late:
                self.facts["phase_repeatable"] = False
                log.warning(
                    "the chains could not be tuned at one instant, so an earlier calibration will "
                    "not hold for angles; close other programs and start again, or calibrate now"
                )
        deadline_s = time.monotonic() + _LO_LOCK_TIMEOUT_S
        for chain in chains:
            check_tuning(block.get_center_freq(chain), self.centre_hz)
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

    def _request_tuning(self, lead_s: float) -> tuple[list[Any], bool]:
        """Each chain's result, and whether a command may have missed its time.

        The radio carries out a late command at once and reports nothing, so the host times them.
        """
        block, is_timed, began_s = self.block, self.profile.timed_tuning, time.monotonic()
        if is_timed:
            # Without ALL_MBOARDS, gr-uhd times only the first board.
            block.set_command_time(_time_spec(self.now_s() + Fraction(lead_s)), uhd.ALL_MBOARDS)
        lo_hz = self.waveform.carrier_hz + self.profile.lo_offset_hz
        request = uhd.tune_request(self.centre_hz, lo_hz - self.centre_hz)
        results = [block.set_center_freq(request, chain) for chain in range(self.channels)]
        if not is_timed:
            return results, False
        spare_s = lead_s - (time.monotonic() - began_s)
        block.clear_command_time(uhd.ALL_MBOARDS)
        time.sleep(max(spare_s, 0) + _COMMAND_TRAVEL_S)
        return results, spare_s < _COMMAND_TRAVEL_S

    def _set_gain(self, gain_db: float) -> float:
        with self._timing_a_command:
            for chain in range(self.channels):
                self.block.set_gain(gain_db, chain)
        return float(self.block.get_gain(0))

    def write_gpio(self, value: int, mask: int, at_s: Fraction) -> None:
        with self._timing_a_command:
            self.block.set_command_time(_time_spec(at_s), 0)
            try:
                self.block.set_gpio_attr(self.profile.gpio.bank, "OUT", value, mask, 0)
            finally:
                self.block.clear_command_time(0)

    def lock_state(self) -> tuple[str, bool | None]:
        if not self.profile.keeps_utc:
            return "one radio, on its own clock" if self.is_both_ends else "free-running", None
        try:
            text, locked = self._read_locks()
        except (RuntimeError, ValueError, LookupError):
            text, locked = "lock unknown: the radio's sensors do not answer", False
        if not locked and self.has_one_clock:
            return f"{text}, but both ends share one clock", None
        return text, locked

    def _read_locks(self) -> tuple[str, bool]:
        # A clock that has run free has the wrong time even once it follows its reference again.
        for board in range(self.profile.boards):
            if False in (
                sensors.reference_locked(self.block, board),
                sensors.reference_was_steady(self.block, board),
            ):
                self._board_that_lost_reference = board
        if self._board_that_lost_reference is not None:
            return (
                f"10 MHz reference lock lost on board {self._board_that_lost_reference + 1} "
                "(its time stays in doubt until this command is restarted)"
            ), False
        if self.profile.reference == "external":
            return "external reference locked", True
        return ("GPS locked", True) if sensors.gps_locked(self.block) else ("GPS lock lost", False)

    def position(self) -> Position | None:
        try:
            return sensors.gps_position(self.block)
        except (RuntimeError, ValueError, LookupError) as error:
            log.warning("no position from the radio's GPS: %s", error)
            return None

    def schedule_start(self, lead_s: float) -> None:
        start = _time_spec(self.waveform.next_period_start(self.now_s() + Fraction(lead_s)))
        if self.role == "tx":
            self.block.set_start_time(start)
            return
        command = uhd.stream_cmd_t(uhd.stream_mode_t.STREAM_MODE_START_CONTINUOUS)
        command.stream_now, command.time_spec = False, start
        self.block.issue_stream_cmd(command)
