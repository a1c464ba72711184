"""Which filter a state-space model gets, for the name that was asked for. `infer` and a single run choose alike."""

import math
from collections.abc import Collection
from typing import TYPE_CHECKING

from ppl.analysis.rewriting.noiseless import needs_kalman
from ppl.analysis.structure.adapted import NOT_CONJUGATE
from ppl.analysis.structure.algebra import Unsuited
from ppl.analysis.structure.states import passed_over
from ppl.likelihoods.interface import Likelihood
from ppl.mcmc.memory import require_bytes
from ppl.mcmc.problem import Problem
from ppl.mcmc.schemes import roles_given
from ppl.runtime import codes
from ppl.runtime.codes import LANES

if TYPE_CHECKING:
    from ppl.likelihoods.batched.likelihood import BatchLikelihood

# The names that ask for an exact or twisted filter, if the model allows one.
INTEGRATING = ("auto", "exact", "twisted")


def must_hold_first(problem: Problem, asked: str) -> bool:
    """Whether the filter that was asked for cannot integrate out a first state that the Kalman filter can."""
    return asked == "twisted" and is_diffuse(problem)


def is_diffuse(problem: Problem) -> bool:
    linear = problem.kernels.structure(False).linear
    return bool(linear and linear.diffuse)


def integrating_filter(problem: Problem, asked: str, hold_first: bool) -> str:
    """The name of the filter that integrates the states out. It raises Unsuited if there is none."""
    structure = problem.kernels.structure(hold_first)
    if obstacle := structure.obstacle_to(asked):
        raise Unsuited(obstacle)
    if structure.linear and not problem.layout.values.keys() >= {*structure.linear.held.values()}:
        raise Unsuited("it cannot propose a first state that is observed with no noise")
    twisted = "twisted" in (asked, structure.filter)
    if twisted and structure.linear and structure.linear.noiseless:
        raise Unsuited("an observation has no noise, and the twisted filter weighs particles by its density")
    return "twisted" if twisted else "exact"


def possible_filter(problem: Problem, asked: str) -> tuple[str, list[str]]:
    """The filter that was asked for; or the exact one with a note, if no other can run the model."""
    reason = needs_kalman(problem.program)
    return (
        ("exact", [passed_over(asked, reason)]) if reason and asked not in ("auto", "exact") else (asked, [])
    )


def for_particles(problem: Problem, asked: str) -> tuple[Problem, list[str]]:
    """The problem with the adapted filter's kernels, if they are wanted and exist; and a note if they do not."""
    if asked not in ("auto", "adapted"):
        return problem, []
    if adapted := problem.kernels.adapted:
        return Problem(adapted, problem.table), []
    return problem, [passed_over("adapted", NOT_CONJUGATE)]


def likelihood_at_values(
    problem: Problem, asked: str, given: Collection[int], particles: int
) -> tuple[Likelihood, list[str]]:
    """The likelihood of the `given` unknowns, with notes on any filter that was passed over.

    A filter's module is imported only when it is needed, since the first import compiles it.
    """
    asked, notes = possible_filter(problem, asked)
    if asked in INTEGRATING:
        try:
            return integrating_likelihood(problem, asked, given, particles), notes
        except Unsuited as reason:
            notes.append(passed_over(asked, str(reason)))
    from ppl.likelihoods.bootstrap.filter import Filter

    problem, more = for_particles(problem, asked)
    return Filter(problem, roles_given(problem.program, given), particles, paths=False), notes + more


def integrating_likelihood(
    problem: Problem, asked: str, given: Collection[int], particles: int, moments: bool = False
) -> "BatchLikelihood":
    """The exact or twisted likelihood of the `given` unknowns. It raises Unsuited if there is none.

    Many twisted particles are shared out among the lanes, as filters of their own whose estimates are averaged.
    """
    first = [index in given for index, item in enumerate(problem.program.unknowns) if not item.is_parameter]
    hold_first = any(first) or must_hold_first(problem, asked)
    twisted = integrating_filter(problem, asked, hold_first) == "twisted"
    if problem.kernels.structure(hold_first).holds_first and not all(first):
        raise Unsuited("it needs every first state in params")
    from ppl.likelihoods.batched.likelihood import PATIENT_PASSES, BatchLikelihood, batch_filter_for
    from ppl.likelihoods.twisted.records import cold_twist

    twist = cold_twist(PATIENT_PASSES) if twisted else None
    filter = batch_filter_for(problem, hold_first, paths=False, twist=twist, moments=moments)
    lanes = min(max(particles // LANES, 1), LANES) if twisted else 1
    likelihood = BatchLikelihood(filter, [codes.GIVEN] * len(problem.program.unknowns), averaged=lanes)
    likelihood = likelihood.with_particles(math.ceil(particles / lanes)) if twisted else likelihood
    require_bytes(
        likelihood.filter.bytes, 'Use filter="bootstrap", whose memory does not grow with the rows.'
    )
    return likelihood
