"""What every way of scoring parameters offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ppl.mcmc.records import Coordinates
from ppl.runtime.arrays import Floats, Integers


class Scores(NamedTuple):
    """What a likelihood finds at each of some positions. A position where the model fails has a density of zero."""

    log_density: Floats  # of the posterior on the unconstrained scale, up to a constant
    log_prior: Floats
    log_likelihood: Floats
    fault: Integers  # a code from `runtime.faults`
    step: Integers  # the last one that the filter reached, if it can tell
    values: Floats  # (positions, values): with a draw of those that the filter drew, or the ones at fault


class FilterState(NamedTuple):
    """All that a filter needs to go on after the steps that it has seen. It is plain data, and holds its own copies."""

    steps: int
    arrays: Mapping[str, Any]


class Likelihood(ABC):
    """The density of the data given parameters, or an unbiased estimate of it.

    The parameters are the unknowns that it conditions on, or their pseudo-observations. It integrates out the rest.
    It holds nothing of any one chain, and each thread has a workspace of its own.
    """

    problem: Any
    exact = False  # whether it is free of noise
    size = 1  # how many positions it scores at once

    @property
    @abstractmethod
    def name(self) -> str:
        """The name that `filter=` gives it."""

    @property
    @abstractmethod
    def work(self) -> float:
        """The predicted computation for one position. Choices rest on this, and never on the clock."""

    @property
    @abstractmethod
    def coordinates(self) -> Coordinates: ...

    @abstractmethod
    def scores(self, chain: Any, positions: Floats) -> Scores:
        """Score (positions, coordinates), with the chain's random numbers."""

    @abstractmethod
    def draw_latents(self, chain: Any, chosen: Integers) -> tuple[Floats, Any]:
        """Draw the values, and the path or labels, at these of the last `size` positions that this thread scored."""

    @abstractmethod
    def log_likelihood(self, chain: Any, values: Floats) -> float:
        """The log-likelihood at these values of the unknowns, of which it reads those that it is GIVEN.

        It raises an InferenceError if the model has no value there.
        """

    def failure(self, scores: Scores, index: Any) -> Exception:
        """What to raise for the model's mistake at one of the positions."""
        from ppl.mcmc.failures import fault_error

        return fault_error(
            self.problem, int(scores.fault[index]), int(scores.step[index]), scores.values[index]
        )

    def last_variance(self) -> float:
        """Roughly the variance of this thread's last `log_likelihood`, if that is large and one run can tell."""
        return 0.0

    def may_miss_modes(self) -> bool:
        """Whether this thread's last run may have missed a mode of the path."""
        return False

    def filter_on(self, chain: Any, values: Floats, start: FilterState | None) -> tuple[float, FilterState]:
        """The log-likelihood of the steps after `start`, and the state after them. Not every filter can go on so."""
        raise NotImplementedError(f"The {self.name} filter cannot go on from a saved state.")


def variances(estimates: Floats) -> Floats:
    """The variance of each row of log estimates. An estimate of zero counts as one far out in the tail."""
    floored = np.maximum(estimates, np.median(estimates, axis=1, keepdims=True) - 10.0)
    return np.nan_to_num(floored.var(axis=1, ddof=1), nan=math.inf, posinf=math.inf)
