"""`particle_filter`: one run at fixed parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ppl.analysis.structure.adapted import NOT_CONJUGATE
from ppl.analysis.structure.states import SEVERAL_MODES, passed_over
from ppl.api import options
from ppl.api.repeats import bind_again
from ppl.data.steps import row_steps
from ppl.errors import InferenceError
from ppl.execution.threads import available_cores
from ppl.mcmc.plan import FILTERS, INTEGRATING
from ppl.models.binding import Bound
from ppl.models.model import ModelLike
from ppl.models.unknowns import names_of
from ppl.results.assembly import dataset, states_in
from ppl.runtime.arrays import Floats

# In logs. An estimate with this variance is typically too low by half as much. An unbiased estimate exceeds the truth
# by this much in under 0.3% of runs, so one that leads another so far shows the other to be short.
MOST_VARIANCE = MOST_LEAD = 6.0
TOO_NOISY = (
    "the log-likelihood estimate is very noisy here, so it is probably far too low: use more particles"
)


@dataclass(frozen=True)
class FilterResult:
    """Where every weight becomes zero, the log-likelihood is -inf, the ESS 0 and the moments NaN.

    Beside a twisted filter, the ESS and the moments come from a bootstrap filter with as many particles.
    """

    log_likelihood: float  # the log of an unbiased estimate
    ess: Floats  # (time,): the effective number of particles after each row is scored
    filter: str  # the one that ran
    notes: tuple[str, ...]  # why that is not the one that was asked for, or is in doubt
    _moments: dict[str, Floats] = field(repr=False)
    _bound: Bound = field(repr=False)

    @cached_property
    def filtered(self) -> xr.Dataset:
        """Each state by (statistic, time), where statistic is "mean" or "sd". For a mixture, `clusters` by row."""
        program, labels = self._bound.program, self._bound.labels
        along = "row" if program.labels else "time"
        variables = {name: (("statistic", along), moments) for name, moments in self._moments.items()}
        return dataset(program, variables, {"statistic": ["mean", "sd"], along: labels.rows}, labels)


def particle_filter(
    model: ModelLike,
    data: Any,
    params: Mapping[str, Any] | None = None,
    particles: int = 1000,
    seed: int | None = None,
    *,
    filter: str = "bootstrap",
    columns: Mapping[str, Any] | None = None,
    threads: int | None = None,
) -> FilterResult:
    """Filter the data, with a value in `params` for every parameter.

    With filter="learning", conjugate parameters may be left out. The particles then learn them, starting from
    their priors, and the likelihood is the marginal one. "exact", "twisted", "adapted" and "auto" are as in `infer`.
    From 2,048 particles on, the filter uses `threads`, by default one for each core. They do not change the result.

    >>> result = ppl.particle_filter("local_level", flow, {"beta_x": 7e-4, "beta_y": 7e-5}, seed=1)
    >>> result.log_likelihood, result.filtered["x"].sel(statistic="mean"), result.ess
    """
    learns = options.one_of("filter", filter, FILTERS) == "learning"
    particles, seed = (
        options.whole("particles", particles, most=options.MOST_PARTICLES),
        options.chosen_seed(seed),
    )
    threads = options.optional_whole("threads", threads) or available_cores()
    bound = bind_again(model, data, columns)
    program = bound.program
    if program.labels:
        options.mixture_scheme("auto", "auto", filter, particles, None, None)
    else:
        options.for_states("auto", filter, None)
    given = options.values_for(program, "params", {} if params is None else params)
    free = [index for index in range(len(program.unknowns)) if index not in given]
    roles = options.roles_given(program, given)
    learned = [item.conditional.target for item in bound.kernels.learning(roles).redraws] if learns else []
    absent = [program.unknowns[index] for index in free if program.unknowns[index].is_parameter]
    if absent := [item for item in absent if item.definition not in learned]:
        raise InferenceError(
            f"params has no value for {names_of(absent)}. The filter needs one for every "
            'parameter, except the conjugate ones under filter="learning".'
        )
    options.require_proper(program, free, "The filter", "give its value in params")
    if program.labels:
        return _filter_mixture(bound, given, particles, seed)

    return _filter_states(
        bound, given, "learning" if learned else "bootstrap" if learns else filter, particles, seed, threads
    )


def _obstacle(bound: Bound, given: Mapping[int, float], asked: str) -> tuple[str | None, bool]:
    """What rules out the exact or twisted filter, and whether the first states are given."""
    first = [index in given for index, item in enumerate(bound.program.unknowns) if not item.is_parameter]
    structure = bound.kernels.structure(any(first))
    lacking = "it needs every first state in params" if structure.holds_first and not all(first) else None
    return structure.obstacle_to(asked) or lacking, any(first)


def _filter_states(
    bound: Bound, given: Mapping[int, float], asked: str, particles: int, seed: int, threads: int
) -> FilterResult:
    # Importing the engines compiles them, the first time. So it waits for the checks.
    from ppl.mcmc.problem import Problem

    problem, states = Problem(bound.kernels, bound.table), bound.program.state_count
    filter, count, log_likelihood = "learning" if asked == "learning" else "bootstrap", particles, None
    notes: list[str] = []
    exact: dict[int, Floats] = {}
    if asked in ("auto", *INTEGRATING):
        obstacle, hold_first = _obstacle(bound, given, asked)
        structure = bound.kernels.structure(hold_first)
        chosen = "twisted" if asked == "twisted" else structure.filter
        if not obstacle and (structure.linear or structure.finite):
            from ppl.api.integrated_run import run_integrated

            with np.errstate(all="ignore"):
                run = run_integrated(problem, hold_first, given, chosen == "twisted", particles, seed)
            if not run.log_likelihood > -math.inf:
                obstacle = "it found no likelihood above zero"
            elif run.doubtful and asked == "auto":
                obstacle = SEVERAL_MODES
            else:
                filter, log_likelihood, exact = chosen, run.log_likelihood, run.moments
                notes += [f'{SEVERAL_MODES}: compare with filter="bootstrap"'] * run.doubtful
                notes += [TOO_NOISY] * (run.variance > MOST_VARIANCE)
        elif not obstacle:
            filter, count = chosen, 1
        notes += [passed_over(asked, obstacle)] if obstacle else []
    if asked in ("auto", "adapted") and filter == "bootstrap":
        if bound.kernels.adapted:
            filter, problem = "adapted", Problem(bound.kernels.adapted, bound.table)
        else:
            notes.append(passed_over("adapted", NOT_CONJUGATE))
    # Particles give the moments that are not exact, and the place of a fault.
    if log_likelihood is None or len(exact) < states:
        estimate, moments = _by_particles(problem, given, filter == "learning", count, seed, threads)
        if (
            filter == "twisted"
            and log_likelihood is not None
            and (lead := estimate - log_likelihood) > MOST_LEAD
        ):
            finding = f"its log-likelihood estimate is too low here, as a bootstrap filter's is higher by {lead:.3g}"
            if asked == "auto":
                filter, log_likelihood, notes = "bootstrap", None, [passed_over(asked, finding)]
            else:
                notes.append(f'do not trust the twisted filter: {finding}. Use filter="bootstrap"')
        if log_likelihood is None:
            log_likelihood = estimate
            noisy = (
                filter != "exact"
                and estimate > -math.inf
                and _degeneracy(moments[:, 0], count) > MOST_VARIANCE
            )
            notes += [TOO_NOISY] * noisy
    else:
        moments = np.full((problem.steps, 1 + 2 * states), float(particles))
    for column, found in exact.items():
        moments[:, 1 + 2 * column : 3 + 2 * column] = found
    moments = moments[row_steps(bound.table)]
    by_state = states_in(problem.layout, np.stack([moments[:, 1::2], moments[:, 2::2]]))
    return FilterResult(log_likelihood, moments[:, 0].copy(), filter, tuple(notes), by_state, bound)


def _degeneracy(ess: Floats, particles: int) -> float:
    """About the variance of the log-likelihood estimate, from the steps that were resampled.

    It is minus the log of the chance that two particles never share a parent, as in `tuning.particle_count`.
    """
    uneven = ess[(ess > 0) & (ess < particles / 2)]
    return float(-np.log(np.maximum(1 - 1 / uneven, 1e-300)).sum())


def _by_particles(
    problem: Any, given: Mapping[int, float], learns: bool, particles: int, seed: int, threads: int
) -> tuple[float, Floats]:
    """The log-likelihood, and for each step the ESS and then each state's mean and sd."""
    from ppl.likelihoods.bootstrap.single_run import run_once

    roles = options.roles_given(problem.program, given)
    engine, _, outcome = run_once(
        problem, roles, given, seed, particles, threads, learns=learns, paths=False, moments=True
    )
    engine.workspace.moments[outcome.step :, 1:] = np.nan
    return outcome.log_likelihood, engine.workspace.moments


def _filter_mixture(bound: Bound, given: Mapping[int, float], particles: int, seed: int) -> FilterResult:
    from ppl.likelihoods.mixture.problem import MixtureChain, MixtureProblem
    from ppl.likelihoods.mixture.workspace import Workspace

    problem = MixtureProblem(bound.kernels, bound.table)
    chain, workspace = (
        MixtureChain(problem, np.random.SeedSequence(seed)),
        Workspace(problem, particles, moments=True),
    )
    chain.values[list(given)] = list(given.values())
    log_likelihood = problem.checked(workspace.filter(chain), chain.values)
    ess, moments = workspace.cloud.moments[:, 0], workspace.cloud.moments[:, 1:].T
    return FilterResult(
        log_likelihood, ess, "discrete", (), {"clusters": np.where(ess > 0, moments, np.nan)}, bound
    )
