"""How many paths a channel has, and how much of it is diffuse.

Paths are added one at a time while each stands out from the interference. That is done twice:
against noise alone, and against noise plus diffuse power that decays exponentially. Dense scatter
would otherwise be reported as one invented path in every tap. An information criterion then
chooses between the two accounts.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from sdr_app.metrics.noise import chance_level
from sdr_app.metrics.path_fit import LEAST_SEPARATION, Observation, PathFit, closest

MOST_PATHS = 32
_POINTS_PER_TAP = 4
_MOST_REJECTIONS = 3
# Beyond this many taps, the diffuse power's small correlation between taps is neglected.
_MOST_CORRELATED_TAPS = 64
_DIFFUSE_ROUNDS = 4
# Diffuse power has three parameters, with which it can mimic a path or two.
_FEWEST_REPLACED = 3
# No real decay is exactly exponential. More draws than this would make paths of its ripples.
_MOST_DIFFUSE_DRAWS = 96
# Strong paths that all but cancel can mimic any error in the pulse.
_MOST_CANCELLATION = 8.0
# Both in taps.
_SHORTEST_DECAY = 0.7
_WORST_DELAY_ERROR = 0.4
# The interference's level is itself an estimate.
_LEVEL_TOLERANCE = 1.05


def stands_out(draws: float, places: float) -> float:
    """The power over the interference that chance reaches at one of `places` in 1000 searches."""
    return _LEVEL_TOLERANCE * chance_level(draws, 10 * places)


class PathSearch:
    """The search in responses whose interference, as `seen` states it, is their least noise.

    Args:
        diffuse_draws: how many independent draws of the diffuse power the responses are worth.
        weakest: the least energy that a path must explain, in a mean response.
        places: the number of taps searched, of which `seen` may hold only the strongest.
    """

    def __init__(
        self, seen: Observation, diffuse_draws: float, weakest: float, places: int
    ) -> None:
        self._seen, self._diffuse_draws = seen, min(diffuse_draws, seen.draws, _MOST_DIFFUSE_DRAWS)
        self._weakest, self._places = weakest, places
        steps = np.arange(_POINTS_PER_TAP) / _POINTS_PER_TAP - 0.5
        self._grid = (seen.taps[:, None] + steps).ravel()
        self._grid_shapes = seen.shapes(self._grid)

    def in_noise(self, most: int = MOST_PATHS) -> PathFit:
        """The paths that stand out from white noise, or the `most` strongest of them."""
        fit = self._with_own_noise(PathFit(self._seen, np.zeros(0)))
        # The first paths' sidelobes pass for noise until those paths are taken out.
        for _ in range(4):
            before = fit.seen.interference[0]
            fit = self._with_own_noise(self._grown(fit, most))
            if fit.seen.interference[0] > 0.9 * before:
                break
        return self._pruned(fit)

    def best(self, sparse: PathFit) -> tuple[PathFit, np.ndarray]:
        """`sparse`, as from `in_noise`, unless diffuse power explains several paths better.

        Diffuse power that is over within a tap is one cluster. Its paths are then kept, and
        marked True in the array (path,) that is returned with the fit.
        """
        crowded = np.zeros(len(sparse.delays), bool)
        if len(sparse.delays) < _FEWEST_REPLACED:
            return sparse, crowded
        seen = replace(sparse.seen, draws=self._diffuse_draws)
        best, least = (sparse, crowded), self.criterion(sparse)
        # Diffuse power can hide a strong path, and a path can hide the diffuse power's onset.
        for start in (np.zeros(0), sparse.delays[[sparse.powers.argmax()]]):
            fit, shape = PathFit(seen, start), None
            for _ in range(_DIFFUSE_ROUNDS):
                count = len(fit.delays)
                diffuse, shape = self._with_diffuse(seen, fit, shape)
                fit = self._pruned(self._grown(PathFit(diffuse, fit.delays).refined()))
                if len(fit.delays) == count:
                    break
            value = self.criterion(fit, more_parameters=3)
            if value < least and len(sparse.delays) - len(fit.delays) >= _FEWEST_REPLACED:
                assert shape is not None
                late, decay = sparse.delays - shape[0], np.exp(shape[2])
                best, least = (fit, np.zeros(len(fit.delays), bool)), value
                if decay < _SHORTEST_DECAY:
                    best = sparse, (late > -0.5) & (late < 6 * decay + 0.5)
        return best

    def criterion(self, fit: PathFit, more_parameters: int = 0) -> float:
        """Akaike's criterion, plus the cost of searching for each delay. Smaller is better."""
        draws, count = self._diffuse_draws, len(fit.delays)
        rank = min(count, 2 * draws)
        parameters = count + rank * count - rank * (rank - 1) / 2 + more_parameters
        cost = fit.seen.cost(fit.shapes) * draws / fit.seen.draws
        return cost + parameters + count * np.log(self._places) / 2

    def _with_own_noise(self, fit: PathFit) -> PathFit:
        """`fit` with the noise that its residual shows, where that is more than was stated."""
        seen, freedom = fit.seen, 1 - np.sum(fit.basis**2, axis=1)
        if len(seen.taps) < self._places:
            return fit
        levels = (np.sum(fit.residual**2, axis=1) / np.maximum(freedom, 1e-9))[freedom > 0.2]
        if not len(levels):
            return fit
        level = np.quantile(levels, 0.25) / (special.gammaincinv(seen.draws, 0.25) / seen.draws)
        for _ in range(3):
            quiet = levels <= max(level * chance_level(seen.draws, 10), levels.min())
            level = levels[quiet].mean()
        noise = np.maximum(seen.interference * level, self._seen.interference)
        return PathFit(replace(seen, interference=noise), fit.delays)

    def _level(self, seen: Observation) -> float:
        return stands_out(seen.draws, _POINTS_PER_TAP * self._places)

    def _grown(self, fit: PathFit, most: int = MOST_PATHS) -> PathFit:
        seen, level = fit.seen, self._level(fit.seen)
        candidates = seen.whiten(self._grid_shapes)
        whole = np.sum(candidates**2, axis=0)
        barred, rejections = np.zeros(len(self._grid), bool), 0
        while len(fit.delays) < min(most, len(seen.taps) - 1):
            energy = whole - np.sum((fit.basis.T @ candidates) ** 2, axis=0)
            explained = np.sum((candidates.T @ fit.residual) ** 2, axis=1)
            scores = explained / np.maximum(energy, 1e-7 * whole)
            near = np.abs(self._grid[:, None] - fit.delays).min(axis=1, initial=np.inf) < 0.15
            scores[barred | near] = 0
            at = int(scores.argmax())
            if scores[at] < 1 + 0.7 * (level - 1):
                break
            trial = PathFit(seen, np.append(fit.delays, self._grid[at])).refined()
            if self._is_needed(trial, fit) and _are_distinct(trial):
                fit, barred[:] = trial, False
            elif (rejections := rejections + 1) > _MOST_REJECTIONS:
                break
            else:
                barred |= np.abs(self._grid - self._grid[at]) < 1
        return fit

    def _is_needed(self, more: PathFit, fewer: PathFit) -> bool:
        if fewer.misfit - more.misfit < self._level(more.seen):
            return False
        # Unwhitened, since `weakest` is in the responses' own units.
        left = [
            np.sum((each.seen.factor - each.shapes @ (each.solver @ each.seen.white)) ** 2)
            for each in (fewer, more)
        ]
        return bool(abs(left[0] - left[1]) > self._weakest)

    def _pruned(self, fit: PathFit) -> PathFit:
        """Without the paths that later ones have made needless."""
        while len(fit.delays):
            losses = fit.powers / fit.gain_noise.diagonal()
            fewer = (
                PathFit(fit.seen, np.delete(fit.delays, at)).refined()
                for at in np.argsort(losses)[:2]
            )
            best = min(fewer, key=lambda each: each.misfit)
            if self._is_needed(fit, best) and _are_distinct(fit):
                break
            fit = best
        return fit

    def _with_diffuse(
        self, seen: Observation, fit: PathFit, start: np.ndarray | None
    ) -> tuple[Observation, np.ndarray]:
        """`seen` with the likeliest diffuse power beside `fit`'s paths, and its parameters.

        They are its onset in taps, and the logarithms of its first power and of its decay time.
        """
        grid, shapes = self._grid, self._grid_shapes
        squares, noise = shapes**2, seen.interference

        def including(parameters: np.ndarray) -> Observation:
            onset, (power, decay) = parameters[0], np.exp(np.clip(parameters[1:], -40, 20))
            begun = np.clip((grid - onset) * _POINTS_PER_TAP + 0.5, 0, 1)
            powers = power * begun * np.exp(-np.maximum(grid - onset, 0) / decay) / _POINTS_PER_TAP
            if len(seen.taps) > _MOST_CORRELATED_TAPS:
                return replace(seen, interference=noise + squares @ powers)
            return replace(seen, interference=np.diag(noise) + (shapes * powers) @ shapes.T)

        def cost(parameters: np.ndarray) -> float:
            try:
                return including(parameters).cost(fit.shapes)
            except np.linalg.LinAlgError:
                return np.inf

        if start is None:
            left = np.sum(fit.residual**2, axis=1) * noise
            onset = seen.taps[np.argmax(left > 0.1 * left.max())]
            decay = max(np.average(seen.taps - onset, weights=left), 0.5)
            guesses = [
                np.array([onset - early, np.log(left.sum() * share / decay), np.log(decay * slow)])
                for early in (0, 1)
                for share in (1, 0.1)
                for slow in (1, 3)
            ]
            start = min(guesses, key=cost)
        options = {
            "initial_simplex": start + np.r_[np.zeros((1, 3)), np.diag([0.5, -0.7, 0.3])],
            "xatol": 0.05,
            "fatol": 0.5,
            "maxfev": 90,
        }
        found = optimize.minimize(cost, start, method="Nelder-Mead", options=options).x
        return including(found), found


def _are_distinct(fit: PathFit) -> bool:
    """Whether every delay is definite, and further from the next than twice that gap's error."""
    if fit.delay_covariance.diagonal().max() > _WORST_DELAY_ERROR**2:
        return False
    if fit.cancellation > _MOST_CANCELLATION:
        return False
    order = np.argsort(fit.delays)
    covariance = fit.delay_covariance[np.ix_(order, order)]
    variances = covariance.diagonal()[1:] + covariance.diagonal()[:-1] - 2 * covariance.diagonal(1)
    apart = np.diff(fit.delays[order])
    return closest(fit.delays) >= LEAST_SEPARATION and bool(np.all(apart**2 > 4 * variances))
