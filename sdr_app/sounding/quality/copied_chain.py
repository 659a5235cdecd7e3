"""A chain, or its I or Q, that is a copy of another: two streams without noise of their own."""

import numpy as np

from sdr_app.records.warnings import ResultWarning
from sdr_app.sounding.fault_handler import FaultHandler, Sounding
from sdr_app.sounding.quality import naming
from sdr_app.sounding.quality.budget import LookBudget
from sdr_app.sounding.quality.fault_thresholds import COPY_NOISE_SHARE
from sdr_app.sounding.quality.noise import band_for, noise_per_sample
from sdr_app.waveforms.waveform import Waveform

_LOOK_SAMPLES = 1024
# A copy made by a mistake in interleaving may be a few samples late.
_MAX_LAG_SAMPLES = 4


def _unlikeness(samples: np.ndarray) -> np.ndarray:
    """The share of each stream that each other one does not explain; 1 on and below the diagonal.

    Stream 2 r is the I of chain r in `samples` (rx, n), and stream 2 r + 1 is its Q.
    """
    streams = np.stack([samples.real, samples.imag], axis=1).reshape(2 * len(samples), -1)
    streams = streams - streams.mean(axis=1, keepdims=True, dtype=float)
    length = streams.shape[1] - _MAX_LAG_SAMPLES
    lagged = np.lib.stride_tricks.sliding_window_view(streams, length, axis=1).swapaxes(0, 1).copy()
    energy = np.einsum("lsn,lsn->ls", lagged, lagged) + 1e-150
    alike = np.max((lagged @ lagged[0].T) ** 2 / (energy[..., None] * energy[0]), axis=0)
    return 1 - np.triu(np.maximum(alike, alike.T), 1)


def copied_streams(samples: np.ndarray, waveform: Waveform) -> list[tuple[int, int]]:
    """The pairs of streams in `samples` (rx, n) that agree more closely than their noise allows."""
    head = samples[:, :_LOOK_SAMPLES]
    unlike = _unlikeness(head)
    if (
        not unlike.min() < COPY_NOISE_SHARE
        or (noise := noise_per_sample(samples, waveform)) is None
    ):
        return []
    noise_share = np.repeat(np.minimum(noise / (head.var(axis=1) + 1e-30), 1), 2)
    if not band_for(waveform, samples.shape[1]).empty.any():
        # Fading may have been counted as noise, so only a nearly exact copy is proof.
        noise_share = np.minimum(noise_share, 1e-4)
    noise_share = np.minimum.outer(noise_share, noise_share)
    # Made-up samples with no noise at all may well be equal.
    copied = (unlike < COPY_NOISE_SHARE * noise_share) & (noise_share > 1e-7)
    return [(int(a), int(b)) for a, b in np.argwhere(copied)]


class CopiedChain(FaultHandler):
    """It must see the samples before any correction has changed them."""

    def __init__(self, sounding: Sounding) -> None:
        super().__init__(sounding)
        self._budget = LookBudget(1, 1 / 16384)
        self._pairs: list[tuple[int, int]] = []

    def see_samples(self, samples: np.ndarray, time_s: float, starts_stretch: bool) -> None:
        if self._pairs or samples.shape[1] < 256 or not self._budget.allows(samples.shape[1]):
            return
        self._budget.spend(_LOOK_SAMPLES)
        self._pairs = copied_streams(samples, self.sounding.waveform)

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
