"""Kills the receiver or the daemon at random moments, and audits the campaign afterwards."""

import json
import os
import random
import signal
import sys
import tempfile
import time
from contextlib import nullcontext, suppress
from pathlib import Path

from sdr_app.daemon.addresses import running_daemon
from sdr_app.storage.campaign.folder import Campaign
from tests.support import cli

LOCATIONS = 4


def audit(folder):
    """Check that each recording's whole periods are stored once; returns how many snapshots."""
    campaign, snapshots = Campaign(folder), 0
    stored = campaign.read()
    by_recording = {location.header.recording: location for location in stored}
    assert len(by_recording) == len(stored) == len(list(campaign.locations.glob("[!.]*")))
    assert not campaign.pending()
    for data in campaign.recordings.glob("*.sigmf-data"):
        if count := data.stat().st_size // 32:
            meta = data.with_suffix(".sigmf-meta")
            starts = [
                capture["core:sample_start"] for capture in json.loads(meta.read_text())["captures"]
            ]
            recorded = [
                n
                for n, (a, b) in enumerate(zip(starts, [*starts[1:], count], strict=True))
                for _ in range((b - a) // 8192)
            ]
            with by_recording.pop(f"recordings/{meta.name}").opened() as (rows, _):
                assert list(rows["snapshot"]) == recorded and not rows["reason"].any(), meta
            snapshots += len(set(recorded))
    assert not by_recording
    return snapshots


def crash_once(folder, seed):
    """Seeds take turns: the receiver, its own daemon, both, and a daemon that the user runs."""
    victim = ("receiver", "own daemon", "both", "user's daemon")[seed % 4]
    campaign = Campaign(folder)
    demo = (
        "demo",
        "--out",
        folder,
        "--locations",
        LOCATIONS,
        "--no-report",
        "--port",
        0,
        "--realizations",
        2000,
    )
    with (
        cli.daemon(folder, "--port", 0) if victim == "user's daemon" else nullcontext(),
        cli.started(folder.with_suffix(".log"), *demo) as receiver,
    ):
        receiver.wait_for("sounding")
        daemon_pid = running_daemon(campaign).pid
        moment = random.Random(seed)
        receiver.wait_for("sounding", moment.randint(1, LOCATIONS))
        time.sleep(moment.uniform(0, 0.3))
        if victim != "receiver":
            with suppress(ProcessLookupError):
                os.kill(daemon_pid, signal.SIGKILL)
        if victim in ("receiver", "both"):
            receiver.process.kill()
            receiver.process.wait()
            cli.wait_for(lambda: not running_daemon(campaign), "the daemon end with its receiver")
        # A restarted daemon must catch up with no other help.
        with nullcontext() if victim == "own daemon" else cli.daemon(folder, "--port", 0):
            if victim in ("own daemon", "user's daemon"):
                receiver.finish()
                assert audit(folder) == 5 * LOCATIONS
            cli.wait_for(lambda: not campaign.pending(), "the daemon catch up")
    return victim, audit(folder)


if __name__ == "__main__":
    for number in range(int(sys.argv[1]) if sys.argv[1:] else 100):
        with tempfile.TemporaryDirectory() as scratch:
            print(
                number + 1,
                "killed {}: {} snapshots recorded, each stored once".format(
                    *crash_once(Path(scratch, "c"), number)
                ),
                flush=True,
            )
