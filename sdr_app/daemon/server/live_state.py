"""The daemon's latest news, for readers that must never hold it up."""

import threading
import time
from collections import deque
from typing import Any

from sdr_app.records.header import new_token
from sdr_app.storage.campaign.location_file import StoredLocation

_HISTORY = 1200
_WATERFALL_COLUMNS = 300
_COLUMN_KEYS = ("elapsed_s", "first_delay_s", "tap_spacing_s", "mean_profile_db")


class LiveState:
    """The daemon posts, and any number of threads read at their own pace."""

    def __init__(self, locations: list[StoredLocation]) -> None:
        self.locations = locations
        self._boot = new_token()
        self._news = threading.Condition()
        self._revision = 0
        self._latest: dict[str, tuple[float, dict[str, Any]]] = {}
        self._history: deque[tuple[int, float, float | None, bool]] = deque(maxlen=_HISTORY)
        self._waterfall: deque[tuple[int, dict[str, Any]]] = deque(maxlen=_WATERFALL_COLUMNS)

    def post(self, topic: str, event: dict[str, Any]) -> None:
        with self._news:
            self._revision += 1
            if topic == "snapshot":
                before = self._latest.get(topic)
                is_new = not before or before[1]["run_id"] != event["run_id"]
                self._history.append((self._revision, time.time(), event["capacity"], is_new))
                if is_new:
                    self._waterfall.clear()
                column = {key: event.get(key) for key in _COLUMN_KEYS}
                self._waterfall.append((self._revision, column))
            self._latest[topic] = time.monotonic(), event
            self._news.notify_all()

    def read(self, boot: str, revision: int, timeout_s: float) -> dict[str, Any]:
        """The present state, as soon as it is newer than the reader's or the time is up."""
        revision = revision if boot == self._boot else -1
        with self._news:
            self._news.wait_for(lambda: self._revision != revision, timeout_s)
            state: dict[str, Any] = {
                "boot": self._boot,
                "revision": self._revision,
                "now_s": time.time(),
                "locations": len(self.locations),
                "history": [point[1:] for point in self._history if point[0] > revision],
                "waterfall": [column for posted, column in self._waterfall if posted > revision],
            }
            for topic in ("snapshot", "status"):
                if topic in self._latest:
                    posted_s, event = self._latest[topic]
                    state[topic] = event | {"age_s": time.monotonic() - posted_s}
        return state
