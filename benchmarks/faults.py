"""How the receiver fares with faulty radios, and with sound ones."""

import time
from bisect import bisect_left
from collections import Counter
from dataclasses import replace
from unittest import mock

import numpy as np

from benchmarks.timing import show
from sdr_app.config.schema import ReceiverConfig
from sdr_app.simulation.impairments import FAULTS
from sdr_app.sounding.correlator import Correlator
from sdr_app.sounding.fault_chain import FaultChain
from tests.support import radios
from tests.support.radios import CHANNELS, CODES, FAULT_CODES, SIZES, Scene, sound

_TRIALS = 500
_LIMIT_SEEDS = range(3)
_LIMIT_STEPS = 15


def sweep(_folder):
    """Faults of random kind and size, against the same sounding through sound radios."""
    counts, worst_percent = Counter(), 0.0
    for seed in range(_TRIALS):
        name, fault, scene, outcome, clean = radios.fault_trial(seed)
        off_percent = abs(outcome.off_percent(clean))
        others = outcome.codes - clean.codes - {CODES[name]}
        is_wrong = outcome.good and not off_percent < 2
        is_misnamed = bool(others & FAULT_CODES or (others and CODES[name] not in outcome.codes))
        counts.update(good=outcome.good, wrong=is_wrong, misnamed=is_misnamed)
        worst_percent = max(worst_percent, off_percent * outcome.good)
        if is_wrong or is_misnamed:
            where = f"seed {seed}: {name}={fault.size:.3g}, {scene.kind} {scene.rx}x{scene.tx}"
            verdict = "good" if outcome.good else "redo"
            show(where, f"{verdict}, {off_percent:.1f} % off, {sorted(outcome.codes)}")
    show(
        f"{_TRIALS} random faults",
        f"{counts['good']:d} good, of which {counts['wrong']:d} are 2 % off (worst "
        f"{worst_percent:.1f} %); {counts['misnamed']:d} under another name",
    )


def false_alarms(_folder):
    """Sound radios in still, line-of-sight, moving and noisy channels."""
    alarms, excess_db = 0, []
    for seed in range(_TRIALS):
        scene, outcome = radios.clean_trial(seed)
        if raised := outcome.codes & FAULT_CODES:
            alarms += 1
            show(f"seed {seed}: {scene.kind} {scene.rx}x{scene.tx}", sorted(raised))
        if scene.kind != "moving":
            excess_db.append(radios.excess_error_db(scene, outcome))
    show(f"{_TRIALS} runs with sound radios", f"{alarms} raise a fault's code")
    show(
        f"error of the {len(excess_db)} still ones over the noise bound",
        f"median {np.median(excess_db):+.2f} dB, worst {max(excess_db):+.2f} dB",
    )


def cost(_folder):
    """The CPU time that looking for faults adds, with sound radios."""
    scene = Scene("rich", snapshots=5, periods=8)
    location = list(scene.chunks())
    (first,) = replace(scene, snapshots=1, periods=64).chunks()
    run = [first, *[replace(first, starts_stretch=False)] * 299]
    for name, chunks in (("five snapshots of eight periods", location), ("20 s on end", run)):
        spent_s = [_handlers_s(scene.waveform, chunks) for _ in range(3)]
        show(name, f"{1e3 * min(spent_s):.0f} ms")


def _handlers_s(waveform, chunks):
    spent_s = 0.0

    def timed(method):
        def call(*arguments):
            nonlocal spent_s
            began_s = time.thread_time()
            result = method(*arguments)
            spent_s += time.thread_time() - began_s
            return result

        return call

    methods = {name: timed(each) for name, each in vars(FaultChain).items() if callable(each)}
    with mock.patch.multiple(FaultChain, **methods):
        correlator = Correlator(waveform, ReceiverConfig(), len(chunks[0].samples))
        for chunk in chunks:
            correlator.process(chunk)
        correlator.finish()
    return spent_s


def _smallest_named(name, kind):
    """The mildest size that gets its code in each of a few channels, found by bisection."""
    low, high, is_logarithmic = SIZES[name]
    sizes = (np.geomspace if is_logarithmic else np.linspace)(low, high, _LIMIT_STEPS)
    # More steps of a converter are a milder fault.
    sizes = sizes[::-1] if name == "few-bits" else sizes

    def is_named(size):
        scenes = (Scene(kind, seed, doppler_hz=90.0) for seed in _LIMIT_SEEDS)
        return all(
            CODES[name] in sound(scene, FAULTS[name](float(size), seed=scene.seed)).codes
            for scene in scenes
        )

    at = bisect_left(sizes, True, key=is_named)
    return "none" if at == len(sizes) else f"{sizes[at]:.3g}{'' if at else ' or milder'}"


def limits(_folder):
    """The smallest fault of each kind that gets its code."""
    for name in filter(CODES.get, SIZES):
        found = ", ".join(f"{kind} {_smallest_named(name, kind)}" for kind in CHANNELS)
        show(f"{name}: {FAULTS[name].meaning}", found)
