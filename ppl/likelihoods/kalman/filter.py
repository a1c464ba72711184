"""The Kalman and twisted filters as Python sees them: their workspace, their cost and their start."""

import math
from functools import cached_property

import numpy as np

from ppl.errors import InferenceError
from ppl.likelihoods.batched.filter import BatchFilter
from ppl.likelihoods.kalman.records import Algebra, Cloud, Forks, System, Twist, cold_twist
from ppl.runtime.arrays import Floats, Integers, Stream, aligned
from ppl.runtime.codes import LANES, PEAK_ROWS, SITE_ROWS
from ppl.runtime.interface import Context, Swarm
from ppl.runtime.jit import address_of

# In the units of `codegen.cost`, for one lane: a multiply-add in memory, a particle's step, and its fork.
PRODUCT, PARTICLE_STEP, FORK = 0.25, 6.0, 15.0
USUAL_PASSES = 2
RANDOM_ROWS = 64
MOST_ROUNDING = 0.1
LOST_TO_ROUNDING = (
    "The Kalman likelihood is lost to rounding, as can happen when an observation's sd is under 1e-8 of the states' "
    "steps. Raise that sd, or its prior's lower bound: 1e-6 of a step is as good as none."
)


def require_precision(estimates: Floats) -> None:
    """For (positions, LANES) of the Kalman log-likelihood, whose lanes differ by rounding alone."""
    if np.nan_to_num(np.ptp(estimates, axis=1), nan=0.0).max() > MOST_ROUNDING:
        raise InferenceError(LOST_TO_ROUNDING)


class KalmanFilter(BatchFilter):
    """The exact likelihood and an exact path, for states and observations that are linear and Gaussian."""

    _looks_ahead = True

    @cached_property
    def _forking(self) -> bool:
        return False

    @cached_property
    def _delayed(self) -> bool:
        return False

    @cached_property
    def _observed(self) -> Integers:
        return np.zeros(self.problem.steps, np.int64)

    @cached_property
    def _due(self) -> Integers:
        return np.zeros(self.problem.steps, np.int64)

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
    def _twist(self) -> Twist:
        return self.twist or cold_twist(0)

    @cached_property
    def work(self) -> float:
        linear = self.kernels.linear
        size, noises, links = linear.size, len(linear.states.later.noises), len(linear.links)
        sweep = PRODUCT * size * (size * (linear.signals + 2 * noises + 3) + 2 * links + 8)
        passes = USUAL_PASSES if self.twist else 0
        building = (2 * passes + 1) * sweep + (
            passes * (1 + (max(linear.partners, default=-1) >= 0)) + 1
        ) * linear.cost("approximate")
        particle = (
            PARTICLE_STEP * max(noises, 1)
            + PRODUCT * (2 * size * noises + links)
            + linear.cost("weigh_states")
            + FORK * self._forking
        )
        return self.problem.steps * (building + self.particles * particle)

    @cached_property
    def _shapes(self) -> tuple[list[tuple[int, ...]], ...]:
        """Of the algebra, the larger parts of the cloud, and the forks."""
        linear, steps, count = self.kernels.linear, self.problem.steps, self.particles
        size, states = linear.size, linear.states
        kept, depth = steps if self.twist else 1, steps if self.paths else 2
        algebra = [
            (linear.fixed_rows,),
            ((1 + linear.noises) * size + len(linear.links),),
            (kept, size + 5 * linear.signals),
            (kept, linear.signals * (size + SITE_ROWS)),
            (len(states.first.noises) + (steps - 1) * len(states.later.noises), size + 2),
            (2 * size, size),
            (3, size),
            (self._twist.start.shape[2],),
            (2,),
        ]
        forks: list[tuple[int, ...]] = [(0, 0), (0, 0), (0,), (0, 0)]
        if self._forking:
            from ppl.likelihoods.twisted.scale_mixture import LADDER_ROWS, PLAN_ROWS

            signals, rows = linear.signals, PLAN_ROWS + size + linear.noises
            forks = [
                ((steps + 1) * signals, rows),
                (signals, rows),
                (signals * PEAK_ROWS,),
                (2 * signals + 1, LADDER_ROWS),
            ]
        return algebra, [(depth * count, size), (depth if count > 1 else 0, count)], forks

    @property
    def bytes(self) -> float:
        return 8.0 * LANES * sum(math.prod(shape) for shapes in self._shapes for shape in shapes)

    def _allocate(self) -> tuple[Algebra, Cloud, Forks]:
        (algebra, (states, ancestors), forks), count, linear = (
            self._shapes,
            self.particles,
            self.kernels.linear,
        )
        cloud = Cloud(
            aligned(*states, LANES),
            aligned(*ancestors, LANES, dtype=np.int32),
            aligned(states[0] // count, dtype=np.int64),
            self._due,
            aligned(count, linear.size, LANES),
            aligned(4, count, LANES),
            aligned(2, max(min(RANDOM_ROWS, self.problem.steps * count), linear.noises) + 1, LANES),
            aligned(3, linear.noises, LANES),
            aligned(8, LANES),
            aligned(3, count),
            aligned(2, count + 1, dtype=np.int32),
            aligned(LANES, dtype=np.int64),
            int(self._looks_ahead),
        )
        addresses = 0, 0, 0
        if self._forking:
            from ppl.likelihoods.twisted.scale_mixture import redirect, weigh_fork

            addresses = self.kernels.address("find_peaks"), address_of(redirect), address_of(weigh_fork)
        return (
            Algebra(*(aligned(*shape, LANES) for shape in algebra)),
            cloud,
            Forks(
                *addresses,
                int(self._delayed),
                np.zeros_like(self._due),
                self._observed,
                *(aligned(*shape, LANES) for shape in forks),
            ),
        )

    def _approximate(self, context: Context, batch: Swarm) -> None:
        from ppl.likelihoods.kalman.smoother import twist

        algebra = self.workspace[0]
        algebra.fixed[: len(batch.values)] = batch.values
        algebra.features[0] = 1.0
        twist(self.system, self._twist, context.table, algebra)

    def _stream(self, context: Context) -> Stream:
        return context.stream

    def run(self, context: Context, batch: Swarm, out: Floats) -> None:
        from ppl.likelihoods.kalman.simulation import run_guided

        algebra, cloud, forks = self.workspace
        self._approximate(context, batch)
        stream = self._stream(context)
        run_guided(self.system, self._twist, context.table, algebra, cloud, forks, stream, out)

    @cached_property
    def columns(self) -> tuple[Integers, list[int]]:
        """Each component's place among the states, and the places of those that are held as logs."""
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
