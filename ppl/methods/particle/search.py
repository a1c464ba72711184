"""Finds where the posterior is, from the prior. This is optimisation: none of it is kept as a draw."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ppl.adaptation.guesses import ordinary_value
from ppl.likelihoods.bootstrap.filter import Filter
from ppl.mcmc.problem import Chain, Problem
from ppl.mcmc.records import Outcome
from ppl.mcmc.traces import Tick
from ppl.methods.particle.samplers import PMMH
from ppl.runtime import codes
from ppl.runtime.arrays import Floats

CANDIDATES, CANDIDATES_A_COORDINATE = 8, 2
MOST_SWEEPS, PATIENCE = 300, 6
GROWTH, SHRINKAGE = 2.5, 0.55
WIDEST_STEP = 1e100


@dataclass(frozen=True)
class Point:
    position: Floats
    log_target: float
    outcome: Outcome

    @property
    def merit(self) -> tuple[float, float]:
        """Among impossible points, one that explains more rows is nearer to a possible one."""
        return self.log_target, self.outcome.step


@dataclass(frozen=True)
class LocalMode:
    point: Point
    height: float  # a steadier log target than the point's own
    scales: Floats  # of steps that are accepted there


class Climber:
    def __init__(self, sampler: PMMH, chain: Chain, start: Mapping[int, float], tick: Tick) -> None:
        self._sampler, self._chain, self._start, self._tick = sampler, chain, start, tick
        self._random = chain.random
        problem = sampler.filter.problem
        self._unknowns = problem.program.unknowns
        # What cannot be drawn from its prior is given a value.
        self._given = sorted({*start, *(i for i, item in enumerate(self._unknowns) if not item.proper)})
        roles = [codes.GIVEN if index in self._given else codes.FREE for index in range(len(self._unknowns))]
        blank = problem.table[:1].copy()
        for item in problem.program.observations:
            blank[:, problem.layout.columns.span(item.symbol)] = np.nan
        self._prior = Filter(Problem(problem.kernels, blank), roles, 1)
        # The filter is better than a single draw at finding first states that suit the first row.
        first = {index for index, item in enumerate(self._unknowns) if not item.is_parameter}
        roles = [
            codes.FREE if i in first - {*self._given} else role for i, role in enumerate(sampler.filter.roles)
        ]
        self._scout = Filter(problem, roles, sampler.filter.particles)

    def climb(self, effort: int) -> LocalMode:
        """Take the best of some candidates, and go uphill from it. `effort` multiplies their number."""
        size = len(self._sampler.coordinates.unknowns)
        points = [
            self._candidate(index % 4 == 3)
            for index in range(effort * (CANDIDATES + CANDIDATES_A_COORDINATE * size))
        ]
        best = max(points, key=lambda point: point.merit)
        finite = np.nan_to_num([point.position for point in points], posinf=0.0, neginf=0.0)
        spread = np.subtract(*np.quantile(finite, [0.75, 0.25], axis=0))
        scales = np.where(spread > 0, spread / 4, 0.1 * np.maximum(np.abs(np.nan_to_num(best.position)), 1.0))
        return self._ascend(best, np.minimum(scales, WIDEST_STEP), MOST_SWEEPS if size else 0)

    def _evaluate(self, position: Floats) -> Point:
        self._tick(1, self._sampler.filter.work)
        return Point(position, *self._sampler.filter.evaluate(self._chain, position))

    def _guess(self, unknown: int, widest: float) -> float:
        return ordinary_value(self._unknowns[unknown].range, widest, self._random)

    def _candidate(self, ordinary: bool) -> Point:
        """From the prior or, since a diffuse prior's draws are absurd, with `ordinary` parameter values."""
        chain = self._chain
        chain.z[self._given] = [self._start.get(unknown, self._guess(unknown, 3)) for unknown in self._given]
        outcome = self._prior.run(chain)
        if len(self._given) == len(self._start):
            self._prior.check(chain, outcome)
        values = self._prior.workspace.values[:, 0].copy()
        for unknown in range(len(self._unknowns)):
            if unknown not in self._start and (ordinary or not np.isfinite(values[unknown])):
                values[unknown] = self._guess(unknown, 1)
        position = self._sampler.positions(values, self._random)
        if not np.isfinite(position).all():
            return self._evaluate(np.nan_to_num(position, posinf=30.0, neginf=-30.0))
        chain.z[:] = values[: len(chain.z)]
        outcome = self._scout.run(chain)
        self._tick(1, self._scout.work)
        if not ordinary and len(self._given) == len(self._start):
            self._scout.check(chain, outcome)
        if outcome.log_likelihood > -math.inf:
            self._scout.draw_path(chain)
            position = self._sampler.positions(chain.values, self._random)
        return self._evaluate(position)

    def _ascend(self, point: Point, scales: Floats, sweeps: int) -> LocalMode:
        """Metropolis steps along each axis and along the recent drift, with sizes that change quickly.

        Steps here are wild, so one that makes the model fail is only a rejection.
        """
        floor = self._sampler.coordinates.whole.astype(float)
        recent: deque[Point] = deque([point], maxlen=PATIENCE)
        record, idle = (-math.inf, -1), 0
        accepted_lately, rejected_lately = np.zeros((2, len(scales)), int)
        for sweep in range(1, sweeps + 1):
            if (
                point.log_target > -math.inf
                and (again := self._evaluate(point.position)).log_target > -math.inf
            ):
                point = again  # so that one lucky estimate cannot hold the climber
            for axis in range(len(scales)):
                position = point.position.copy()
                position[axis] += max(scales[axis], floor[axis]) * self._random.normal()
                if self._accepts(point, candidate := self._evaluate(position)):
                    point, accepted_lately[axis] = candidate, sweep
                    scales[axis] = min(scales[axis] * GROWTH, WIDEST_STEP)
                else:
                    rejected_lately[axis] = sweep
                    scales[axis] *= SHRINKAGE
            drift = point.position - recent[0].position
            while drift.any() and (candidate := self._evaluate(point.position + drift)).merit > point.merit:
                point, drift = candidate, 2 * drift
            recent.append(point)

            merit = (float(np.median([item.log_target for item in recent])), point.outcome.step)
            idle += 1
            if merit[0] > record[0] + 1.0 or merit[1] > record[1]:
                record, idle = merit, 0
            settled = (np.minimum(accepted_lately, rejected_lately) > sweep - 2 * PATIENCE) | (scales < floor)
            if idle >= (PATIENCE if settled.all() and point.log_target > -math.inf else 5 * PATIENCE):
                break
        height = np.median([item.log_target for item in recent if item.log_target > -math.inf] or [-math.inf])
        return LocalMode(point, float(height), np.maximum(scales, floor))

    def _accepts(self, point: Point, candidate: Point) -> bool:
        if point.log_target == -math.inf:
            return (
                candidate.merit >= point.merit and candidate.outcome.log_prior > point.outcome.log_prior - 3.0
            )
        return -self._random.exponential() < candidate.log_target - point.log_target
