"""Warnings for the cases where a correctly computed number would still mislead."""

import numpy as np

from sdr_app.analysis.comparison import LEAST_INDEPENDENT, Comparison
from sdr_app.analysis.selection import Selection
from sdr_app.analysis.statistics import Statistics
from sdr_app.config.schema import AnalysisConfig
from sdr_app.metrics.capacity import capacities
from sdr_app.metrics.distance import correlation_distance
from sdr_app.metrics.similarity import least_variation
from sdr_app.models.algebra import per_tap_correlations, terms_of, white_noise
from sdr_app.records.warnings import ResultWarning

_TRUNCATION_LIMIT = 0.02
_STATIC_SHARE = 0.01
_MODEL_GAP = 0.05


def noise_warning(
    tensors: np.ndarray, noise: float, settings: AnalysisConfig, inflation: float | None = None
) -> ResultWarning | None:
    """Whether noise of variance `noise` in each of `tensors`' taps inflates their capacity.

    Noise fills the weak modes of a low-rank channel. `inflation` is the share of capacity that it
    adds, where that is known.
    """
    if not noise:
        return None
    percent = 100 * (_least_inflation(tensors, noise, settings) if inflation is None else inflation)
    snr_db = 10 * np.log10(max(np.mean(np.abs(tensors) ** 2) / noise - 1, 1e-3))
    if percent < 1 and snr_db >= settings.snr_db:
        return None
    if inflation is None:
        effect = "an unknown amount" + f", from {percent:.0f} % to many times that" * (percent >= 1)
    else:
        effect = f"about {percent:.0f} %" if percent >= 1 else "under 1 %"
    return ResultWarning(
        "low_snr",
        f"measurement SNR ({snr_db:.0f} dB in the taps) is too low for a system SNR of "
        f"{settings.snr_db:g} dB: noise inflates the capacity by {effect}; raise the transmit "
        "power or lower --snr-db",
        redo=percent >= 3 or snr_db < settings.snr_db,
    )


def _least_inflation(tensors: np.ndarray, noise: float, settings: AnalysisConfig) -> float:
    """What as much noise again would add. The noise already there has added more."""
    tensors = tensors[np.linspace(0, len(tensors) - 1, 64).astype(int)]
    extra = white_noise(np.random.default_rng(0), 1, tensors.size).reshape(tensors.shape)
    # Opposite signs cancel the first-order term, which is scatter and not bias.
    before, plus, minus = (
        capacities(
            tensors + sign * np.sqrt(noise) * extra, settings.snr_db, settings.normalize
        ).mean()
        for sign in (0, 1, -1)
    )
    return float((plus + minus) / (2 * before) - 1)


def model_warnings(
    chosen: Selection,
    compared: Comparison,
    settings: AnalysisConfig,
    stats: Statistics | None = None,
) -> list[ResultWarning]:
    """Everything that a reader of this location's capacities should know."""
    stats = stats or Statistics()
    denoised = stats.values.get("denoised_capacity")
    inflation = compared.capacity["measured"] / denoised - 1 if denoised else None
    found = [_stillness(chosen, compared), _stationarity(chosen, compared)]
    return [*measurement_warnings(chosen, settings, stats, inflation), *filter(None, found)]


def measurement_warnings(
    chosen: Selection, settings: AnalysisConfig, stats: Statistics, inflation: float | None = None
) -> list[ResultWarning]:
    """The part of `model_warnings` that needs no model. `inflation` is as for `noise_warning`."""
    found = [
        noise_warning(chosen.tensors, chosen.scaled_noise, settings, inflation),
        _truncation(chosen, stats.truncation_error),
    ]
    return [*stats.warnings, *filter(None, found)]


def _truncation(chosen: Selection, error: float) -> ResultWarning | None:
    matters = abs(error) >= _TRUNCATION_LIMIT
    if chosen.energy_share >= 0.9 and not matters:
        return None
    direction = "low" if error < 0 else "high"
    effect = f", which makes the capacity {100 * abs(error):.0f} % too {direction}" * matters
    return ResultWarning(
        "few_taps",
        f"{round(100 * (1 - chosen.energy_share), 1):g} % of the energy lies outside the "
        f"{chosen.tensors.shape[3]} taps modelled{effect}; raise --taps",
    )


def _stillness(chosen: Selection, compared: Comparison) -> ResultWarning | None:
    _, rx, tx, taps = chosen.tensors.shape
    strongest = compared.models["full"].arrays()["powers"][0]
    noise = chosen.scaled_noise * (rx * tx * taps - 1)
    varying = 1 - strongest - noise
    if rx * tx == 1:
        # A single link fades through its level alone.
        varying += strongest * (1 - compared.models["rician"].arrays()["steady_share"])
        varying -= chosen.scaled_noise
    # A strong line of sight varies little too, but its scatter is new in every snapshot.
    fades = compared.similarity.independent >= LEAST_INDEPENDENT
    if strongest < _STATIC_SHARE or varying >= (least_variation(noise) if fades else _STATIC_SHARE):
        return None
    return ResultWarning(
        "static",
        "the ensemble is static: its tensors are one channel repeated, so the models' "
        "fading is not measured; move an antenna between snapshots to measure it",
    )


def _stationarity(chosen: Selection, compared: Comparison) -> ResultWarning | None:
    capacity = compared.capacity
    gap = capacity["full"] - capacity["measured"]
    allowed = max(_MODEL_GAP * capacity["measured"], compared.half_width.get("measured", 0))
    # A line of sight is not Gaussian, so it is the Rician model that must describe it.
    is_rician = (
        compared.models["rician"].arrays()["steady_share"] > 0.5
        and abs(capacity["rician"] - capacity["measured"]) <= allowed
    )
    cure = "the models do not describe it, so use its stationary parts (--segment)"
    if abs(gap) > allowed and not is_rician:
        return ResultWarning(
            "not_stationary",
            "the ensemble is not stationary, or not Gaussian: even the full-correlation model is "
            f"{100 * gap / capacity['measured']:+.0f} % from the measured capacity; {cure}",
        )
    groups = chosen.groups
    if groups.max() < 15:
        return None
    # Alternate groups differ by chance alone; the two halves also by any trend.
    trend = _split_distance(chosen.tensors, groups > groups.max() / 2)
    if trend > 0.2 and trend > 5 * _split_distance(chosen.tensors, groups % 2 == 1):
        return ResultWarning(
            "not_stationary",
            "the ensemble is not stationary: the correlation distance between its first and "
            f"second halves is {trend:.2f}; {cure}",
        )
    return None


def _split_distance(tensors: np.ndarray, second: np.ndarray) -> float:
    halves = [per_tap_correlations(terms_of(tensors[part])) for part in (~second, second)]
    return max(correlation_distance(a, b) for a, b in zip(*halves, strict=True))
