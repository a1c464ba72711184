"""The twisted particle filter (Guarniero, Johansen and Lee 2017; Vihola, Helske and Franks 2020).

Particles move by the transition times psi[t](s), an approximation to the density of the rows from t on given the
state s. Here psi is the backward message of a Laplace approximation. The better that is, the nearer the weights are to
constant, and the estimate of the likelihood is unbiased for any psi.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ppl.likelihoods.batched.filter import PRODUCT, BatchFilter, LinearFilter
from ppl.likelihoods.kalman.tables import coefficients_of, fixed_for, integer_table
from ppl.likelihoods.twisted.records import Algebra, Cloud, ScaleMixture, System, Twist
from ppl.mcmc.records import Coordinates
from ppl.runtime.arrays import Floats, Integers, aligned
from ppl.runtime.codes import LANES, PEAK_ROWS, SITE_ROWS
from ppl.runtime.interface import Context, Swarm
from ppl.runtime.jit import address_of
from ppl.runtime.streams import new_stream

# The work of a particle's step and of its draw from the scale mixture, in the units of `codegen.work`.
PARTICLE_STEP, MIXTURE_DRAW = 6.0, 15.0
RANDOM_ROWS = 64
USUAL_PASSES = 2
COMMON_RANDOM_NUMBERS = new_stream(np.random.SeedSequence(0))


def features(limits: Floats, values: Floats) -> Floats:
    """The regressors of a twist's start, for (values, lanes): 1, and some unknowns, unconstrained and clipped."""
    unknowns, lower, upper, least, most = limits[:, :, None]
    own = values[unknowns[:, 0].astype(int)]
    above, below = (np.log(np.where(abs(gap) < math.inf, gap, 1.0)) for gap in (own - lower, upper - own))
    positions = np.where(np.isinf(lower) & np.isinf(upper), own, above - below)
    return np.vstack([np.ones(values.shape[1]), np.fmin(np.fmax(positions, least), most)])


class TwistedFilter(LinearFilter):
    """An unbiased estimate of the likelihood, for linear Gaussian states with any smooth observations."""

    # Its proposal depends on the later rows, so new rows would change the particles of the old ones.
    resumable = False
    _looks_ahead = True

    def _address(self, name: str) -> int:
        return self.kernels.address_among(self.kernels.twisted.sources, name)

    @cached_property
    def system(self) -> System:
        linear, states = self.kernels.twisted, self.kernels.twisted.states
        return System(
            coefficients_of(linear.table, self._address),
            self._address("approximate"),
            self._address("weigh_states"),
            len(states.first.noises),
            len(states.later.noises),
            int(linear.table.varying),
            np.array(linear.moves, np.int64),
            integer_table(linear.links, 2),
            np.array(linear.reach, np.float64),
            np.array(linear.partners, np.int64),
        )

    @cached_property
    def _twist(self) -> Twist:
        assert self.twist
        return self.twist

    @cached_property
    def _uses_mixture(self) -> bool:
        """Common random numbers are meant to make the estimate smooth, and a choice of component would not be."""
        peaked = self.kernels.twisted.states.peaked
        return peaked and self._looks_ahead and not self._twist.common_random_numbers

    @cached_property
    def _delayed(self) -> bool:
        return self._uses_mixture and self.kernels.twisted.states.delayed

    @cached_property
    def _observed(self) -> Integers:
        table, columns = self.problem.table, self.problem.layout.columns
        parts = [table[:, columns.span(item.symbol)] for item in self.problem.program.observations]
        return np.where(np.isnan(np.hstack(parts)).all(axis=1), 0, 1)

    @cached_property
    def _due(self) -> Integers:
        """The steps that may resample. A particle that jumps must first reach the row that it jumps for."""
        due = np.zeros(self.problem.steps, np.int64)
        chances = np.flatnonzero(self._observed[:-1]) + 1 if self._uses_mixture else np.arange(1, len(due))
        due[chances[self._twist.interval - 1 :: self._twist.interval]] = self.particles > 1
        due[: 2 * self._delayed] = 0
        return due

    @cached_property
    def work(self) -> float:
        linear = self.kernels.twisted
        size, noises, links = linear.size, len(linear.states.later.noises), len(linear.links)
        site_fits = USUAL_PASSES * (1 + (max(linear.partners, default=-1) >= 0)) + 1
        sweep = PRODUCT * size * (size * (linear.signals + 2 * noises + 3) + 2 * links + 8)
        building = (2 * USUAL_PASSES + 1) * sweep + site_fits * linear.work("approximate")
        particle = PARTICLE_STEP * max(noises, 1) + PRODUCT * (2 * size * noises + links)
        particle = particle + linear.work("weigh_states") + MIXTURE_DRAW * self._uses_mixture
        return self.problem.steps * (building + self.particles * particle)

    @property
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the larger arrays, for one lane."""
        linear, steps, count = self.kernels.twisted, self.problem.steps, self.particles
        size, states, depth = linear.size, linear.states, steps if self.paths else 2
        shapes: dict[str, tuple[int, ...]] = {
            "fixed": (linear.table.end,),
            "move": (len(linear.moves[0]),),
            "moments": (steps, size + 5 * linear.signals),
            "sites": (steps, linear.signals * (size + SITE_ROWS)),
            "gains": (len(states.first.noises) + (steps - 1) * len(states.later.noises), size + 2),
            "matrices": (2 * size, size),
            "vectors": (3, size),
            "features": self._twist.start.shape[2:],
            "change": (2,),
            "states": (depth * count, size),
            "ancestors": (depth if count > 1 else 0, count),
        }
        if self._uses_mixture:
            from ppl.likelihoods.twisted.scale_mixture import COMPONENT_ROWS, TILTED_ROWS

            signals, rows = linear.signals, TILTED_ROWS + linear.size + linear.noises
            shapes |= {
                "tilted": ((steps + 1) * signals, rows),
                "pending": (signals, rows),
                "peaks": (signals * PEAK_ROWS,),
                "components": (2 * signals + 1, COMPONENT_ROWS),
            }
        return shapes

    @property
    def bytes(self) -> float:
        return 8.0 * LANES * sum(map(math.prod, self._shapes.values()))

    def _allocate(self) -> Any:
        shapes, count, linear = self._shapes, self.particles, self.kernels.twisted
        algebra = Algebra(
            fixed_for(linear.table), *(aligned(*shapes[name], LANES) for name in Algebra._fields[1:])
        )
        cloud = Cloud(
            aligned(*shapes["states"], LANES),
            aligned(*shapes["ancestors"], LANES, dtype=np.int32),
            aligned(shapes["states"][0] // count, dtype=np.int64),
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
        mixture = ScaleMixture()
        if self._uses_mixture:
            from ppl.likelihoods.twisted.scale_mixture import draw_mixture, mixture_log_ratio

            mixture = ScaleMixture(
                self._address("find_peaks"),
                address_of(draw_mixture),
                address_of(mixture_log_ratio),
                int(self._delayed),
                np.zeros_like(self._due),
                self._observed,
                **{
                    name: aligned(*shape, LANES)
                    for name, shape in self._shapes.items()
                    if name in mixture._fields
                },
            )
        return algebra, cloud, mixture

    def _approximate(self, context: Context, batch: Swarm) -> None:
        """Build the proposal for these parameters."""
        from ppl.likelihoods.twisted.laplace import laplace_approximation

        algebra, _, mixture = self.workspace
        algebra.fixed[: len(batch.values)] = batch.values
        algebra.features[:] = features(self._twist.limits, batch.values) if len(algebra.features) > 1 else 1.0
        laplace_approximation(self.system, self._twist, context.table, algebra)
        if self._uses_mixture:
            from ppl.likelihoods.twisted.scale_mixture import fit_mixture

            self._local.uncovered = fit_mixture(self.system, context.table, algebra, mixture)

    def run(self, context: Context, batch: Swarm, out: Floats) -> None:
        from ppl.likelihoods.twisted.simulation import run_particles

        self._approximate(context, batch)
        stream = COMMON_RANDOM_NUMBERS.copy() if self._twist.common_random_numbers else context.stream
        run_particles(self.system, self._twist, context.table, *self.workspace, stream, out)

    def partial_faults(self) -> Floats | None:
        from ppl.likelihoods.twisted.simulation import FAULT

        return self.workspace[1].rows[FAULT] if self.particles > 1 else None

    def _trace(self, wanted: Integers, paths: Floats) -> None:
        from ppl.likelihoods.twisted.simulation import trace_paths

        trace_paths(self.workspace[1], wanted, self.columns[0], paths)
        self._finish(paths)

    @cached_property
    def _without_inflated_zeros(self) -> Floats:
        """The table, less the zeros whose probability lies between the inflation's weight and 1 whatever the states.

        Such a density levels off, but it is too weak to move mass out of the proposal's reach.
        """
        table = self.problem.table.copy()
        for symbol in {
            term.definition.symbol for term in self.kernels.twisted.states.terms if term.zero_inflated
        }:
            cells = table[:, self.problem.layout.columns.span(symbol)]
            cells[cells == 0] = np.nan
        return table

    def may_miss_modes(self) -> bool:
        """Whether the last run in this thread may have missed a mode of the path."""
        from ppl.likelihoods.twisted.concavity import first_nonconcave_step

        algebra, linear = self.workspace[0], self.kernels.twisted
        terms = np.zeros((2, linear.signals), np.int64)
        for row, phase in zip(terms, (linear.states.first, linear.states.later), strict=True):
            row[: len(phase.signals)] = [
                0 if term.gaussian or term.has_scale_mixture(signal) else phase.terms.index(term) + 1
                for term, signal in phase.signals
            ]
        scratch = np.zeros_like(algebra.moments[0]), np.zeros_like(algebra.sites[0])
        if self._uses_mixture and self._local.uncovered:
            return True
        return (
            first_nonconcave_step(self.system, self._without_inflated_zeros, algebra, terms.ravel(), *scratch)
            >= 0
        )

    def fitted_start(self, moved: Coordinates | None) -> dict[str, Floats]:
        """A twist's `start` and `limits`, from where the last run in this thread converged.

        The start is the first lane's, or a regression of all lanes on the `moved` unknowns.
        """
        algebra, linear = self.workspace[0], self.kernels.twisted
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


class Witness(TwistedFilter):
    """A filter for the same states that does not rest on the Gaussian approximation, and so can test it.

    It may resample at every step, by the importance weights, and its defensive weight is a half. So however wrong the
    approximation is, it does about as well as a bootstrap filter of half the size. The other half of the particles
    let it follow precise observations and a diffuse start, where a bootstrap filter could not.
    """

    _looks_ahead = False

    @staticmethod
    def beside(twisted: BatchFilter, particles: int) -> "Witness":
        assert twisted.twist
        twist = twisted.twist._replace(
            defensive_weight=0.5, interval=1, antithetic=0, common_random_numbers=0
        )
        return Witness(twisted.problem, twisted.hold_first, paths=False, particles=particles, twist=twist)

    def _approximate(self, context: Context, batch: Swarm) -> None:
        super()._approximate(context, batch)
        gains = self.workspace[0].gains
        # Where the approximation has overflowed, a noise keeps its own law.
        overflowed = ~(np.isfinite(gains).all(axis=1) & (gains[:, -1] > 0))
        if overflowed.any():
            gains.transpose(0, 2, 1)[overflowed] = np.eye(gains.shape[1])[-1]
