"""Running `sounder` as users do, and writing the recordings that it is given."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest

from sdr_app.daemon.addresses import running_daemon
from sdr_app.storage.campaign.folder import Campaign

ROOT = Path(__file__).parents[2]
SOUNDER = [sys.executable, "-m", "sdr_app"]
PATIENCE_S = 120
# Even if pytest itself is killed, what it has started ends. A private daemon follows its receiver.
_DIES_WITH_US = ["setpriv", "--pdeathsig", "KILL"]


def outside_data(name):
    """A file of other people's test data, which is not part of the project."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip("the outside test data (../shared/data) is not here")
    return path


def sounder(*arguments, expect=0, typed="", **options):
    command = [*_DIES_WITH_US, *SOUNDER, *map(str, arguments)]
    run = subprocess.run(
        command, input=typed, capture_output=True, text=True, timeout=2 * PATIENCE_S, **options
    )
    assert "Traceback" not in run.stderr, run.stderr
    assert expect is None or run.returncode == expect, run.stderr
    return run


def results(*arguments, **options):
    return json.loads(sounder(*arguments, "--json", **options).stdout)["locations"]


def wait_for(condition, what):
    """Poll until `condition` gives something. The limit only keeps a broken test from hanging."""
    deadline_s = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline_s, f"never saw {what}"
        time.sleep(0.02)
    return found


class Running:
    """A command in the background, with both its outputs in a file."""

    def __init__(self, log, command):
        self._log = log
        with log.open("w") as file:
            self.process = subprocess.Popen(
                [*_DIES_WITH_US, *map(str, command)],
                stdin=subprocess.PIPE,
                stdout=file,
                stderr=file,
                text=True,
            )

    @property
    def output(self):
        return self._log.read_text()

    def wait_for(self, text, times=1):
        def seen():
            ended = self.process.poll() is not None
            assert self.output.count(text) >= times or not ended, "the command has ended"
            return self.output.count(text) >= times

        try:
            wait_for(seen, text)
        except AssertionError as error:
            raise AssertionError(f"never saw {text!r} in:\n{self.output}") from error

    def type(self, line):
        self.process.stdin.write(line + "\n")
        self.process.stdin.flush()

    def finish(self, expect=0):
        self.process.wait(PATIENCE_S)
        assert self.process.returncode == expect and "Traceback" not in self.output, self.output

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        try:
            self.process.communicate(timeout=20)
        finally:
            self.process.kill()


class OnTerminal(Running):
    """A command on a terminal of its own. `output` is what the screen has been sent."""

    def __init__(self, *arguments):
        self._shown = b""
        self._screen, self.device = os.openpty()
        os.set_blocking(self._screen, False)
        ends = dict.fromkeys(("stdin", "stdout", "stderr"), self.device)
        self.process = subprocess.Popen([*_DIES_WITH_US, *SOUNDER, *map(str, arguments)], **ends)

    @property
    def output(self):
        with suppress(BlockingIOError):
            while True:
                self._shown += os.read(self._screen, 65536)
        return self._shown.decode(errors="replace").replace("\r\n", "\n")

    def press(self, keys):
        os.write(self._screen, keys.encode())

    def type(self, line):
        self.press(line + "\r")

    def __exit__(self, *_):
        super().__exit__()
        os.close(self._screen)
        os.close(self.device)


def started(log, *arguments):
    return Running(log, [*SOUNDER, *arguments])


@contextmanager
def daemon(folder, *arguments):
    """A daemon of the user's own on `folder`; gives the running command and its endpoints."""
    with started(
        folder.with_name(f"{folder.name}-daemon.log"), "daemon", "--out", folder, *arguments
    ) as run:
        run.wait_for("live page")
        yield run, running_daemon(Campaign(folder))


def write_sigmf(path, stretches, rate_hz=8e6, **extra):
    """cf32_le with one capture per array of samples (channels, n); returns the metadata's path."""
    starts = np.cumsum([0, *(part.shape[1] for part in stretches[:-1])])
    with path.with_name(path.name + ".sigmf-data").open("wb") as file:
        for part in stretches:
            file.write(np.ascontiguousarray(part.T, "<c8").data)
    info = {
        "core:version": "1.0.0",
        "core:datatype": "cf32_le",
        "core:sample_rate": rate_hz,
        "core:num_channels": len(stretches[0]),
    }
    captures = [{"core:sample_start": int(start)} for start in starts]
    meta = path.with_name(path.name + ".sigmf-meta")
    meta.write_text(json.dumps({"global": info | extra, "captures": captures, "annotations": []}))
    return meta
