"""One run of a state-space model's filter at given values, with its filtered moments and a check of its estimate."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from ppl.analysis.structure.algebra import Unsuited
from ppl.analysis.structure.states import SEVERAL_MODES, passed_over
from ppl.data.steps import row_steps
from ppl.language.program import scalars
from ppl.likelihoods.choice import INTEGRATING, for_particles, integrating_likelihood, possible_filter
from ppl.mcmc.problem import Problem
from ppl.models.bound import Filtered
from ppl.models.unknowns import names_of, require_drawable
from ppl.results.assembly import states_by_row
from ppl.runtime.arrays import Floats

# In logs. An estimate with this variance is typically too low by half as much. An unbiased estimate exceeds the truth
# by this much in under 0.3% of runs, so one that leads another so far shows the other to be short.
MOST_VARIANCE = MOST_LEAD = 6.0
MAY_MISS_MODES = f'{SEVERAL_MODES}: compare with filter="bootstrap"'
TOO_NOISY = (
    "the log-likelihood estimate is very noisy here, so it is probably far too low: use more particles"
)


def run_filter(
    problem: Problem, asked: str, given: Mapping[int, float], particles: int, seed: int, threads: int
) -> Filtered:
    states, name, log_likelihood = problem.program.state_count, "", -math.inf
    exact: dict[int, Floats] = {}
    notes: list[str] = []
    asked, forced = possible_filter(problem, asked)
    if asked in INTEGRATING:
        name, log_likelihood, exact, notes = _integrated(problem, asked, given, particles, seed)
    if not name:
        require_drawable(problem.program, given)
        problem, more = for_particles(problem, asked)
        notes += more
    moments = np.full((problem.steps, 1 + 2 * states), float(particles))
    # Particles give the moments that are not exact, and the place of a fault.
    shown = {
        column
        for column, item in enumerate(scalars(problem.program.transitions))
        if not item.definition.hidden
    }
    diffuse = any(
        not item.proper and index not in given for index, item in enumerate(problem.program.unknowns)
    )
    if name and (problem.program.noiseless or diffuse):
        moments[:, 1:] = np.nan
    elif not name or not shown <= exact.keys():
        from ppl.likelihoods.bootstrap.single_run import run_once

        settings = {"learns": asked == "learning", "paths": False, "moments": True}
        count = particles
        if name == "exact":
            # A single pass has one path, which one particle follows.
            structure = problem.kernels.structure(len(given) == len(problem.program.unknowns))
            count = particles if structure.linear or structure.finite or structure.obstacle else 1
        filter, _, outcome = run_once(problem, given, seed, count, threads, **settings)
        moments, estimate = filter.workspace.moments, outcome.log_likelihood
        moments[outcome.step :, 1:] = np.nan
        if name == "twisted" and (lead := estimate - log_likelihood) > MOST_LEAD:
            finding = f"its log-likelihood estimate is too low here, as a bootstrap filter's is higher by {lead:.3g}"
            if asked == "auto":
                name, notes = "", [passed_over(asked, finding)]
            else:
                notes.append(f'do not trust the twisted filter: {finding}. Use filter="bootstrap"')
        if not name:
            name, log_likelihood = filter.name, estimate
            notes += [TOO_NOISY] * (
                estimate > -math.inf and _degeneracy(moments[:, 0], particles) > MOST_VARIANCE
            )
    for column, found in exact.items():
        moments[:, 1 + 2 * column : 3 + 2 * column] = found
    moments = moments[row_steps(problem.table)]
    by_state = states_by_row(problem.layout, np.stack([moments[:, 1::2], moments[:, 2::2]]))
    return Filtered(log_likelihood, moments[:, 0].copy(), name, (*forced, *notes), by_state)


def _integrated(
    problem: Problem, asked: str, given: Mapping[int, float], particles: int, seed: int
) -> tuple[str, float, dict[int, Floats], list[str]]:
    """The exact or twisted filter's name, log-likelihood, exact moments and notes. It has no name if it gives way."""
    try:
        likelihood = integrating_likelihood(problem, asked, given, particles, moments=True)
        values = problem.stand_ins.copy()
        values[list(given)] = list(given.values())
        with np.errstate(all="ignore"):
            log_likelihood = likelihood.log_likelihood(
                problem.new_chain(np.random.SeedSequence(seed)), values
            )
            if not log_likelihood > -math.inf:
                raise Unsuited("it found no likelihood above zero")
            if (doubtful := likelihood.may_miss_modes()) and asked == "auto":
                raise Unsuited(SEVERAL_MODES)
            notes = [MAY_MISS_MODES] * doubtful
            notes += [TOO_NOISY] * (likelihood.last_variance() > MOST_VARIANCE)
            return likelihood.name, log_likelihood, likelihood.filter.filtered_moments(), notes
    except Unsuited as reason:
        return "", -math.inf, {}, [passed_over(asked, str(reason))]


def _degeneracy(ess: Floats, particles: int) -> float:
    """About the variance of the log-likelihood estimate, from the steps that were resampled.

    It is minus the log of the chance that two particles never share a parent, as in `methods.particle.particle_count`.
    """
    uneven = ess[(ess > 0) & (ess < particles / 2)]
    return float(-np.log(np.maximum(1 - 1 / uneven, 1e-300)).sum())


def why_inexact(problem: Problem, named: Collection[int]) -> tuple[str, str | None]:
    """What keeps the exact filter from running on the `named` unknowns, or the change that would let it."""
    unknowns, reasons = problem.program.unknowns, []
    first = {index: item for index, item in enumerate(unknowns) if not item.is_parameter}
    present, absent = (
        names_of(item for index, item in first.items() if (index in named) == wanted)
        for wanted in (True, False)
    )
    for given, change in (
        (named, ""),
        ({*named} - first.keys(), f", and leave {present} out of params and fixed"),
        (range(len(unknowns)), f", and give {absent} in params"),
    ):
        try:
            integrating_likelihood(problem, "exact", given, 1)
        except Unsuited as reason:
            reasons.append(reason)
        else:
            return "", f'For an exact one, pass filter="exact" to ppl.likelihood{change}.'
    return f", and no filter is exact: {reasons[0]}", None
