"""The density that PMMH moves on, with the states integrated out, for a block of positions at once."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ppl.codegen.cost import start_cost
from ppl.errors import InferenceError
from ppl.likelihoods.batched.filter import BatchFilter, swarm_for
from ppl.likelihoods.batched.placing import place_batch
from ppl.likelihoods.forward.filter import ForwardFilter
from ppl.likelihoods.kalman.filter import KalmanFilter
from ppl.likelihoods.single_pass.filter import SinglePass
from ppl.likelihoods.twisted.filter import TwistedFilter
from ppl.mcmc.failures import fault_error
from ppl.mcmc.problem import Chain, Knowledge, Problem
from ppl.mcmc.records import Coordinates
from ppl.mcmc.sampler import moved_by_pmmh
from ppl.runtime import codes, faults
from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.codes import LANES
from ppl.runtime.interface import Context, Swarm

# In the units of `codegen.cost`: what a lane costs outside its filter, most of it in Python.
LANE_OVERHEAD = 3000.0
FINDING_PARTICLES = 2000


class Scores(NamedTuple):
    """For each position."""

    log_target: Floats
    log_prior: Floats
    log_likelihood: Floats
    fault: Integers  # a code, or NONE
    z: Floats  # (positions, unknowns)
    weights: Floats  # (positions, group): of its lanes, in logs


def batch_filter_for(problem: Problem, hold_first: bool, **settings: Any) -> BatchFilter:
    structure = problem.kernels.structure(hold_first)
    linear = TwistedFilter if settings.get("twist") else KalmanFilter
    return (linear if structure.linear else ForwardFilter if structure.finite else SinglePass)(
        problem, hold_first, **settings
    )


def moved_roles(filter: BatchFilter, others: int = codes.GIVEN) -> list[int]:
    """To condition on the unknowns themselves. Those that are integrated out are GIVEN a value that is not used."""
    held = filter.kernels.structure.holds_first
    return [codes.EXACT if item.is_parameter or held else others for item in filter.problem.program.unknowns]


def fault_codes(log_weights: Floats) -> Integers:
    return np.where(log_weights < math.inf, faults.NONE, log_weights.view(np.int64) % 2**faults.CODE_BITS)


def is_mistake(fault: Integers) -> Integers:
    """In the model, and not an overflow. A NaN of the engine's own has the code 0."""
    return (fault > 0) & (fault % 2 == 0)


@dataclass(frozen=True, eq=False)
class BatchLikelihood:
    """Under pseudo-observations each position has a `group` of lanes, which are particles that carry parameters."""

    filter: BatchFilter
    roles: Sequence[int]
    noise: Floats | None = None
    group: int = 1
    _local: threading.local = field(default_factory=threading.local, init=False, repr=False)

    @property
    def problem(self) -> Problem:
        return self.filter.problem

    @property
    def size(self) -> int:
        """The positions in a block."""
        return LANES // self.group

    @cached_property
    def coordinates(self) -> Coordinates:
        return moved_by_pmmh(self.problem, self.roles, self.noise)

    @cached_property
    def work(self) -> float:
        """For one position."""
        starts = zip(self.problem.program.unknowns, self.problem.pseudos, self.roles, strict=True)
        return (
            LANES / self.size * (LANE_OVERHEAD + sum(start_cost(*each) for each in starts) + self.filter.work)
        )

    @cached_property
    def _knowledge(self) -> Knowledge:
        return self.problem.knowledge(self.roles, self.noise)

    @cached_property
    def _share_parameters(self) -> bool:
        """Then `start` computes what depends on them for the first of a group alone."""
        return not self.problem.carrying(self.roles)

    @cached_property
    def _start(self) -> int:
        return self.problem.kernels.address("start")

    @cached_property
    def stand_ins(self) -> Floats:
        """A value in each unknown's range."""
        return np.array(
            [min(max(1.0, item.range.lower), item.range.upper) for item in self.problem.program.unknowns]
        )

    @property
    def _swarms(self) -> tuple[Swarm, Swarm]:
        if not hasattr(self._local, "swarms"):
            self._local.swarms = swarm_for(self.problem, self.group), swarm_for(self.problem, LANES)
        return self._local.swarms

    def twisted(self, particles: int | None = None, **changes: Any) -> "BatchLikelihood":
        """With these changes to a twisted filter."""
        guided = self.filter
        assert guided.twist
        guided = replace(
            guided, particles=particles or guided.particles, twist=guided.twist._replace(**changes)
        )
        return replace(self, filter=guided)

    def context(self, chain: Chain, given: Floats | None = None) -> Context:
        """It leaves the chain's own z alone."""
        return chain.context(self.problem, self._knowledge)._replace(
            z=(self.stand_ins if given is None else given).copy()
        )

    def place(self, context: Context, positions: Floats) -> tuple[Swarm, Floats, Floats, Floats]:
        """The block, and each position's z, log Jacobian and log prior."""
        out = np.empty((len(positions), len(context.z))), *np.empty((2, len(positions)))
        place_batch(self._start, context, self.coordinates, positions, *self._swarms, *out)
        if self.group > 1 and self._share_parameters:
            carried = self._swarms[1].carried[:, : len(positions) * self.group]
            carried[:] = carried[:, :: self.group].repeat(self.group, axis=1)
        return self._swarms[1], out[0], out[1], out[2]

    def score(self, context: Context, positions: Floats) -> Scores:
        """Of exactly `size` positions."""
        batch, z, log_jacobians, log_priors = self.place(context, positions)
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
        weights = weights.reshape(self.size, self.group)
        joint = (
            np.logaddexp.reduce(weights, axis=1) - math.log(self.group) if self.group > 1 else weights[:, 0]
        )
        return Scores(joint + log_jacobians, log_priors, joint - log_priors, fault, z, weights)

    def scores(self, chain: Chain, positions: Floats) -> Scores:
        """Of any number of positions."""
        context, count = self.context(chain), len(positions)
        blocks = np.arange(-(-count // self.size) * self.size).reshape(-1, self.size) % count
        parts = zip(*(self.score(context, positions[batch]) for batch in blocks), strict=True)
        return Scores(*(np.concatenate(arrays)[:count] for arrays in parts))

    def draws(self, context: Context, lanes: Integers) -> tuple[Floats, Floats]:
        return self.filter.draws(context, self._swarms[1], lanes)

    def error(self, chain: Chain, index: int, fault: int) -> InferenceError:
        """For a position of the last block in this thread. The bootstrap filter finds the row, if it can."""
        from ppl.likelihoods.bootstrap.filter import Filter

        values = self._swarms[1].values[:, index * self.group].copy()
        filter = Filter(self.problem, moved_roles(self.filter, codes.FREE), FINDING_PARTICLES, paths=False)
        chain.z[:] = values[: len(chain.z)]
        filter.check(chain, filter.run(chain))
        return fault_error(self.problem, fault, self.problem.steps - 1, values)
