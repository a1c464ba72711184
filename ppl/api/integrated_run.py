"""One run of an exact or twisted filter at given values, as `particle_filter` makes."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from ppl.adaptation.search import PATIENT_PASSES
from ppl.api.options import require_bytes
from ppl.errors import InferenceError
from ppl.likelihoods.batched.filter import BatchFilter
from ppl.likelihoods.batched.likelihood import BatchLikelihood
from ppl.likelihoods.forward.filter import ForwardFilter
from ppl.likelihoods.kalman.filter import LOST_TO_ROUNDING, KalmanFilter, require_precision
from ppl.likelihoods.kalman.records import cold_twist
from ppl.likelihoods.twisted.filter import TwistedFilter
from ppl.mcmc.problem import Chain, Problem
from ppl.methods.batched.particles import variances, with_particles
from ppl.runtime import codes
from ppl.runtime.arrays import Floats
from ppl.runtime.codes import LANES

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
    filter = (
        (TwistedFilter if twisted else KalmanFilter)(
            problem, hold_first, paths=False, twist=cold_twist(PATIENT_PASSES) if twisted else None
        )
        if problem.kernels.structure(hold_first).linear
        else ForwardFilter(problem, hold_first, paths=False, moments=True)
    )
    target = BatchLikelihood(filter, [codes.GIVEN] * len(problem.program.unknowns))
    if twisted:
        target = with_particles(target, math.ceil(particles / filters))
    require_bytes(target.filter.bytes, 'Use filter="bootstrap", whose memory does not grow with the rows.')
    values = target.stand_ins.copy()
    values[list(given)] = list(given.values())
    context = target.context(Chain(problem, np.random.SeedSequence(seed)), values)
    estimates = target.score(context, np.empty((LANES, 0))).log_likelihood
    if not twisted:
        require_precision(estimates[None])
    log_likelihood = float(special.logsumexp(estimates[:filters]) - math.log(filters))
    moments = _moments(filter) if log_likelihood > -math.inf and not twisted else {}
    for column in moments.keys() & filter.unstarted:
        moments[column][0] = np.nan
    guided = target.filter
    doubtful = (
        twisted
        and isinstance(guided, TwistedFilter)
        and (not guided.kernels.linear.states.unimodal or guided.may_miss_modes())
    )
    # A mean of lognormal estimates has about this variance in logs, while they are very noisy.
    variance = float(variances(estimates[None])[0]) - 2 * math.log(filters)
    return Integrated(log_likelihood, moments, doubtful, variance)


def _moments(filter: BatchFilter) -> dict[int, Floats]:
    if isinstance(filter, KalmanFilter):
        from ppl.likelihoods.kalman.moments import filtered_moments

        (columns, logged), problem = filter.columns, filter.problem
        out = np.empty((problem.steps, len(columns), 2))
        if filtered_moments(filter.system, problem.table, filter.workspace[0], out) > SHARPEST:
            raise InferenceError(LOST_TO_ROUNDING)
        found = {int(column): out[:, index] for index, column in enumerate(columns)}
        for column in logged:
            mean, sd = found[column].T
            found[column] = np.exp(mean + sd**2 / 2)[:, None] * np.column_stack(
                [mean**0, np.sqrt(np.expm1(sd**2))]
            )
        return {column: found[column] for column in found if 0 <= column < problem.program.state_count}
    chances, found = special.softmax(filter.workspace.filtered, axis=1), {}
    for column, values in enumerate(filter.workspace.configurations.T):
        if not np.isnan(values).any():
            mean = chances @ values
            found[column] = np.column_stack(
                [mean, np.sqrt((chances * (values - mean[:, None]) ** 2).sum(axis=1))]
            )
    return found
