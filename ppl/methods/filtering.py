"""What the methods that run a filter over time share: their warnings, and their advice."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ppl.mcmc.plan import SAMPLERS, Plan
from ppl.mcmc.request import Request
from ppl.methods.interface import Draws, Method
from ppl.runtime.codes import FAILED_SOLVE

OVERFLOWS_TOLERATED = 0.01
# This is the last three digits of a float. About as many draws as lie within them are lost to rounding, or more.
ROUNDING, MOST_ROUNDED = 1e-13, 0.01
# A chain that accepts less often is stuck, and a log-likelihood estimate with a larger variance is too noisy.
STUCK_BELOW, NOISY_ABOVE = 0.02, 3.0


def _crowding_a_bound(draws: Draws) -> Iterator[str]:
    """A value that rounds to its bound is rejected. If many draws come near that, more of the posterior lies beyond."""
    for place, unknown in enumerate(draws.problem.program.unknowns):
        own, bounds = draws.values[:, place], (unknown.range.lower, unknown.range.upper)
        for bound in (bound for bound in bounds if 0 < abs(bound) < math.inf and not unknown.range.whole):
            if np.mean(abs(own - bound) < ROUNDING * abs(bound)) > MOST_ROUNDED and np.ptp(own) > ROUNDING:
                yield (
                    f"{unknown.label} comes within rounding of its bound {bound:g}, so its posterior is cut off there. "
                    'Use sampler="nuts", which keeps those digits, or a prior with less mass at the bound.'
                )


class FilteringMethod(Method):
    samplers = SAMPLERS

    def doubts(self, draws: Draws, converged: bool, row_names: Sequence[Any]) -> Iterator[str]:
        yield from _crowding_a_bound(draws)
        overflow = draws.trace.overflow
        overflows, unsolved = (
            overflow[(overflow >= 0) & (overflow < FAILED_SOLVE)],
            overflow[overflow >= FAILED_SOLVE],
        )
        # A failure far out does no harm. One within a random-walk step of the draws may border on the posterior.
        if unsolved.size > OVERFLOWS_TOLERATED * overflow.size:
            definition = draws.problem.layout.faults[int(unsolved[0])].definition
            yield (
                f"The differential equations from line {definition.span.line} could not be solved at values next to "
                f"{unsolved.size / overflow.size:.0%} of the draws, and those were rejected. Part of the posterior may "
                "be cut off. Look for a solution that blows up, or a log, root or division that leaves its range, and "
                "bound the priors to keep away from it."
            )
        # Particles drawn from a wide prior may well be absurd, so it counts only at the posterior's parameters.
        if draws.config["overflowed"] and overflows.size > OVERFLOWS_TOLERATED * overflow.size:
            definition = draws.problem.layout.faults[int(np.bincount(overflows).argmax())].definition
            yield (
                f"In {overflows.size / overflow.size:.0%} of the draws, {definition.label} on line "
                f"{definition.span.line} overflowed or had an infinite density for some particles, which were "
                "given no weight. If the data could favour such values, the posterior is wrong: rescale the "
                "model, or keep its spread above zero."
            )

    def advice(self, plan: Plan, acceptance: float) -> Iterator[str]:
        if acceptance < STUCK_BELOW and not plan.rejuvenate:
            what = "accepts" if plan.sampler == "pmmh" else "renews the start of its path"
            yield f"A chain is stuck: it {what} in {acceptance:.1%} of its iterations."
        if plan.log_likelihood_variance > NOISY_ABOVE and not (plan.rejuvenate and plan.scheme != "pseudo"):
            yield (
                f"The log-likelihood estimate has variance {plan.log_likelihood_variance:.3g} with {plan.particles} "
                "particles, and should have about 1: use more particles, and look for rows that the model cannot "
                "explain in ppl.particle_filter(...).ess."
            )
            if plan.scheme == "pseudo":
                yield "A lower tightness needs fewer particles."
        elif acceptance < STUCK_BELOW:
            yield "Use more particles, or a longer warmup."
        if len({item.method.partition(",")[0] for item in plan.compared}) < 2:
            yield 'Leaving scheme and sampler at "auto" lets tuning compare the others.'


def may_try_again(request: Request) -> bool:
    """Whether "auto" goes on after a failed check. A twisted filter gives way, and any other has one more try."""
    return request.filter == "auto" and all(item.filter == "twisted" for item in request.abandoned[:-1])
