import argparse
import os
import platform
import tempfile
from importlib import import_module
from pathlib import Path

PARTS = {
    "estimator": "correlation:estimator",
    "moving": "correlation:moving",
    "replay": "correlation:replay",
    "wide-replay": "correlation:wide_replay",
    "analysis": "analysis:cost",
    "daemon": "analysis:daemon",
    "campaign": "campaign:fits",
    "report": "campaign:reading",
    "latency": "live:latency",
    "stream": "live:stream",
    "memory": "memory:recording",
    "drive": "memory:drive",
    "startup": "correlation:startup",
    "accuracy": "accuracy:run",
    "figures": "figures:figures",
    "paths": "figures:paths",
    "faults": "faults:sweep",
    "false-alarms": "faults:false_alarms",
    "fault-cost": "faults:cost",
    "fault-limits": "faults:limits",
    "switched": "switched:run",
    "gpio": "switched:late_writes",
}

parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
parser.add_argument(
    "parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all"
)
parser.add_argument("--scratch", type=Path, help="a folder on the disk to measure, with 10 GB free")
args = parser.parse_args()
if unknown := set(args.parts) - set(PARTS):
    parser.error(f"there is no part {unknown.pop()}")

# The baselines get one BLAS thread too: idle threads spin, which would count against them.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
import_module("sdr_app.radio")
timing = import_module("benchmarks.timing")
print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
for name in args.parts or PARTS:
    module, function = PARTS[name].split(":")
    print(f"\n== {name}", flush=True)
    before = timing.cpu_ticks()
    with tempfile.TemporaryDirectory(dir=args.scratch) as folder:
        getattr(import_module(f"benchmarks.{module}"), function)(Path(folder))
    stolen, total = (now - then for now, then in zip(timing.cpu_ticks(), before, strict=True))
    timing.show("CPU time withheld by the virtual machine's host", f"{100 * stolen / total:.0f} %")
