"""Checking a laptop and its radio before a day in the field."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from sdr_app.config.schema import Config
from sdr_app.errors import SounderError
from sdr_app.radio.drivers.opening import open_radio, prepare_driver
from sdr_app.radio.profiles import RadioChoice
from sdr_app.sounding.estimation.window import plan_window
from sdr_app.sounding.snapshots import snapshot_samples
from sdr_app.storage.files import describe_error
from sdr_app.storage.iq.reference import load_waveform

_LIGHT_M_PER_S = 299_792_458.0
_BYTES_PER_SAMPLE = 4
_DISK_TEST_BYTES = 128 << 20
_INSTALL = "run scripts/setup, or: sudo apt install gnuradio python3-uhd uhd-host"


@dataclass(frozen=True)
class Finding:
    check: str
    passed: bool
    text: str


def _stream_bytes_per_s(config: Config) -> float:
    return config.receiver.antennas * config.waveform.sample_rate_hz * _BYTES_PER_SAMPLE


def _location_bytes(config: Config) -> int:
    length, _ = snapshot_samples(load_waveform(config), config.schedule)
    return config.schedule.snapshots * length * config.receiver.antennas * _BYTES_PER_SAMPLE


def resolution(config: Config) -> dict[str, str]:
    """What this configuration can measure, by arithmetic alone."""
    waveform = load_waveform(config)
    window, chip_s, period_s = (
        plan_window(config.receiver, waveform),
        1 / waveform.chip_rate_hz,
        float(waveform.period_s),
    )
    range_s, doppler_hz = (window.taps - window.precursor) * chip_s, 0.5 / period_s
    tensors = config.schedule.snapshots * (
        snapshot_samples(waveform, config.schedule)[0] // waveform.samples
    )
    rate = _stream_bytes_per_s(config)
    return {
        "signal": f"{config.receiver.antennas}x{waveform.transmitters}, {waveform.chips} chips in "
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
        ("UHD", "import uhd; print(getattr(uhd, 'get_version_string', lambda: 'pyuhd')())"),
    ):
        run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
        if run.returncode == 0:
            yield Finding(name, True, f"{run.stdout.strip()} imports")
            continue
        cure = (
            "install the NumPy that GNU Radio was built with"
            if "numpy" in run.stderr.lower()
            else _INSTALL
        )
        cause = (run.stderr.strip().splitlines() or ["it crashes"])[-1]
        yield Finding(name, False, f"{cause}; {cure}, in a venv made with --system-site-packages")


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
    needed = (
        rate
        if continuous
        else rate * min(config.schedule.snapshot_s / config.schedule.interval_s, 1)
    )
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
        yield Finding("device", False, f"pyuhd failed, as shown above; {_INSTALL}")


def _check_soapy(choice: RadioChoice, config: Config, seconds: float) -> Iterator[Finding]:
    from sdr_app.radio.graphs.receive_rack import ReceiveRack

    check = "device"
    try:
        radio = open_radio(choice, "rx", load_waveform(config), config.receiver.antennas)
        yield Finding(check, True, "opened; rate and tuning read back")
        check = "streaming"
        with (
            ReceiveRack(radio) as rack,
            rack.cutting(cutter := rack.cutter(None), lambda chunk: None),
        ):
            deadline_s = time.monotonic() + seconds
            rack.wait(lambda: time.monotonic() > deadline_s)
        if cutter.gaps:
            raise SounderError(f"{cutter.gaps} overflow(s); use USB 3, and close other programs")
        yield Finding(check, True, f"{seconds:g} s with no overflow")
    except SounderError as error:
        yield Finding(check, False, str(error))
