"""A location's propagation paths. docs/paths.md defines each figure."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from sdr_app.analysis.alignment import aligned, drift_warning
from sdr_app.analysis.path_angles import Arrays, add_angles
from sdr_app.analysis.selection import select
from sdr_app.analysis.whole_response import WholeResponse
from sdr_app.config.schema import AnalysisConfig
from sdr_app.errors import SounderError
from sdr_app.metrics.deconvolution import usual_pulses
from sdr_app.metrics.delay import mean_and_spread
from sdr_app.metrics.denoising import still_averages
from sdr_app.metrics.noise import chance_level, noise_floor
from sdr_app.metrics.path_fit import Observation, PathFit
from sdr_app.metrics.path_search import MOST_PATHS, PathSearch, stands_out
from sdr_app.metrics.similarity import snapshot_similarity
from sdr_app.records.channel import Channel
from sdr_app.records.warnings import ResultWarning

_MOST_TAPS = 256
# No pulse is known to better than this share of the strongest tap's power.
_LEAST_NOISE = 1e-6
# Paths this much weaker than the weakest reported are still fitted, so that they bias no other.
_FITTED_MARGIN_DB = 12
# In taps. Timing jitter or a filter's ripple can make one path look this wide.
_LEAST_WIDTH = 0.025
_MOSTLY_DIFFUSE = 0.5
_FEWEST_DRAWS = 4
# The strongest few paths show which pulse fits. A wrong one would go on to need dozens.
_PULSE_TEST_PATHS = 8


@dataclass(frozen=True)
class Paths:
    """One location's paths.

    Attributes:
        result: JSON values, as `sounder paths --json` prints them.
        gains: (snapshot, rx, tx, path) in the channel's units. Still periods are averaged.
        diffuse: (tap, 2) the delay in seconds and the power of each tap that the paths leave
            above the noise, over the strongest path's.
    """

    result: dict[str, Any]
    gains: np.ndarray
    diffuse: np.ndarray


def find_paths(channel: Channel, settings: AnalysisConfig, arrays: Arrays | str) -> Paths:
    """The paths within `settings.threshold_db` of the strongest, in order of delay.

    `arrays` is what is known of the antennas, or the reason why there can be no angles.
    """
    if channel.delays_s is None or channel.H.shape[3] < 4:
        raise SounderError("paths need four or more taps and their delays; give --tap-spacing")
    if channel.pulse and channel.pulse.window != "none":
        raise SounderError("paths are fitted to the tones as measured; leave --window out")
    channel = aligned(channel)
    chosen = select(channel, settings.model_copy(update={"taps": 1, "bin_s": None}))
    whole = WholeResponse.of(channel, chosen)
    tensors, noise, snapshots = _averaged(whole, is_noise_stated=channel.tap_noise is not None)
    draws = snapshots * tensors.shape[1] * tensors.shape[2]
    search, sparse, responses = _in_noise(tensors, noise, draws, whole, settings.threshold_db)
    fit, crowded = search.best(sparse)
    order = np.argsort(fit.delays)
    least = fit.powers.max(initial=0) * 10 ** (-settings.threshold_db / 10)
    kept = order[fit.powers[order] >= least]
    gains = (fit.solver @ fit.seen.whiten(responses[:, fit.seen.taps].T))[kept]
    gains = gains.T.reshape(*tensors.shape[:3], len(kept))
    assert channel.delays_s is not None and channel.spacing_s
    origin_s = 0.0 if channel.delay_origin_s is None else float(channel.delay_origin_s[0])
    first_s, spacing_s = channel.delays_s[0] + origin_s, channel.spacing_s
    paths = _described(fit, kept, crowded, first_s, spacing_s, chosen.amplitude)
    diffuse, share = _diffuse(responses, gains, fit, kept, sparse.seen.interference[0])
    result: dict[str, Any] = {
        "name": channel.name,
        "paths": paths,
        "diffuse_share": share,
        "rms_delay_s": None,
        "tap_spacing_s": spacing_s,
        "delays_are_absolute": channel.absolute,
        "unavailable": {},
    }
    if not paths or share > _MOSTLY_DIFFUSE:
        result["unavailable"]["rms_delay_s"] = "the paths hold less than half of the power"
    elif len(paths) == 1 and paths[0]["merged"]:
        result["unavailable"]["rms_delay_s"] = "the arrivals cannot be told apart"
    else:
        result["rms_delay_s"] = mean_and_spread(fit.powers[kept], fit.delays[kept])[1] * spacing_s
    found = [*channel.warnings, drift_warning(channel), *_warnings(result, fit, channel, draws)]
    draws_share = fit.seen.draws / len(responses)
    found += add_angles(result, gains, fit.gain_noise.diagonal()[kept], draws_share, arrays)
    result["warnings"] = [warning.text for warning in found if warning]
    result["warning_codes"] = [warning.code for warning in found if warning]
    taps = np.flatnonzero(diffuse)
    strongest = fit.powers.max() if paths else diffuse.max() or 1.0
    rows = np.column_stack([first_s + taps * spacing_s, diffuse[taps] / strongest])
    return Paths(result, gains * chosen.amplitude, rows)


def _averaged(whole: WholeResponse, is_noise_stated: bool) -> tuple[np.ndarray, float, float]:
    """Tensors with still periods averaged, their noise per tap, and their worth in snapshots.

    Unlike `WholeResponse.steady`, a channel that is still throughout becomes one tensor.
    """
    tensors, groups = whole.tensors[whole.like_timing], whole.groups[whole.like_timing]
    noise = whole.noise
    if not is_noise_stated:
        noise = noise_floor(whole.profile, whole.tensors[..., 0].size) or 0.0
    mean, counts = still_averages(tensors, np.zeros(len(tensors), int), noise)
    if len(mean) == 1:
        return mean.astype(complex), noise / counts[0], 1.0
    snapshots = snapshot_similarity(tensors, groups, noise, "ensemble").independent
    if not is_noise_stated:
        return tensors.astype(complex), noise, snapshots
    return whole.steady[0].astype(complex), whole.steady[1], snapshots


def _in_noise(
    tensors: np.ndarray, noise: float, draws: float, whole: WholeResponse, threshold_db: float
) -> tuple[PathSearch, PathFit, np.ndarray]:
    """The search under the likeliest pulse, its paths in noise, and the responses it was given."""
    responses = tensors.reshape(-1, tensors.shape[3])
    profile = np.mean(np.abs(responses) ** 2, axis=0)
    taps = np.sort(np.argsort(-ndimage.maximum_filter1d(profile, 5), kind="stable")[:_MOST_TAPS])
    # With every tap in hand, the search measures the noise itself, and free of sidelobes.
    is_measured = len(taps) == len(profile) and (whole.pulse is None or whole.pulse.tones)
    least = max(0.0 if is_measured and len(taps) >= 16 else noise, _LEAST_NOISE * profile.max())
    weakest = profile.max() * 10 ** (-(threshold_db + _FITTED_MARGIN_DB) / 10)
    accounts = []
    for pulse, turned in [(whole.pulse, responses)] if whole.pulse else usual_pulses(responses):
        rows = np.r_[turned[:, taps].real, turned[:, taps].imag] / np.sqrt(len(turned))
        factor = np.transpose(np.linalg.qr(rows, "r"))
        seen = Observation(factor, taps, pulse, len(turned), np.full(len(taps), least))
        accounts.append((PathSearch(seen, draws, weakest, len(profile)), turned))
    if len(accounts) > 1:
        accounts.sort(key=lambda each: each[0].criterion(each[0].in_noise(_PULSE_TEST_PATHS)))
    search, turned = accounts[0]
    return search, search.in_noise(), turned


def _described(
    fit: PathFit,
    kept: np.ndarray,
    crowded: np.ndarray,
    first_s: float,
    spacing_s: float,
    amplitude: float,
) -> list[dict[str, Any]]:
    if not len(kept):
        return []
    powers, power_errors = fit.powers, fit.power_errors
    along, squared_width = fit.widths()
    level = stands_out(fit.seen.draws, len(kept))
    widths = np.sqrt(np.maximum(along - 1, 0) * squared_width)
    limits = np.sqrt((np.maximum(along - 1, 0) + level - 1) * squared_width)
    is_wide = (along > level) & (widths > _LEAST_WIDTH)
    # What a path leaves unexplained disturbs its delay as noise would.
    delay_errors = np.sqrt(fit.delay_covariance.diagonal() * np.where(is_wide, along, 1))
    return [
        {
            "delay_s": float(first_s + fit.delays[k] * spacing_s),
            "delay_error_s": float(delay_errors[k] * spacing_s),
            "power_db": float(10 * np.log10(powers[k] / powers.max())),
            "power_error_db": float(10 * np.log10(1 + power_errors[k] / powers[k])),
            "gain_db": float(10 * np.log10(powers[k]) + 20 * np.log10(amplitude)),
            "merged": bool(crowded[k] or is_wide[k]),
            "width_limit_s": float(min(limits[k], 1) * spacing_s),
        }
        for k in kept
    ]


def _diffuse(
    responses: np.ndarray, gains: np.ndarray, fit: PathFit, kept: np.ndarray, noise: float
) -> tuple[np.ndarray, float]:
    """The power (tap,) that the `kept` paths leave above the noise, and its share of the signal."""
    draws, count = responses.shape
    shapes = fit.seen.pulse.at(np.arange(count) - fit.delays[kept, None])
    specular = gains.reshape(draws, len(kept)) @ shapes
    # The fitted gains have also taken up the interference that lies under their paths.
    taken = np.sum((fit.gain_noise[np.ix_(kept, kept)] @ shapes) * shapes, axis=0)
    profile = np.mean(np.abs(responses - specular) ** 2, axis=0) + taken
    # Summing a long stretch of bare noise would only add its scatter.
    stands = ndimage.uniform_filter1d(profile, 5) > noise * chance_level(5 * draws, 10 * count)
    diffuse = np.maximum(profile - noise, 0) * stands
    in_paths = max(np.sum(np.abs(specular) ** 2) / draws - taken.sum(), 1e-300)
    return diffuse, float(diffuse.sum() / (diffuse.sum() + in_paths)) if len(kept) else 1.0


def _warnings(
    result: dict[str, Any], fit: PathFit, channel: Channel, draws: float
) -> list[ResultWarning]:
    texts = {}
    if not result["paths"]:
        texts["no_paths"] = "no path stands out from the noise and the diffuse power"
    elif result["diffuse_share"] > _MOSTLY_DIFFUSE:
        texts["mostly_diffuse"] = (
            f"{100 * result['diffuse_share']:.0f} % of the power is diffuse, so the paths alone "
            "do not describe the channel"
        )
    if merged := sum(path["merged"] for path in result["paths"]):
        texts["merged_paths"] = (
            f"{merged} of the paths hold several arrivals that cannot be told apart; a wider band "
            "would separate them"
        )
    if draws < _FEWEST_DRAWS and np.sum(np.diff(np.sort(fit.delays)) < 2) > 1:
        texts["few_draws"] = (
            "with so few links and snapshots, neighbouring paths may be the peaks of diffuse "
            "power; add snapshots from slightly different places"
        )
    if len(fit.delays) >= MOST_PATHS:
        texts["too_many_paths"] = (
            f"the search ends at {MOST_PATHS} paths; the rest count as diffuse"
        )
    if channel.pulse is None:
        pulse = fit.seen.pulse
        name = f"a raised cosine of roll-off {pulse.rolloff:g}"
        texts["pulse_assumed"] = (
            f"the taps do not state their pulse; {'an inverse DFT' if pulse.tones else name} fits "
            "best, and if the true one differs, weak paths beside strong ones may be its traces"
        )
    return [ResultWarning(code, text) for code, text in texts.items()]
