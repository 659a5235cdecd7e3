"""What a switched sounder records, made with plain NumPy from one transmitted period."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from sdr_app.config.schema import Config
from sdr_app.config.validation import merged, validate
from sdr_app.records.chunk import Chunk
from sdr_app.sounding.switched.correlator import ScanCorrelator
from sdr_app.storage.iq.reference import load_waveform

BYU = {
    "waveform": {
        "kind": "multitone",
        "transmitters": 1,
        "tones": 80,
        "tone_spacing_hz": "1M",
        "sample_rate_hz": "100M",
        "carrier_hz": "2.55G",
    },
    "receiver": {"antennas": 1},
    "switching": {"tx_ports": 8, "rx_ports": 8, "dwell_s": "50 us", "settle_s": "2 us"},
}
TONES_HZ = np.r_[-40:0, 1:41] * 1e6


def byu(**changes):
    return validate(Config, merged(BYU, changes), "test")


def small(**changes):
    """The same with 4 x 4 ports and dwells of 20 periods, a tenth of the work."""
    return byu(**merged({"switching": {"tx_ports": 4, "rx_ports": 4, "dwell_s": 22e-6}}, changes))


@dataclass
class Paths:
    delays_s: np.ndarray
    gains: np.ndarray  # (path, rx, tx)
    doppler_hz: np.ndarray | float = 0.0

    def tones(self, frequencies_hz=TONES_HZ, time_s=0.0):
        turn = np.exp(2j * np.pi * np.broadcast_to(self.doppler_hz, self.delays_s.shape) * time_s)
        ramps = np.exp(-2j * np.pi * np.outer(self.delays_s, frequencies_hz))
        return np.einsum("p,prt,pf->rtf", turn, self.gains, ramps)


def rich(rng, rx, tx, count=12, within_s=400e-9, doppler_hz=0.0):
    gains = rng.normal(size=(count, rx, tx)) + 1j * rng.normal(size=(count, rx, tx))
    delays_s = np.sort(rng.uniform(0, within_s, count))
    return Paths(delays_s, gains / np.sqrt(2 * count), doppler_hz * rng.uniform(-1, 1, count))


def circle(count, azimuth_deg):
    """A plane wave on a half-wave circle; azimuth is clockwise, and elements anticlockwise."""
    radius = 0.25 / np.sin(np.pi / count)
    places = 2 * np.pi * np.arange(count) / count
    return np.exp(2j * np.pi * radius * np.cos(places + np.radians(azimuth_deg)))


def lone(rx, tx, rx_deg, tx_deg, delay_s=137e-9):
    return Paths(np.array([delay_s]), np.outer(circle(rx, rx_deg), circle(tx, tx_deg))[None])


def record(
    rng,
    config,
    paths,
    scans=5,
    snr_db=30.0,
    offset_hz=900.0,
    drift=0.0,
    switch_s=1.6e-6,
    interval_s=Fraction(256, 10_000),
    late=None,
    gain=None,
):
    """One chunk for each scan. `late` maps (scan, dwell) to how late that dwell begins, in s.

    Without a `gain`, the signal is at -20 dBFS, which is what `snr_db` always refers to.
    """
    period, switching = load_waveform(config).period, config.switching
    rate_hz, chains = config.waveform.sample_rate_hz, config.receiver.antennas
    sent = np.fft.fft(period.astype(complex)) / period.shape[1]
    used = np.abs(sent).max(axis=0) > 1e-5 * np.abs(sent).max()
    frequencies_hz = np.fft.fftfreq(period.shape[1], 1 / rate_hz)[used]
    heard_hz = frequencies_hz * (1 + drift) + offset_hz
    dwells = switching.rx_ports * switching.tx_ports
    edges = np.round(np.arange(dwells + 1) * switching.dwell_s * rate_hz).astype(int)
    within_s = np.arange(np.diff(edges).max()) / rate_hz
    carriers = np.exp(2j * np.pi * np.outer(heard_hz, within_s))
    doppler_hz = np.broadcast_to(paths.doppler_hz, paths.delays_s.shape)
    groups = [
        (hz, Paths(paths.delays_s[doppler_hz == hz], paths.gains[doppler_hz == hz]))
        for hz in np.unique(doppler_hz)
    ]
    groups = [(hz, group.tones(frequencies_hz)) for hz, group in groups]
    power = sum(np.mean(np.abs(tones) ** 2) for _, tones in groups)
    gain = gain or 0.1 / np.sqrt(power * np.sum(np.abs(sent) ** 2))

    def dwell_samples(dwell, start_s):
        rx, tx = divmod(dwell, switching.tx_ports)
        total = 0
        for hz, tones in groups:
            links = tones[rx :: switching.rx_ports, tx :: switching.tx_ports]
            now = (links * sent[:, used]).sum(axis=1) * np.exp(2j * np.pi * heard_hz * start_s)
            total = total + (now @ carriers) * np.exp(2j * np.pi * hz * (start_s + within_s))
        return gain * total

    chunks = []
    for scan in range(scans):
        samples = np.zeros((chains, edges[-1]), complex)
        for dwell in range(dwells):
            start_s = float(scan * interval_s) + edges[dwell] / rate_hz
            heard = dwell_samples(dwell, start_s)
            if late_s := (late or {}).get((scan, dwell), 0.0):
                heard = np.where(within_s < late_s, dwell_samples(dwell - 1, start_s), heard)
            opening = np.clip(np.abs(within_s - late_s) / switch_s, 0, 1)
            count = edges[dwell + 1] - edges[dwell]
            samples[:, edges[dwell] : edges[dwell + 1]] = (heard * opening)[:, :count]
        noise = rng.normal(size=(chains, 2 * edges[-1])).view(complex) / np.sqrt(2)
        samples += 0.1 * 10 ** (-snr_db / 20) * noise + (0.003 - 0.002j)
        chunks.append(Chunk(samples.astype(np.complex64), scan * interval_s, True))
    return Recorded(chunks, gain)


class Recorded(list):
    """Chunks, and the `gain` that the receiver gave the paths."""

    def __init__(self, chunks, gain):
        super().__init__(chunks)
        self.gain = gain


def correlate(config, chunks, **options):
    """Every scan's row and taps, and the warnings by code."""
    correlator = ScanCorrelator(config, load_waveform(config), config.receiver.antennas, **options)
    batches = [correlator.process(chunk) for chunk in chunks]
    summary = correlator.finish()
    batches += [summary.held] if summary.held else []
    rows, taps = (np.concatenate([getattr(b, key) for b in batches]) for key in ("rows", "taps"))
    return rows, taps, {warning.code: warning for warning in summary.warnings}


def tones_of(taps, chip_rate_hz=81e6, frequencies_hz=TONES_HZ, first_delay_s=0.0):
    delays_s = first_delay_s + np.arange(taps.shape[-1]) / chip_rate_hz
    return taps @ np.exp(-2j * np.pi * np.outer(delays_s, frequencies_hz))


def error_db(tones, truth, frequencies_hz=TONES_HZ):
    """The error over the truth's energy, after fitting one delay, gain and phase."""
    cross = np.sum(tones * truth.conj(), axis=(0, 1))
    best_s, reach_s = 0.0, 0.5 / np.diff(np.sort(frequencies_hz)).min()
    for _ in range(4):
        trials_s = best_s + np.linspace(-reach_s, reach_s, 16 * len(cross) + 1)
        match = np.abs(np.exp(2j * np.pi * np.outer(trials_s, frequencies_hz)) @ cross)
        best_s, reach_s = trials_s[match.argmax()], trials_s[1] - trials_s[0]
    shifted = truth * np.exp(-2j * np.pi * frequencies_hz * best_s)
    fitted = shifted * np.vdot(shifted, tones) / np.vdot(shifted, shifted)
    return 10 * np.log10(np.sum(np.abs(tones - fitted) ** 2) / np.sum(np.abs(fitted) ** 2))
