"""The measured capacity without two of its errors: the noise, and the taps left out.

Each function gives its figure in bit/s/Hz, or the reason why there is none.
"""

import numpy as np

from sdr_app.analysis.selection import Selection
from sdr_app.analysis.whole_response import WholeResponse
from sdr_app.config.schema import AnalysisConfig
from sdr_app.metrics.capacity import capacities
from sdr_app.metrics.denoising import posterior, signal_modes, still_averages
from sdr_app.models.algebra import white_noise

_DRAWN_ELEMENTS = 1 << 14
_MOST_ELEMENTS = 1 << 17
_MOST_PROJECTED_TAPS = 128
_FEWEST_QUIET_TAPS = 8
# Draws with their noise put back must give the measured capacity to within this share.
_MODEL_TOLERANCE = 0.03


def denoised_capacity(chosen: Selection, settings: AnalysisConfig, measured: float) -> float | str:
    """The capacity of the D taps if they held no noise."""
    noise = chosen.scaled_noise
    if not noise:
        return "the taps show no noise floor"
    groups = chosen.groups
    every = -(-chosen.tensors.size // _MOST_ELEMENTS)
    kept = groups % every == 0 if groups.max() >= 8 * every else slice(None, None, every)
    tensors, chains = chosen.tensors[kept], _chain_deviations(chosen)[:, None, None]
    means, counts = still_averages(tensors / chains, groups[kept], noise)
    variances = noise / counts
    if np.mean(np.abs(means) ** 2) < 2 * variances.mean():
        return "the taps hold more noise than signal"
    copies = -(-_DRAWN_ELEMENTS // means.size)
    white = white_noise(np.random.default_rng(settings.seed), 2, copies * means.size)
    white = white.reshape(2, copies, *means.shape)
    drawn = posterior(means, variances, white[0])

    def capacity(values: np.ndarray) -> np.ndarray:
        flat = (values * chains).reshape(-1, *means.shape[1:])
        each = capacities(flat, settings.snr_db, settings.normalize)
        return each.reshape(-1, len(means))

    seen = capacity(means)[0]
    again = capacity(drawn + np.sqrt(variances)[:, None, None, None] * white[1])
    chance = 3 * np.sqrt(np.mean((again - again.mean(axis=0)) ** 2) / len(means))
    if abs(again.mean() - seen.mean()) > _MODEL_TOLERANCE * seen.mean() + chance:
        return (
            "the channel has fewer modes at a time than its ensemble has, as a keyhole that "
            "turns does, so its noise cannot be told from its signal"
        )
    # A sample of a long run errs alike with and without its noise.
    sampled = capacities(tensors, settings.snr_db, settings.normalize).mean()
    return float(np.average(capacity(drawn).mean(axis=0), weights=counts) * measured / sampled)


def _chain_deviations(chosen: Selection) -> np.ndarray:
    """Each receive chain's noise amplitude (rx,) over the mean, from the taps that hold no more."""
    quiet = chosen.profile < 1.5 * (chosen.tap_noise or 0.0)
    if quiet.sum() >= _FEWEST_QUIET_TAPS:
        levels = chosen.link_profiles[..., quiet].mean(axis=(1, 2))
        if levels.all():
            return np.sqrt(levels / levels.mean()).astype(np.float32)
    return np.ones(len(chosen.link_profiles), np.float32)


def full_response_capacity(
    whole: WholeResponse, taps: slice, settings: AnalysisConfig, measured: float
) -> tuple[float, float] | str:
    """The capacity over every tap, and the share by which keeping only `taps` changes it."""
    if whole.pulse and whole.pulse.window != "none":
        return "the window weakens the edges of the band; analyse without --window"
    first, span = whole.signal_span
    every = min(-(-span.size // _MOST_ELEMENTS), max(len(span) // 8, 1))
    span = span[::every]
    if whole.noise and span.shape[3] <= _MOST_PROJECTED_TAPS:
        # A path between taps spreads over many. Their noise would add modes that it lacks.
        basis, rank = signal_modes(span.reshape(-1, span.shape[3]).T, whole.noise)
        span = span @ (basis[:, :rank].conj() @ basis[:, :rank].T).astype(np.complex64)
    inside = span[..., max(taps.start - first, 0) : max(taps.stop - first, 0)]
    if not inside.any():
        return "the profile rises too little above the noise"
    everything, modelled, sampled = (
        capacities(each, settings.snr_db, settings.normalize).mean()
        for each in (span, inside, whole.tensors[::every, ..., taps])
    )
    return float(everything * measured / sampled), float(modelled / everything - 1)
