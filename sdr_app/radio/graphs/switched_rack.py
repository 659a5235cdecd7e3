"""A rack's antenna switches, running beside its flowgraph."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from sdr_app.config.schema import Config, ScheduleConfig
from sdr_app.radio.drivers.device import Radio
from sdr_app.radio.drivers.gpio import GpioSequencer
from sdr_app.radio.profiles import RadioChoice, Role
from sdr_app.radio.switch_plan import SwitchPlan, plan_switches
from sdr_app.radio.virtual.switches import wire_switches
from sdr_app.sounding.switched.cutter import ScanCutter
from sdr_app.waveforms.switching import duration_text, plan_scans
from sdr_app.waveforms.waveform import Waveform

log = logging.getLogger(__name__)


def switch_plan(
    choice: RadioChoice, role: Role, config: Config, waveform: Waveform
) -> SwitchPlan | None:
    """What this rack must do to its switches; None if neither end has any."""
    if not config.switching.enabled:
        return None
    return plan_switches(choice, role, plan_scans(config, waveform))


@dataclass(frozen=True)
class Switches:
    """Switches that are scanning, stepped by `gpio` or else from outside."""

    radio: Radio
    plan: SwitchPlan
    gpio: GpioSequencer | None

    def cutter(self, schedule: ScheduleConfig | None) -> ScanCutter:
        """One that cuts a scan for each of the snapshots, or every scan, from now on."""
        now_s = max(self.gpio.now_s(), self.gpio.first_scan_s) if self.gpio else self.radio.now_s()
        scans = schedule.snapshots if schedule else None
        return ScanCutter(self.radio.waveform, self.plan.schedule, scans, now_s)

    def check(self) -> None:
        """Raise whatever has stopped them."""
        if self.gpio:
            self.gpio.check()


@contextmanager
def scanning(choice: RadioChoice, radio: Radio, config: Config) -> Iterator[Switches | None]:
    """Within the block the radio's switches scan, if the configuration has any."""
    plan = switch_plan(choice, radio.role, config, radio.waveform)
    if choice.air:
        roles: tuple[Role, ...] = ("rx", "tx") if choice.is_both_ends else (radio.role,)
        for role in roles:
            patterns = plan.patterns[role] if plan else ()
            wire_switches(choice.air, role, plan.schedule if plan else None, patterns, radio.role)
    if not plan:
        yield None
        return
    log.info("%s", _description(plan))
    if not plan.writes:
        yield Switches(radio, plan, None)
        return
    with GpioSequencer(radio, plan) as gpio:
        yield Switches(radio, plan, gpio)


def _description(plan: SwitchPlan) -> str:
    schedule = plan.schedule
    text = (
        f"scanning {schedule.rx_ports} x {schedule.tx_ports} ports in "
        f"{duration_text(schedule.scan_s)}, every {duration_text(schedule.interval_s)}"
    )
    if not plan.has_sequencer:
        return text
    seconds = schedule.interval_s.numerator
    pulse = "any PPS" if seconds == 1 else f"a PPS whose Unix time is a multiple of {seconds} s"
    return f"{text}; the outside sequencer must have been started on {pulse}"
