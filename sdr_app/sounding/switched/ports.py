"""Dead and stuck switch ports, and dwells that a late write left on the ports before."""

from collections import Counter
from itertools import combinations

import numpy as np

from sdr_app.config.schema import ArrayConfig, ArraysConfig, Config
from sdr_app.errors import SounderError
from sdr_app.metrics.arrays import element_positions, steering_vectors
from sdr_app.records.periods import Reason
from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.switched import thresholds
from sdr_app.sounding.switched.dwells import energy
from sdr_app.waveforms.switching import ScanSchedule

_AZIMUTHS_RAD = np.radians(np.arange(0, 360, 0.25))
_NAMED_SCANS = 5

#: A scan's responses (rx chain, dwell, tx chain, F), and each dwell's noise over its signal.
DwellResponses = tuple[np.ndarray, np.ndarray]


class SwitchWatch:
    """Judges each steady scan by its ports, and names what went wrong with the switches.

    Attributes:
        rx, tx: the antennas in use, from 0.
    """

    def __init__(self, config: Config, schedule: ScanSchedule, all_rx: int, all_tx: int) -> None:
        self._schedule, arrays = schedule, config.arrays
        self.rx = _chosen(config.receiver.use_rx, all_rx, "receive")
        self.tx = _chosen(config.receiver.use_tx, all_tx, "transmit")
        self._receive = ArrayEnd(
            "receive", self.rx, all_rx, schedule.rx_ports, _layouts(arrays, "rx")
        )
        self._transmit = ArrayEnd(
            "transmit", self.tx, all_tx, schedule.tx_ports, _layouts(arrays, "tx")
        )
        rx_ports, tx_ports = np.divmod(np.arange(schedule.dwells), schedule.tx_ports)
        in_use = np.isin(rx_ports, self.rx % schedule.rx_ports)
        in_use &= np.isin(tx_ports, self.tx % schedule.tx_ports)
        self._compared = in_use[1:] & in_use[:-1]
        self._usual_steps: np.ndarray | None = None
        self._judged = 0
        self._unsteady: list[tuple[int, np.ndarray]] = []

    def expect(self, scans: list[DwellResponses]) -> None:
        """Learn from a location's first scans which neighbouring dwells normally differ."""
        if scans and self._usual_steps is None:
            self._usual_steps = np.median([_dwell_steps(*scan) for scan in scans], axis=0)

    def note_unsteady(self, scan: int, dwells: np.ndarray) -> None:
        """Remember that scan number `scan` is left out for the marked `dwells`."""
        self._unsteady.append((scan, np.flatnonzero(dwells)))

    def judge(
        self,
        scan: int,
        tensor: np.ndarray,
        noise: np.ndarray,
        dwells: DwellResponses,
        variation: float,
        clock_error: float,
    ) -> tuple[Reason, int]:
        """The verdict on an uncalibrated tensor with `noise` (rx, tx), and the antenna at fault.

        `variation` and `clock_error` are the errors, over its energy, from change within the
        scan and from the uncertainty of the clocks' offsets.
        """
        self._judged += 1
        ends = (
            (self._receive, tensor, noise.sum(axis=1)),
            (self._transmit, tensor.swapaxes(0, 1), noise.sum(axis=0)),
        )
        dead_rx, dead_tx = (end.first_dead(*seen) for end, *seen in ends)
        if dead_rx or dead_tx:
            return (Reason.DEAD_RX, dead_rx) if dead_rx else (Reason.DEAD_TX, dead_tx)
        # A steady turn across the scan has a mean square of a twelfth of its whole square.
        scan_rad = thresholds.CLOCK_DEVIATIONS * np.sqrt(12 * clock_error)
        port_rad = scan_rad / self._schedule.rx_ports, scan_rad / self._schedule.dwells
        for (end, part, part_noise), turn_rad in zip(ends, port_rad, strict=True):
            end.compare_ports(part, part_noise, variation, turn_rad)
        # A write that is a whole dwell late leaves no step, only the link before heard again.
        steps = _dwell_steps(*dwells)
        is_rich = self._receive.is_rich or self._transmit.is_rich
        has_twins = self._receive.has_twins or self._transmit.has_twins
        usual = steps if self._usual_steps is None else self._usual_steps
        # A wandering phase can bring two links of one plane wave together by chance.
        differed = usual > 10 + 50 * (variation + 12 * clock_error) / thresholds.SAME_DWELL
        stale = (steps < 1) & self._compared & (differed | (is_rich and not has_twins))
        if stale.any():
            self.note_unsteady(scan, np.r_[False, stale])
            return Reason.UNSTEADY_DWELL, 0
        self._usual_steps = steps
        return Reason.ACCEPTED, 0

    def warnings(self) -> list[ResultWarning]:
        found = self._receive.warnings(self._judged) + self._transmit.warnings(self._judged)
        if not self._unsteady:
            return found
        names = []
        for scan, dwells in self._unsteady[:_NAMED_SCANS]:
            rx, tx = self._schedule.ports(int(dwells[0]))
            names.append(f"scan {scan} at receive port {rx + 1} and transmit port {tx + 1}")
        if more := len(self._unsteady) - len(names):
            names.append(f"{more} more")
        cure = "if this recurs, lengthen switching.dwell_s or close other programs"
        if not self._judged:
            cure = (
                "since none was steady, lengthen switching.settle_s, and check that [switching] "
                "is what the switches did and that each capture begins with a scan"
            )
        text = f"a switch was late, or a burst interfered, in {', '.join(names)}; {cure}"
        return [*found, ResultWarning("late_switch", text)]


def _layouts(arrays: ArraysConfig, end: str) -> list[ArrayConfig]:
    """The array at one end; or the usual ones, if the configuration does not describe it."""
    usual = [] if end in arrays.model_fields_set else [ArrayConfig(kind="circular")]
    return [getattr(arrays, end), *usual]


def _chosen(numbers: tuple[int, ...] | None, count: int, side: str) -> np.ndarray:
    if numbers and max(numbers) > count:
        raise SounderError(f"there is no {side} antenna {max(numbers)}; they run from 1 to {count}")
    return np.array(numbers) - 1 if numbers else np.arange(count)


class ArrayEnd:
    """Watches the ports at one end over a location's scans.

    Its methods take tensors with this end's antennas in use on the first axis, and the noise
    energy in each of those antennas' part.

    Args:
        side: "receive" or "transmit".
        used: the antennas in use, from 0, of `antennas`.
        layouts: the geometries that the array may have.
    """

    def __init__(
        self, side: str, used: np.ndarray, antennas: int, ports: int, layouts: list[ArrayConfig]
    ) -> None:
        self._side, self._used, self._ports = side, used, ports
        self._has_chains = antennas > ports
        self._steerings = [
            steering_vectors(positions[used], _AZIMUTHS_RAD)
            for layout in layouts
            if (positions := element_positions(layout, antennas)) is not None
        ]
        chains = used // ports
        same_switch = [
            (i, j) for i, j in combinations(range(len(used)), 2) if chains[i] == chains[j]
        ]
        self._pairs = np.array(same_switch, int).reshape(-1, 2)
        self._scans = 0
        self._run = np.zeros(len(self._pairs), int)
        self._longest_run = self._run.copy()
        self._dead: Counter[int] = Counter()
        #: Whether the last tensor had more than one plane wave in it, and ports that were alike.
        self.is_rich = self.has_twins = False

    def first_dead(self, tensor: np.ndarray, noise: np.ndarray) -> int:
        """The number, from 1, of the first antenna without a signal; 0 if all have one."""
        power = energy(tensor).sum(axis=1) - noise
        best = power.max()
        dead = (power < thresholds.DEAD_PORT * best) | ((power < 0.4 * noise) & (best > 30 * noise))
        self._dead.update(self._used[dead].tolist())
        return int(self._used[dead.argmax()]) + 1 if dead.any() else 0

    def compare_ports(
        self, tensor: np.ndarray, noise: np.ndarray, variation: float, turn_rad: float
    ) -> None:
        """Look for ports of one switch that give the same response.

        `variation` is the error that change within the scan puts in the tensor, and `turn_rad`
        the most that a wrong carrier offset may turn one port against the next.
        """
        rows = tensor.reshape(len(tensor), -1).astype(complex)
        gram = rows @ rows.conj().T
        modes, vectors = np.linalg.eigh(gram - np.diag(noise))
        self.is_rich = bool(modes[:-1].max(initial=0) > thresholds.RICH_CHANNEL * modes[-1])
        i, j = self._pairs.T
        power = gram.diagonal().real
        doubt_rad = turn_rad * np.abs(self._used[i] - self._used[j])
        apart_rad = np.maximum(np.abs(np.angle(gram[i, j])) - doubt_rad, 0)
        apart = power[i] + power[j] - 2 * np.abs(gram[i, j]) * np.cos(apart_rad)
        # Among many paths no two antennas come near each other by chance, so more is forgiven.
        slack = 0.01 * modes[:-2].clip(0).sum() / len(modes) + 0.5 * variation * power[i]
        # The sample clock's offset is in doubt too, and turns the band's edges opposite ways.
        slack = slack + power[i] * doubt_rad**2 / 8
        limit = (noise[i] + noise[j]) * (1.05 + 5 / np.sqrt(rows.shape[1])) + slack
        twins = (apart < limit + 1e-9 * power[i]) & (power[i] > 10 * limit)
        self.has_twins = bool(twins.any())
        # A switch that never moves looks like a wave from broadside, and is far more likely.
        is_frozen = np.all(apart < 2 * limit + 1e-9 * power[i])
        if self.has_twins and not is_frozen and self._is_plane_wave(vectors[:, -1]):
            # A plane wave may reach two antennas alike, but whatever else arrives would not.
            twins &= modes[:-1].sum() / len(modes) > 10 * limit
        self._scans += 1
        self._run = (self._run + 1) * twins
        self._longest_run = np.maximum(self._longest_run, self._run)

    def _is_plane_wave(self, strongest_mode: np.ndarray) -> bool:
        """Whether the last tensor's `strongest_mode` fits one direction on the array."""
        matches = (np.abs(strongest_mode.conj() @ each).max() ** 2 for each in self._steerings)
        least = thresholds.PLANE_WAVE_MATCH * len(strongest_mode)
        return not self.is_rich and any(match > least for match in matches)

    def warnings(self, scans: int) -> list[ResultWarning]:
        """The ports that were stuck, or dead in much of the location's `scans`."""
        found = []
        flag = "--use-rx" if self._side == "receive" else "--use-tx"
        dead = sorted(antenna for antenna, count in self._dead.items() if 4 * count >= scans)
        if dead and self._ports > 1:
            text = (
                f"no signal on {self._side} {', '.join(map(self._name, dead))}; check the cable "
                f"and that port of the switch, or replay without it ({flag})"
            )
            found.append(ResultWarning("dead_port", text, redo=True))
        stuck = self._longest_run >= np.clip(self._scans, 1, thresholds.STUCK_SCANS)
        groups: dict[int, set[int]] = {}
        for first, second in self._used[self._pairs[stuck]].tolist():
            leader = next((key for key, group in groups.items() if first in group), first)
            groups.setdefault(leader, {first}).add(second)
        if groups:
            alike = "; ".join(" and ".join(map(self._name, sorted(g))) for g in groups.values())
            text = (
                f"the {self._side} switch seems stuck, since these give the same response: "
                f"{alike}. Check its power and control lines, or replay with only one of each "
                f"({flag})"
            )
            found.append(ResultWarning("stuck_port", text, redo=True))
        return found

    def _name(self, antenna: int) -> str:
        chain, port = divmod(antenna, self._ports)
        if self._has_chains:
            return f"port {port + 1} of chain {chain + 1} (antenna {antenna + 1})"
        return f"port {port + 1}"


def _dwell_steps(responses: np.ndarray, noise_share: np.ndarray) -> np.ndarray:
    """How far each dwell lies from the one before (dwell - 1,); under 1, they are the same link.

    It is NaN where the noise is too high to tell.
    """
    power = energy(responses).sum(axis=(0, 2))
    limit = (power * (3 * noise_share + thresholds.SAME_DWELL))[1:] + 1e-300
    steps = energy(np.diff(responses, axis=1)).sum(axis=(0, 2)) / limit
    return np.where(noise_share[1:] < 0.01, steps, np.nan)
