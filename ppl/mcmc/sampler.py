"""What every sampler of a state-space model is: it takes a chain, and gives its next draws."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ppl.analysis.augmentation.pseudo import Noise
from ppl.mcmc.coordinates import coordinates_for, positions_of
from ppl.mcmc.problem import Chain, Problem
from ppl.mcmc.records import Coordinates, Trace
from ppl.mcmc.traces import Tick, in_batches
from ppl.runtime import codes
from ppl.runtime.arrays import Floats, Integers

NO_STEPS = np.empty(0, np.int64)


def value_range(problem: Problem, unknown: int) -> tuple[float, float, bool]:
    bounds = problem.program.unknowns[unknown].range
    return bounds.lower, bounds.upper, bounds.whole


def moved_by_pmmh(problem: Problem, roles: Sequence[int], noise: Floats | None) -> Coordinates:
    def z_range(unknown: int) -> tuple[float, float, bool]:
        if roles[unknown] == codes.EXACT or (pseudo := problem.pseudos[unknown]) is None:
            return value_range(problem, unknown)
        if roles[unknown] == codes.JOINT:
            return -math.inf, math.inf, False
        if pseudo.kind is Noise.TRIALS:
            assert noise is not None
            return 0.0, noise[unknown], True
        return {Noise.SHAPE: 0.0, Noise.VARIANCE: -math.inf}[pseudo.kind], math.inf, False

    moved = np.flatnonzero(np.isin(roles, (codes.NOISY, codes.JOINT, codes.EXACT))).tolist()
    return coordinates_for({unknown: z_range(unknown) for unknown in moved})


class Sampler(ABC):
    coordinates: Coordinates
    rejuvenates = False
    threads = 1  # that each chain may use
    grain = 1  # with fewer iterations than this, a call wastes work

    @property
    @abstractmethod
    def work(self) -> float:
        """The cost of an iteration."""

    def positions(self, values: Floats, random: np.random.Generator) -> Floats:
        return positions_of(self.coordinates, values, random)

    def resume(self, chain: Chain) -> None:  # noqa: B027
        """Make again whatever a chain's saved state leaves out."""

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
        for part, iterations in in_batches(trace, thin, self.work, tick, self.grain):
            self._fill(chain, part, kept_steps, iterations)
        return trace

    @abstractmethod
    def _fill(self, chain: Chain, trace: Trace, kept_steps: Integers, thin: int) -> None: ...
