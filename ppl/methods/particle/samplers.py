"""The Python interface to compiled PMMH and particle Gibbs, which takes a chain and returns its next draws."""

import math
from dataclasses import replace

import numpy as np

from ppl.adaptation import constants
from ppl.likelihoods.bootstrap.filter import STEP_OVERHEAD, Filter
from ppl.mcmc.coordinates import coordinates_for, positions_of
from ppl.mcmc.problem import Chain
from ppl.mcmc.ranges import value_range
from ppl.mcmc.records import SWAPPED, Coordinates, Outcome, Proposal, Trace
from ppl.mcmc.sampler import StateSpaceSampler
from ppl.methods.particle import pmmh
from ppl.runtime import codes
from ppl.runtime.arrays import Floats, Integers, aligned

REJUVENATING_PARTICLES = 32
# A step along a single path does not vectorise, so it takes the work of this many particles.
PATH_WORK = 2.0
REPLAYS = 200


class FilterSampler(StateSpaceSampler):
    filter: Filter
    coordinates: Coordinates
    rejuvenates = False

    def positions(self, values: Floats, random: np.random.Generator) -> Floats:
        return positions_of(self.coordinates, values, random)


class PMMH(FilterSampler):
    def __init__(self, filter: Filter, proposal: Proposal | None = None) -> None:
        self.filter, self.proposal = filter, proposal
        self.coordinates, self.work = filter.coordinates, filter.work

    def restart(self, chain: Chain, position: Floats) -> Outcome:
        """Put the chain at a position, with a new estimate and path, if the estimate is not zero."""
        origin = chain.stream.copy()
        log_target, outcome = self.filter.evaluate(chain, position)
        if log_target > -math.inf:
            chain.origin = origin
            chain.move_to(position)
            chain.estimate[:] = log_target, outcome.log_likelihood, outcome.log_prior, outcome.overflow, 0.0
            self.filter.draw_path(chain)
            chain.accepted = self.filter.exchange(None)
        return outcome

    def resume(self, chain: Chain) -> None:
        """Recompute the accepted particles and their estimate from the saved random state, which is far smaller.

        Another processor may round differently. If the estimate is then zero, the filter is run again with the random
        numbers that follow.
        """
        stream, chain.stream[:] = chain.stream.copy(), chain.origin
        for _ in range(REPLAYS):
            if (outcome := self.restart(chain, chain.position)).log_likelihood > -math.inf:
                chain.stream[:] = stream
                return
        raise self.filter.dead_end(chain, outcome, "A saved chain cannot go on.")

    def fill(self, chain: Chain, trace: Trace, kept_steps: Integers, thin: int) -> None:
        filter, size = self.filter, len(chain.position)
        assert chain.accepted is not None
        state = pmmh.PMMHState(
            chain.position,
            chain.estimate,
            chain.accepted,
            chain.origin,
            chain.origin.copy(),
            aligned(size),
            aligned(size),
        )
        arguments = (self.coordinates, self.proposal, state, trace, kept_steps, thin)
        with filter.helped(self.threads) as kernels:
            outcome = pmmh.run_pmmh(kernels, filter.context(chain), filter.workspace, *arguments)
        if chain.estimate[SWAPPED]:
            chain.accepted = filter.exchange(chain.accepted)
        filter.check(chain, outcome)


class Gibbs(FilterSampler):
    def __init__(self, filter: Filter, rejuvenate: bool) -> None:
        """`rejuvenate` turns on ancestor sampling. That needs a second filter if the particles carry parameters."""
        problem, program = filter.problem, filter.problem.program
        rejuvenate = rejuvenate and any(item.random for item in program.transitions)
        self.rejuvenates = rejuvenate
        self.filter = replace(filter, ancestors=rejuvenate and not filter.carrying)
        self.second: Filter | None = None
        if rejuvenate and filter.carrying:
            pairs = zip(program.unknowns, filter.roles, strict=True)
            # A joint z ties a first state to the parameters, so then it is held fixed with them.
            roles = [
                codes.EXACT if item.is_parameter or role == codes.JOINT else role for item, role in pairs
            ]
            particles = min(filter.particles, REJUVENATING_PARTICLES)
            self.second = Filter(
                problem, roles, particles, filter.noise, ancestors=True, threshold=filter.threshold
            )
        self.adapting = False
        # What the filter conditions on exactly needs a move of its own.
        moved = [
            index
            for index, unknown in enumerate(program.unknowns)
            if unknown.is_parameter or filter.roles[index] == codes.EXACT
        ]
        self.coordinates = coordinates_for({unknown: value_range(problem, unknown) for unknown in moved})
        self.work = self._predicted_work()

    def _predicted_work(self) -> float:
        problem = self.filter.problem
        joint, unknowns = problem.kernels.joint, problem.program.unknowns
        each = {item.target: 1 for item in problem.kernels.conjugate} | {
            member: 0 for item in joint for member in item.members
        }
        passes = 2 * len(joint) + sum(
            each.get(unknowns[index].definition, 4) for index in self.coordinates.unknowns
        )
        along_path = problem.steps * PATH_WORK * problem.kernels.step_work(None, False).step * passes
        reference = problem.steps * STEP_OVERHEAD if self.filter.learns else 0.0
        return self.filter.work + (self.second.work if self.second else 0.0) + along_path + reference

    def fill(self, chain: Chain, trace: Trace, kept_steps: Integers, thin: int) -> None:
        # Imported here, so that a PMMH run never waits for it to compile.
        from ppl.methods.particle import gibbs

        filter, other = self.filter, self.second or self.filter
        observe, log_joint, draw_conjugate = map(
            filter.problem.kernels.address, ("observe", "log_joint", "draw_conjugate")
        )
        if len(chain.scratch) < filter.problem.kernels.conjugate_scratch:
            chain.scratch = aligned(filter.problem.kernels.conjugate_scratch)
        rate = constants.STEP_ADAPTATION if self.adapting else 0.0
        updates = gibbs.Updates(observe, log_joint, draw_conjugate, self.coordinates, chain.scales, rate)
        second = gibbs.Rejuvenation(
            other.kernels if self.second else other.kernels._replace(follow=0),
            other.context(chain)._replace(z=aligned(len(chain.z))),
            other.workspace,
        )
        arguments = (updates, second, trace, kept_steps, thin)
        with filter.helped(self.threads) as kernels:
            outcome = gibbs.run_gibbs(kernels, filter.context(chain), filter.workspace, *arguments)
        if filter.check(chain, outcome).log_likelihood == -math.inf:
            raise filter.dead_end(chain, outcome, "Particle Gibbs lost its reference path to rounding.")
