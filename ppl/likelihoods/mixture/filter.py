"""The discrete particle filter as a likelihood."""

import math
import threading
from dataclasses import dataclass, field, replace

import numpy as np

from ppl.likelihoods.interface import Likelihood, Scores
from ppl.likelihoods.mixture.discrete_filter import run_filter
from ppl.likelihoods.mixture.problem import MixtureChain, MixtureProblem
from ppl.likelihoods.mixture.workspace import Workspace
from ppl.mcmc.coordinates import to_value
from ppl.mcmc.failures import fault_codes
from ppl.mcmc.records import Coordinates
from ppl.runtime import faults
from ppl.runtime.arrays import Floats, Indices, Integers

# In logs: a filter that falls this far short of a conditional one has missed the posterior's partitions.
MISSED, TRIAL_RUNS = 3.0, 8


@dataclass(frozen=True, eq=False)
class DiscreteFilter(Likelihood):
    problem: MixtureProblem
    particles: int
    particle_work: float = 1.0  # it depends on the number of clusters, so `tried` measures it
    moments: bool = False
    _local: threading.local = field(default_factory=threading.local, init=False, repr=False)

    @property
    def name(self) -> str:
        return "discrete"

    @property
    def work(self) -> float:
        return self.particles * self.particle_work

    @property
    def coordinates(self) -> Coordinates:
        return self.problem.coordinates

    @property
    def workspace(self) -> Workspace:
        if not hasattr(self._local, "workspace"):
            self._local.workspace = Workspace(self.problem, self.particles, self.moments)
        return self._local.workspace

    def scores(self, chain: MixtureChain, positions: Floats) -> Scores:
        """Each run takes the rows in a random order."""
        found, values = np.full((3, len(positions)), -math.inf), np.empty((len(positions), len(chain.values)))
        _, lower, upper, whole = self.coordinates
        # The exponential of a larger log would overflow.
        most = np.where((np.isinf(lower) != np.isinf(upper)) & (whole == 0), 700.0, math.inf)
        for index, position in enumerate(np.minimum(positions, most)):
            placed = [to_value.py_func(self.coordinates, *item) for item in enumerate(position)]
            chain.values[: len(placed)] = [value for value, _ in placed]
            if (log_jacobian := sum(own for _, own in placed)) > -math.inf:
                found[:, index] = (
                    self.workspace.filter(chain, shuffled=True),
                    self.workspace.log_prior,
                    log_jacobian,
                )
            values[index] = chain.values
        estimates, steps = np.fmax(found[0], -math.inf), found[0].view(np.int64) % 2**51 >> faults.CODE_BITS
        log_densities = np.where(estimates > -math.inf, found.sum(axis=0), -math.inf)
        return Scores(
            log_densities, found[1], estimates, fault_codes(found[0]), steps * np.isnan(found[0]), values
        )

    def draw_latents(self, chain: MixtureChain, chosen: Integers) -> tuple[Floats, Indices]:
        return chain.values[None].copy(), chain.labels[None].copy()

    def log_likelihood(self, chain: MixtureChain, values: Floats) -> float:
        chain.values[: len(values)] = values
        return self.problem.checked(self.workspace.filter(chain), chain.values)

    def tried(
        self, values: Floats, labels: Indices, seed: np.random.SeedSequence
    ) -> tuple["DiscreteFilter", bool]:
        """This filter with its work measured, and whether it finds partitions as good as this draw of the posterior."""
        chain, gaps = MixtureChain(self.problem, seed), []
        for _ in range(TRIAL_RUNS):
            chain.values[:], chain.labels[:] = values, labels
            conditional = self.workspace.run(
                chain, lambda pool, cloud: run_filter(chain.mixture, pool, cloud, chain.labels, 0, True)
            )
            gaps.append(conditional - self.workspace.filter(chain, shuffled=True))
        measured = replace(self, particle_work=chain.work / (2 * TRIAL_RUNS * self.particles))
        return measured, not np.median(gaps) > MISSED
