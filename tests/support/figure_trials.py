"""A location's figures against known truth. The tests run a few cases, the benchmark many."""

import numpy as np
from scipy.special import j0

import sdr_app
from sdr_app.analysis.comparison import compare
from sdr_app.config.schema import AnalysisConfig
from tests.support import iq, plain, truth

QUICK = {"realizations": 10}


def outage_error(k_db, normalize):
    """The share by which the Rician model's 10 % outage misses the true one."""
    rng = np.random.default_rng(1)
    wanted = np.percentile(plain.capacities(truth.rician(rng, k_db, 3000), 20, normalize), 10)
    result = sdr_app.analyze(truth.rician(rng, k_db, 400), normalize=normalize, realizations=3000)
    return result["outage_capacity"]["rician"] / wanted - 1


def held_out_outage_error(channel):
    """The same, fitted to every other snapshot and judged by the rest."""
    strongest = sdr_app.analyze(channel, **QUICK)["first_tap"] + np.arange(4)
    fitted, rest = channel.H[::2, ..., strongest], channel.H[1::2, ..., strongest]
    drawn = sdr_app.fit(fitted, "rician").sample(3000)
    modelled, measured = (np.percentile(plain.capacities(each), 10) for each in (drawn, rest))
    return modelled / measured - 1


def noisy_rank_one(seed, snr_db=10, turning=False):
    """The result of five snapshots of seven periods, and their capacity without the noise."""
    rng = np.random.default_rng(seed)
    ends = 5 if turning else 1
    gains = iq.gaussian(rng, ends, 4, 1, 1) * iq.gaussian(rng, ends, 1, 4, 1)
    gains = np.repeat(gains * iq.gaussian(rng, 5, 1, 1, 4), 7, axis=0)
    noise = np.mean(np.abs(gains) ** 2) * 10 ** (-snr_db / 10)
    channel = truth.sounded(rng, gains, range(4), noise, snapshot=np.arange(35) // 7)
    return sdr_app.analyze(channel, **QUICK), plain.capacities(gains).mean()


def noisy_line_of_sight(seed, k_db):
    """`noisy_rank_one` for a Rician channel, whose scatter may lie under the noise."""
    rng = np.random.default_rng(seed)
    gains = np.repeat(truth.rician(rng, k_db, 5), 7, axis=0)
    noise = np.mean(np.abs(gains) ** 2) / 10
    channel = truth.sounded(rng, gains, range(4), noise, snapshot=np.arange(35) // 7)
    return sdr_app.analyze(channel, **QUICK), plain.capacities(gains).mean()


def standard_profile(name, seed, snapshots=20, snr_db=40):
    """The result on a 3GPP profile at 4 Mchip/s, its RMS spread, and its whole capacity."""
    rng = np.random.default_rng(seed)
    delays_ns, powers_db = map(np.array, truth.PROFILES[name])
    gains, delays = truth.fading_gains(rng, powers_db, snapshots), delays_ns / 250 + rng.random()
    powers = 10 ** (powers_db / 10)
    result = sdr_app.analyze(
        truth.sounded(rng, gains, delays, powers.sum() * 10 ** (-snr_db / 10)), **QUICK
    )
    capacity = plain.capacities(truth.sounded(rng, gains, delays, 0).H).mean()
    return result, truth.rms(delays_ns * 1e-9, powers), capacity


def truncated(echo_db):
    """The result on a line of sight with scatter beyond four taps, and its whole capacity."""
    rng = np.random.default_rng(0)
    late = truth.fading_gains(rng, [echo_db - 3] * 2, 20)
    gains, delays = np.concatenate([truth.rician(rng, 10, 20), late], axis=3), [0, 1, 2, 3, 6, 9.5]
    result = sdr_app.analyze(truth.sounded(rng, gains, delays, 1e-5), **QUICK)
    return result, plain.capacities(truth.sounded(rng, gains, delays, 0).H).mean()


def five_rician_snapshots(k_db, seed):
    rng = np.random.default_rng(seed)
    gains = np.repeat(truth.rician(rng, k_db, 5), 7, axis=0)
    channel = truth.sounded(rng, gains, range(4), 1e-5, snapshot=np.arange(35) // 7)
    return sdr_app.analyze(channel, realizations=400)


def slow_fading_coverage(doppler_hz, trials):
    """The share of trials that get 95 % intervals, and of those the share that cover, by name.

    Each is five snapshots 100 ms apart of independent taps with Jakes's spectrum. Every model is
    exact for such taps, so all have the same true capacity.
    """
    rng, times_s = np.random.default_rng(1), 0.1 * np.arange(5)
    wanted = plain.capacities(iq.gaussian(rng, 4000, 4, 4, 4)).mean()
    powers, modes = np.linalg.eigh(j0(2 * np.pi * doppler_hz * (times_s[:, None] - times_s)))
    root, settings = modes * np.sqrt(np.maximum(powers, 0)), AnalysisConfig(realizations=200)
    draws = (np.tensordot(root, iq.gaussian(rng, 5, 4, 4, 4), 1) for _ in range(trials))
    results = (compare(tensors / 8, np.arange(5), settings) for tensors in draws)
    hits = [
        {name: abs(each.capacity[name] - wanted) <= half for name, half in each.half_width.items()}
        for each in results
        if each.half_width
    ]
    return len(hits) / trials, {
        name: np.mean([hit[name] for hit in hits]) for name in (hits or [{}])[0]
    }
