"""The likelihood by an exact or twisted filter, for a batch of positions at once: one in each SIMD lane."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ppl.analysis.structure.algebra import Unsuited
from ppl.codegen.work import start_work
from ppl.errors import InferenceError
from ppl.likelihoods.batched.filter import BatchFilter
from ppl.likelihoods.batched.placing import place_batch
from ppl.likelihoods.forward.filter import ForwardFilter
from ppl.likelihoods.interface import FilterState, Likelihood, Scores, variances
from ppl.likelihoods.kalman.filter import KalmanFilter
from ppl.likelihoods.single_pass.filter import SinglePass
from ppl.likelihoods.twisted.filter import TwistedFilter
from ppl.mcmc.coordinates import coordinates_for
from ppl.mcmc.failures import fault_codes, is_mistake
from ppl.mcmc.problem import Chain, Knowledge, Problem
from ppl.mcmc.ranges import moved_by_pmmh
from ppl.mcmc.records import Coordinates
from ppl.mcmc.traces import joined, sliced
from ppl.runtime import codes, faults
from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.codes import LANES
from ppl.runtime.interface import Context, Swarm

# In the units of `codegen.work`: what a lane costs outside its filter, most of it in Python.
LANE_OVERHEAD = 3000.0
MANY_PARTICLES = 16
# The passes of the twisted filter's approximation when it starts far from its end.
PATIENT_PASSES = 30


def batch_filter_for(problem: Problem, hold_first: bool, **settings: Any) -> BatchFilter:
    structure = problem.kernels.structure(hold_first)
    linear = TwistedFilter if settings.get("twist") else KalmanFilter
    return (linear if structure.linear else ForwardFilter if structure.finite else SinglePass)(
        problem, hold_first, **settings
    )


def moved_roles(filter: BatchFilter, others: int = codes.GIVEN) -> list[int]:
    """The roles that condition on the unknowns themselves. One that is integrated out is GIVEN an unused value."""
    holds = filter.kernels.structure.holds
    return [codes.EXACT if holds(item) else others for item in filter.problem.program.unknowns]


@dataclass(frozen=True, eq=False)
class BatchLikelihood(Likelihood):
    """Under pseudo-observations each position has a `group` of lanes, each with its own draw of the parameters.

    The mean of their likelihoods is an unbiased estimate of the density of the data given z.
    """

    filter: BatchFilter
    roles: Sequence[int]
    noise: Floats | None = None
    group: int = 1
    averaged: int = 1  # the lanes whose estimates `log_likelihood` averages
    _local: threading.local = field(default_factory=threading.local, init=False, repr=False)

    def __post_init__(self) -> None:
        exact = not self.filter.twist and {*self.roles} <= {codes.EXACT, codes.GIVEN}
        vars(self).update(problem=self.filter.problem, size=LANES // self.group, exact=exact)

    @property
    def name(self) -> str:
        return "twisted" if self.filter.twist else "exact"

    @cached_property
    def coordinates(self) -> Coordinates:
        return moved_by_pmmh(self.problem, self.roles, self.noise)

    @cached_property
    def work(self) -> float:
        starts = zip(self.problem.program.unknowns, self.problem.pseudos, self.roles, strict=True)
        return (
            LANES / self.size * (LANE_OVERHEAD + sum(start_work(*each) for each in starts) + self.filter.work)
        )

    @cached_property
    def _knowledge(self) -> Knowledge:
        return self.problem.knowledge(self.roles, self.noise)

    @cached_property
    def _share_parameters(self) -> bool:
        """Whether a group shares its parameters. Then `start` computes their functions for its first lane alone."""
        return not self.problem.carrying(self.roles)

    @cached_property
    def _start(self) -> int:
        return self.problem.kernels.address("start")

    @property
    def _swarms(self) -> tuple[Swarm, Swarm]:
        if not hasattr(self._local, "swarms"):
            self._local.swarms = self.problem.swarm(self.group), self.problem.swarm(LANES)
        return self._local.swarms

    def twisted(self, particles: int | None = None, **changes: Any) -> "BatchLikelihood":
        """This likelihood, with these changes to its twisted filter."""
        guided = self.filter
        assert guided.twist
        guided = replace(
            guided, particles=particles or guided.particles, twist=guided.twist._replace(**changes)
        )
        return replace(self, filter=guided)

    def with_particles(self, particles: int) -> "BatchLikelihood":
        """This likelihood with that many twisted particles, and the settings that suit them.

        A defensive share of the steps follows the model's own transition, which bounds every weight. Where an
        observation has heavy tails, those steps find the paths that ignore it, so the share is larger. It is also
        larger with many particles, since they are needed only where the approximation is rough. Without heavy tails,
        the approximation's error is mostly odd in the noises, and antithetic pairs cancel it.
        """
        linear = self.filter.kernels.structure.linear
        assert linear
        heavy, rows = linear.heavy_tailed, self.problem.steps
        if heavy or particles >= MANY_PARTICLES:
            steps, most, interval = 0.3, 0.2 if heavy else 0.1, 2
        else:
            steps, most, interval = 0.1, 0.1, 32 if particles <= 4 else 8
        return self.twisted(
            particles,
            defensive_weight=min(most, steps * particles / rows),
            interval=min(interval, 1 + rows // 8),
            antithetic=int(not heavy and particles % 2 == 0),
            common_random_numbers=0,
        )

    def context(self, chain: Chain, given: Floats | None = None) -> Context:
        """A context with the chain's random numbers, and a z of its own."""
        return chain.context(self.problem, self._knowledge)._replace(
            z=(self.problem.stand_ins if given is None else given).copy()
        )

    def place(self, context: Context, positions: Floats) -> tuple[Swarm, Floats, Floats, Floats]:
        """The batch, and each position's z, log Jacobian and log prior."""
        out = np.empty((len(positions), len(context.z))), *np.empty((2, len(positions)))
        place_batch(self._start, context, self.coordinates, positions, *self._swarms, *out)
        if self.group > 1 and self._share_parameters:
            # The rows after these hold windows, which differ with the first states.
            shared = self.problem.kernels.step(None).carried.end
            carried = self._swarms[1].carried[:shared, : len(positions) * self.group]
            carried[:] = carried[:, :: self.group].repeat(self.group, axis=1)
        return self._swarms[1], out[0], out[1], out[2]

    def scores(self, chain: Chain, positions: Floats) -> Scores:
        context, count = self.context(chain), len(positions)
        batches = np.arange(-(-count // self.size) * self.size).reshape(-1, self.size) % count
        found = joined([self.score_batch(context, positions[batch]) for batch in batches])
        return sliced(found, slice(count)) if count % self.size else found

    def score_batch(self, context: Context, positions: Floats) -> Scores:
        """Score exactly `size` positions."""
        batch, self._local.z, log_jacobians, log_priors = self.place(context, positions)
        used, likelihoods = self.size * self.group, np.empty(LANES)
        priors = batch.log_weights[:used].copy()
        self.filter.run(context, batch, likelihoods)
        weights, fault = priors + likelihoods[:used], np.full(self.size, faults.NONE)
        partial = self.filter.partial_faults()
        failures = likelihoods if partial is None else np.where(np.isnan(partial), partial, likelihoods)
        if not weights.max() + failures.max() < math.inf:
            each = fault_codes(np.where(priors > -math.inf, failures[:used], priors)).reshape(self.size, -1)
            ranks = is_mistake(each) + 1.0 * (each != faults.NONE)
            fault = each[np.arange(self.size), ranks.argmax(axis=1)]
            weights[~(weights < math.inf)] = -math.inf
        weights = self._local.weights = weights.reshape(self.size, self.group)
        joint = (
            np.logaddexp.reduce(weights, axis=1) - math.log(self.group) if self.group > 1 else weights[:, 0]
        )
        values = batch.values.T[: used : self.group].copy()
        # The posterior, and so the evidence, takes a Flat prior for a density of 1 under every filter.
        log_densities = joint + (log_jacobians - self.filter.log_flat_prior)
        return Scores(log_densities, log_priors, joint - log_priors, fault, 0 * fault, values)

    @property
    def last_z(self) -> Floats:
        """What each position of this thread's last batch conditioned on, by (positions, unknowns)."""
        return self._local.z

    def failure(self, scores: Scores, index: Any) -> Exception:
        """The bootstrap filter takes over, and names the row."""
        return Unsuited("the model has no value at some plausible parameters")

    def draw_latents(self, chain: Chain, chosen: Integers) -> tuple[Floats, Floats]:
        return self.draw_in_groups(self.context(chain), chosen, chain.random.random(self.size))

    def draw_in_groups(self, context: Context, chosen: Integers, uniforms: Floats) -> tuple[Floats, Floats]:
        """As `draw_latents`. Each position's uniform picks a lane of its group, in proportion to the weights."""
        lanes = chosen * self.group
        if self.group > 1:
            weights = self._local.weights[chosen]
            sums = np.exp(weights - weights.max(axis=1, keepdims=True)).cumsum(axis=1)
            lanes += (sums < uniforms[chosen, None] * sums[:, -1:]).sum(axis=1)
        return self.filter.draws(context, self._swarms[1], lanes)

    @np.errstate(all="ignore")
    def log_likelihood(self, chain: Chain, values: Floats) -> float:
        scores = self.score_batch(self.context(chain, values), np.empty((LANES, 0)))
        for lane in np.flatnonzero(is_mistake(scores.fault)):
            raise self.error(chain, int(lane), int(scores.fault[lane]))
        self.filter.require_determined()
        return float(np.logaddexp.reduce(scores.log_likelihood[: self.averaged]) - math.log(self.averaged))

    def last_variance(self) -> float:
        return float(variances(self._local.weights.T)[0]) - 2 * math.log(self.averaged)

    def may_miss_modes(self) -> bool:
        filter = self.filter
        return isinstance(filter, TwistedFilter) and (
            not filter.kernels.twisted.states.unimodal or filter.may_miss_modes()
        )

    def filter_on(self, chain: Chain, values: Floats, start: FilterState | None) -> tuple[float, FilterState]:
        context, out = self.context(chain, values), np.empty(LANES)
        state = self.filter.filter_on(context, self.place(context, np.empty((LANES, 0)))[0], out, start)
        if is_mistake(fault := fault_codes(out)[0]):
            raise self.error(chain, 0, int(fault))
        return float(np.fmax(out[0], -math.inf)), state

    def error(self, chain: Chain, index: int, fault: int) -> InferenceError:
        """The error for a position of this thread's last batch. The bootstrap filter finds the row, if it can."""
        from ppl.likelihoods.bootstrap.locating import located_error

        values = self._swarms[1].values[:, index * self.group].copy()
        # A Flat first state cannot be drawn, so it keeps its stand-in.
        pairs = zip(moved_roles(self.filter, codes.FREE), self.problem.program.unknowns, strict=True)
        roles = [codes.GIVEN if role == codes.FREE and not item.proper else role for role, item in pairs]
        return located_error(self.problem, chain, fault, values, roles)


class AtValues(BatchLikelihood):
    """Its positions are the values of the unknowns that the filter holds, untransformed. They may lie on a bound."""

    @cached_property
    def coordinates(self) -> Coordinates:
        held = (index for index, role in enumerate(moved_roles(self.filter)) if role == codes.EXACT)
        return coordinates_for(dict.fromkeys(held, (-math.inf, math.inf, False)))


def of_parameters(filter: BatchFilter) -> BatchLikelihood:
    """The likelihood that conditions on the parameters themselves."""
    return BatchLikelihood(filter, moved_roles(filter))
