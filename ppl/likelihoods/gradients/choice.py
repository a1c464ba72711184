"""Which differentiable density a model gets."""

from ppl.codegen.gradients.forms import form_of
from ppl.likelihoods.gradients.target import Target
from ppl.mcmc.problem import Problem
from ppl.runtime.arrays import Floats


def target_for(
    problem: Problem, form: str, messages: Floats | None = None, hold_first: bool = False
) -> Target:
    return Target(problem, form, messages, hold_first=hold_first)


def cheapest_form(problem: Problem, hold_first: bool) -> str:
    return form_of(problem.kernels.structure(hold_first))
