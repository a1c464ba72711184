"""The exact filter for linear Gaussian models: its workspace, its work and its saved state.

A run is a backward information filter and then a simulation smoother, which give the likelihood and a path together.
The Kalman filter's forward recursion gives the filtered moments, and can go on from a saved state.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ppl.errors import InferenceError
from ppl.likelihoods.batched.filter import BatchFilter
from ppl.likelihoods.interface import FilterState
from ppl.likelihoods.kalman.records import Algebra, Cloud, System
from ppl.runtime.arrays import Floats, Integers, aligned
from ppl.runtime.codes import LANES, SITE_ROWS
from ppl.runtime.interface import Context, Swarm

# The work of a multiply-add in memory and of a particle's step, for one lane, in the units of `codegen.work`.
PRODUCT, PARTICLE_STEP = 0.25, 6.0
RANDOM_ROWS = 64
NO_MOMENTS = np.empty((0, 0, 2))
MOST_ROUNDING = 0.1
# A noise this much smaller than its signal is under the last digit, where all lanes round alike.
SHARPEST = 1e14
LOST_TO_ROUNDING = (
    "The Kalman likelihood is lost to rounding, as can happen when an observation's sd is under 1e-8 of the states' "
    "steps. Raise that sd, or its prior's lower bound: 1e-6 of a step is as good as none."
)


def require_precision(estimates: Floats) -> None:
    """Refuse (positions, LANES) of Kalman log-likelihoods if the lanes, which should agree, differ by too much."""
    if np.nan_to_num(np.ptp(estimates, axis=1), nan=0.0).max() > MOST_ROUNDING:
        raise InferenceError(LOST_TO_ROUNDING)


def _algebra(shapes: Mapping[str, tuple[int, ...]]) -> Algebra:
    return Algebra(*(aligned(*shapes[name], LANES) for name in Algebra._fields))


class KalmanFilter(BatchFilter):
    """The exact likelihood and an exact path, for states and observations that are linear and Gaussian."""

    @cached_property
    def system(self) -> System:
        linear, states = self.kernels.linear, self.kernels.linear.states
        return System(
            self.kernels.address("prepare"),
            self.kernels.address("move"),
            self.kernels.address("approximate"),
            self.kernels.address("weigh_states"),
            len(states.first.noises),
            len(states.later.noises),
            int(linear.varying),
            np.array(linear.links, np.int64).reshape(-1, 2),
            np.array(linear.reach, np.float64),
            np.array(linear.partners, np.int64),
        )

    @cached_property
    def work(self) -> float:
        return self._work(sweeps=1, site_fits=1, extra=0.0)

    def _work(self, sweeps: int, site_fits: int, extra: float) -> float:
        """The work of this many matrix recursions and fits of the sites, with `extra` for each particle's step."""
        linear = self.kernels.linear
        size, noises, links = linear.size, len(linear.states.later.noises), len(linear.links)
        sweep = PRODUCT * size * (size * (linear.signals + 2 * noises + 3) + 2 * links + 8)
        building = sweeps * sweep + site_fits * linear.work("approximate")
        particle = PARTICLE_STEP * max(noises, 1) + PRODUCT * (2 * size * noises + links)
        particle = particle + linear.work("weigh_states") + extra
        return self.problem.steps * (building + self.particles * particle)

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the algebra and of the cloud's larger arrays, for one lane."""
        linear, steps, count = self.kernels.linear, self.problem.steps, self.particles
        size, states, depth = linear.size, linear.states, steps if self.paths else 2
        return {
            "fixed": (linear.fixed_rows,),
            "move": ((1 + linear.noises) * size + len(linear.links),),
            "moments": (1, size + 5 * linear.signals),
            "sites": (1, linear.signals * (size + SITE_ROWS)),
            "gains": (len(states.first.noises) + (steps - 1) * len(states.later.noises), size + 2),
            "matrices": (2 * size, size),
            "vectors": (3, size),
            "features": (1,),
            "change": (2,),
            "states": (depth * count, size),
            "ancestors": (depth if count > 1 else 0, count),
        }

    @property
    def bytes(self) -> float:
        return 8.0 * LANES * sum(map(math.prod, self._shapes.values()))

    def _allocate(self) -> Any:
        shapes, count, linear = self._shapes, self.particles, self.kernels.linear
        return _algebra(shapes), Cloud(
            aligned(*shapes["states"], LANES),
            aligned(*shapes["ancestors"], LANES, dtype=np.int32),
            aligned(shapes["states"][0] // count, dtype=np.int64),
            np.zeros(self.problem.steps, np.int64),
            aligned(count, linear.size, LANES),
            aligned(4, count, LANES),
            aligned(2, max(min(RANDOM_ROWS, self.problem.steps * count), linear.noises) + 1, LANES),
            aligned(3, linear.noises, LANES),
            aligned(8, LANES),
            aligned(3, count),
            aligned(2, count + 1, dtype=np.int32),
            aligned(LANES, dtype=np.int64),
        )

    def run(self, context: Context, batch: Swarm, out: Floats) -> None:
        from ppl.likelihoods.kalman.simulation import simulation_smoother

        algebra, cloud = self.workspace
        algebra.fixed[: len(batch.values)] = batch.values
        simulation_smoother(self.system, context.table, algebra, cloud, context.stream, out)

    def _filter_on(
        self, context: Context, batch: Swarm, out: Floats, start: FilterState
    ) -> dict[str, Floats]:
        from ppl.likelihoods.kalman.moments import kalman_filter

        algebra = _algebra(self._shapes | {"gains": (0, 0)})
        algebra.fixed[: len(batch.values)] = batch.values
        mean, covariance = algebra.vectors[0], algebra.matrices[: self.kernels.linear.size]
        if start.steps:
            mean[:], covariance[:] = start.arrays["mean"], start.arrays["covariance"]
        kalman_filter(self.system, context.table, algebra, start.steps, NO_MOMENTS, out)
        return {"mean": mean.copy(), "covariance": covariance.copy()}

    def require_precision(self, moments: Floats = NO_MOMENTS) -> None:
        """The forward recursion finds out, and fills in `moments` on its way."""
        from ppl.likelihoods.kalman.moments import kalman_filter

        if (
            kalman_filter(self.system, self.problem.table, self.workspace[0], 0, moments, np.empty(LANES))
            > SHARPEST
        ):
            raise InferenceError(LOST_TO_ROUNDING)

    def _filtered_moments(self) -> dict[int, Floats]:
        (columns, logged), problem = self.columns, self.problem
        moments = np.empty((problem.steps, len(columns), 2))
        self.require_precision(moments)
        found = {int(column): moments[:, index] for index, column in enumerate(columns)}
        for column in logged:
            log_mean, log_sd = found[column].T
            mean = np.exp(log_mean + log_sd**2 / 2)
            found[column] = np.column_stack([mean, mean * np.sqrt(np.expm1(log_sd**2))])
        return {column: found[column] for column in found if 0 <= column < problem.program.state_count}

    @cached_property
    def columns(self) -> tuple[Integers, list[int]]:
        """The column of the path for each element of the state, and the columns that the filter holds as logs."""
        slots, components = self._places, self.kernels.linear.states.components
        columns = [-1 if item.state is None else slots[item.state] + item.offset for item in components]
        return np.array(columns, np.int64), [
            at for at, item in zip(columns, components, strict=True) if item.logged
        ]

    def _trace(self, wanted: Integers, paths: Floats) -> None:
        from ppl.likelihoods.kalman.simulation import trace_paths

        columns, logged = self.columns
        trace_paths(self.workspace[1], wanted, columns, paths)
        if logged:
            paths[..., logged] = np.exp(paths[..., logged])
