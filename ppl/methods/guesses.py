"""First guesses of the work of a whole fit, from the model's form and size alone. "auto" tunes the least first."""

import math

from ppl.adaptation import constants
from ppl.analysis.structure.algebra import Unsuited
from ppl.likelihoods.choice import integrating_filter
from ppl.mcmc.problem import Problem
from ppl.mcmc.request import Request

# A twisted filter's few particles, with its approximation, cost about this many particles of a bootstrap filter.
TWISTED_PARTICLES = 10.0


def parameter_count(problem: Problem) -> int:
    return sum(item.is_parameter for item in problem.program.unknowns)


def _filter_name(problem: Problem) -> str | None:
    try:
        return integrating_filter(problem, "auto", hold_first=False)
    except Unsuited:
        return None


def _pass_work(problem: Problem) -> float:
    """Of one path through the data, or of the exact likelihood if there is one."""
    if _filter_name(problem) == "exact":
        from ppl.likelihoods.batched.likelihood import LANE_OVERHEAD, batch_filter_for

        return LANE_OVERHEAD + batch_filter_for(problem, hold_first=False).work
    return problem.steps * problem.kernels.step_work(None, True).step


def _path_size(problem: Problem) -> int:
    return problem.steps * sum(item.size for item in problem.program.transitions if item.random)


def _without_gradients(problem: Problem, request: Request) -> float:
    count = parameter_count(problem)
    evaluations = constants.PILOT_EVALUATIONS * count + constants.DRAW_EVALUATIONS * request.effective
    return evaluations * math.exp(min(count / constants.MANY_PARAMETERS, 100.0)) * _pass_work(problem)


def batched_work(problem: Problem, request: Request) -> float:
    """It is 0 if no filter integrates the states out, so that the plan begins with the reason."""
    filter = _filter_name(problem)
    return (
        _without_gradients(problem, request) * {"exact": 1.0, "twisted": TWISTED_PARTICLES, None: 0.0}[filter]
    )


def particle_work(problem: Problem, request: Request) -> float:
    """A bootstrap filter needs about a particle for each random number of the path."""
    return _without_gradients(problem, request) * max(_path_size(problem), TWISTED_PARTICLES)


def hamiltonian_work(problem: Problem, request: Request) -> float:
    """A trajectory's steps grow as the fourth root of the coordinates. The gradient has to be compiled first."""
    size = parameter_count(problem) + _path_size(problem) * (_filter_name(problem) != "exact")
    gradients = (constants.TUNING_GRADIENTS + 2 * constants.DRAW_EVALUATIONS * request.effective) * size**0.25
    return constants.WORTH_COMPILING + gradients * constants.GRADIENT_COST * _pass_work(problem)
