"""The twisted filter as Python sees it: its workspace, its cost and its start."""

import math
from functools import cached_property

import numpy as np

from ppl.likelihoods.batched.filter import BatchFilter
from ppl.likelihoods.kalman.filter import KalmanFilter
from ppl.mcmc.records import Coordinates
from ppl.runtime.arrays import Floats, Integers, Stream
from ppl.runtime.interface import Context, Swarm
from ppl.runtime.streams import new_stream

COMMON_STREAM = new_stream(np.random.SeedSequence(0))


def features(limits: Floats, values: Floats) -> Floats:
    """Of (values, lanes), for a twisted filter's start."""
    unknowns, lower, upper, least, most = limits[:, :, None]
    own = values[unknowns[:, 0].astype(int)]
    above, below = (np.log(np.where(abs(gap) < math.inf, gap, 1.0)) for gap in (own - lower, upper - own))
    positions = np.where(np.isinf(lower) & np.isinf(upper), own, above - below)
    return np.vstack([np.ones(values.shape[1]), np.fmin(np.fmax(positions, least), most)])


class TwistedFilter(KalmanFilter):
    """Particles that move by the Kalman smoother of a Gaussian approximation to the observations."""

    @cached_property
    def _forking(self) -> bool:
        """Not in a search, whose estimate has to be smooth."""
        return (
            self.kernels.linear.states.peaked
            and self._looks_ahead
            and bool(self.twist and not self.twist.common_random_numbers)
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

    def _stream(self, context: Context) -> Stream:
        return COMMON_STREAM.copy() if self._twist.common_random_numbers else context.stream

    def _approximate(self, context: Context, batch: Swarm) -> None:
        algebra, _, forks = self.workspace
        if len(algebra.features) > 1:
            algebra.features[:] = features(self._twist.limits, batch.values)
        super()._approximate(context, batch)
        if self._forking:
            from ppl.likelihoods.twisted.scale_mixture import plan_forks

            self._local.stranded = plan_forks(self.system, context.table, algebra, forks)

    def partial_faults(self) -> Floats | None:
        from ppl.likelihoods.kalman.simulation import FAULT

        return self.workspace[1].rows[FAULT] if self.particles > 1 else None

    def may_miss_modes(self) -> bool:
        """Whether the last run in this thread may have missed a mode of the path."""
        from ppl.likelihoods.twisted.concavity import first_bulge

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


class Witness(TwistedFilter):
    """A filter for the same states that does not rest on the Gaussian approximation, and so can test it.

    It resamples at every step by the model's own weights, and half of the particles move by the model's transition.
    So however wrong the approximation is, it does about as well as a bootstrap filter of half the size. The other half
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
        ruined = ~(np.isfinite(gains).all(axis=1) & (gains[:, -1] > 0))
        if ruined.any():
            gains.transpose(0, 2, 1)[ruined] = np.eye(gains.shape[1])[-1]
