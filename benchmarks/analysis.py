"""The cost of a location's analysis, alone and through the daemon."""

import statistics
import time
from fractions import Fraction

import numpy as np

from benchmarks.timing import show, side_by_side
from sdr_app.analysis.location import analyse
from sdr_app.config.schema import AnalysisConfig, Config
from sdr_app.records.channel import Channel
from sdr_app.records.chunk import Chunk
from sdr_app.records.header import Header
from sdr_app.records.pulse import Pulse
from sdr_app.storage.iq.reference import load_waveform
from sdr_app.workflows.correlator_spec import CorrelatorSpec
from sdr_app.workflows.session import DaemonChoice, Session
from tests.support import iq, plain


def _compare(antennas, taps, rounds):
    rng = np.random.default_rng(0)
    paths = iq.fading_paths(rng, 10, antennas, antennas)
    times_s = (0.1 * np.arange(5)[:, None] + 1.024e-3 * np.arange(7)).ravel()
    tensors = np.array([paths.at(time_s).taps(np.arange(-8, 56)) for time_s in times_s])
    tensors += 1e-4 * iq.gaussian(rng, *tensors.shape)
    # A recorded location knows all of these.
    facts = {"snapshot": np.arange(35) // 7, "times_s": times_s, "tap_noise": 1e-8}
    channel = Channel(tensors, np.arange(64) * 250e-9, pulse=Pulse(0.25), **facts)
    settings, found = AnalysisConfig(taps=taps), {}
    first = analyse(channel, settings).result["first_tap"]
    costs = side_by_side(
        {
            "plain": lambda: found.update(
                plain=plain.three_model_capacities(tensors[..., first : first + taps], 10_000, rng)
            ),
            "ours": lambda: found.update(ours=analyse(channel, settings).result["capacity"]),
        },
        rounds,
    )
    apart = max(abs(found["ours"][name] / value - 1) for name, value in found["plain"].items())
    size = f"({antennas},{antennas},{taps})"
    show(f"{size} plain NumPy, three models", f"{costs['plain'] * 1e3:6.0f} ms")
    ratio = costs["plain"] / costs["ours"]
    show(
        f"{size} whole analysis, six models",
        f"{costs['ours'] * 1e3:6.0f} ms  1/{ratio:<5.1f} capacities within {100 * apart:.2f} %",
    )


def cost(_folder):
    _compare(4, 4, rounds=11)
    _compare(8, 10, rounds=1)


def daemon(folder, locations=200):
    rng, config = np.random.default_rng(0), Config()
    setup = CorrelatorSpec(config, load_waveform(config), 4)
    stretches = iq.snapshots(rng, setup.waveform, iq.some_paths(rng))
    waits_s = []
    with Session(folder, DaemonChoice(page_port=0), lambda result: None) as session:
        session.page()
        for number in range(locations):
            with session.measuring(
                Header(name=f"place-{number}", source="replay"), setup, None
            ) as pipeline:
                for start, samples in stretches:
                    last_sample_s = time.monotonic()
                    pipeline.submit(Chunk(samples, Fraction(start, 8_000_000), True))
                pipeline.finish()
            session.deliver()
            waits_s.append(time.monotonic() - last_sample_s)
    show(
        "last snapshot to stored result, first location",
        f"{waits_s[0] * 1e3:.0f} ms (measuring takes 440)",
    )
    tenth = locations // 10
    for name, part in (
        (f"first {tenth}", waits_s[:tenth]),
        (f"last {tenth} of {locations}", waits_s[-tenth:]),
    ):
        show(
            f"the same, {name} locations",
            f"median {statistics.median(part) * 1e3:.0f} ms, worst {max(part) * 1e3:.0f} ms",
        )
