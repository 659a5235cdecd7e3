"""Measuring and printing."""

import os
import statistics
import subprocess
import time
from dataclasses import dataclass

from tests.support.cli import SOUNDER


def side_by_side(jobs, rounds=5):
    """Median CPU seconds of each job. They take turns, so that a busy machine slows all alike."""
    times_s = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            start_s = time.process_time()
            job()
            times_s[name].append(time.process_time() - start_s)
    return {name: statistics.median(each[1:]) for name, each in times_s.items()}


@dataclass(frozen=True)
class Usage:
    cpu_s: float
    wall_s: float
    peak_mb: float


def command_usage(*arguments):
    """What a `sounder` command costs, its daemon included; `peak_mb` is the larger process's."""
    start_s = time.monotonic()
    # A child starts with its parent's peak memory, so a small shell stands in between.
    command = ["sh", "-c", '"$@"; exit $?', "sh", *SOUNDER, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        log = process.stderr.read()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, log.decode()
    return Usage(usage.ru_utime + usage.ru_stime, time.monotonic() - start_s, usage.ru_maxrss / 1024)


def show(label, text):
    print(f"{label:<52} {text}", flush=True)
