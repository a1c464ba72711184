"""Finds where the posterior is, with a climber in each lane. None of this is kept as a draw."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ppl.adaptation.guesses import ordinary_value
from ppl.adaptation.proposals import DISTINCT, squared_distance
from ppl.analysis.structure.algebra import Unsuited
from ppl.likelihoods.batched.likelihood import BatchLikelihood, fault_codes, is_mistake
from ppl.likelihoods.posterior import Posterior
from ppl.mcmc.coordinates import positions_of
from ppl.runtime import codes
from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.codes import LANES

MOST_SWEEPS, PATIENCE = 300, 4
GROWTH, SHRINKAGE, WIDEST_STEP = 2.5, 0.5, 1e100
MOST_DOUBLINGS = 8
# The axes are turned to follow a ridge, if a curvature is this much less than theirs.
RIDGE, FLATTEST, SWEEPS_BETWEEN_TURNS, MOST_TURNS, MOST_TURNED = 0.1, 1e-6, 15, 6, 100
# After this much work, the climbers that lag are given up by degrees.
THOROUGH_WORK = 1e9
MOST_MODES, VALLEY_POINTS, VALLEY_DEPTH = 16, np.linspace(0.2, 0.8, 4), 4.0
# The best step of one coordinate, in its sds.
STEP_IN_SDS = 2.4

Refit = Callable[[Posterior, Floats], Posterior]


@dataclass(frozen=True)
class LocalModes:
    """Of the climbers that ended near enough to the top, the highest first."""

    positions: Floats  # (climbers, coordinates)
    centres: Floats  # steadier than those
    labels: Integers  # of their modes
    covariance: Floats  # from the curvature at the first


class Search:
    def __init__(
        self, posterior: Posterior, starts: Sequence[Mapping[int, float]], refit: Refit | None
    ) -> None:
        """The posterior should be free of noise. If it rests on an approximation, `refit` makes that anew."""
        self.posterior, self._random, self._starts, self._refit = posterior, posterior.random, starts, refit
        self._unknowns = posterior.likelihood.problem.program.unknowns
        self._whole = posterior.coordinates.whole.astype(bool)
        self._size = len(self._whole)
        self._axes, self._restarted_at = np.eye(self._size), -math.inf

    def run(self) -> LocalModes:
        self._begin()
        recent: deque[tuple[Floats, Floats, Floats, Floats]] = deque(maxlen=PATIENCE)
        records, idle, turns, turned_at = np.full(LANES, -math.inf), np.zeros(LANES), 0, 0
        for sweep in range(1, MOST_SWEEPS + 1):
            accepted = self._sweep(recent[0][0] if recent else self._points.copy())
            recent.append((self._points.copy(), self._heights.copy(), np.log(self._scales), accepted))
            points, heights, log_scales, rates = (np.mean(each, axis=0) for each in zip(*recent, strict=True))
            if (hurried := self.posterior.work_done > THOROUGH_WORK) and sweep >= PATIENCE and sweep % 2 == 0:
                self._thin_out(self._heights.copy())
            rising = self._heights > records + 1.0
            records, idle = np.where(rising, self._heights, records), np.where(rising, 0, idle + 1)
            best = int(np.argmax(heights))
            near = heights >= heights[best] - self._margin
            rate = rates[near].mean(axis=0)
            fitting = (((rate > 0.1) & (rate < 0.8)) | self._whole).all() or idle[best] >= 6 * PATIENCE
            calm = np.mean(near | (idle >= PATIENCE)) >= 0.9 or idle[best] >= (
                PATIENCE if hurried else 3 * PATIENCE
            )
            done = sweep - turned_at >= PATIENCE and idle[best] >= PATIENCE and fitting and calm
            if done or sweep - turned_at >= SWEEPS_BETWEEN_TURNS or sweep == MOST_SWEEPS:
                factor, flattest = self._curvature(self._points[best], np.exp(log_scales[best]) / STEP_IN_SDS)
                turned_at = sweep
                if flattest < RIDGE and turns < MOST_TURNS:
                    self._axes, turns, self._scales[:] = factor, turns + 1, STEP_IN_SDS
                    recent.clear()
                elif done:
                    break
        order = [index for index in np.argsort(-heights) if near[index]]
        covariance = factor @ factor.T
        return LocalModes(self._points[order], points[order], self._labels(order, covariance), covariance)

    def _labels(self, order: list[int], covariance: Floats) -> Integers:
        """A climber starts a new mode if each of the higher ones is far away, and across a valley."""
        points, heights, leaders, labels = self._points[order], self._heights[order], [0], []
        for index, point in enumerate(points):
            gaps = squared_distance(points[leaders] - point, covariance)
            apart = gaps > DISTINCT**2 + 3 * self._size
            if apart.all():
                between = point + VALLEY_POINTS[:, None, None] * (points[leaders] - point)
                floors = self.posterior(between.reshape(-1, self._size)).log_density.reshape(-1, len(leaders))
                apart = floors.min(axis=0) < np.minimum(heights[index], heights[leaders]) - VALLEY_DEPTH
            if apart.all() and len(leaders) < MOST_MODES:
                labels.append(len(leaders))
                leaders.append(index)
            else:
                labels.append(int(np.lexsort([gaps, apart])[0]))
        return np.array(labels)

    def _thin_out(self, heights: Floats) -> None:
        """Move the lower half of those that lag to where the others are."""
        lagging = heights < heights.max() - self._margin
        if lagging.any():
            lost = np.flatnonzero(lagging & (heights <= np.median(heights[lagging])))
            found = self._random.choice(np.flatnonzero(~lagging), len(lost))
            for array in (self._points, self._heights, self._scales):
                array[lost] = array[found]

    @property
    def _margin(self) -> float:
        """A summit this far below the best holds no mass worth sampling, however wide it is."""
        return 12.0 + 2 * self._size

    def _candidates(self, start: Mapping[int, float]) -> tuple[Floats, NDArray[np.bool_]]:
        """A block from the prior, of which a quarter get ordinary values; and which were left as drawn."""
        target, chain = self.posterior.likelihood, self.posterior.chains[0]
        assert isinstance(target, BatchLikelihood)
        guessed = [
            index for index, item in enumerate(self._unknowns) if not item.proper and index not in start
        ]
        roles = [
            codes.GIVEN if index in (*start, *guessed) else codes.FREE for index in range(len(self._unknowns))
        ]
        prior, blocks = BatchLikelihood(target.filter, roles, group=LANES // 4), []
        for _ in range(4):
            given = target.stand_ins.copy()
            given[[*start, *guessed]] = [*start.values(), *(self._guess(index, 3) for index in guessed)]
            block = prior.place(prior.context(chain, given), np.empty((1, 0)))[0]
            blocks.append(block.values[:, : prior.group].T.copy())
            if not guessed and is_mistake(fault_codes(block.log_weights[: prior.group])).any():
                raise Unsuited("the model has no value at some draws from its priors")
        values, drawn = np.concatenate(blocks), (np.arange(LANES) % 4 < 3) & (not guessed)
        for lane, unknown in itertools.product(range(LANES), target.coordinates.unknowns):
            if unknown not in start and (lane % 4 == 3 or not np.isfinite(values[lane, unknown])):
                values[lane, unknown] = self._guess(unknown, 1)
        positions = positions_of(target.coordinates, values, self._random)
        return np.nan_to_num(positions, posinf=30.0, neginf=-30.0), drawn

    def _guess(self, unknown: int, widest: float) -> float:
        return ordinary_value(self._unknowns[unknown].range, widest, self._random)

    def _begin(self) -> None:
        """Each climber takes the best of a few candidates. The starts that were given take turns among them."""
        starts, tries = self._starts or [{}], 2 + min(self._size, 24) // 2
        share = -(-LANES // len(starts))
        blocks = [[self._candidates(start) for start in starts[:LANES]] for _ in range(tries)]
        positions, drawn = (
            np.array([np.concatenate([pair[part][:share] for pair in row])[:LANES] for row in blocks])
            for part in (0, 1)
        )
        scores = self.posterior(positions.reshape(-1, self._size))
        if self._refit and scores.log_density.max() == -math.inf:
            # The path may lie further from its prior than a few passes reach.
            self.posterior = self._refit(self.posterior, positions[0, -1:])
            scores = self.posterior(positions.reshape(-1, self._size))
        if (is_mistake(scores.fault) & drawn.ravel()).any():
            raise Unsuited("the model has no value at some draws from its priors")
        heights, lanes = scores.log_density.reshape(tries, LANES), np.arange(LANES)
        if heights.max() == -math.inf:
            raise Unsuited("no start gave the data a likelihood above zero")
        self._points, self._heights = positions[heights.argmax(axis=0), lanes], heights.max(axis=0)
        lost = self._heights == -math.inf
        self._points[lost], self._heights[lost] = self._points[self._heights.argmax()], self._heights.max()
        spread = np.subtract(*np.quantile(positions, [0.75, 0.25], axis=(0, 1)))
        self._scales = np.minimum(
            np.where(spread > 0, spread / 4, 0.1 * np.maximum(abs(self._points), 1.0)), WIDEST_STEP
        )

    def _try(self, candidates: Floats, slack: Floats | float) -> Floats:
        """Steps here are wild, so one that makes the model fail is only a rejection."""
        heights = self.posterior(candidates).log_density
        accepted = heights > self._heights - slack
        self._points[accepted], self._heights[accepted] = candidates[accepted], heights[accepted]
        return accepted

    def _sweep(self, earlier: Floats) -> Floats:
        """Metropolis steps along each axis, with sizes that change quickly, and then along the recent drift."""
        if self._refit and self._heights.max() > self._restarted_at + self._margin:
            self.posterior = self._refit(self.posterior, self._points[None, self._heights.argmax()])
            self._heights = self.posterior(self._points).log_density
            self._restarted_at = self._heights.max()
        accepted = np.zeros((LANES, self._size))
        for axis, direction in enumerate(self._axes.T):
            steps = np.maximum(self._scales[:, axis], self._whole[axis]) * self._random.normal(size=LANES)
            moved = self._try(self._points + steps[:, None] * direction, self._random.exponential(size=LANES))
            self._scales[:, axis] = np.minimum(
                self._scales[:, axis] * np.where(moved, GROWTH, SHRINKAGE), WIDEST_STEP
            )
            accepted[:, axis] = moved
        drift = self._points - earlier
        for _ in range(MOST_DOUBLINGS):
            before = self._heights.copy()
            drift *= 2 * self._try(self._points + drift, 0.0)[:, None]
            if not (self._heights > before + self._margin / 4).any():
                break
        return accepted

    def _curvature(self, point: Floats, sds: Floats) -> tuple[Floats, float]:
        """A factor of the covariance that it implies, and its least eigenvalue when each axis has 1."""
        steps = (self._axes * np.maximum(sds, 0.5 * self._whole)).T
        free = np.flatnonzero(~self._whole) if self._size <= MOST_TURNED else np.empty(0, int)
        first, second = np.triu_indices(len(free))
        offsets = steps[free[first]] + steps[free[second]] * (first != second)[:, None]
        heights = self.posterior(np.vstack([point, point + offsets, point - offsets])).log_density
        falls = np.zeros((len(free), len(free)))
        falls[first, second] = falls[second, first] = 2 * heights[0] - heights[1:].reshape(2, -1).sum(axis=0)
        own = np.diag(falls)
        usable = (own > 0) & (own < math.inf)
        sizes = np.sqrt(np.where(usable, own, 1.0))
        shape = (falls - own - own[:, None]) / 2 / np.outer(sizes, sizes)
        shape = np.where(np.outer(usable, usable) & (abs(shape) < 1.5), shape, 0.0)
        np.fill_diagonal(shape, 1.0)
        values, vectors = np.linalg.eigh(shape)
        values, turn = np.maximum(abs(values), FLATTEST), np.eye(self._size)
        turn[np.ix_(free, free)] = vectors / np.sqrt(values) / np.clip(sizes, 0.1, None)[:, None]
        return steps.T @ turn, float(values.min(initial=1.0))
