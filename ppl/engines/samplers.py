"""PMMH and particle Gibbs as Python sees them: they take a chain, and give its next draws."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from ppl.augmentation.pseudo import Noise
from ppl.engines import pmmh
from ppl.engines.coordinates import coordinates_for, positions_of
from ppl.engines.particle_filter import STEP_OVERHEAD, Filter
from ppl.engines.problem import Chain
from ppl.engines.records import Coordinates, Outcome, Proposal, Trace
from ppl.engines.traces import Tick, in_batches
from ppl.runtime import codes
from ppl.runtime.arrays import Floats, Integers, aligned

REJUVENATING_PARTICLES = 32
# A step along one path, in particle-steps: it does not vectorise.
PATH_COST = 2.0
NO_STEPS = np.empty(0, np.int64)
ADAPTATION_RATE = 0.15
REPLAYS = 200


def _value_range(filter: Filter, unknown: int) -> tuple[float, float, bool]:
    bounds = filter.problem.program.unknowns[unknown].range
    return bounds.lower, bounds.upper, bounds.whole


def _z_range(filter: Filter, unknown: int) -> tuple[float, float, bool]:
    pseudo = filter.problem.pseudos[unknown]
    if pseudo is None or filter.modes[unknown] == codes.EXACT:
        return _value_range(filter, unknown)
    if filter.modes[unknown] == codes.JOINT:
        return -math.inf, math.inf, False
    if pseudo.kind is Noise.TRIALS:
        assert filter.noise is not None
        return 0.0, filter.noise[unknown], True
    return 0.0 if pseudo.kind is Noise.SHAPE else -math.inf, math.inf, False


class Sampler(ABC):
    filter: Filter
    coordinates: Coordinates
    rejuvenates = False

    @property
    def work(self) -> float:
        """The cost of an iteration."""
        return self.filter.work

    def positions(self, values: Floats, random: np.random.Generator) -> Floats:
        return positions_of(self.coordinates, values, random)

    def sample(
        self, chain: Chain, draws: int, tick: Tick, thin: int = 1, kept_steps: Integers = NO_STEPS
    ) -> Trace:
        """`tick` is told every so often of the iterations done, and the work of each."""
        trace = Trace(
            np.zeros((draws, len(chain.values))),
            np.zeros((draws, len(chain.z))),
            np.zeros((draws, len(chain.position))),
            np.zeros((draws, len(kept_steps), chain.path.shape[1])),
            np.zeros(draws),
            *np.zeros((3, draws), np.int64),
        )
        for part, iterations in in_batches(trace, thin, self.work, tick):
            self._fill(chain, part, kept_steps, iterations)
        return trace

    @abstractmethod
    def _fill(self, chain: Chain, trace: Trace, kept_steps: Integers, thin: int) -> None: ...


class PMMH(Sampler):
    def __init__(self, filter: Filter, proposal: Proposal | None = None) -> None:
        self.filter, self.proposal = filter, proposal
        moved = np.flatnonzero(np.isin(filter.modes, (codes.NOISY, codes.JOINT, codes.EXACT))).tolist()
        self.coordinates = coordinates_for({unknown: _z_range(filter, unknown) for unknown in moved})

    def evaluate(self, chain: Chain, position: Floats) -> tuple[float, Outcome]:
        """The log target density there. It changes the chain's z, and nothing else but its stream."""
        filter = self.filter
        return pmmh.evaluate(
            filter.kernels, filter.context(chain), filter.workspace, self.coordinates, position
        )

    def restart(self, chain: Chain, position: Floats) -> Outcome:
        """Put the chain at a position, with a new estimate and path, if the estimate is not zero."""
        origin = chain.stream.copy()
        log_target, outcome = self.evaluate(chain, position)
        if log_target > -math.inf:
            chain.origin = origin
            chain.move_to(position)
            chain.estimate[:] = log_target, outcome.log_likelihood, outcome.log_prior, outcome.overflow, 0.0
            self.filter.draw_path(chain)
            chain.accepted = self.filter.exchange(None)
        return outcome

    def replay(self, chain: Chain) -> None:
        """Make the accepted particles and their estimate again, from the same random numbers, which are far smaller.

        Another processor may round differently. If that leaves an estimate of zero, the numbers that follow serve.
        """
        stream, chain.stream[:] = chain.stream.copy(), chain.origin
        for _ in range(REPLAYS):
            if (outcome := self.restart(chain, chain.position)).log_likelihood > -math.inf:
                chain.stream[:] = stream
                return
        raise self.filter.dead_end(chain, outcome, "A saved chain cannot go on.")

    def _fill(self, chain: Chain, trace: Trace, kept_steps: Integers, thin: int) -> None:
        filter, size = self.filter, len(chain.position)
        assert chain.accepted is not None
        walker = pmmh.Walker(
            chain.position,
            chain.estimate,
            chain.accepted,
            chain.origin,
            chain.origin.copy(),
            aligned(size),
            aligned(size),
        )
        arguments = (self.coordinates, self.proposal, walker, trace, kept_steps, thin)
        outcome = pmmh.run_pmmh(filter.kernels, filter.context(chain), filter.workspace, *arguments)
        if chain.estimate[pmmh.SWAPPED]:
            chain.accepted = filter.exchange(chain.accepted)
        filter.check(chain, outcome)


class Gibbs(Sampler):
    def __init__(self, filter: Filter, rejuvenate: bool) -> None:
        """With `rejuvenate`, ancestors are sampled: in a second filter, if the first carries parameters."""
        problem, program = filter.problem, filter.problem.program
        rejuvenate = rejuvenate and any(item.random for item in program.transitions)
        self.rejuvenates = rejuvenate
        self.filter = replace(filter, ancestors=rejuvenate and not filter.carrying)
        self.second: Filter | None = None
        if rejuvenate and filter.carrying:
            pairs = zip(program.unknowns, filter.modes, strict=True)
            # A joint z ties a first state to the parameters, so then it is held fixed with them.
            modes = [
                codes.EXACT if item.is_parameter or mode == codes.JOINT else mode for item, mode in pairs
            ]
            particles = min(filter.particles, REJUVENATING_PARTICLES)
            self.second = Filter(
                problem, modes, particles, filter.noise, ancestors=True, threshold=filter.threshold
            )
        self.adapting = False
        # What the filter conditions on exactly needs a move of its own.
        moved = [
            index
            for index, unknown in enumerate(program.unknowns)
            if unknown.is_parameter or filter.modes[index] == codes.EXACT
        ]
        self.coordinates = coordinates_for({unknown: _value_range(filter, unknown) for unknown in moved})

    @property
    def work(self) -> float:
        problem = self.filter.problem
        joint, unknowns = problem.kernels.joint, problem.program.unknowns
        each = {item.target: 1 for item in problem.kernels.conjugate} | {
            member: 0 for item in joint for member in item.members
        }
        passes = 2 * len(joint) + sum(
            each.get(unknowns[index].definition, 4) for index in self.coordinates.unknowns
        )
        along_path = problem.steps * PATH_COST * problem.kernels.costs(None, False).step * passes
        reference = problem.steps * STEP_OVERHEAD if self.filter.learns else 0.0
        return self.filter.work + (self.second.work if self.second else 0.0) + along_path + reference

    def _fill(self, chain: Chain, trace: Trace, kept_steps: Integers, thin: int) -> None:
        # Imported here, so that a PMMH run never waits for it to compile.
        from ppl.engines import gibbs

        filter, other = self.filter, self.second or self.filter
        observe, log_joint, draw_conjugate = map(
            filter.problem.kernels.address, ("observe", "log_joint", "draw_conjugate")
        )
        if len(chain.work) < filter.problem.kernels.conjugate_work:
            chain.work = aligned(filter.problem.kernels.conjugate_work)
        rate = ADAPTATION_RATE if self.adapting else 0.0
        updates = gibbs.Updates(observe, log_joint, draw_conjugate, self.coordinates, chain.scales, rate)
        second = gibbs.Rejuvenation(
            other.kernels if self.second else other.kernels._replace(follow=0),
            other.context(chain)._replace(z=aligned(len(chain.z))),
            other.workspace,
        )
        arguments = (updates, second, trace, kept_steps, thin)
        outcome = gibbs.run_gibbs(filter.kernels, filter.context(chain), filter.workspace, *arguments)
        if filter.check(chain, outcome).log_likelihood == -math.inf:
            raise filter.dead_end(chain, outcome, "Particle Gibbs lost its reference path to rounding.")
