"""The Python interface to the compiled mixture samplers, which takes a chain and returns its next draws."""

import math
import threading
from dataclasses import dataclass, field

import numpy as np

from ppl.errors import InferenceError
from ppl.likelihoods.mixture import records
from ppl.likelihoods.mixture.problem import MixtureChain, MixtureProblem
from ppl.likelihoods.mixture.records import Cloud, Moves, Pool
from ppl.likelihoods.mixture.workspace import Workspace
from ppl.mcmc.records import MixtureTrace, Proposal
from ppl.mcmc.sampler import NO_STEPS, Sampler
from ppl.mcmc.traces import Tick, in_batches
from ppl.methods.mixture.iteration import run_chain
from ppl.runtime.arrays import Floats, Integers, aligned

NO_PROPOSAL = Proposal(np.zeros((0, 0)), 0.0, np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0, 0)))


@dataclass(eq=False)
class MixtureSampler(Sampler):
    problem: MixtureProblem
    work: float  # the work of one iteration, predicted or measured
    filtering: int = records.NO_FILTER
    particles: int = 1
    subset: float | None = None
    chances: Floats = field(default_factory=lambda: np.zeros(0))
    split_merges: int = 0
    proposal: Proposal = NO_PROPOSAL
    adaptation: float = 0.0
    _local: threading.local = field(default_factory=threading.local, init=False, repr=False)

    @property
    def workspace(self) -> Workspace:
        if not hasattr(self._local, "workspace"):
            self._local.workspace = Workspace(self.problem, self.particles)
        return self._local.workspace

    def sample(
        self, chain: MixtureChain, draws: int, tick: Tick, thin: int = 1, kept_steps: Integers = NO_STEPS
    ) -> MixtureTrace:
        problem, size = self.problem, len(chain.widths)
        trace = MixtureTrace(
            np.zeros((draws, len(chain.values))),
            np.zeros((draws, size)),
            np.zeros((draws, problem.rows), np.int32),
            np.zeros(draws, np.int64),
            *np.zeros((2, draws)),
            *np.zeros((2, draws), np.int64),
        )
        subset = -1.0 if self.subset is None else float(self.subset)
        moves = Moves(
            self.filtering,
            subset,
            self.chances,
            self.split_merges,
            problem.coordinates,
            problem.kernels.reaches,
            chain.widths,
            self.adaptation,
        )
        state = (chain.labels, chain.estimate, chain.uncertainties, aligned(4, size))
        for part, iterations in in_batches(trace, thin, self.work, tick):

            def task(
                pool: Pool, cloud: Cloud, part: MixtureTrace = part, iterations: int = iterations
            ) -> float:
                return run_chain(chain.mixture, pool, cloud, moves, self.proposal, *state, part, iterations)

            if problem.checked(self.workspace.run(chain, task), chain.values) == -math.inf:
                raise InferenceError(
                    "A chain's partition has no density, because its arithmetic overflows. "
                    "Rescale the data, or narrow the priors."
                )
        return trace
