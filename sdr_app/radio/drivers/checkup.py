"""The doctor's examination of a USRP, on pyuhd. It only receives.

Run as a module in a process of its own: before GNU Radio 3.10.7, pyuhd and gr-uhd cannot be
imported together. It reads one JSON job and prints one JSON finding per line.
"""

import json
import sys
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from sdr_app.errors import SounderError
from sdr_app.radio.drivers import gps_time, sensors
from sdr_app.radio.drivers.device import check_rate, check_tuning, driver_errors
from sdr_app.radio.profiles import Profile


class _Checkup:
    def __init__(self, job: dict[str, Any]) -> None:
        import uhd

        self._uhd, self._job = uhd, job
        self._profile = Profile.model_validate(job["profile"])
        self._chains = range(self._profile.channels)
        self.facts: dict[str, Any] = {}

    def device(self) -> str:
        profile = self._profile
        self._usrp = usrp = self._uhd.usrp.MultiUSRP(self._job["arguments"])
        for board in range(usrp.get_num_mboards()) if profile.subdev else ():
            usrp.set_rx_subdev_spec(self._uhd.usrp.SubdevSpec(profile.subdev), board)
        if usrp.get_rx_num_channels() < profile.channels:
            raise SounderError(
                f"only {usrp.get_rx_num_channels()} of {profile.channels} channels; check "
                "the addresses"
            )
        # Making a streamer disturbs a B210's time, so it comes before that is set.
        arguments = self._uhd.usrp.StreamArgs("fc32", "sc16")
        arguments.channels = list(self._chains)
        self._stream = usrp.get_rx_stream(arguments)
        self.facts["boards"] = [usrp.get_mboard_name(n) for n in range(usrp.get_num_mboards())]
        return f"{usrp.get_num_mboards()} x {usrp.get_mboard_name(0)}, {profile.channels} channels"

    def rates(self) -> str:
        usrp, rate_hz, carrier_hz = (
            self._usrp,
            self._profile.sample_rate_hz,
            self._job["carrier_hz"],
        )
        for chain in self._chains:
            usrp.set_rx_rate(rate_hz, chain)
            check_rate(usrp.get_rx_rate(chain), rate_hz)
            usrp.set_rx_freq(
                self._uhd.types.TuneRequest(carrier_hz, self._profile.lo_offset_hz), chain
            )
            check_tuning(usrp.get_rx_freq(chain), carrier_hz)
        return f"{rate_hz / 1e6:g} MS/s at {carrier_hz / 1e6:g} MHz, read back"

    def locks(self) -> str:
        try:
            return self._lock()
        finally:
            self.facts["sensors"] = sensors.health(self._usrp, self._profile.boards)

    def _lock(self) -> str:
        usrp, profile = self._usrp, self._profile
        if not profile.keeps_utc:
            return "free-running, so delays will be relative unless this radio also transmits"
        gps_time.select_reference(usrp, profile)
        use_gps = profile.reference == "gpsdo"
        gps_time.wait_for_lock(usrp, profile.boards, use_gps, self._job["lock_timeout_s"])
        gps_time.set_utc(usrp, profile.boards, use_gps, self._uhd.types.TimeSpec)
        return f"{profile.reference} reference locked; UTC set and verified on every board"

    def streaming(self) -> str:
        types, seconds = self._uhd.types, self._job["seconds"]
        stream = self._stream
        command = types.StreamCMD(types.StreamMode.start_cont)
        command.stream_now = False
        command.time_spec = self._usrp.get_time_now() + types.TimeSpec(0.3)
        stream.issue_stream_cmd(command)
        buffer = np.empty((len(self._chains), 1 << 16), np.complex64)
        metadata, received = types.RXMetadata(), 0
        errors: Counter[str] = Counter()
        deadline_s = time.monotonic() + 0.3 + seconds
        while time.monotonic() < deadline_s:
            received += stream.recv(buffer, metadata, 1.0)
            errors[metadata.error_code.name] += 1
        stream.issue_stream_cmd(types.StreamCMD(types.StreamMode.stop_cont))
        del errors["none"]
        if not received:
            raise SounderError("no samples arrive; check the data cable, the MTU and the firewall")
        if errors:
            counts = ", ".join(f"{count} x {name}" for name, count in errors.items())
            needed_bits_per_s = self._profile.link_bits_per_s(len(self._chains))
            cure = self._profile.link_doubt(len(self._chains)) or (
                f"check that the link can carry {needed_bits_per_s / 1e9:.2f} Gbit/s, raise the "
                "socket buffers (sudo sysctl -w net.core.rmem_max=33554432) and close other "
                "programs"
            )
            raise SounderError(f"{counts} in {seconds:g} s; {cure}")
        return f"{received:,} samples per channel in {seconds:g} s, none lost"


def main() -> None:
    checkup = _Checkup(json.load(sys.stdin))
    steps: tuple[Callable[[], str], ...] = (
        checkup.device,
        checkup.rates,
        checkup.locks,
        checkup.streaming,
    )
    for step in steps:
        try:
            with driver_errors("being checked"):
                passed, text = True, step()
        except SounderError as error:
            passed, text = False, str(error).removesuffix(", and run `sounder doctor`")
        finding = {"check": step.__name__, "passed": passed, "text": text, "facts": checkup.facts}
        print(json.dumps(finding), flush=True)
        if not passed and step == checkup.device:
            return


if __name__ == "__main__":
    main()
