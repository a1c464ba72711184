"""Chooses the form of a model's differentiable density, and builds its target."""

import numpy as np

from ppl.analysis.rewriting.noiseless import needs_kalman
from ppl.analysis.structure.algebra import Unsuited
from ppl.codegen.gradients.forms import COMPLETE_PATH, KALMAN, PATH, REGRESSION, form_of
from ppl.codegen.gradients.hoisting import PRODUCT_WORK
from ppl.likelihoods.gradients.regression import RegressionTarget
from ppl.likelihoods.gradients.target import Target
from ppl.mcmc.problem import Problem
from ppl.runtime.arrays import Floats

# A typical fit, over which the compression must pay for itself.
GRADIENTS, DRAWS = 200_000, 10_000
# In the units of `codegen.work`: a sampler's step for one coordinate; the QR decomposition for each row times the
# square of the columns; and the singular values for the cube of the coefficients.
COORDINATE_WORK, QR_WORK, SVD_WORK = 2.0, 0.1, 1.5
# A path is less nearly Normal than the parameters alone, so its trajectories take this many times as many steps. And
# an exact filter is kept unless that saves about this much.
PATH_DOUBT, WORTH_SAVING = 3.0, 2e9
# A square matrix of this size takes 72 MB, and a few are kept.
MOST_COLUMNS = 3000


def target_for(
    problem: Problem, form: str, messages: Floats | None = None, hold_first: bool = False
) -> Target:
    """Raises Unsuited if the form is REGRESSION and does not apply."""
    if form != REGRESSION:
        return Target(problem, form, messages, hold_first=hold_first)
    target = RegressionTarget(problem, form, messages, hold_first=hold_first)
    target.design()
    return target


def _sampling_work(target: Target) -> float:
    return GRADIENTS * (target.work + COORDINATE_WORK * target.size)


def _regression_work(target: RegressionTarget) -> float:
    found, problem = target.regression, target.problem
    columns = found.integrated + found.kept
    cells = problem.steps * sum(rows.definition.size for rows in found.rows)
    if columns > MOST_COLUMNS:
        raise Unsuited("the design has too many columns")
    compression = QR_WORK * cells * columns**2 + SVD_WORK * found.integrated**3
    return compression + _sampling_work(target) + DRAWS * PRODUCT_WORK * found.integrated**2


def _joint_form(problem: Problem) -> str:
    program, columns = problem.program, problem.layout.columns
    cells = (problem.table[1:, columns.span(item.symbol)] for item in program.observations)
    solved = program.unsolved is not program
    return COMPLETE_PATH if solved and not any(np.isnan(own).any() for own in cells) else PATH


def _path_is_cheaper(problem: Problem, hold_first: bool) -> bool:
    """Whether sampling the path costs less than the Kalman filter, as it does for a few states behind many series."""
    linear = problem.kernels.structure(hold_first).linear
    # Only the filter can tell whether the data determine a Flat first state.
    if needs_kalman(problem.program) or (linear and linear.diffuse):
        return False
    try:
        exact, joint = (
            target_for(problem, form, hold_first=hold_first) for form in (KALMAN, _joint_form(problem))
        )
        steps = PATH_DOUBT * (joint.size / max(exact.size, 1)) ** 0.25
        return steps * _sampling_work(joint) + WORTH_SAVING < _sampling_work(exact)
    except Unsuited:
        return False


def cheapest_form(problem: Problem, hold_first: bool, exact: bool = False) -> str:
    """The form with the least predicted work. If `exact`, it uses any exact filter. It compiles nothing."""
    usual = form_of(problem.kernels.structure(hold_first))
    if usual == KALMAN and not exact and _path_is_cheaper(problem, hold_first):
        return _joint_form(problem)
    if usual != PATH:
        return usual
    target = RegressionTarget(problem, REGRESSION, hold_first=hold_first)
    try:
        if _regression_work(target) >= _sampling_work(target_for(problem, PATH, hold_first=hold_first)):
            return _joint_form(problem)
        target.design()
    except Unsuited:
        return _joint_form(problem)
    return REGRESSION
