"""How often the 95 % intervals cover the true capacity."""

import numpy as np

from sdr_app.analysis.comparison import compare
from sdr_app.config.schema import AnalysisConfig, Config
from sdr_app.metrics.capacity import capacities
from sdr_app.simulation.scenes import OUTDOOR, draw_channel, simulated_positions
from tests.support import iq


def covered_shares(locations):
    """For the paper's schedule on the demo's scenes. The truth is the mean over a long time."""
    positions, settings = simulated_positions(Config()), AnalysisConfig(realizations=400)
    times_s = (0.1 * np.arange(5)[:, None] + 1.024e-3 * np.arange(7)).ravel()
    hits = {"measured": 0, "full": 0}
    given = 0
    for seed in range(locations):
        rng = np.random.default_rng(seed)
        channel = draw_channel(list(OUTDOOR.values())[seed % len(OUTDOOR)], *positions, rng)
        delays_s = channel.delays_s.min() + np.arange(4) * 250e-9
        # `channel.taps` would compute the same pulses again for each of the 435 times.
        pulses = iq.raised_cosine((delays_s - channel.delays_s[:, None]) * 4e6)
        measured, forever = (
            np.array([channel.gains_at(time_s) for time_s in times]) @ pulses
            for times in (times_s, rng.uniform(0, 1000, 400))
        )
        measured /= np.sqrt(np.mean(np.sum(np.abs(measured) ** 2, axis=(1, 2, 3))))
        compared, truth = (
            compare(measured, np.arange(35) // 7, settings),
            capacities(forever, 20.0).mean(),
        )
        given += bool(compared.half_width)
        for name in hits if compared.half_width else ():
            hits[name] += abs(compared.capacity[name] - truth) <= compared.half_width[name]
    return {name: count / given for name, count in hits.items()}
