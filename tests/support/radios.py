"""Soundings through faulty radios, each beside the same sounding through sound ones."""

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache

import numpy as np
from scipy import optimize

from sdr_app.analysis.acceptance import imbalance_warning, period_warnings
from sdr_app.analysis.selection import select
from sdr_app.analysis.warnings import noise_warning
from sdr_app.config.schema import AnalysisConfig, ReceiverConfig
from sdr_app.metrics.capacity import capacities
from sdr_app.records.channel import Channel
from sdr_app.records.chunk import Chunk
from sdr_app.records.symptoms import without_symptoms
from sdr_app.simulation.channels import RayChannel
from sdr_app.simulation.emulator import Emulator, Impairments
from sdr_app.simulation.impairments import FAULTS
from sdr_app.simulation.standards import standard_channel
from sdr_app.sounding.correlator import Correlator
from tests.support import iq

#: The code that names each kind. A kind without one must just work.
CODES = {
    "image": "iq_image",
    "settling-image": "iq_image",
    "spur": "spur",
    "crystal": None,
    "board-offset": "chain_frequency",
    "tx-board-offset": "chain_frequency",
    "agc": "chain_gain",
    "fast-agc": "chain_gain",
    "conjugated": "conjugated_chain",
    "copied": "copied_chain",
    "copied-i": "copied_chain",
    "few-bits": "quantisation",
    "compression": "compression",
    "rx-compression": "compression",
    "tx-skew": "chain_skew",
    "droop": "filter_droop",
    "stale": "stale",
}
FAULT_CODES = set(CODES.values()) - {None}
CHANNELS = ("rich", "los", "moving")


@dataclass(frozen=True)
class Scene:
    """A channel, and how it is sounded: by default four snapshots of three periods, 0.1 s apart."""

    kind: str
    seed: int = 0
    rx: int = 4
    tx: int = 4
    snr_db: float = 30.0
    doppler_hz: float = 237.0
    ppm: float = 0.0
    snapshots: int = 4
    periods: int = 3
    settings: tuple = ()

    @property
    def waveform(self):
        return iq.waveform(transmitters=self.tx, **dict(self.settings))

    def channel(self):
        rng = np.random.default_rng([self.seed, 12])
        if self.kind == "moving":
            return standard_channel("EVA", self.rx, self.tx, rng, doppler_hz=self.doppler_hz)
        if self.kind == "los":
            rx, tx = (np.exp(2j * np.pi * rng.random(count)) for count in (self.rx, self.tx))
            return RayChannel(np.array([1e-6]), np.outer(rx, tx)[None], np.zeros(1))
        delays_s = 1e-6 + np.array([0, *np.sort(rng.uniform(0.05, 1, 3)), 2.4]) * 1e-6
        powers = 10 ** (-np.array([0, 1, 7, 13, 27]) / 20)
        gains = iq.gaussian(rng, 5, self.rx, self.tx) * powers[:, None, None]
        return RayChannel(delays_s, gains, np.zeros(5))

    def chunks(self, *faults):
        sent = self.waveform
        impairments = Impairments(
            self.snr_db, self.ppm * 1e-6 * sent.carrier_hz, self.ppm, faults=faults
        )
        rates_hz = sent.sample_rate_hz, sent.chip_rate_hz
        emulator = Emulator(sent.period, *rates_hz, self.channel(), impairments, self.seed)
        for number in range(self.snapshots):
            start = round(0.1 * number * sent.sample_rate_hz)
            periods = [emulator.received(start + at * sent.samples) for at in range(self.periods)]
            yield Chunk(np.hstack(periods), Fraction(start) / Fraction(sent.sample_rate_hz), True)


@dataclass(frozen=True)
class Outcome:
    """What a user would be told, and the accepted `taps` behind it."""

    taps: np.ndarray
    capacity: float
    warnings: tuple

    @property
    def codes(self):
        return {warning.code for warning in self.warnings}

    @property
    def good(self):
        return not any(warning.redo for warning in self.warnings)

    def text(self, code):
        return " ".join(warning.text for warning in self.warnings if warning.code == code)

    def off_percent(self, clean):
        return 100 * (self.capacity / clean.capacity - 1)


def outcome_of(sent, chunks, **receiver):
    chunks = list(chunks)
    correlator = Correlator(sent, ReceiverConfig(**receiver), len(chunks[0].samples))
    batches = [correlator.process(chunk) for chunk in chunks]
    summary = correlator.finish()
    rows = np.concatenate([batch.rows for batch in batches])
    for reason, first, stop in summary.revoked:
        rows["reason"][first:stop] = reason
    width = min(batch.taps.shape[3] for batch in batches)
    kept = rows["reason"] == 0
    taps = np.concatenate([batch.taps[..., :width] for batch in batches])[kept]
    found, capacity = [*summary.warnings, *period_warnings(rows)], np.nan
    if kept.any():
        settings = AnalysisConfig()
        chosen = select(Channel(taps, tap_noise=float(rows["tap_noise"][kept].mean())), settings)
        capacity = float(capacities(chosen.tensors, settings.snr_db).mean())
        found.append(noise_warning(chosen.tensors, chosen.scaled_noise, settings))
        found.append(imbalance_warning(chosen.link_profiles))
    return Outcome(taps, capacity, tuple(without_symptoms(filter(None, found))))


@lru_cache(maxsize=128)
def sound(scene, *faults, **receiver):
    return outcome_of(scene.waveform, scene.chunks(*faults), **receiver)


def typical(name, **changes):
    return replace(FAULTS[name](FAULTS[name].typical), **changes)


def tap_errors_db(outcome, scene):
    """Each tensor's error against a still scene's truth, with one gain and delay for all."""
    channel, waveform = scene.channel(), scene.waveform
    grid_s = channel.delays_s[0] + np.arange(outcome.taps.shape[3]) / waveform.chip_rate_hz
    mean = outcome.taps.mean(axis=0)

    def truth(origin_chips):
        delays_s = grid_s + origin_chips / waveform.chip_rate_hz
        taps = channel.taps(0.0, delays_s, waveform.chip_rate_hz, waveform.rolloff)
        return taps * np.vdot(taps, mean) / np.vdot(taps, taps)

    def misfit(origin_chips):
        return iq.error_db(mean, truth(origin_chips))

    rough = min(np.arange(-14, 0, 0.25), key=misfit)
    best = truth(optimize.minimize_scalar(misfit, bounds=(rough - 0.25, rough + 0.25)).x)
    return np.array([iq.error_db(tensor, best) for tensor in outcome.taps])


#: The range of sizes that the sweep draws from, and whether it does so on a logarithmic scale.
SIZES = {
    "image": (-45, -15, False),
    "settling-image": (-40, -15, False),
    "spur": (-35, 0, False),
    "crystal": (-100, 100, False),
    "board-offset": (0.0094, 5, True),
    "tx-board-offset": (0.0094, 5, True),
    "agc": (0.3, 8, True),
    "fast-agc": (0.3, 8, True),
    "conjugated": (0.01, 10, True),
    "copied": (-6, 3, False),
    "copied-i": (-6, 3, False),
    "few-bits": (0.8, 30, True),
    "compression": (0.3, 8, True),
    "rx-compression": (0.3, 8, True),
    "tx-skew": (20, 3000, True),
    "droop": (1.1, 25, True),
    "stale": (0.05, 3, False),
}


def fault_trial(seed):
    """(kind, fault, scene, its outcome, the clean outcome) for one random fault.

    The scenes repeat after 60 seeds, so that their clean outcomes are made only once.
    """
    rng = np.random.default_rng([seed, 1])
    name, number = list(SIZES)[seed % len(SIZES)], seed % 60
    low, high, is_logarithmic = SIZES[name]
    size = low * (high / low) ** rng.random() if is_logarithmic else rng.uniform(low, high)
    antennas = 2 if number % 5 == 4 else 4
    doppler_hz = (5.0, 30.0, 90.0, 237.0)[number % 4]
    scene = Scene(CHANNELS[number % 3], number, antennas, antennas, doppler_hz=doppler_hz)
    chains = tuple(sorted(map(int, rng.permutation(antennas)[: rng.integers(1, antennas)])))
    fault = FAULTS[name](float(size), chains if rng.random() < 0.5 else None, seed)
    return name, fault, scene, outcome_of(scene.waveform, scene.chunks(fault)), sound(scene)


def clean_trial(seed):
    """(scene, outcome) for sound radios: still, line of sight, moving or noisy, by turns."""
    rng = np.random.default_rng([seed, 2])
    rx, tx = [(4, 4), (4, 4), (2, 2), (4, 1), (1, 2), (4, 4), (1, 1)][seed % 7]
    scene = Scene(
        (*CHANNELS, CHANNELS[seed // 4 % 3])[seed % 4],
        seed,
        rx,
        tx,
        snr_db=rng.uniform(0, 12) if seed % 4 == 3 else rng.uniform(20, 45),
        doppler_hz=10 ** rng.uniform(0.5, np.log10(237)),
        ppm=rng.uniform(-3, 3) if rng.random() < 0.5 else 0.0,
    )
    return scene, outcome_of(scene.waveform, scene.chunks())


def excess_error_db(scene, outcome):
    """How far a still scene's error lies above that of least squares in noise alone.

    That bound is the number of a receiver's taps over the number of chips, over the SNR.
    """
    bound_db = 10 * np.log10(outcome.taps[0, 0].size / scene.waveform.chips) - scene.snr_db
    return 10 * np.log10(np.mean(10 ** (tap_errors_db(outcome, scene) / 10))) - bound_db
