"""Fitting every model, and comparing capacities with their uncertainties."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise

import numpy as np

from sdr_app.config.schema import AnalysisConfig
from sdr_app.metrics.capacity import capacities, vector_capacities
from sdr_app.metrics.similarity import Similarity, snapshot_similarity
from sdr_app.models import MODELS, ChannelModel
from sdr_app.models.algebra import terms_of, white_noise
from sdr_app.models.ensemble import Ensemble
from sdr_app.models.realiser import realiser

_MAX_FOLDS = 5
_MAX_MEASURED_GROUPS = 20
_FOLD_REALIZATIONS = 384
_BLOCK_ELEMENTS = 1 << 16
# On five snapshots of slow fading, the jackknife sees only about half of a model's true bias.
_BIAS_MARGIN = 2.0
# Snapshots worth fewer independent ones than this do not show how far the channel can vary.
LEAST_INDEPENDENT = 2.0


def fit_models(ensemble: Ensemble) -> dict[str, ChannelModel]:
    return {name: ensemble.fitted(kind) for name, kind in MODELS.items()}


def _white_blocks(size: int, settings: AnalysisConfig) -> Iterator[np.ndarray]:
    """The noise (size + 1, n) of all realisations. The first block alone serves the refits."""
    rng, count = np.random.default_rng(settings.seed), settings.realizations
    # A block and its tensors should stay in the processor's cache.
    step = max(_BLOCK_ELEMENTS // size // 64 * 64, 512)
    edges = [0, *range(_FOLD_REALIZATIONS, count, step), count]
    return (white_noise(rng, size + 1, stop - start) for start, stop in pairwise(edges))


def _model_capacities(
    models: dict[str, ChannelModel],
    settings: AnalysisConfig,
    blocks: Iterable[np.ndarray],
    energy: float = 1.0,
) -> dict[str, np.ndarray]:
    """The capacities of each model's realisations, all made from the same `blocks` of noise.

    `energy` is the mean tensor energy that the models were fitted to, and all reproduce.
    """
    scale = None if settings.normalize == "each" else energy
    realisers = {name: realiser(model) for name, model in models.items()}
    results: dict[str, list[np.ndarray]] = {name: [] for name in models}
    for white in blocks:
        for name, model in models.items():
            vectors = realisers[name](white)
            results[name].append(vector_capacities(vectors, model.shape, settings.snr_db, scale))
    return {name: np.concatenate(parts) for name, parts in results.items()}


@dataclass(frozen=True)
class Comparison:
    """Capacities in bit/s/Hz; `samples` and `half_width` also have the key "measured".

    Attributes:
        ensemble: what the models were fitted to.
        similarity: of its snapshots.
        half_width: of the 95 % interval. Empty if too few snapshots are independent.
        held_out_percent: mean absolute error against snapshots left out of the fit. Empty with
            fewer than three snapshots.
    """

    ensemble: Ensemble
    models: dict[str, ChannelModel]
    samples: dict[str, np.ndarray]
    similarity: Similarity
    half_width: dict[str, float]
    held_out_percent: dict[str, float]

    @property
    def terms(self) -> np.ndarray:
        return self.ensemble.terms

    @property
    def unavailable(self) -> dict[str, str]:
        """Why the intervals or the held-out errors are missing, by their keys in a result."""
        if not self.held_out_percent:
            why = "it needs three or more independent snapshots"
            return {"interval_95": why, "held_out_error_percent": why}
        if self.half_width:
            return {}
        return {
            "interval_95": "the snapshots are so alike that they count as "
            f"{self.similarity.independent:.1f} independent ones; space them further apart, or "
            "move an antenna between them"
        }

    def models_in_units(self, amplitude: float) -> dict[str, ChannelModel]:
        """The fits to tensors that are `amplitude` times as large."""
        return fit_models(Ensemble(self.ensemble.tensors, self.ensemble.terms * amplitude))

    @cached_property
    def capacity(self) -> dict[str, float]:
        return {name: float(values.mean()) for name, values in self.samples.items()}

    @property
    def monte_carlo_error(self) -> dict[str, float]:
        """The standard error of each model's mean."""
        return {name: _standard_error(self.samples[name]) for name in self.models}


def _standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / np.sqrt(len(values)))


def _merged(groups: np.ndarray, most: int) -> np.ndarray:
    """Neighbouring groups joined until there are at most `most`: neighbours are the most alike."""
    count = groups.max() + 1
    return groups * min(most, count) // count


def _jackknife_error(estimates: np.ndarray) -> float:
    return float(np.sqrt((len(estimates) - 1) * estimates.var()))


def compare(
    tensors: np.ndarray,
    groups: np.ndarray,
    settings: AnalysisConfig,
    resample: bool = True,
    noise: float = 0.0,
) -> Comparison:
    """Compare all models on `tensors` (snapshot, rx, tx, D) of unit mean energy.

    Intervals come from the jackknife over whole `groups` with Student's t, widened as far as
    the groups resemble each other. A bootstrap would be too narrow with only five snapshots.
    A model fitted to few snapshots is also biased, so the jackknife's bias is added to its width.
    `noise` is the noise variance of one tap, if known.
    """
    measured = capacities(tensors, settings.snr_db, settings.normalize)
    whole = Ensemble.of(tensors)
    models = fit_models(whole)
    blocks = _white_blocks(tensors[0].size, settings)
    short = next(blocks)
    samples = {"measured": measured, **_model_capacities(models, settings, chain([short], blocks))}
    similarity = snapshot_similarity(tensors, groups, noise, settings.normalize)
    if not resample or groups.max() < 2:
        return Comparison(whole, models, samples, similarity, {}, {})

    folds = _merged(groups, _MAX_FOLDS)
    sizes = np.bincount(folds)
    parts = [terms_of(tensors[folds == i]) * np.sqrt(size) for i, size in enumerate(sizes)]
    refits = []
    for i, size in enumerate(sizes):
        terms = np.concatenate(parts[:i] + parts[i + 1 :]) / np.sqrt(len(tensors) - size)
        energy = float(np.vdot(terms, terms).real)
        refit = fit_models(Ensemble(tensors[folds != i], terms))
        refits.append(_model_capacities(refit, settings, [short], energy))
    left_out = np.bincount(folds, measured) / sizes
    errors, biases, held_out = {}, {}, {}
    for name in models:
        estimates = np.array([each[name].mean() for each in refits])
        # The refits share one short draw of noise. Its own error is measured here, and removed.
        estimates += samples[name].mean() - samples[name][: short.shape[1]].mean()
        errors[name] = np.hypot(_jackknife_error(estimates), _standard_error(samples[name]))
        biases[name] = (len(estimates) - 1) * abs(estimates.mean() - samples[name].mean())
        held_out[name] = float(100 * np.mean(np.abs(estimates / left_out - 1)))
    if similarity.independent < LEAST_INDEPENDENT:
        return Comparison(whole, models, samples, similarity, {}, held_out)
    labels = _merged(groups, _MAX_MEASURED_GROUPS)
    error = _measured_error(tensors, measured, labels, settings)
    half_width = {"measured": similarity.interval_factor(labels) * error}
    factor = similarity.interval_factor(folds)
    understated = _BIAS_MARGIN * similarity.understatement(folds)
    half_width |= {
        name: float(factor * error + understated * biases[name]) for name, error in errors.items()
    }
    return Comparison(whole, models, samples, similarity, half_width, held_out)


def _measured_error(
    tensors: np.ndarray, measured: np.ndarray, labels: np.ndarray, settings: AnalysisConfig
) -> float:
    """The jackknife's standard error of the mean of `measured`, leaving out each label."""
    rest = len(measured) - np.bincount(labels)
    estimates = (measured.sum() - np.bincount(labels, measured)) / rest
    if settings.normalize == "ensemble":
        # Leaving a group out also changes the one normalising constant.
        energies = np.sum(np.abs(tensors) ** 2, axis=(1, 2, 3), dtype=float)
        change_db = -10 * np.log10((energies.sum() - np.bincount(labels, energies)) / rest)
        per_db = capacities(tensors, settings.snr_db + 1, "ensemble").mean() - measured.mean()
        estimates = estimates + per_db * change_db
    return _jackknife_error(estimates)
