"""The switching schedule: which pair of ports is connected when.

A scan visits every pair of ports for one dwell, the transmit port running fastest. All chains
of one end switch together. Counting from 0, antenna `chain * ports + port` stands behind that
chain's port.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from sdr_app import limits
from sdr_app.config.schema import Config, exact
from sdr_app.errors import SounderError
from sdr_app.waveforms.waveform import Waveform

#: A scan is estimated whole, in a few copies of 8 bytes a sample.
MAX_SCAN_SAMPLES = 1 << 25
_PICOSECOND = Fraction(1, 10**12)


def antenna_counts(config: Config) -> tuple[int, int]:
    """How many (rx, tx) antennas there are: chains times ports."""
    switching = config.switching
    return (
        config.receiver.antennas * switching.rx_ports,
        config.waveform.transmitters * switching.tx_ports,
    )


@dataclass(frozen=True)
class ScanSchedule:
    """A scan's timing. Times are exact, so that two racks work out the same instants.

    Attributes:
        interval_s: from the start of one scan to the start of the next.
        has_gaps: the configuration gives the interval. If it does not, the scans of an unbroken
            recording follow one another at once.
        periods: how many whole periods of the waveform are averaged in each dwell.
    """

    rx_ports: int
    tx_ports: int
    dwell_s: Fraction
    settle_s: Fraction
    interval_s: Fraction
    has_gaps: bool
    sample_rate_hz: Fraction
    period_samples: int
    periods: int

    @property
    def dwells(self) -> int:
        return self.rx_ports * self.tx_ports

    @property
    def scan_s(self) -> Fraction:
        return self.dwells * self.dwell_s

    @property
    def scan_samples(self) -> int:
        return math.floor(self.scan_s * self.sample_rate_hz + Fraction(1, 1000))

    def ports(self, dwell: int) -> tuple[int, int]:
        """The (rx, tx) ports of a dwell, all counted from 0."""
        return divmod(dwell, self.tx_ports)

    def next_scan_start(self, time_s: Fraction) -> Fraction:
        """The first instant from `time_s` on that is a whole number of intervals after time 0."""
        return math.ceil(time_s / self.interval_s) * self.interval_s

    def first_samples(self) -> np.ndarray:
        """Where each dwell's averaged periods begin (dwells,), in samples into the scan.

        What is left over from whole periods is shared between the two ends of the dwell.
        """
        settled = (self.dwell_s - self.settle_s) * self.sample_rate_hz
        spare = settled - self.periods * self.period_samples
        first = self.settle_s * self.sample_rate_hz + spare / 2 + Fraction(1, 1000)
        step = self.dwell_s * self.sample_rate_hz
        return np.array([math.floor(first + dwell * step) for dwell in range(self.dwells)])

    def by_antenna(self, values: np.ndarray) -> np.ndarray:
        """Rearrange (rx chain, dwell, tx chain, ...) as (rx antenna, tx antenna, ...)."""
        receivers, _, transmitters, *rest = values.shape
        split = values.reshape(receivers, self.rx_ports, self.tx_ports, transmitters, *rest)
        return split.swapaxes(2, 3).reshape(
            receivers * self.rx_ports, transmitters * self.tx_ports, *rest
        )


def plan_scans(config: Config, waveform: Waveform) -> ScanSchedule:
    """The schedule that `config` describes; or a refusal that says what would work."""
    switching, period_s = config.switching, waveform.period_s
    settle_s = _exact_s(switching.settle_s)
    shortest = f'dwell_s = "{duration_text(settle_s + period_s)}"'
    if switching.dwell_s is None:
        raise SounderError(
            f"[switching] needs the time spent on each pair of ports; add {shortest} or longer"
        )
    dwell_s, rate_hz = _exact_s(switching.dwell_s), exact(waveform.sample_rate_hz)
    # A thousandth of a sample forgives a dwell that was typed as a rounded decimal.
    periods = math.floor(((dwell_s - settle_s) * rate_hz + Fraction(1, 1000)) / waveform.samples)
    if periods < 1:
        raise SounderError(
            f"a dwell of {duration_text(dwell_s)} with {duration_text(settle_s)} of settling "
            f"holds no whole period of {duration_text(period_s)}; set {shortest} or longer, or "
            "use a waveform with a shorter period"
        )
    rx_chains = config.receiver.antennas
    for key, chains, ports in (
        ("rx_ports", rx_chains, switching.rx_ports),
        ("tx_ports", waveform.transmitters, switching.tx_ports),
    ):
        if chains * ports > limits.MAX_ANTENNAS:
            raise SounderError(
                f"{chains} chains of {ports} ports make {chains * ports} antennas, and the limit "
                f"is {limits.MAX_ANTENNAS}; set {key} = {limits.MAX_ANTENNAS // chains} or fewer, "
                "or use fewer chains"
            )
    dwells = switching.rx_ports * switching.tx_ports
    if dwells * dwell_s * rate_hz * rx_chains > MAX_SCAN_SAMPLES:
        longest_s = MAX_SCAN_SAMPLES / (dwells * rate_hz * rx_chains)
        raise SounderError(
            f"a scan may hold {MAX_SCAN_SAMPLES:,} samples over all chains; shorten dwell_s to "
            f"under {duration_text(longest_s)}, or use fewer ports"
        )
    return ScanSchedule(
        rx_ports=switching.rx_ports,
        tx_ports=switching.tx_ports,
        dwell_s=dwell_s,
        settle_s=settle_s,
        interval_s=_interval_s(config, dwells * dwell_s),
        has_gaps="interval_s" in config.schedule.model_fields_set,
        sample_rate_hz=rate_hz,
        period_samples=waveform.samples,
        periods=periods,
    )


def _interval_s(config: Config, scan_s: Fraction) -> Fraction:
    interval_s = _exact_s(config.schedule.interval_s)
    if "interval_s" not in config.schedule.model_fields_set:
        return math.ceil(scan_s / interval_s) * interval_s
    if interval_s < scan_s:
        raise SounderError(
            f"a scan takes {duration_text(scan_s)}, longer than the interval of "
            f'{duration_text(interval_s)}; set interval_s = "{duration_text(scan_s)}" or longer '
            "under [schedule], or shorten dwell_s"
        )
    return interval_s


def _exact_s(time_s: float) -> Fraction:
    return round(time_s * 10**12) * _PICOSECOND


def duration_text(time_s: Fraction | float) -> str:
    """A time as the configuration file takes it, such as `3.2 ms`."""
    scale, unit = (1, "s") if time_s >= 1 else (1e3, "ms") if time_s >= 1e-3 else (1e6, "us")
    return f"{float(time_s) * scale:.9g} {unit}"
