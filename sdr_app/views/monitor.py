"""The live readout in a terminal; plain lines when the output is piped."""

import json
import sys
import time
from collections import deque
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import zmq
from rich.console import Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from sdr_app.daemon.addresses import client_socket
from sdr_app.errors import SounderError
from sdr_app.views.labels import number, verdict_word
from sdr_app.views.tables import plain, result_line

_STALE_S = 3.0
_STATUS_STALE_S = 5.0
_FIRST_CONTACT_S = 10.0
_BARS = " ▁▂▃▄▅▆▇█"


def snapshot_line(event: dict[str, Any]) -> str:
    levels, snrs = (
        " ".join(number(v, ".0f") for v in event[key]) for key in ("level_dbfs", "snr_db")
    )
    reason = "".join(f": {text}" for text in event["verdict"]["reasons"][:1])
    return plain(
        f"{event['name']} snapshot {event['snapshot'] + 1}: {number(event['capacity'])} bit/s/Hz; "
        f"level {levels} dBFS; SNR {snrs} dB; {event['left_out']} periods left out, "
        f"{event['clipped_samples']} clipped; {verdict_word(event)}{reason}"
    )


def _status_line(event: dict[str, Any]) -> str:
    line = f"{event['lock']}; {event['lost_samples']} samples lost"
    if event["behind_s"] > _STALE_S:
        line += "; STALE: the readout is behind the radio, but everything is recorded"
    return plain(line)


def _bars(values: list[float | None], low: float, high: float) -> str:
    steps = (0 if v is None else round(8 * (v - low) / max(high - low, 1e-9)) for v in values)
    return "".join(_BARS[min(max(step, 0), 8)] for step in steps)


class _Screen:
    """What has been heard, and how to draw it."""

    def __init__(self) -> None:
        self.latest: dict[str, dict[str, Any]] = {}
        self.heard_s: dict[str, float] = {}
        self.capacities: deque[float | None] = deque(maxlen=60)
        self.finished: list[dict[str, Any]] = []

    def take(self, topic: str, event: dict[str, Any]) -> str | None:
        """Note an event; returns its plain line, if it deserves one."""
        before, self.latest[topic] = self.latest.get(topic), event
        self.heard_s[topic] = time.monotonic()
        if topic == "snapshot":
            self.capacities.append(event["capacity"])
            return snapshot_line(event)
        if topic == "location":
            self.finished = [*self.finished[-7:], event]
            return "finished" + result_line(event)[1:]
        if topic == "status" and (not before or _status_line(event) != _status_line(before)):
            return _status_line(event)
        return None

    def age_s(self, *topics: str) -> float:
        times_s = [self.heard_s[topic] for topic in topics or self.heard_s if topic in self.heard_s]
        return time.monotonic() - max(times_s, default=-float("inf"))

    def __rich__(self) -> Group:
        parts: list[Any] = []
        if self.age_s() > _STALE_S:
            parts.append(Text("STALE: no contact with the daemon", "bold reverse"))
        if event := self.latest.get("snapshot"):
            parts += self._snapshot(event)
        else:
            parts.append(Text("Waiting for the first snapshot"))
        if status := self.latest.get("status"):
            old = "Last seen: " if self.age_s("status") > _STATUS_STALE_S else ""
            parts.append(Text(old + _status_line(status)))
        return Group(*parts, *(Text(result_line(result)) for result in self.finished))

    def _snapshot(self, event: dict[str, Any]) -> list[Any]:
        age_s = self.age_s("snapshot") + self.latest.get("status", {}).get("behind_s", 0.0)
        old = f"  (stale: {age_s:.0f} s old)" if age_s > _STALE_S else ""
        name = plain(event["name"]) + (" (simulated)" if event["simulated"] else "")
        final = [result for result in self.finished if result["run_id"] == event["run_id"]]
        judged = final[0] if final else event
        chains = Table("rx", "dBFS", "SNR dB", "delay profile, all transmitters", box=None)
        for r, (level, snr) in enumerate(zip(event["level_dbfs"], event["snr_db"], strict=True)):
            bars = ""
            if "profiles_db" in event:
                profile = [max(tap) for tap in zip(*event["profiles_db"][r], strict=True)]
                bars = _bars(profile[:48], event["noise_floor_db"][r], max(profile))
            chains.add_row(str(r + 1), number(level, ".0f"), number(snr, ".0f"), bars)
        history = list(self.capacities)
        return [
            Text(f"{name}: {number(event['capacity'])} bit/s/Hz{old}", "dim" if old else "bold"),
            Text(_bars(history, 0, max((value or 0) for value in history))),
            Text(
                plain(": ".join([verdict_word(judged), *judged["verdict"]["reasons"][:1]])), "bold"
            ),
            chains,
            Text(
                f"{event['left_out']} of {event['periods']} periods left out; "
                f"{event['clipped_samples']} samples clipped"
            ),
        ]


def watch(address: str, keys: Path | None, locations: int | None) -> None:
    """Follow a daemon's result stream until Ctrl-C, or until `locations` have finished."""
    screen, drawn, start_s, finished, stale = (
        _Screen(),
        sys.stdout.isatty(),
        time.monotonic(),
        0,
        False,
    )
    display = Live(screen, refresh_per_second=8) if drawn else nullcontext()
    with client_socket(zmq.SUB, address, keys) as socket, display, suppress(KeyboardInterrupt):
        socket.subscribe(b"")
        while finished != locations:
            line = None
            if socket.poll(200):
                topic, body = socket.recv_multipart()
                first = not screen.heard_s
                line = screen.take(topic.decode(), json.loads(body)) or (
                    f"attached to {address}" if first else None
                )
                finished, stale = finished + (topic == b"location"), False
            elif not screen.heard_s and time.monotonic() - start_s > _FIRST_CONTACT_S:
                raise SounderError(
                    f"no daemon publishes at {address}; give its results address, and --keys "
                    "if it has them"
                )
            elif screen.heard_s and screen.age_s() > _STALE_S and not stale:
                line, stale = "STALE: no contact with the daemon", True
            if line and not drawn:
                print(line, flush=True)
