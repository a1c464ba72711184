"""The memory of the discrete filter, which grows with the number of clusters."""

import math
from collections.abc import Callable

import numpy as np

from ppl.errors import InferenceError
from ppl.likelihoods.mixture import records, summaries
from ppl.likelihoods.mixture.discrete_filter import run_filter, trace_back
from ppl.likelihoods.mixture.partitions import SPARE_SLOTS, rebuild
from ppl.likelihoods.mixture.problem import MixtureChain, MixtureProblem
from ppl.likelihoods.mixture.records import Cloud, Pool
from ppl.runtime import codes
from ppl.runtime.arrays import aligned

FIRST_CLUSTERS = 16


class Workspace:
    """The arrays of the clusters and the particles.

    A task that outgrows them is repeated from the same random numbers, so their size does not affect the draws.
    """

    def __init__(self, problem: MixtureProblem, particles: int, moments: bool = False) -> None:
        self._problem, self._particles, self._moments = problem, particles, moments
        self._allocate(FIRST_CLUSTERS, 2 * FIRST_CLUSTERS + 2 * particles)

    def _allocate(self, clusters: int, slots: int) -> None:
        problem, particles = self._problem, self._particles
        slots, bounds = max(slots, clusters + SPARE_SLOTS + 1), problem.counts[0]
        try:
            if particles * (clusters + 1) >= 2**31:
                raise MemoryError
            self.pool = Pool(
                summaries=aligned(slots, problem.width),
                sizes=aligned(slots),
                slots=np.arange(slots, dtype=np.int32),
                used=aligned(1, dtype=np.int64),
                scores=aligned(slots),
                shifts=aligned(int((bounds[2::3] - bounds[:-1:3]).max())),
                gains=aligned((problem.kernels.statistics + 1) * (slots + records.CLUSTERS_A_VECTOR)),
                order=np.arange(problem.rows, dtype=np.int32),
                totals=aligned(len(records.TOTALS)),
            )
            self.cloud = Cloud(
                lists=aligned(2, particles, clusters, dtype=np.int32),
                lengths=aligned(2, particles, dtype=np.int32),
                log_weights=aligned(particles),
                children=aligned(4, particles * (clusters + 1)),
                chosen=aligned(particles, dtype=np.int32),
                lineage=aligned(problem.rows, particles, dtype=np.int32),
                notes=aligned(3, slots, dtype=np.int32),
                wanted=aligned(problem.rows, dtype=np.int32),
                moments=aligned(problem.rows * self._moments, 3),
            )
        except (MemoryError, ValueError):
            raise InferenceError(
                f"{particles:,} particles with {clusters:,} clusters do not fit in memory. Use fewer particles."
            ) from None

    def run(self, chain: MixtureChain, task: Callable[[Pool, Cloud], float]) -> float:
        """Run a task with the pool set up for the chain's parameters. It is skipped if their prior density is zero."""
        saved = [array.copy() for array in chain.state]
        while True:
            pool, cloud = self.pool, self.cloud
            clusters, slots = cloud.lists.shape[2], len(pool.slots)
            if chain.labels.max() + SPARE_SLOTS < slots:
                pool.totals[:], pool.slots[:] = 0.0, np.arange(slots)
                log_prior = summaries.configure(chain.mixture, pool, codes.REACHES_ROWS)
                result = task(pool, cloud) if log_prior > -math.inf else log_prior
                if not pool.totals[records.EXHAUSTED]:
                    chain.work += pool.totals[records.WORK]
                    return result
            for array, old in zip(chain.state, saved, strict=True):
                array[:] = old
            crowded = pool.used[0] + SPARE_SLOTS >= slots or not pool.totals[records.EXHAUSTED]
            self._allocate(clusters if crowded else 2 * clusters, 2 * slots if crowded else slots)

    def filter(self, chain: MixtureChain, shuffled: bool = False) -> float:
        """Run an unconditional filter, and return its log-likelihood estimate or a fault.

        If the estimate is finite, the chain takes the labels of one particle.
        """
        order = chain.random.permutation(len(chain.labels)) if shuffled else np.arange(len(chain.labels))

        def task(pool: Pool, cloud: Cloud) -> float:
            pool.order[:] = order
            if (estimate := run_filter(chain.mixture, pool, cloud, chain.labels, 0, False)) > -math.inf:
                trace_back(pool, cloud, chain.labels)
            return estimate

        return self.run(chain, task)

    @property
    def log_prior(self) -> float:
        """The log prior density of the parameters in the last run."""
        return float(self.pool.totals[records.LOG_PRIOR])

    def hold(self, chain: MixtureChain) -> Pool:
        """The pool, rebuilt so that each of the chain's clusters is in the slot that its label names."""
        self._problem.checked(
            self.run(chain, lambda pool, _: rebuild(chain.mixture, pool, chain.labels) or 0.0), chain.values
        )
        return self.pool
