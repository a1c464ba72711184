"""The mode search: stochastic coordinate ascent from several starts. None of it is kept as a draw.

A sweep makes a Metropolis step along each axis, whose size grows on acceptance and shrinks on rejection, and then a
pattern move along the recent drift (Hooke and Jeeves 1961). Where the density is free of noise, the axes are rotated to
follow a ridge, by the Hessian from finite differences.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ppl.adaptation import constants
from ppl.adaptation.constants import PATIENCE, STEP_IN_SDS, WIDEST_STEP
from ppl.adaptation.proposals import squared_distance
from ppl.adaptation.starts import Starts, best_of, scored_candidates
from ppl.likelihoods.interface import Scores
from ppl.likelihoods.posterior import Posterior
from ppl.runtime.arrays import Floats, Integers

# While no position is possible, one that explains more steps of the data counts as higher. All lie below IMPOSSIBLE.
IMPOSSIBLE, A_STEP = -1e11, 1e4


class NoStart(Exception):
    """No position was found at which the data are possible. Its argument is the one that explained the most."""


@dataclass(frozen=True)
class LocalModes:
    """The searches that ended near enough to the highest, which comes first."""

    positions: Floats  # (searches, coordinates)
    centres: Floats  # the means of their last few positions
    labels: Integers  # the mode that each has found
    covariance: Floats  # from the curvature at the first


def _merits(scores: Scores) -> Floats:
    explained = 2 * IMPOSSIBLE + A_STEP * scores.step + np.fmax(scores.log_prior, -A_STEP / 2)
    return np.where(scores.log_density > -math.inf, np.maximum(scores.log_density, IMPOSSIBLE), explained)


class Search:
    def __init__(
        self,
        posterior: Posterior,
        starts: Starts,
        noisy: bool = False,
        refit: Callable[[Posterior, Floats], Posterior] | None = None,
    ) -> None:
        """If the density rests on an approximation, `refit` makes that anew at a position."""
        self.posterior, self._starts, self._noisy, self._refit = posterior, starts, noisy, refit
        self._random, self._whole = posterior.random, posterior.coordinates.whole.astype(bool)
        self._count = max(posterior.likelihood.size, constants.FEWEST_SEARCHES, len(starts))
        self._size = len(self._whole)
        self._axes, self._refitted_at, self._noise, self._lost = np.eye(self._size), -math.inf, 0.0, False
        # A mode this far below the best holds no mass worth sampling, however wide it is.
        self._margin = constants.NEGLIGIBLE_MODE + 2 * self._size

    def run(self, effort: int = 1) -> LocalModes:
        """`effort` multiplies the number of candidates for a start."""
        self._begin(effort * (2 + min(self._size, 24) // 2))
        recent: deque[tuple[Floats, Floats, Floats, Floats]] = deque(maxlen=PATIENCE)
        records, idle, turns, turned_at = np.full(self._count, -math.inf), np.zeros(self._count), 0, 0
        for sweep in range(1, constants.MOST_SWEEPS + 1):
            self._refresh()
            accepted = self._sweep(recent[0][0] if recent else self._points.copy())
            recent.append((self._points.copy(), self._densities.copy(), np.log(self._scales), accepted))
            points, densities, log_scales, rates = (
                np.mean(each, axis=0) for each in zip(*recent, strict=True)
            )
            hurried = self.posterior.work_done > constants.THOROUGH_WORK
            if hurried and sweep >= PATIENCE and sweep % 2 == 0:
                self._give_up_laggards()
            rising = self._densities > records + 1.0 + self._noise
            records, idle = np.where(rising, self._densities, records), np.where(rising, 0, idle + 1)
            best = int(np.argmax(densities))
            near = densities >= densities[best] - self._margin - self._noise
            rate = rates[near].mean(axis=0)
            fitting = (((rate > 0.1) & (rate < 0.8)) | self._whole).all() or idle[best] >= 6 * PATIENCE
            calm = np.mean(near | (idle >= PATIENCE)) >= 0.9 or idle[best] >= (1 if hurried else 3) * PATIENCE
            done = sweep - turned_at >= PATIENCE and idle[best] >= PATIENCE and fitting and calm
            if done or sweep - turned_at >= constants.SWEEPS_BETWEEN_TURNS or sweep == constants.MOST_SWEEPS:
                # With noise there is no Hessian to correct the steps' sizes, so they are pooled.
                scales = np.exp(log_scales[near].mean(axis=0) if self._noisy else log_scales[best])
                (factor, flattest) = self._curvature(self._points[best], scales / STEP_IN_SDS)
                turned_at = sweep
                if flattest < constants.RIDGE and turns < constants.MOST_TURNS:
                    self._axes, turns, self._scales[:] = factor, turns + 1, STEP_IN_SDS
                    recent.clear()
                elif done:
                    break
        order, covariance = [index for index in np.argsort(-densities) if near[index]], factor @ factor.T
        return LocalModes(self._points[order], points[order], self._labels(order, covariance), covariance)

    def _begin(self, rounds: int) -> None:
        """Each search takes the best of its candidates. One that has none that is possible joins the best."""
        positions, scores = scored_candidates(self.posterior, self._starts, self._count, rounds)
        if self._refit and scores.log_density.max() == -math.inf:
            # The path may lie further from its prior than the approximation's usual passes reach.
            self.posterior = self._refit(self.posterior, positions[-1:])
            scores = self.posterior(positions)
        self._lost = scores.log_density.max() == -math.inf
        merits = _merits(scores) if self._lost else scores.log_density
        chosen = best_of(merits, self._count)
        spread = np.subtract(*np.quantile(positions, [0.75, 0.25], axis=0))
        self._points, self._densities = positions[chosen], merits[chosen]
        self._scales = np.minimum(
            np.where(spread > 0, spread / 4, 0.1 * np.maximum(abs(self._points), 1.0)), WIDEST_STEP
        )
        if self._lost:
            self._find_possible()
        failed, best = self._densities == -math.inf, self._densities.argmax()
        self._points[failed], self._densities[failed] = self._points[best], self._densities[best]

    def _find_possible(self) -> None:
        record, idle = -math.inf, 0
        while (highest := self._densities.max()) < IMPOSSIBLE:
            record, idle = (highest, 0) if highest > record + A_STEP / 2 else (record, idle + 1)
            if idle >= constants.SWEEPS_WHILE_LOST or not self._size:
                raise NoStart(self._points[self._densities.argmax()])
            self._sweep(self._points.copy())
        self._lost, possible = False, self._densities >= IMPOSSIBLE
        again = self.posterior.log_densities(self._points)
        self._densities = np.where(again > -math.inf, again, np.where(possible, self._densities, -math.inf))

    def _refresh(self) -> None:
        """Score the points again, so that neither a lucky estimate nor an outdated approximation can hold them."""
        if self._refit and self._densities.max() > self._refitted_at + self._margin:
            self.posterior = self._refit(self.posterior, self._points[None, self._densities.argmax()])
            self._densities = self.posterior.log_densities(self._points)
            self._refitted_at = self._densities.max()
        if self._noisy:
            again = self.posterior.log_densities(self._points)
            again = np.where(again > -math.inf, again, self._densities)
            self._noise = float(np.median(abs(again - self._densities)[again >= np.median(again)]))
            self._densities = again

    def _try(self, candidates: Floats, slack: Floats | float) -> NDArray[np.bool_]:
        """Steps here are wild, so one that makes the model fail is only a rejection."""
        scores = self.posterior(candidates)
        densities = _merits(scores) if self._lost else scores.log_density
        accepted = densities > self._densities - slack
        self._points[accepted], self._densities[accepted] = candidates[accepted], densities[accepted]
        return accepted

    def _sweep(self, earlier: Floats) -> Floats:
        """Returns which steps along the axes were accepted, by (searches, axes)."""
        accepted = np.zeros((self._count, self._size))
        for axis, direction in enumerate(self._axes.T):
            steps = np.maximum(self._scales[:, axis], self._whole[axis]) * self._random.normal(
                size=self._count
            )
            slack = self._random.exponential(size=self._count) + self._noise / 2
            accepted[:, axis] = moved = self._try(self._points + steps[:, None] * direction, slack)
            change = np.where(moved, constants.STEP_GROWTH, constants.STEP_SHRINKAGE)
            self._scales[:, axis] = np.minimum(self._scales[:, axis] * change, WIDEST_STEP)
        drift = self._points - earlier
        for _ in range(constants.MOST_DOUBLINGS):
            before = self._densities.copy()
            drift *= 2 * self._try(self._points + drift, 0.0)[:, None]
            if not (self._densities > before + self._margin / 4 + self._noise).any():
                break
        return accepted

    def _give_up_laggards(self) -> None:
        """Move the lower half of the searches that lag to where the others are."""
        lagging = self._densities < self._densities.max() - self._margin - self._noise
        if lagging.any():
            lost = np.flatnonzero(lagging & (self._densities <= np.median(self._densities[lagging])))
            found = self._random.choice(np.flatnonzero(~lagging), len(lost))
            for array in (self._points, self._densities, self._scales):
                array[lost] = array[found]

    def _labels(self, order: list[int], covariance: Floats) -> Integers:
        """A search has found a new mode if each of the higher ones is far away, and across a valley."""
        points, densities, leaders, labels = self._points[order], self._densities[order], [0], []
        for index, point in enumerate(points):
            gaps = squared_distance(points[leaders] - point, covariance)
            apart = gaps > constants.DISTINCT**2 + 3 * self._size
            if apart.all():
                between = point + np.linspace(0.2, 0.8, 4)[:, None, None] * (points[leaders] - point)
                rims = np.minimum(densities[index], densities[leaders]) - 2 * self._noise
                apart = self.posterior.log_densities(between).min(axis=0) < rims - constants.VALLEY_DEPTH
            if apart.all() and len(leaders) < constants.MOST_MODES:
                labels.append(len(leaders))
                leaders.append(index)
            else:
                labels.append(int(np.lexsort([gaps, apart])[0]))
        return np.array(labels)

    def _curvature(self, point: Floats, sds: Floats) -> tuple[Floats, float]:
        """A factor of the covariance that the Hessian implies, and its least eigenvalue when each axis has 1."""
        steps = (self._axes * np.maximum(sds, 0.5 * self._whole)).T
        if self._noisy or self._size > constants.MOST_TURNED:
            return steps.T, 1.0
        free = np.flatnonzero(~self._whole)
        first, second = np.triu_indices(len(free))
        offsets = steps[free[first]] + steps[free[second]] * (first != second)[:, None]
        found = self.posterior.log_densities(np.vstack([point, point + offsets, point - offsets]))
        falls = np.zeros((len(free), len(free)))
        falls[first, second] = falls[second, first] = 2 * found[0] - found[1:].reshape(2, -1).sum(axis=0)
        own = np.diag(falls)
        usable = (own > 0) & (own < math.inf)
        sizes = np.sqrt(np.where(usable, own, 1.0))
        shape = (falls - own - own[:, None]) / 2 / np.outer(sizes, sizes)
        shape = np.where(np.outer(usable, usable) & (abs(shape) < 1.5), shape, 0.0)
        np.fill_diagonal(shape, 1.0)
        values, vectors = np.linalg.eigh(shape)
        values, turn = np.maximum(abs(values), constants.FLATTEST), np.eye(self._size)
        turn[np.ix_(free, free)] = vectors / np.sqrt(values) / np.clip(sizes, 0.1, None)[:, None]
        return steps.T @ turn, float(values.min(initial=1.0))
