"""Random damage to recorded samples, and a sweep that scores the correlator on it."""

import numpy as np

from tests.support import iq

KINDS = ("lost", "repeated", "chain", "burst", "tone", "clip", "nan", "zeros", "rx", "tx", "echo")


def damaged(rng, kind, sent, paths, start, periods, early=False):
    """A stretch at 30 dB SNR with one fault at a random place; if `early`, in its first period."""
    length = periods * sent.samples
    clean = iq.receive(rng, sent, paths, length + 10_000, start=start, offset_hz=3.0)
    out = clean[:, :length].copy()
    at = int(rng.integers(sent.samples if early else length - 100))
    span = slice(at, at + int(10 ** rng.uniform(1, 4.4)))
    size = out[:, span].shape[1]
    jump = int(10 ** rng.uniform(0, 3.9))
    chain = int(rng.integers(len(out)))
    rms = clean.std()
    if kind == "lost":
        out[:, at:] = clean[:, at + jump : length + jump]
    elif kind == "repeated":
        out[:, at:] = clean[:, max(at - jump, 0) :][:, : length - at]
    elif kind == "chain":
        out[chain, at:] = clean[chain, at + jump : length + jump]
    elif kind == "burst":
        out[:, span] += rms * 10 ** rng.uniform(-1, 1.5) * iq.gaussian(rng, len(out), size)
    elif kind == "tone":
        tone = np.exp(2j * np.pi * rng.uniform(-0.25, 0.25) * np.arange(size))
        out[:, span] += rms * 10 ** rng.uniform(-1, 1.5) * iq.gaussian(rng, len(out), 1) * tone
    elif kind == "clip":
        rail = rms * rng.uniform(0.3, 1.8)
        out[:, span] = np.clip(out[:, span].real, -rail, rail) + 1j * np.clip(
            out[:, span].imag, -rail, rail
        )
    elif kind == "nan":
        out[chain, at : at + int(rng.integers(1, 50))] = rng.choice([np.nan, np.inf])
    elif kind == "zeros":
        out[:, span] = 0
    elif kind == "rx":
        out[chain, span] = 0.03 * rms * iq.gaussian(rng, size)
    else:
        gains = -paths.gains * (np.arange(paths.gains.shape[2]) == chain)
        extra = iq.Paths(paths.delays, gains, paths.doppler_hz)
        if kind == "echo":
            extra = iq.some_paths(
                rng,
                *gains.shape[1:],
                delays=[rng.uniform(80, 2000)],
                powers_db=[rng.uniform(-25, -3)],
            )
        part = iq.receive(rng, sent, extra, size, start=start + at, offset_hz=3.0, snr_db=200)
        out[:, span] += part
    return out


def fault_trial(seed, early=False):
    """(kind, worst accepted error in dB, periods left out, periods in all) for one random fault.

    An `early` fault lies in the very first period, on which the correlator tries to lock.
    """
    rng = np.random.default_rng(seed)
    sent, paths, kind = iq.waveform(), iq.some_paths(rng), KINDS[seed % len(KINDS)]
    stretches = iq.snapshots(rng, sent, paths, count=2, periods=5, offset_hz=3.0)
    hit = 0 if early else int(rng.integers(2))
    start = stretches[hit][0]
    stretches[hit] = (start, damaged(rng, kind, sent, paths, start, 5, early))
    rows, taps, _ = iq.correlate(sent, stretches, timed=bool(seed % 2))
    kept = rows["reason"] == 0
    return kind, iq.errors_db(taps[kept], paths).max(), int(np.sum(~kept)), len(rows)


def harmless_trial(seed):
    """(periods left out, periods in all) for a clean or fading run with phase steps."""
    rng = np.random.default_rng(seed)
    rx, tx = [(4, 4), (4, 4), (2, 2), (1, 1)][seed // 2 % 4]
    sent = iq.waveform(transmitters=tx)
    paths = iq.some_paths(rng, rx, tx)
    if seed % 2:
        doppler_hz = 10 ** rng.uniform(0, 2.2) * np.cos(rng.uniform(0, 2 * np.pi, 4))
        paths = iq.Paths(paths.delays, paths.gains, doppler_hz)
    impairments = {"snr_db": rng.uniform(5, 45), "offset_hz": rng.uniform(-300, 300)}
    stretches = iq.snapshots(rng, sent, paths, count=2, periods=5, **impairments)
    stepped = [(at, part * np.exp(2j * np.pi * rng.random())) for at, part in stretches]
    rows, _, _ = iq.correlate(sent, stepped, timed=seed % 3 > 0)
    return int(np.sum(rows["reason"] > 0)), len(rows)
