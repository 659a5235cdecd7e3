"""Putting antenna switches on the virtual air. `native/switches.hpp` reads what is written here."""

from collections.abc import Sequence
from pathlib import Path

from sdr_app.radio.profiles import Role
from sdr_app.storage import files
from sdr_app.waveforms.switching import ScanSchedule

#: A virtual switch passes nothing for this long after it is told to move.
SETTLING_NS = 1600


def wire_switches(
    air: Path, role: Role, schedule: ScanSchedule | None, patterns: Sequence[int], serial: str
) -> None:
    """Give one end the switches that `schedule` needs, or none.

    They follow the pin `patterns` of the radio with this `serial`; without any, a sequencer.
    """
    path = air / f"switch.{role}.txt"
    if not schedule:
        return path.unlink(missing_ok=True)
    ports = schedule.rx_ports if role == "rx" else schedule.tx_ports
    if patterns:
        control = f"gpio {serial} {' '.join(map(str, patterns))}"
    else:
        hold_s = schedule.dwell_s * (schedule.tx_ports if role == "rx" else 1)
        times_s = (schedule.interval_s, schedule.scan_s, hold_s)
        control = "sequencer " + " ".join(str(round(time_s * 10**9)) for time_s in times_s)
    files.write_text(path, f"{ports} {SETTLING_NS} {control}\n")
