"""Checking a laptop and its radio before a day in the field."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sdr_app.config.schema import Config
from sdr_app.errors import SounderError
from sdr_app.radio.drivers.opening import open_radio, prepare_driver
from sdr_app.radio.installation import import_cure
from sdr_app.radio.profiles import RadioChoice
from sdr_app.records.chunk import Chunk
from sdr_app.sounding.estimation.window import plan_window
from sdr_app.sounding.snapshots import snapshot_samples
from sdr_app.sounding.switched.solver import plan_scan_window
from sdr_app.storage.files import describe_error
from sdr_app.storage.iq.reference import load_waveform
from sdr_app.waveforms.switching import antenna_counts, plan_scans

_LIGHT_M_PER_S = 299_792_458.0
_BYTES_PER_SAMPLE = 4
_DISK_TEST_BYTES = 128 << 20
# Counting samples against the host's clock shows no smaller loss than this.
_SMALLEST_COUNTED_LOSS_S = 0.02
_CLOCK_TOLERANCE = 100e-6
_COUNTING_TAIL_S = 0.5


@dataclass(frozen=True)
class Finding:
    """One check's result. Its `facts` are not printed, but go into a report."""

    check: str
    passed: bool
    text: str
    facts: dict[str, Any] = field(default_factory=dict)


def _stream_bytes_per_s(config: Config) -> float:
    return config.receiver.antennas * config.waveform.sample_rate_hz * _BYTES_PER_SAMPLE


def _snapshot_samples(config: Config) -> tuple[int, int]:
    """A snapshot's length, and the distance to the next. Behind switches it is one scan."""
    waveform = load_waveform(config)
    if not config.switching.enabled:
        return snapshot_samples(waveform, config.schedule)
    scans = plan_scans(config, waveform)
    return scans.scan_samples, round(scans.interval_s * scans.sample_rate_hz)


def _location_bytes(config: Config) -> int:
    length, _ = _snapshot_samples(config)
    return config.schedule.snapshots * length * config.receiver.antennas * _BYTES_PER_SAMPLE


def resolution(config: Config) -> dict[str, str]:
    """What this configuration can measure, by arithmetic alone."""
    waveform = load_waveform(config)
    chip_s, period_s = 1 / waveform.chip_rate_hz, float(waveform.period_s)
    (rx, tx), (length, step) = antenna_counts(config), _snapshot_samples(config)
    if config.switching.enabled:
        scan = plan_scan_window(config.receiver, waveform, plan_scans(config, waveform).periods)
        range_taps, per_snapshot = min(scan.taps, scan.span) - scan.precursor, 1
        doppler_hz = 0.5 * waveform.sample_rate_hz / step
    else:
        window = plan_window(config.receiver, waveform)
        range_taps, per_snapshot = window.taps - window.precursor, length // waveform.samples
        doppler_hz = 0.5 / period_s
    range_s, tensors = range_taps * chip_s, config.schedule.snapshots * per_snapshot
    rate = _stream_bytes_per_s(config)
    return {
        "signal": f"{rx}x{tx}, {waveform.chips} chips in "
        f"{period_s * 1e3:.4g} ms, "
        f"{waveform.chip_rate_hz * (1 + waveform.rolloff) / 1e6:g} MHz wide "
        f"at {waveform.carrier_hz / 1e6:g} MHz",
        "delay resolution": f"{chip_s * 1e9:.4g} ns ({chip_s * _LIGHT_M_PER_S:.0f} m)",
        "delay range": (
            f"{range_s * 1e6:.4g} us after the first arrival "
            f"({range_s * _LIGHT_M_PER_S / 1e3:.2g} km)"
        ),
        "Doppler range": (
            f"+-{doppler_hz:.0f} Hz ({doppler_hz * _LIGHT_M_PER_S / waveform.carrier_hz:.0f} m/s)"
        ),
        "data rate": (
            f"{rate / 1e6:.0f} MB/s ({8 * rate / 1e9:.3g} Gbit/s); {rate * 3600 / 1e9:.0f} GB "
            "an hour if continuous"
        ),
        "one location": f"{tensors} tensors, {_location_bytes(config) / 1e6:.1f} MB of samples",
    }


def check_installation() -> Iterator[Finding]:
    """Each binding is imported in a process of its own, as two of them cannot share one."""
    for name, code in (
        ("GNU Radio", "from gnuradio import gr, blocks, uhd; print(gr.version())"),
        ("UHD", "import uhd; print(getattr(uhd, 'get_version_string', str)())"),
    ):
        run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
        if run.returncode == 0:
            version = run.stdout.strip() or _uhd_version()
            yield Finding(name, True, f"{version} imports", {name: version})
        else:
            cause = (run.stderr.strip().splitlines() or ["it crashes"])[-1]
            yield Finding(name, False, f"{cause}; {import_cure()}")


def _uhd_version() -> str:
    """For an older pyuhd, which does not tell."""
    if not shutil.which("uhd_config_info"):
        return "pyuhd"
    run = subprocess.run(["uhd_config_info", "--version"], capture_output=True, text=True)
    return run.stdout.strip().removeprefix("UHD ")


def check_disk(folder: Path, config: Config, continuous: bool) -> Iterator[Finding]:
    """Room and speed where the campaign will go; what is enough depends on `continuous`."""
    folder = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.is_dir())
    free, rate = shutil.disk_usage(folder).free, _stream_bytes_per_s(config)
    enough = free > (600 * rate if continuous else (200 << 20) + 100 * _location_bytes(config))
    text = (
        f"{free / 1e9:.1f} GB: {free // _location_bytes(config):,} locations, or "
        f"{free / rate / 60:.0f} min continuous"
    )
    yield Finding(
        "disk room", enough, text if enough else f"{text}; free some room, or use another disk"
    )
    block = os.urandom(8 << 20)
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            start_s = time.monotonic()
            for _ in range(_DISK_TEST_BYTES // len(block)):
                file.write(block)
                file.flush()
                os.fdatasync(file.fileno())
            speed = _DISK_TEST_BYTES / (time.monotonic() - start_s)
    except OSError as error:
        yield Finding("disk speed", False, describe_error(error))
        return
    length, step = _snapshot_samples(config)
    needed = rate if continuous else rate * length / step
    text = f"{speed / 1e6:.0f} MB/s; snapshots need {needed / 1e6:.0f}, continuous {rate / 1e6:.0f}"
    text = (
        f"{speed / 1e6:.0f} MB/s; continuous recording needs {rate / 1e6:.0f}"
        if continuous
        else text
    )
    yield Finding(
        "disk speed", speed > needed, text if speed > needed else f"{text}; record to an SSD"
    )


def check_radio(choice: RadioChoice, config: Config, seconds: float) -> Iterator[Finding]:
    """Open the radio and receive for `seconds`. Nothing is transmitted."""
    arguments, waveform = choice.arguments("rx"), load_waveform(config)
    prepare_driver(choice, waveform)
    if choice.profile.driver == "soapy":
        yield from _check_soapy(choice, config, seconds)
        return
    job = {
        "profile": choice.profile.model_dump(mode="json"),
        "arguments": arguments,
        "carrier_hz": waveform.carrier_hz,
        "lock_timeout_s": choice.lock_timeout_s,
        "seconds": seconds,
    }
    limit_s = 2 * choice.lock_timeout_s + seconds + 120
    command = [sys.executable, "-m", "sdr_app.radio.drivers.checkup"]
    try:
        run = subprocess.run(
            command, input=json.dumps(job), stdout=subprocess.PIPE, text=True, timeout=limit_s
        )
    except subprocess.TimeoutExpired:
        yield Finding("device", False, f"no answer within {limit_s:.0f} s; power-cycle the radio")
        return
    yield from (
        Finding(**json.loads(line))
        for line in run.stdout.splitlines()
        if line.startswith('{"check"')
    )
    if run.returncode:
        yield Finding("device", False, f"pyuhd failed, as shown above; {import_cure()}")


def check_transmitting(choice: RadioChoice, config: Config, seconds: float) -> Iterator[Finding]:
    """Transmit for `seconds`, as `sounder tx` does. The user must have agreed to that."""
    from sdr_app.radio.graphs.transmit_rack import TransmitRack

    waveform = load_waveform(config)
    try:
        radio = open_radio(choice, "tx", waveform, waveform.transmitters)
        with TransmitRack(radio, choice.profile.tx.gain_db) as rack:
            time.sleep(seconds)
            rack.check()
    except SounderError as error:
        yield Finding("transmit", False, str(error))
        return
    text = f"{seconds:g} s; {rack.summary()}"
    if not rack.counts_events:
        yield Finding("transmit", True, f"{text}, and this driver cannot count them")
    elif any(rack.counts.values()):
        yield Finding(
            "transmit",
            False,
            f"{text}. Each restart silences the transmitter for a moment; use mains power, close "
            "other programs, and raise the socket buffers (sudo sysctl -w "
            "net.core.wmem_max=33554432)",
        )
    else:
        yield Finding("transmit", True, text)


def _check_soapy(choice: RadioChoice, config: Config, seconds: float) -> Iterator[Finding]:
    """A SoapySDR driver may drop samples unreported, so they are counted against the clock."""
    from sdr_app.radio.graphs.receive_rack import ReceiveRack

    waveform, check = load_waveform(config), "device"
    # For each chunk: the host's time, and that less the duration of all the samples so far.
    arrivals: list[tuple[float, float]] = []
    received_s = 0.0

    def count(chunk: Chunk) -> None:
        nonlocal received_s
        received_s += chunk.samples.shape[1] / waveform.sample_rate_hz
        arrivals.append((now_s := time.monotonic(), now_s - received_s))

    try:
        radio = open_radio(choice, "rx", waveform, config.receiver.antennas)
        yield Finding(check, True, "opened; rate and tuning read back")
        check = "streaming"
        with ReceiveRack(radio) as rack, rack.cutting(cutter := rack.cutter(None), count):
            end_s = time.monotonic() + seconds
            rack.wait(lambda: bool(arrivals) and arrivals[-1][0] > end_s + _COUNTING_TAIL_S)
    except SounderError as error:
        yield Finding(check, False, str(error))
        return
    # A busy host delays some chunks. Only a loss delays even the most punctual one.
    lag_after_s = min(lag_s for at_s, lag_s in arrivals if at_s > end_s)
    missing_s = lag_after_s - min(lag_s for _, lag_s in arrivals)
    limit_s = _SMALLEST_COUNTED_LOSS_S + _CLOCK_TOLERANCE * seconds
    if cutter.gaps or missing_s > limit_s:
        loss = f"{cutter.gaps} overflow(s)" if cutter.gaps else f"{missing_s * 1e3:.0f} ms missing"
        yield Finding(check, False, f"{loss} in {seconds:g} s; use USB 3, and close other programs")
    else:
        yield Finding(
            check,
            True,
            f"{seconds:g} s at the full rate. The driver may not report overflows, so a loss "
            f"under {limit_s * 1e3:.0f} ms would not show here",
        )
