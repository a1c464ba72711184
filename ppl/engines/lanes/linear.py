"""The Kalman and twisted filters as Python sees them: their workspace, their cost and their start."""

import math
from functools import cached_property

import numpy as np

from ppl.engines.lanes.integrators import Integrator
from ppl.engines.lanes.records import Algebra, Cloud, Forks, System, Twist, cold_twist
from ppl.engines.records import Coordinates
from ppl.errors import InferenceError
from ppl.runtime.arrays import Floats, Integers, aligned
from ppl.runtime.codes import LANES, PEAK_ROWS, SITE_ROWS
from ppl.runtime.interface import Context, Swarm
from ppl.runtime.jit import address_of
from ppl.runtime.streams import new_stream

# In the units of `codegen.cost`, for one lane: a multiply-add in memory, a particle's step, and its fork.
PRODUCT, PARTICLE_STEP, FORK = 0.25, 6.0, 15.0
USUAL_PASSES = 2
RANDOM_ROWS = 64
MOST_ROUNDING = 0.1
LOST_TO_ROUNDING = (
    "The Kalman likelihood is lost to rounding, as can happen when an observation's sd is under 1e-8 of the states' "
    "steps. Raise that sd, or its prior's lower bound: 1e-6 of a step is as good as none."
)
COMMON_STREAM = new_stream(np.random.SeedSequence(0))


def require_precision(estimates: Floats) -> None:
    """For (positions, LANES) of the Kalman log-likelihood, whose lanes differ by rounding alone."""
    if np.nan_to_num(np.ptp(estimates, axis=1), nan=0.0).max() > MOST_ROUNDING:
        raise InferenceError(LOST_TO_ROUNDING)


def features(limits: Floats, values: Floats) -> Floats:
    """Of (values, lanes), for a twisted filter's start."""
    unknowns, lower, upper, least, most = limits[:, :, None]
    own = values[unknowns[:, 0].astype(int)]
    above, below = (np.log(np.where(abs(gap) < math.inf, gap, 1.0)) for gap in (own - lower, upper - own))
    positions = np.where(np.isinf(lower) & np.isinf(upper), own, above - below)
    return np.vstack([np.ones(values.shape[1]), np.fmin(np.fmax(positions, least), most)])


class Guided(Integrator):
    """The Kalman filter, if there is no `twist`."""

    _looks_ahead = True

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
    def _forking(self) -> bool:
        """Not in a search, whose estimate has to be smooth."""
        return (
            self.kernels.linear.states.peaked
            and self._looks_ahead
            and bool(self.twist and not self.twist.common)
        )

    @cached_property
    def _delayed(self) -> bool:
        return self._forking and self.kernels.linear.states.delayed

    @cached_property
    def _observed(self) -> Integers:
        table, columns = self.problem.table, self.problem.layout.columns
        parts = [table[:, columns.span(item.symbol)] for item in self.problem.program.observations]
        return np.where(np.isnan(np.hstack(parts)).all(axis=1), 0, 1)

    @cached_property
    def _due(self) -> Integers:
        """A fork's particles must not be judged before they reach the row that they have set out for."""
        due = np.zeros(self.problem.steps, np.int64)
        chances = np.flatnonzero(self._observed[:-1]) + 1 if self._forking else np.arange(1, len(due))
        due[chances[self._twist.interval - 1 :: self._twist.interval]] = self.particles > 1
        due[: 2 * self._delayed] = 0
        return due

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
            from ppl.engines.lanes.forks import LADDER_ROWS, PLAN_ROWS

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
            from ppl.engines.lanes.forks import redirect, weigh_fork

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

    def _approximate(self, context: Context, block: Swarm) -> None:
        from ppl.engines.lanes.twisting import twist

        algebra = self.workspace[0]
        algebra.fixed[: len(block.values)] = block.values
        if len(algebra.features) > 1:
            algebra.features[:] = features(self._twist.limits, block.values)
        algebra.features[0] = 1.0
        twist(self.system, self._twist, context.table, algebra)

    def run(self, context: Context, block: Swarm, out: Floats) -> None:
        from ppl.engines.lanes.guided import run_guided

        algebra, cloud, forks = self.workspace
        self._approximate(context, block)
        if self._forking:
            from ppl.engines.lanes.forks import plan_forks

            self._local.stranded = plan_forks(self.system, context.table, algebra, forks)
        stream = COMMON_STREAM.copy() if self._twist.common else context.stream
        run_guided(self.system, self._twist, context.table, algebra, cloud, forks, stream, out)

    def partial_faults(self) -> Floats | None:
        from ppl.engines.lanes.guided import FAULT

        return self.workspace[1].rows[FAULT] if self.particles > 1 else None

    def may_miss_modes(self) -> bool:
        """Whether the last run in this thread may have missed a mode of the path."""
        from ppl.engines.lanes.concavity import first_bulge

        algebra, linear = self.workspace[0], self.kernels.linear
        terms = np.zeros((2, linear.signals), np.int64)
        for row, phase in zip(terms, (linear.states.first, linear.states.later), strict=True):
            row[: len(phase.signals)] = [
                0 if term.gaussian or term.forks_on(signal) else phase.terms.index(term) + 1
                for term, signal in phase.signals
            ]
        scratch = np.zeros_like(algebra.moments[0]), np.zeros_like(algebra.sites[0])
        stranded = self._forking and self._local.stranded
        return stranded or first_bulge(self.system, self.problem.table, algebra, terms.ravel(), *scratch) >= 0

    def fitted_start(self, moved: Coordinates | None) -> dict[str, Floats]:
        """Where the last run in this thread ended: in its first lane, or as a regression on these unknowns."""
        algebra, linear = self.workspace[0], self.kernels.linear
        ends = np.nan_to_num(algebra.moments[:, : linear.size + linear.signals], posinf=0.0, neginf=0.0)
        if moved is None:
            return {"start": ends[..., :1].copy(), "limits": np.empty((5, 0))}
        unlimited = np.full(len(moved.lower), math.inf)
        limits = np.array(
            [moved.unknowns, moved.lower - moved.whole, moved.upper + moved.whole, -unlimited, unlimited]
        )
        found = features(limits, algebra.fixed)
        least, most = found[1:].min(axis=1), found[1:].max(axis=1)
        limits[3:] = least - (most - least) / 2, most + (most - least) / 2
        sizes = abs(found).max(axis=1, keepdims=True) + 1e-300
        weights = np.linalg.pinv(found / sizes, rtol=1e-9) / sizes.T
        return {"start": np.einsum("srl,lf->srf", ends, weights, order="C"), "limits": limits}

    @cached_property
    def columns(self) -> tuple[Integers, list[int]]:
        """Each component's place among the states, and the places of those that are held as logs."""
        slots, components = self._places, self.kernels.linear.states.components
        columns = [-1 if item.state is None else slots[item.state] + item.offset for item in components]
        return np.array(columns, np.int64), [
            at for at, item in zip(columns, components, strict=True) if item.logged
        ]

    def _trace(self, wanted: Integers, paths: Floats) -> None:
        from ppl.engines.lanes.guided import trace_paths

        columns, logged = self.columns
        trace_paths(self.workspace[1], wanted, columns, paths)
        if logged:
            paths[..., logged] = np.exp(paths[..., logged])


class Witness(Guided):
    """A filter for the same states that does not rest on the Gaussian approximation, and so can test it.

    It resamples at every step by the model's own weights, and half of the particles move by the model's transition.
    So however wrong the approximation is, it does about as well as a bootstrap filter of half the size. The other half
    let it follow precise observations and a diffuse start, where a bootstrap filter could not.
    """

    _looks_ahead = False

    @staticmethod
    def beside(twisted: Integrator, particles: int) -> "Witness":
        assert twisted.twist
        twist = twisted.twist._replace(defence=0.5, interval=1, paired=0, common=0)
        return Witness(twisted.problem, twisted.hold_first, paths=False, particles=particles, twist=twist)

    def _approximate(self, context: Context, block: Swarm) -> None:
        super()._approximate(context, block)
        gains = self.workspace[0].gains
        # Where the approximation has overflowed, a noise keeps its own law.
        ruined = ~(np.isfinite(gains).all(axis=1) & (gains[:, -1] > 0))
        if ruined.any():
            gains.transpose(0, 2, 1)[ruined] = np.eye(gains.shape[1])[-1]
