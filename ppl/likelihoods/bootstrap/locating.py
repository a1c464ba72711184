"""Finds the row of a fault that a faster filter has met."""

from collections.abc import Sequence

from ppl.errors import InferenceError
from ppl.likelihoods.bootstrap.filter import Filter
from ppl.mcmc.failures import fault_error
from ppl.mcmc.problem import Chain, Problem
from ppl.runtime import codes
from ppl.runtime.arrays import Floats

FINDING_PARTICLES = 2000


def located_error(
    problem: Problem, chain: Chain, fault: int, values: Floats, roles: Sequence[int] | None = None
) -> InferenceError:
    """The error at these values. It raises one that names the row, if the bootstrap filter meets the fault too."""
    filter = Filter(problem, roles or [codes.EXACT] * len(chain.z), FINDING_PARTICLES, paths=False)
    chain.z[:] = values[: len(chain.z)]
    filter.check(chain, filter.run(chain))
    return fault_error(problem, fault, problem.steps - 1, values)
