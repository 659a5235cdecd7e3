"""Building the virtual radios, and setting the channel and faults of the air between them."""

import fcntl
import hashlib
import logging
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path

import numpy as np

from sdr_app.errors import SounderError
from sdr_app.storage import files

log = logging.getLogger(__name__)

_SOURCES = Path(__file__).with_name("native")
_MODULES = {
    "uhd": ("virtual_usrp", "uhd", "UHD_MODULE_PATH"),
    "soapy": ("virtual_soapy", "SoapySDR", "SOAPY_SDR_PLUGIN_PATH"),
}
#: The default air's direct path: 300 m.
DIRECT_DELAY_S = 1.0007e-6
#: Its loss, which is also that of the virtual cable unless another is asked for.
DIRECT_LOSS_DB = 50.0
_DIRECT_GAIN = 10.0
_NOISE_RMS = 0.01
_MAX_CHANNELS = 8
#: With switches, the default channel and the cable reach this many antennas at each end.
_MAX_ANTENNAS = 32


def build_module(driver: str) -> Path:
    """The compiled module for "uhd" or "soapy", built once per source and library version."""
    name, library, _ = _MODULES[driver]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_SOURCES.iterdir())))
    for header in ("uhd/version.hpp", "SoapySDR/Version.h"):
        installed = Path("/usr/include") / header
        digest.update(installed.read_bytes() if installed.exists() else b"")
    cache = files.cache_folder()
    module = cache / f"{name}-{digest.hexdigest()[:12]}" / f"{name}.so"
    cache.mkdir(parents=True, exist_ok=True)
    with (cache / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not module.exists():
            log.info("building the virtual radio, once")
            with files.whole_file(module) as partial:
                _compile(_SOURCES / f"{name}.cpp", library, partial)
    return module


def _compile(source: Path, library: str, target: Path) -> None:
    command = [
        "g++",
        "-std=c++17",
        "-O3",
        "-fno-trapping-math",
        "-fcx-limited-range",
        "-shared",
        "-fPIC",
    ]
    command += [str(source), "-o", str(target), f"-l{library}", "-lfftw3", "-pthread"]
    try:
        subprocess.run(command, check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        lines = [line for line in getattr(error, "stderr", "").splitlines() if "error" in line]
        raise SounderError(
            f"cannot build the virtual radio ({lines[0] if lines else error}); run "
            "sudo apt install g++ libuhd-dev libboost-dev libfftw3-dev libsoapysdr-dev"
        ) from None


def load_module(driver: str) -> None:
    """Make the driver find its virtual radio. This must come before the driver is imported."""
    module = build_module(driver)
    os.environ[_MODULES[driver][2]] = str(module if driver == "uhd" else module.parent)


def _channel_text(
    period_s: Fraction, delays_s: np.ndarray, gains: np.ndarray, noise_rms: float
) -> str:
    lines = [f"{round(period_s * 10**9)} {noise_rms}"]
    delays_s = np.broadcast_to(delays_s, gains.shape)
    for place in zip(*np.nonzero(gains), strict=True):
        gain = complex(gains[place])
        lines.append(f"{place[1]} {place[2]} {float(delays_s[place])} {gain.real} {gain.imag}")
    return "\n".join(lines) + "\n"


def _default_channel_text(period_s: Fraction) -> str:
    turns = np.random.default_rng(1).random((3, _MAX_ANTENNAS, _MAX_ANTENNAS))
    # The links that need no switch have a draw of their own.
    chains = turns[:, :_MAX_CHANNELS, :_MAX_CHANNELS]
    chains[:] = np.random.default_rng(0).random(chains.shape)
    phases = np.exp(2j * np.pi * turns)
    gains = phases * (_DIRECT_GAIN * np.array([1, 0.3, 0.1]))[:, None, None]
    delays_s = DIRECT_DELAY_S + np.array([0, 0.52e-6, 1.9e-6])
    return _channel_text(period_s, delays_s[:, None, None], gains, _NOISE_RMS)


class Air:
    """The folder through which a virtual transmitter reaches a virtual receiver."""

    def __init__(self, folder: Path) -> None:
        if set(",=") & set(str(folder.resolve())):
            raise SounderError(
                f"UHD cannot take a path with ',' or '='; choose another than {folder}"
            )
        self.folder = folder.resolve()
        self._channel, self._cable = self.folder / "channel.txt", self.folder / "cable.txt"

    def set_channel(
        self,
        period_s: Fraction,
        delays_s: np.ndarray,
        gains: np.ndarray,
        noise_rms: float = _NOISE_RMS,
    ) -> None:
        """Paths with `gains` (path, rx, tx) and `delays_s` that broadcast to that shape.

        Gains and noise are as received with both radios at their highest gain.
        """
        files.write_text(self._channel, _channel_text(period_s, delays_s, gains, noise_rms))

    def ensure_channel(self, period_s: Fraction) -> None:
        """Give a new air a direct path and two echoes, the same every time."""
        # Only a calibration that was killed leaves its cable behind.
        self._cable.unlink(missing_ok=True)
        default = _default_channel_text(period_s)
        text = self._channel.read_text() if self._channel.exists() else ""
        # The first number is the period, which changes with the bandwidth. Users' own paths stay.
        if text != default and (not text or text.split()[1:] == default.split()[1:]):
            files.write_text(self._channel, default)

    @contextmanager
    def cabled(
        self, period_s: Fraction, loss_db: float, delay_s: float, link: tuple[int, int] | None
    ) -> Iterator[None]:
        """Within the block a cable joins the (rx, tx) `link`, or all links if that is None.

        It replaces only the default channel. Whoever wrote another has chosen what is connected.
        """
        if self._channel.read_text() != _default_channel_text(period_s):
            yield
            return
        gains = np.zeros((1, _MAX_ANTENNAS, _MAX_ANTENNAS))
        gains[0][link or ...] = _DIRECT_GAIN * 10 ** ((DIRECT_LOSS_DB - loss_db) / 20)
        log.info("connecting a virtual cable with a loss of %g dB", loss_db)
        files.write_text(self._cable, _channel_text(period_s, np.array(delay_s), gains, _NOISE_RMS))
        try:
            yield
        finally:
            self._cable.unlink(missing_ok=True)

    def fault(self, role: str, name: str) -> Path:
        """The file whose presence gives the "tx" or "rx" radio this fault."""
        return self.folder / f"fault.{role}.{name}"
