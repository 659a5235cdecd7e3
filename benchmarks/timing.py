"""Measuring and printing."""

import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from tests.support.cli import SOUNDER

_STAND_IN = """
import os, sys
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
sys.exit(status > 0)
"""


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


def command_usage(*arguments, cwd=None):
    """What a `sounder` command costs, its daemon included; `peak_mb` is the larger process's."""
    start_s = time.monotonic()
    # A child starts with its parent's peak memory, so a small process stands in between.
    command = [sys.executable, "-S", "-c", _STAND_IN, *SOUNDER, *map(str, arguments)]
    run = subprocess.run(command, capture_output=True, text=True, cwd=cwd)
    assert run.returncode == 0, run.stderr
    cpu_s, peak_kb = map(float, run.stdout.split()[-2:])
    return Usage(cpu_s, time.monotonic() - start_s, peak_kb / 1024)


def cpu_ticks():
    """(stolen, all) since boot. On a shared host, the first explains a slow real-time run."""
    ticks = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[7], sum(ticks)


def show(label, text):
    print(f"{label:<52} {text}", flush=True)
