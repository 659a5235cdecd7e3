"""Peak memory of receiver and daemon, for a run and for one ten times as long."""

import re
import shutil
from pathlib import Path

import numpy as np

from benchmarks.timing import show
from sdr_app.daemon.client.outbox import Outbox
from sdr_app.records.header import Ending
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.workflows.session import DaemonChoice, Session
from tests.support import cli, runs

_WAIT_S = 3600


def _peak_mb(run):
    status = Path(f"/proc/{run.process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024


def _compare(what, short_mb, long_mb):
    show(
        what, f"{short_mb:.0f} MB, then {long_mb:.0f} MB ({100 * (long_mb / short_mb - 1):+.1f} %)"
    )


def _recorded(folder, seconds, profile):
    radio, out = ("--profile", *profile, "--virtual", folder / "air"), folder / "campaign"
    how = "--out", out, "--ask", "--continuous", seconds
    with (
        cli.daemon(out, "--port", 0) as (daemon, _),
        cli.started(folder / "tx.log", "tx", *radio, "--yes") as tx,
        cli.started(folder / "rx.log", "rx", *radio, *how) as rx,
    ):
        tx.wait_for("transmitting")
        rx.wait_for("next:")
        rx.type("")
        rx.wait_for(" tensors, ")
        peaks_mb = _peak_mb(rx), _peak_mb(daemon)
    (location,) = Campaign(out).read()
    lost = location.ending.lost_samples
    show(f"{seconds} s continuous", f"{location.result['tensors']} tensors, {lost} samples lost")
    shutil.rmtree(out)
    return peaks_mb


def recording(folder, seconds=7, profile=("x310-pair", "--sample-rate", "8M")):
    """Virtual radios at 4 x 8 MS/s, in real time."""
    cli.PATIENCE_S = _WAIT_S
    short, long = (_recorded(folder, length, profile) for length in (seconds, 10 * seconds))
    for name, *peaks_mb in zip(("receiver", "daemon"), short, long, strict=True):
        _compare(f"peak memory of the {name}", *peaks_mb)


def _delivered(folder, minutes):
    """The daemon's peak for a drive at 10 m/s, sent as fast as it is taken."""
    rng, out = np.random.default_rng(0), folder / "campaign"
    periods = runs.batch(rng, runs.rayleigh(rng, 1024, [1, 0.5, 0.2]))
    seconds = np.arange(60 * minutes + 1)
    with (
        cli.daemon(out, "--port", 0) as (daemon, endpoints),
        Session(out, DaemonChoice(endpoints.listen), lambda result: None) as session,
    ):
        outbox = Outbox.create(session.campaign.outbox, runs.header(periods, "drive"))
        session.sender.add(outbox)
        while periods.rows["time_s"][0] < seconds[-1]:
            outbox.append(periods)
            periods.rows["time_s"] += len(periods.rows) * runs.PERIOD_S
        outbox.append(Ending(track=runs.track_east(seconds, 10 * seconds)))
        session.sender.wait(_WAIT_S)
        (result,) = session.sender.results.values()
        peak_mb = _peak_mb(daemon)
    segments = len(result.get("segments", ()))
    show(f"{minutes} min of 2 x 2 tensors", f"{result['tensors']} tensors, {segments} segments")
    shutil.rmtree(out)
    return peak_mb


def drive(folder, minutes=6):
    """An hour's periods, whose samples would take 460 GB."""
    peaks_mb = [_delivered(folder, length) for length in (minutes, 10 * minutes)]
    _compare("peak memory of the daemon", *peaks_mb)
