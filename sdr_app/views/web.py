"""The live page's server. Each browser has a thread of its own, and only reads the state."""

import json
import re
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit

from sdr_app.daemon.server.live_state import LiveState
from sdr_app.errors import SounderError
from sdr_app.views import page_data
from sdr_app.views.labels import SERIES

DEFAULT_PORT = 8765
_ASSETS = Path(__file__).with_name("assets")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:"
_LONGEST_WAIT_S = 1.0


def _files() -> dict[str, Path]:
    # Found, not imported: only Plotly's bundled JavaScript is wanted.
    plotly = find_spec("plotly")
    assert plotly and plotly.origin
    served = {f"/{name}": _ASSETS / name for name in ("style.css", "live.js", "plots.js")}
    return served | {
        "/": _ASSETS / "live.html",
        "/plotly.min.js": Path(plotly.origin).with_name("package_data") / "plotly.min.js",
    }


class _Handler(BaseHTTPRequestHandler):
    server: "PageServer"
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    timeout = 30

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        # Another site could otherwise reach this one by pointing its own name at loopback.
        if not re.fullmatch(
            r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", self.headers.get("Host", "")
        ):
            return self.send_error(HTTPStatus.FORBIDDEN, "Open this page as 127.0.0.1 or localhost")
        try:
            if path := self.server.files.get(url.path):
                body, kind = path.read_bytes(), _TYPES[path.suffix]
            else:
                query = {key: values[0] for key, values in parse_qs(url.query).items()}
                body, kind = json.dumps(self._data(url.path, query)).encode(), "application/json"
        except (LookupError, ValueError, OSError):
            return self.send_error(HTTPStatus.NOT_FOUND)
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)

    def _data(self, route: str, query: dict[str, str]) -> Any:
        live_state = self.server.live_state
        if route == "/page/live":
            return live_state.read(
                query.get("boot", ""), int(query.get("revision", -1)), _LONGEST_WAIT_S
            )
        if route == "/page/locations":
            return {
                "campaign": self.server.title,
                "series": {name: series._asdict() for name, series in SERIES.items()},
                "locations": [
                    page_data.summary(each)
                    for each in live_state.locations[int(query.get("from", 0)) :]
                ],
            }
        if route == "/page/location":
            return page_data.detail(
                {each.header.run_id: each for each in live_state.locations[:]}[query["run_id"]]
            )
        raise KeyError(route)

    def log_message(self, format: str, *args: Any) -> None:
        """Requests are not worth a line each."""


class PageServer(ThreadingHTTPServer):
    """Serves on loopback within a `with` block.

    Args:
        port: None for the port of `last_url`, so that an open page survives a restart; failing
            that the default, and failing that any.
    """

    block_on_close = False

    def __init__(
        self, live_state: LiveState, title: str, port: int | None, last_url: str | None
    ) -> None:
        self.live_state, self.title, self.files = live_state, title, _files()
        last_port = urlsplit(last_url).port if last_url else None
        for candidate in [last_port or DEFAULT_PORT, 0] if port is None else [port]:
            try:
                super().__init__(("127.0.0.1", candidate), _Handler)
                break
            except (OSError, OverflowError) as error:
                if port is not None or not candidate:
                    raise SounderError(
                        f"cannot serve the page on port {candidate} ({error}); choose "
                        "another --port"
                    ) from None
        self.url = f"http://127.0.0.1:{self.server_address[1]}/"

    def __enter__(self) -> "PageServer":
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exc_info()[1], OSError):
            super().handle_error(request, client_address)
