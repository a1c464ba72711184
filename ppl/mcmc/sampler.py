"""What a sampler is: it takes a chain, and gives its next draws."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ppl.mcmc.problem import Chain
from ppl.mcmc.records import Trace
from ppl.mcmc.traces import Tick, in_batches
from ppl.runtime.arrays import Integers

NO_STEPS = np.empty(0, np.int64)


def empty_trace(chain: Chain, draws: int, kept_steps: Integers, notes: int = 0) -> Trace:
    arrays = [
        np.zeros((draws, len(chain.values))),
        np.zeros((draws, len(chain.z))),
        np.zeros((draws, len(chain.position))),
        np.zeros((draws, len(kept_steps), chain.path.shape[1])),
        np.zeros(draws),
        *np.zeros((4, draws), np.int64),
        np.zeros((draws, notes)),
    ]
    return Trace._make(arrays)


class Sampler(ABC):
    """A Markov kernel. It holds nothing of any one chain, so threads can share it."""

    work: float  # the predicted computation of an iteration
    grain = 1  # a call with fewer iterations than this wastes work
    fewest_draws = 1  # likewise, however they are thinned
    confined = False  # whether the chains are known to stay in separate modes
    threads = 1  # how many each chain may use

    def resume(self, chain: Any) -> None:  # noqa: B027
        """Make again whatever a chain's saved state leaves out."""

    @abstractmethod
    def sample(
        self, chain: Any, draws: int, tick: Tick, thin: int = 1, kept_steps: Integers = NO_STEPS
    ) -> Any:
        """The trace of the next draws. `tick` is told every so often of the iterations done, and the work of each."""


class StateSpaceSampler(Sampler):
    def sample(
        self, chain: Chain, draws: int, tick: Tick, thin: int = 1, kept_steps: Integers = NO_STEPS
    ) -> Trace:
        trace = empty_trace(chain, draws, kept_steps)
        for part, iterations in in_batches(trace, thin, self.work, tick, self.grain):
            self.fill(chain, part, kept_steps, iterations)
        return trace

    @abstractmethod
    def fill(self, chain: Chain, trace: Trace, kept_steps: Integers, thin: int) -> None:
        """Write each draw of the trace, after `thin` iterations for each."""
