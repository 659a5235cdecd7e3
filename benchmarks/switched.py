"""The BYU sounder: the cost of a scan, its accuracy, and a whole run's memory."""

import json
from pathlib import Path

import numpy as np

import sdr_app
from benchmarks.timing import command_usage, show, side_by_side
from sdr_app.config.loading import load_config
from sdr_app.records.periods import Reason
from sdr_app.sounding.switched.correlator import ScanCorrelator
from sdr_app.storage.campaign.folder import Campaign
from sdr_app.storage.iq.reference import load_waveform
from tests.support import scans

_DISTINCT_SCANS = 32


def run(folder):
    config, rng = load_config(Path("byu")), np.random.default_rng(0)
    paths = scans.rich(rng, 8, 8)
    chunks = scans.record(rng, config, paths, _DISTINCT_SCANS)

    def correlate():
        correlator = ScanCorrelator(config, load_waveform(config), 1)
        for chunk in chunks:
            correlator.process(chunk)

    scan_s = side_by_side({"scans": correlate})["scans"] / len(chunks)
    show("one BYU scan, with every check", f"{scan_s * 1e3:.1f} ms of CPU; one comes every 25.6 ms")

    count, meta = config.schedule.snapshots, folder / "run.sigmf-meta"
    _write_run(meta, chunks, count)
    out = folder / "campaign"
    usage = command_usage("replay", meta, "--config", "byu", "--out", out, "--port", 0)
    show(
        f"replay and analysis of {count} scans (15 s)",
        f"{usage.peak_mb:.0f} MB, {usage.cpu_s:.1f} s of CPU, {usage.wall_s:.1f} s in all",
    )
    (location,) = Campaign(out).read()
    tensors = sdr_app.read_channel(location.path).H
    errors_db = [scans.error_db(scans.tones_of(each), paths.tones()) for each in tensors[:64]]
    show(
        f"error of the tones; {len(tensors)} scans accepted",
        f"median {np.median(errors_db):.1f} dB, worst {max(errors_db):.1f} dB; noise allows -47.8",
    )


def late_writes(folder):
    """How often this host fails to keep a B210's three-deep GPIO queue filled."""
    config, out = folder / "long.toml", folder / "campaign"
    config.write_text("[schedule]\nsnapshots = 40\n")
    radio = ["--profile", "b210-4x4", "--virtual", folder / "air", "--transmit", "--yes"]
    command_usage("rx", *radio, "--config", config, "--out", out, "--port", 0, "--locations", 1)
    with Campaign(out).read()[0].opened() as (rows, _):
        late = rows[:]["reason"] == Reason.UNSTEADY_DWELL
    show("scans with a late write, on one virtual B210", f"{late.sum()} of {len(late)}")


def _write_run(meta, chunks, count):
    """A 16-bit recording of `count` scans, which repeats `chunks` in turn."""
    with meta.with_suffix(".sigmf-data").open("wb") as file:
        for number in range(count):
            values = chunks[number % len(chunks)].samples.view(np.float32)
            file.write(np.rint(values * 32768).astype("<i2").data)
    length = chunks[0].samples.shape[1]
    info = {"core:version": "1.0.0", "core:datatype": "ci16_le", "core:sample_rate": 100e6}
    captures = [{"core:sample_start": number * length} for number in range(count)]
    meta.write_text(json.dumps({"global": info, "captures": captures, "annotations": []}))
