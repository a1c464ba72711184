"""Moves one chain's walkers."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ppl.adaptation.metric import Metric
from ppl.likelihoods.gradients.target import Target
from ppl.mcmc import records
from ppl.mcmc.problem import Chain
from ppl.methods.nuts.loop import MOST_STEPS, Dynamics, Point, Walkers, run_walkers
from ppl.runtime import faults
from ppl.runtime.arrays import Floats, aligned
from ppl.runtime.codes import CHAIN_LANES


class Moves(NamedTuple):
    """Each is by (iterations, walkers, ...)."""

    positions: Floats
    gradients: Floats
    notes: Floats  # see `mcmc.records`


@dataclass(frozen=True, eq=False)
class Trajectories:
    target: Target
    metric: Metric
    step_size: float
    duration: float
    walls: bool
    retries: int = 0

    @property
    def steps(self) -> float:
        """The mean number of leapfrog steps."""
        return min(max(self.duration / self.step_size, 1.0), MOST_STEPS)

    @property
    def work(self) -> float:
        """Of one walker's transition."""
        return self.steps * (self.target.work + self.metric.work) + 4 * self.metric.work

    @cached_property
    def _dynamics(self) -> Dynamics:
        arrays = Metric._make(np.array(array, np.float64).ravel() for array in self.metric)
        return Dynamics(
            self.target.address, *arrays, self.step_size, self.duration, int(self.walls), self.retries
        )

    def run(self, chain: Chain, iterations: int, transitions: int = 1, gradients: bool = False) -> Moves:
        size, rank = self.target.size, len(self.metric.variances)
        current, candidate = (
            Point._make(aligned(rows, CHAIN_LANES) for rows in (size, size, size, 2)) for _ in range(2)
        )
        scratch = (aligned(rows, CHAIN_LANES) for rows in (2 * size + rank, 2))
        out = (
            np.empty((iterations, size, CHAIN_LANES)),
            np.empty((iterations * gradients, size, CHAIN_LANES)),
            np.zeros((iterations, records.NOTES, CHAIN_LANES)),
        )
        out[2][:, records.FAULT] = faults.NONE
        walkers = Walkers(current._replace(position=chain.walkers), candidate, *scratch)
        run_walkers(self._dynamics, self.target.space, walkers, chain.stream, transitions, *out)
        return Moves._make(array.transpose(0, 2, 1) for array in out)
