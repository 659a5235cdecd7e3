"""What a rack must do to its switches, and whether it can."""

from dataclasses import dataclass
from fractions import Fraction

from sdr_app.errors import SounderError
from sdr_app.radio.profiles import Profile, RadioChoice, Role
from sdr_app.radio.switch_wiring import pins_of
from sdr_app.waveforms.switching import ScanSchedule, duration_text

#: For each device type: its GPIO pins, and how many timed writes may wait in it.
_GPIO = {"b200": (8, 3), "x300": (12, 100), "n3xx": (12, 100)}
#: Every write must be free to leave the host this long before its time. That is one turn of
#: Python's thread scheduler, and the least that an idle computer keeps to.
HOST_LATENCY_S = Fraction(5, 1000)
#: The host's own time for one write, with its two calls to set and clear the command time.
_WRITE_S = Fraction(200, 10**6)


@dataclass(frozen=True)
class SwitchPlan:
    """One rack's part in a `schedule`.

    Attributes:
        patterns: for each of the rack's roles, its ports' pin patterns; empty if it drives none.
        writes: (time into the scan, value) for each change of the pins in `mask`.
        queue: how many writes may wait in the radio, leaving room for one other command.
    """

    schedule: ScanSchedule
    patterns: dict[Role, tuple[int, ...]]
    writes: tuple[tuple[Fraction, int], ...] = ()
    mask: int = 0
    queue: int = 0

    @property
    def has_sequencer(self) -> bool:
        """Whether a switch of this rack is stepped from outside."""
        return any(
            _ports(self.schedule, role) > 1 and not patterns
            for role, patterns in self.patterns.items()
        )


def plan_switches(choice: RadioChoice, role: Role, schedule: ScanSchedule) -> SwitchPlan:
    """The plan for the rack of this `role`, or of both ends; or a refusal that says what would."""
    profile = choice.profile
    roles: tuple[Role, ...] = ("rx", "tx") if choice.is_both_ends else (role,)
    patterns = {each: _patterns(profile, each, _ports(schedule, each)) for each in roles}
    plan = SwitchPlan(schedule, patterns)
    _check_time(choice, plan)
    masks = [pins_of(getattr(profile.gpio, f"{each}_patterns")) for each in roles if patterns[each]]
    if not masks:
        return plan
    if len(masks) == 2 and masks[0] & masks[1]:
        raise SounderError(
            "the receive and transmit switches share a pin of the one radio; give rx_patterns "
            "and tx_patterns separate pins under the profile's [gpio]"
        )
    pins, depth = _gpio_of(profile)
    if sum(masks) >> pins:
        raise SounderError(
            f"this radio has {pins} GPIO pins; keep the profile's patterns below {1 << pins}"
        )
    writes: list[tuple[Fraction, int]] = []
    for dwell in range(schedule.dwells):
        port = dict(zip(("rx", "tx"), schedule.ports(dwell), strict=True))
        value = sum(patterns[each][port[each]] for each in roles if patterns[each])
        if not writes or value != writes[-1][1]:
            writes.append((dwell * schedule.dwell_s, value))
    _check_rate(schedule, [time_s for time_s, _ in writes], depth)
    return SwitchPlan(schedule, patterns, tuple(writes), sum(masks), depth - 1)


def _ports(schedule: ScanSchedule, role: Role) -> int:
    return schedule.rx_ports if role == "rx" else schedule.tx_ports


def _patterns(profile: Profile, role: Role, ports: int) -> tuple[int, ...]:
    patterns = profile.gpio.rx_patterns if role == "rx" else profile.gpio.tx_patterns
    if 0 < len(patterns) < ports:
        raise SounderError(
            f"the profile's [gpio] has {len(patterns)} {role}_patterns, and [switching] asks for "
            f"{ports} ports; add patterns, or set {role}_ports = {len(patterns)}"
        )
    return patterns[:ports]


def _check_time(choice: RadioChoice, plan: SwitchPlan) -> None:
    profile = choice.profile
    if profile.driver != "uhd":
        raise SounderError(
            "switched arrays need a radio whose samples start on time, which gr-soapy cannot "
            "give; use a USRP, or record with other software and replay"
        )
    if plan.schedule.tx_ports > 1 and not (profile.keeps_utc or choice.is_both_ends):
        raise SounderError(
            "the receiver must know when the transmit switch moves, and free-running racks share "
            "no time; use --reference gpsdo, one 10 MHz and PPS with --reference external, or "
            "one radio with `sounder rx --transmit`"
        )
    if plan.has_sequencer and not profile.keeps_utc:
        raise SounderError(
            "the profile has no [gpio] patterns for a switch, so an outside sequencer steps it, "
            "and the radio must follow the same PPS; use --reference gpsdo or external, or add "
            "the patterns"
        )


def _gpio_of(profile: Profile) -> tuple[int, int]:
    if profile.device_type not in _GPIO:
        why = "hand the pins to the radio" if profile.device_type == "x4xx" else "reach its pins"
        raise SounderError(
            f"timed GPIO needs a B210, X310, N310 or N320: on a {profile.device_type} device "
            f"gr-uhd cannot {why}. Remove [gpio] from the profile and use an outside sequencer"
        )
    return _GPIO[profile.device_type]


def _check_rate(schedule: ScanSchedule, times_s: list[Fraction], depth: int) -> None:
    """Refuse writes that the host cannot keep ahead of, since late ones raise no error."""
    count, queue = len(times_s), depth - 1
    scans = queue // count + 2
    run_s = [scan * schedule.interval_s + time_s for scan in range(scans) for time_s in times_s]
    lead_s = min(run_s[n + queue] - run_s[n] for n in range(count))
    if lead_s >= HOST_LATENCY_S and count * _WRITE_S <= schedule.interval_s:
        return
    if count <= queue:
        interval_s = max(count * _WRITE_S, schedule.scan_s + HOST_LATENCY_S)
        cure = f'set interval_s = "{duration_text(interval_s)}" or longer'
    else:
        dwell_s = max(HOST_LATENCY_S / queue, _WRITE_S) * count / schedule.dwells
        cure = f'set dwell_s = "{duration_text(dwell_s)}" or longer, with an interval to match'
    raise SounderError(
        f"this radio queues only {depth} timed GPIO writes, and the host cannot keep it supplied "
        f"with {count} every {duration_text(schedule.interval_s)}, "
        f"{duration_text(schedule.scan_s / count)} apart; {cure}, or use an outside sequencer"
    )
