"""The posterior density, as the mode search, the pilot, the check for hidden mass and the evidence all see it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from ppl.likelihoods.interface import Likelihood, Scores
from ppl.mcmc.records import Coordinates
from ppl.mcmc.traces import BATCH_WORK, joined
from ppl.mcmc.workers import Workers
from ppl.runtime.arrays import Floats

# The positions are split among this many streams of random numbers, however many threads there are.
STREAMS = 4
# Handing less work than this to threads would cost more than it saves.
WORTH_THREADS = 2e6

Own = TypeVar("Own", bound=Likelihood)


@dataclass(frozen=True, eq=False)
class Posterior(Generic[Own]):
    """Scores positions on the unconstrained scale, on threads if that pays.

    Each of its chains lends its random numbers to a fixed share of the positions, so threads cannot change a result.
    """

    likelihood: Own
    chains: Sequence[Any]
    workers: Workers
    _works: list[float] = field(default_factory=lambda: [0.0])

    @staticmethod
    def of(likelihood: Own, seed: np.random.SeedSequence, workers: Workers) -> "Posterior[Own]":
        return Posterior(likelihood, [*map(likelihood.problem.new_chain, seed.spawn(STREAMS))], workers)

    def using(self, likelihood: Own) -> "Posterior[Own]":
        """The posterior by another likelihood, which shares this one's random numbers and its count of work."""
        return replace(self, likelihood=likelihood)

    @property
    def coordinates(self) -> Coordinates:
        return self.likelihood.coordinates

    @property
    def random(self) -> np.random.Generator:
        return self.chains[0].random

    @property
    def work_done(self) -> float:
        return self._works[0]

    def __call__(self, positions: Floats) -> Scores:
        """Score (positions, coordinates)."""
        likelihood, size = self.likelihood, self.likelihood.size
        cuts = np.unique(np.linspace(0, -(-len(positions) // size), len(self.chains) + 1).astype(int)) * size
        most = size * math.ceil(BATCH_WORK / likelihood.work / size)

        def score(index: int) -> list[Scores]:
            share, parts = positions[cuts[index] : cuts[index + 1]], []
            for begin in range(0, len(share), most):
                self.workers.tick(len(part := share[begin : begin + most]), likelihood.work)
                parts.append(likelihood.scores(self.chains[index], part))
            return parts

        shares, work = range(len(cuts) - 1), len(positions) * likelihood.work
        found = (
            self.workers.map(score, shares)
            if len(shares) > 1 and work > WORTH_THREADS
            else map(score, shares)
        )
        self._works[0] += work
        return joined([part for parts in found for part in parts])

    def log_densities(self, positions: Floats) -> Floats:
        """The log density at positions of any shape (..., coordinates)."""
        lead = positions.shape[:-1]
        return self(positions.reshape(math.prod(lead), positions.shape[-1])).log_density.reshape(lead)

    def log_likelihoods(self, positions: Floats, runs: int) -> Floats:
        """Independent estimates of the log-likelihood, by (positions, runs)."""
        return self(np.repeat(positions, runs, axis=0)).log_likelihood.reshape(-1, runs)
