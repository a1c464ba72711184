"""One run of an exact or twisted filter at given values, as `particle_filter` makes."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from ppl.engines.lanes.integrators import Forward, Integrator
from ppl.engines.lanes.linear import LOST_TO_ROUNDING, Guided, require_precision
from ppl.engines.lanes.records import cold_twist
from ppl.engines.lanes.target import Target
from ppl.engines.problem import Chain, Problem
from ppl.errors import InferenceError
from ppl.front.options import require_bytes
from ppl.runtime import codes
from ppl.runtime.arrays import Floats
from ppl.runtime.codes import LANES
from ppl.tuning.lanes.particles import variances, with_particles
from ppl.tuning.lanes.search import PATIENT_PASSES

# A noise this much smaller than its signal is under the last digit, where all lanes round alike.
SHARPEST = 1e14


class Integrated(NamedTuple):
    log_likelihood: float
    moments: dict[
        int, Floats
    ]  # (steps, 2): the filtered means and sds of the states for which they are exact
    doubtful: bool  # whether the path may have modes that the filter does not find
    variance: float  # of the log-likelihood estimate, roughly


def run_integrated(
    problem: Problem, hold_first: bool, given: Mapping[int, float], twisted: bool, particles: int, seed: int
) -> Integrated:
    """Many particles are shared out among the lanes, as filters of their own whose estimates are averaged."""
    filters = min(max(particles // LANES, 1), LANES) if twisted else 1
    integrator = (
        Guided(problem, hold_first, paths=False, twist=cold_twist(PATIENT_PASSES) if twisted else None)
        if problem.kernels.structure(hold_first).linear
        else Forward(problem, hold_first, paths=False, moments=True)
    )
    target = Target(integrator, [codes.GIVEN] * len(problem.program.unknowns))
    if twisted:
        target = with_particles(target, math.ceil(particles / filters))
    require_bytes(
        target.integrator.bytes, 'Use filter="bootstrap", whose memory does not grow with the rows.'
    )
    values = target.stand_ins.copy()
    values[list(given)] = list(given.values())
    context = target.context(Chain(problem, np.random.SeedSequence(seed)), values)
    estimates = target.score(context, np.empty((LANES, 0))).log_likelihood
    if not twisted:
        require_precision(estimates[None])
    log_likelihood = float(special.logsumexp(estimates[:filters]) - math.log(filters))
    moments = _moments(integrator) if log_likelihood > -math.inf and not twisted else {}
    for column in moments.keys() & integrator.unstarted:
        moments[column][0] = np.nan
    guided = target.integrator
    doubtful = (
        twisted
        and isinstance(guided, Guided)
        and (not guided.kernels.linear.states.unimodal or guided.may_miss_modes())
    )
    # A mean of lognormal estimates has about this variance in logs, while they are very noisy.
    variance = float(variances(estimates[None])[0]) - 2 * math.log(filters)
    return Integrated(log_likelihood, moments, doubtful, variance)


def _moments(integrator: Integrator) -> dict[int, Floats]:
    if isinstance(integrator, Guided):
        from ppl.engines.lanes.kalman import filtered_moments

        (columns, logged), problem = integrator.columns, integrator.problem
        out = np.empty((problem.steps, len(columns), 2))
        if filtered_moments(integrator.system, problem.table, integrator.workspace[0], out) > SHARPEST:
            raise InferenceError(LOST_TO_ROUNDING)
        found = {int(column): out[:, index] for index, column in enumerate(columns)}
        for column in logged:
            mean, sd = found[column].T
            found[column] = np.exp(mean + sd**2 / 2)[:, None] * np.column_stack(
                [mean**0, np.sqrt(np.expm1(sd**2))]
            )
        return {column: found[column] for column in found if 0 <= column < problem.program.state_count}
    chances, found = special.softmax(integrator.workspace.filtered, axis=1), {}
    for column, values in enumerate(integrator.workspace.configurations.T):
        if not np.isnan(values).any():
            mean = chances @ values
            found[column] = np.column_stack(
                [mean, np.sqrt((chances * (values - mean[:, None]) ** 2).sum(axis=1))]
            )
    return found
