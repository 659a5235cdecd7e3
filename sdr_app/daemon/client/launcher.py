"""Finding a campaign's daemon, or starting one that lives as long as this process."""

import subprocess
import sys
import threading
import time
from pathlib import Path

from sdr_app.daemon.addresses import DaemonEndpoints, running_daemon
from sdr_app.errors import SounderError
from sdr_app.storage.campaign.folder import Campaign

_MAX_FAILED_STARTS = 3


class Launcher:
    """Keeps a daemon available. One that the user runs is waited for, never replaced."""

    def __init__(self, campaign: Campaign, page_port: int | None) -> None:
        self._campaign, self._page_port = campaign, page_port
        self._process: subprocess.Popen[bytes] | None = None
        self._mutex = threading.Lock()
        self._failed_starts = 0
        self.may_start = True
        self.endpoints()

    def endpoints(self) -> DaemonEndpoints | None:
        """The running daemon's endpoints. If there is none and none is on its way, start one."""
        with self._mutex:
            if endpoints := running_daemon(self._campaign):
                self.may_start, self._failed_starts = endpoints.private, 0
            elif self.may_start and (not self._process or self._process.poll() is not None):
                self._failed_starts += 1
                if self._failed_starts <= _MAX_FAILED_STARTS:
                    self._start()
            return endpoints

    def locate(self) -> tuple[str, Path | None] | None:
        endpoints = self.endpoints()
        return (endpoints.listen, endpoints.keys_path) if endpoints else None

    def wait_until_ready(self) -> DaemonEndpoints | None:
        """The daemon's endpoints once it serves; None if it is the user's and has stopped."""
        while not (endpoints := self.endpoints()) and self.may_start:
            if self._failed_starts > _MAX_FAILED_STARTS:
                log = self._campaign.daemon_log.read_text(errors="replace").strip()
                cause = log.splitlines()[-1] if log else "is the disk full?"
                raise SounderError(f"the analysis daemon does not start: {cause}")
            time.sleep(0.02)
        return endpoints

    def _start(self) -> None:
        self._reap()
        command = [sys.executable, "-m", "sdr_app", "daemon", "--private"]
        command += [f"--out={self._campaign.folder}"]
        command += [] if self._page_port is None else [f"--port={self._page_port}"]
        with self._campaign.daemon_log.open("ab") as log:
            # It ends when its input closes, even if this process is killed. A session of its
            # own keeps Ctrl-C from reaching it before the last location is stored.
            self._process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=log, stderr=log, start_new_session=True
            )

    def _reap(self) -> None:
        if self._process:
            try:
                self._process.communicate(timeout=30)
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.wait()
            self._process = None

    def close(self) -> None:
        with self._mutex:
            self.may_start = False
            self._reap()
