"""Whole campaigns: whether their fits find the truth, and how fast they are read again."""

import io
import statistics
import subprocess
import tarfile
from fractions import Fraction

import numpy as np

from benchmarks.timing import command_usage, show
from sdr_app.analysis.campaign_summary import summarise
from sdr_app.config.schema import Config
from sdr_app.records.chunk import Chunk
from sdr_app.records.header import Header
from sdr_app.storage.iq.reference import load_waveform
from sdr_app.workflows.correlator_spec import CorrelatorSpec
from sdr_app.workflows.session import DaemonChoice, Session
from tests.support import cli, iq

# The first release, which analysed every location again whenever it was read.
_BASELINE_COMMIT = "80d3765"
# The exponent and the shadowing in dB, with a line of sight and without.
_TRUTH = {True: (2.1, 3.0), False: (3.4, 6.0)}


def fits(folder, locations=400):
    """From IQ through the daemon. Every location has its own fading and receive gain."""
    rng, config = np.random.default_rng(0), Config(analysis={"realizations": 200})
    setup = CorrelatorSpec(config, load_waveform(config), 4)
    with Session(folder, DaemonChoice(page_port=0), lambda result: None) as session:
        for number in range(2 * locations):
            los, distance_m = number < locations, 10 ** rng.uniform(1, 3.5)
            exponent, shadowing_db = _TRUTH[los]
            loss_db = 10 * exponent * np.log10(distance_m) + rng.normal(0, shadowing_db)
            gain_db = 5 * round(loss_db / 5)
            header = Header(
                name=str(number), source="replay", los=los, distance_m=distance_m, gain_db=gain_db
            )
            samples = iq.receive(rng, setup.waveform, iq.some_paths(rng), 3 * 8192)
            samples *= 10 ** ((gain_db - loss_db) / 20)
            with session.measuring(header, setup, None) as pipeline:
                pipeline.submit(Chunk(samples, Fraction(0), True))
                pipeline.finish()
            session.deliver()
        summary = summarise(list(session.sender.results.values()))
    for group in summary["groups"]:
        fit = group["path_loss"]["floating_intercept"]
        for key, truth in zip(("exponent", "shadowing_db"), _TRUTH[group["los"]], strict=True):
            show(
                f"{group['name']}, {group['points']} locations: {key}",
                "{value:.2f} [{low:.2f}, {high:.2f}]".format(**fit[key]) + f"  truth {truth}",
            )


def reading(folder, locations=150, rounds=3):
    """Each release reads the demo's locations as it stored them. The two take turns."""
    checkouts = {"ours": cli.ROOT}
    archive = subprocess.run(
        ["git", "archive", _BASELINE_COMMIT], cwd=cli.ROOT, capture_output=True
    )
    if archive.returncode:
        show(f"commit {_BASELINE_COMMIT}", "is not in this copy, so there is no baseline")
    else:
        checkouts["baseline"] = folder / "checkout"
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(checkouts["baseline"])
    for name, checkout in checkouts.items():
        storing = "--locations", locations, "--no-report", "--port", 0
        command_usage("demo", "--out", folder / name, *storing, cwd=checkout)
    commands = {"analyze": (), "report": ("--out", folder / "report.html", "--force")}
    for command, options in commands.items():
        used = {name: [] for name in checkouts}
        for _ in range(rounds):
            for name, checkout in checkouts.items():
                usage = command_usage(command, folder / name, *options, cwd=checkout)
                used[name].append(usage.cpu_s)
        cpu_s = {name: statistics.median(each) for name, each in used.items()}
        text = f"{cpu_s['ours']:5.1f} CPU s"
        if baseline_s := cpu_s.get("baseline"):
            text += f"  1/{baseline_s / cpu_s['ours']:.1f} of {_BASELINE_COMMIT}'s {baseline_s:.1f}"
        show(f"{command}, {locations} stored locations", text)
