"""Measures a filter's path degeneracy, which sets how many particles it needs.

Let c be the coalescence probability: the chance that two distinct final particles, drawn by weight, have the same
ancestor at step 0. The degeneracy is h = -log(1 - c). While small, h approximates the variance of the log-likelihood
estimate (compare Lee and Whiteley 2018), and exp(-h) is about how often a conditional filter renews its whole path. One
run estimates h, where a sample variance takes dozens, so h can be averaged over the posterior.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ppl.adaptation import constants
from ppl.likelihoods.bootstrap.filter import Filter
from ppl.likelihoods.bootstrap.measurements import coalescence_probability
from ppl.mcmc.problem import Chain, Problem
from ppl.mcmc.workers import Workers
from ppl.runtime.arrays import Floats

LEAST_RENEWAL = 0.25 / constants.MEASURING_RUNS


@dataclass(frozen=True)
class Degeneracy:
    particles: int
    value: float

    def at(self, particles: int) -> float:
        return self.value * (self.particles / particles) ** constants.DEGENERACY_DECAY

    @property
    def collapsed(self) -> bool:
        """Whether nearly every run coalesced to one ancestor, so that the value is only a lower bound."""
        return self.value >= -math.log(LEAST_RENEWAL)

    def extends_to(self, particles: int) -> bool:
        return (
            self.particles / constants.DEGENERACY_REACH**2
            <= particles
            <= self.particles * constants.DEGENERACY_REACH
        )


def counts_up_to(most: int) -> list[int]:
    multiples = {constants.PARTICLE_MULTIPLE * round(1.12**power) for power in range(70)}
    return [
        count
        for count in sorted({constants.FEWEST_PARTICLES, *multiples})
        if count <= max(most, constants.FEWEST_PARTICLES)
    ]


def most_particles(problem: Problem, particle_steps: float) -> int:
    """The most particles that `particle_steps` allows, but at least a few hundred, within the memory for paths."""
    memory = constants.GENEALOGY_BYTES / (problem.steps * (8 * problem.program.state_count + 4))
    return counts_up_to(int(min(constants.MOST_PARTICLES, max(particle_steps / problem.steps, 600), memory)))[
        -1
    ]


class VarianceEstimator:
    """Measures the noise of filters. It runs them on spare chains, which supply the random numbers."""

    def __init__(self, spares: Sequence[Chain], workers: Workers) -> None:
        self.spares, self._workers = spares, workers

    def _runs(self, filter: Filter, z: Floats, read: Callable[[Chain, float], float]) -> Floats:
        def run(index: int) -> list[float]:
            chain, readings = self.spares[index], []
            for chain.z[:] in z[index :: len(self.spares)]:
                readings.append(read(chain, filter.check(chain, filter.run(chain)).log_likelihood))
                self._workers.tick(1, filter.work)
            return readings

        return np.concatenate(self._workers.map(run, range(len(self.spares))))

    def degeneracy(
        self, filter: Filter, z: Floats, plausible: Callable[[Floats], bool] | None = None
    ) -> Degeneracy:
        """The degeneracy over the rows of z, or at a single z.

        Particles that draw their own parameters can have even weights and still all miss a narrow posterior. So a run
        counts as collapsed if the values that it draws are not `plausible`.
        """

        def coalescence(chain: Chain, estimate: float) -> float:
            if estimate == -math.inf:
                return 1.0
            if plausible:
                filter.draw_path(chain)
            return (
                1.0
                if plausible and not plausible(chain.values)
                else coalescence_probability(filter.workspace)
            )

        runs = self._runs(filter, np.broadcast_to(z, (constants.MEASURING_RUNS, z.shape[-1])), coalescence)
        renewal = (1 - runs.mean()) / (1 - 1 / filter.particles)
        return Degeneracy(filter.particles, -math.log(min(max(renewal, LEAST_RENEWAL), 1.0)))

    def variance(self, filter: Filter, z: Floats) -> float:
        """The variance of the log-likelihood estimate at one z."""
        estimates = self._runs(
            filter, np.broadcast_to(z, (constants.MEASURING_RUNS, len(z))), lambda _, estimate: estimate
        )
        finite = estimates[np.isfinite(estimates)]
        if len(finite) < 3:
            return math.inf
        # An estimate of zero is as bad as one far out in the tail.
        with np.errstate(over="ignore"):
            return float(finite.var(ddof=1) + 3 * (len(estimates) / len(finite) - 1))
