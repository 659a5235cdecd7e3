"""A chain, or its I or Q, that is a copy of another: two streams without noise of their own."""

import numpy as np

from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.fault_handler import FaultHandler, Sounding
from sdr_app.sounding.quality import naming
from sdr_app.sounding.quality.budget import LookBudget
from sdr_app.sounding.quality.fault_thresholds import COPY_NOISE_SHARE
from sdr_app.sounding.quality.noise import band_for, noise_per_sample

_LOOK_SAMPLES = 1024
# A copy made by a mistake in interleaving may be a few samples late.
_MAX_LAG_SAMPLES = 4


def copied_streams(samples: np.ndarray, noise: np.ndarray) -> list[tuple[int, int]]:
    """The pairs of streams that agree more closely than their `noise` (rx,) per sample allows.

    Stream 2 r is the I of chain r in `samples` (rx, n), and stream 2 r + 1 is its Q.
    """
    streams = np.stack([samples.real, samples.imag], axis=1).reshape(2 * len(samples), -1)
    length = streams.shape[1] - _MAX_LAG_SAMPLES

    def unit(lag: int) -> tuple[np.ndarray, np.ndarray]:
        part = streams[:, lag : lag + length].astype(float)
        part -= part.mean(axis=1, keepdims=True)
        energy = np.einsum("sn,sn->s", part, part) + 1e-300
        return part / np.sqrt(energy)[:, None], energy / length

    first, power = unit(0)
    alike = np.max([(first @ unit(lag)[0].T) ** 2 for lag in range(_MAX_LAG_SAMPLES + 1)], axis=0)
    noise_share = np.minimum(np.repeat(noise, 2) / 2 / power, 1)
    noise_share = np.minimum.outer(noise_share, noise_share)
    # Made-up samples with no noise at all may well be equal.
    copied = (1 - np.maximum(alike, alike.T) < COPY_NOISE_SHARE * noise_share) & (
        noise_share > 1e-7
    )
    return [(int(a), int(b)) for a, b in np.argwhere(np.triu(copied, 1))]


class CopiedChain(FaultHandler):
    """It must see the samples before any correction has changed them."""

    def __init__(self, sounding: Sounding) -> None:
        super().__init__(sounding)
        self._budget = LookBudget(_LOOK_SAMPLES, 1 / 4096)
        self._pairs: list[tuple[int, int]] = []

    def see_samples(self, samples: np.ndarray, time_s: float, starts_stretch: bool) -> None:
        waveform = self.sounding.waveform
        if self._pairs or samples.shape[1] < 256 or not self._budget.allows(samples.shape[1]):
            return
        self._budget.spend(_LOOK_SAMPLES)
        if (noise := noise_per_sample(samples, waveform)) is not None:
            head = samples[:, :_LOOK_SAMPLES]
            if not band_for(waveform, samples.shape[1]).empty.any():
                # Fading may have been counted as noise, so only a nearly exact copy is proof.
                noise = np.minimum(noise, 1e-4 * head.var(axis=1))
            self._pairs = copied_streams(head, noise)

    def warnings(self) -> list[ResultWarning]:
        if not self._pairs:
            return []
        by_chains: dict[tuple[int, int], list[tuple[int, int]]] = {}
        for a, b in self._pairs:
            by_chains.setdefault((a // 2, b // 2), []).append((a, b))
        findings = [
            f"{naming.receivers(self.sounding, list(both))} carry the same samples"
            if len(streams) > 1
            else " is the same as ".join(map(self._stream_name, streams[0]))
            for both, streams in by_chains.items()
        ]
        text = (
            f"a copied chain: {'; '.join(findings[:3])}, noise included; check the channel "
            "mapping of the radio and of the recorder, or replay without the copy (--use-rx)"
        )
        return [ResultWarning("copied_chain", text, redo=True)]

    def _stream_name(self, stream: int) -> str:
        return f"the {'IQ'[stream % 2]} of {naming.receivers(self.sounding, [stream // 2])}"
