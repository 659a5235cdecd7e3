"""Real time: virtual transmitter, receiver, daemon and browser, all on this machine."""

import re
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.timing import show
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.storage.iq.formats import open_recording
from sdr_app.storage.iq.recording import ReadOptions
from tests.support import cli
from tests.support.browser import open_page

# Notes when each snapshot's number is first in a painted frame.
_WATCH = """
window.shown = {};
new MutationObserver(() => {
  const snapshot = parseInt(document.getElementById("now-snapshot").textContent.split(" ")[1]);
  requestAnimationFrame(() => { window.shown[snapshot] ??= Date.now(); });
}).observe(document.getElementById("capacity"), { childList: true });
"""


_NARROW, _WIDE = ("--sample-rate", "8M"), ("--bandwidth", "20M")


def _peak_mb(pid):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


@contextmanager
def _measured(folder, *options, band=_NARROW):
    """Measure one location with the page open.

    Gives the page, the location, and the time of each snapshot's last sample.
    """
    radio = ("--profile", "x310-pair", *band, "--virtual", folder / "air")
    out = folder / "campaign"
    with cli.daemon(out, "--port", 0) as (server, endpoints), open_page() as page:
        page.goto(endpoints.page)
        page.evaluate(_WATCH)
        with cli.started(folder / "tx.log", "tx", *radio, "--yes") as tx:
            tx.wait_for("transmitting")
            with cli.started(
                folder / "rx.log", "rx", *radio, "--out", out, "--ask", *options
            ) as rx:
                rx.wait_for("next:")
                rx.type("")
                page.wait_for_selector("#locations tbody tr", state="attached", timeout=200_000)
                shown_s = time.time()
                peaks = {"rx": _peak_mb(rx.process.pid), "daemon": _peak_mb(server.process.pid)}
                rx.type("q")
                rx.finish()
        show("peak memory", ", ".join(f"{name} {size:.0f} MB" for name, size in peaks.items()))
        show("transmitter", tx.output.split("the radio is silent")[1].split("; ")[1].split("\n")[0])
        (location,) = Campaign(out).read()
        spans = open_recording(out / location.header.recording, ReadOptions()).spans()
        rate_hz = location.header.settings.waveform.sample_rate_hz
        ends_s = [float(stretch.time_s) + count / rate_hz for stretch, count in spans]
        show("last sample to the models on the page", f"{shown_s - ends_s[-1]:.1f} s")
        yield page, location, ends_s


def latency(folder):
    (folder / "long.toml").write_text("[schedule]\nsnapshots = 100\n")
    for name, band in (("4 x 8 MS/s", _NARROW), ("4 x 25 MS/s", _WIDE)):
        print(name)
        _latency(Path(tempfile.mkdtemp(dir=folder)), folder / "long.toml", band)


def _latency(folder, config, band):
    with _measured(folder, "--config", config, band=band) as (page, location, ends_s):
        shown_s = {int(number): ms / 1e3 for number, ms in page.evaluate("window.shown").items()}
    # A snapshot that was overtaken counts as shown when the next one is.
    waits_ms = [
        1e3 * (min(at_s for n, at_s in shown_s.items() if n >= number) - end_s)
        for number, end_s in enumerate(ends_s, 1)
    ]
    figures = (
        f"median {np.median(waits_ms):.0f} ms, 95 % within {np.percentile(waits_ms, 95):.0f}, "
        f"worst {max(waits_ms):.0f} (snapshot {np.argmax(waits_ms) + 1})"
    )
    show(f"last sample to capacity on the page, {len(waits_ms)} snapshots", figures)
    show(
        "lost",
        f"{location.result['tensors']} of {location.header.planned_periods} tensors accepted, "
        f"{len(ends_s) - 100} snapshots taken again, {location.ending.lost_samples} samples lost",
    )


def stream(folder, seconds=60):
    with (
        _measured(folder, "--continuous", seconds) as (_, location, _),
        location.opened() as (rows, _),
    ):
        due = round(rows["time_s"][-1] / 1.024e-3) + 1
        lost = location.ending.lost_samples
        show(
            f"{rows['time_s'][-1]:.1f} s continuous at 4 x 8 MS/s",
            f"{location.result['tensors']} of {due} periods accepted, {lost} samples lost",
        )
