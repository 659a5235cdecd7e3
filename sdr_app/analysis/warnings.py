"""Warnings for the cases where a correctly computed number would still mislead."""

import numpy as np

from sdr_app.analysis.comparison import Comparison
from sdr_app.analysis.selection import Selection
from sdr_app.config.schema import AnalysisConfig
from sdr_app.metrics.capacity import capacities
from sdr_app.metrics.distance import correlation_distance
from sdr_app.models.algebra import per_tap_correlations, terms_of, white_noise
from sdr_app.records.warnings import ResultWarning


def noise_warning(
    tensors: np.ndarray, noise: float, settings: AnalysisConfig
) -> ResultWarning | None:
    """Whether noise of variance `noise` in each of `tensors`' taps inflates their capacity.

    Noise fills the weak modes of a low-rank channel. Adding as much again shows how much.
    """
    if not noise:
        return None
    tensors = tensors[np.linspace(0, len(tensors) - 1, 64).astype(int)]
    extra = white_noise(np.random.default_rng(0), 1, tensors.size).reshape(tensors.shape)
    # Opposite signs cancel the first-order term, which is scatter and not bias.
    before, plus, minus = (
        capacities(
            tensors + sign * np.sqrt(noise) * extra, settings.snr_db, settings.normalize
        ).mean()
        for sign in (0, 1, -1)
    )
    percent = 100 * ((plus + minus) / (2 * before) - 1)
    snr_db = 10 * np.log10(max(np.mean(np.abs(tensors) ** 2) / noise - 1, 1e-3))
    if percent < 1 and snr_db >= settings.snr_db:
        return None
    effect = f"by about {percent:.0f} % or more" if percent >= 1 else "by an unknown amount"
    return ResultWarning(
        "low_snr",
        f"measurement SNR ({snr_db:.0f} dB in the taps) is too low for a system SNR of "
        f"{settings.snr_db:g} dB: noise inflates the capacity {effect}; raise the transmit "
        "power or lower --snr-db",
        redo=percent >= 3 or snr_db < settings.snr_db,
    )


def model_warnings(
    chosen: Selection, compared: Comparison, settings: AnalysisConfig
) -> list[ResultWarning]:
    """Everything that a reader of this location's capacities should know."""
    found = [noise_warning(chosen.tensors, chosen.scaled_noise, settings)]
    if chosen.energy_share < 0.9:
        found.append(
            ResultWarning(
                "few_taps",
                f"{100 * (1 - chosen.energy_share):.0f} % of the energy lies outside the "
                f"{chosen.tensors.shape[3]} taps modelled; raise --taps",
            )
        )
    strongest = compared.models["full"].arrays()["powers"][0]
    if 1 - strongest - chosen.scaled_noise * chosen.tensors[0].size < 0.01 < strongest:
        found.append(
            ResultWarning(
                "static",
                "the ensemble is static: its tensors are one channel repeated, so the models' "
                "fading is not measured; move an antenna between snapshots to measure it",
            )
        )
    found.append(_stationarity(chosen, compared))
    return [warning for warning in found if warning]


def _stationarity(chosen: Selection, compared: Comparison) -> ResultWarning | None:
    capacity = compared.capacity
    gap = capacity["full"] - capacity["measured"]
    cure = "the models do not describe it, so split it into stationary parts"
    if abs(gap) > max(0.05 * capacity["measured"], compared.half_width.get("measured", 0)):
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
