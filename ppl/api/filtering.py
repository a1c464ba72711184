"""`particle_filter`: one run at fixed parameters."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import xarray as xr

from ppl import arguments
from ppl.errors import InferenceError
from ppl.language.program import Program
from ppl.mcmc.plan import FILTERS
from ppl.models.binding import bind
from ppl.models.bound import Bound
from ppl.models.model import ModelLike
from ppl.models.unknowns import names_of, values_for
from ppl.results.assembly import dataset
from ppl.runtime.arrays import Floats
from ppl.runtime.resources import available_cores


@dataclass(frozen=True)
class FilterResult:
    """The result of `particle_filter`.

    Where every weight becomes zero, the log-likelihood is -inf, the ESS 0 and the moments NaN.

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
        program, labels, along = self._bound.program, self._bound.labels, self._bound.along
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
    For many runs on the same data, use `ppl.likelihood`.

    >>> result = ppl.particle_filter("local_level", flow, {"beta_x": 7e-4, "beta_y": 7e-5}, seed=1)
    >>> result.log_likelihood, result.filtered["x"].sel(statistic="mean"), result.ess
    """
    threads = arguments.optional_whole("threads", threads) or available_cores()
    seed = arguments.chosen_seed(seed)
    bound, particles = bound_for_filter(model, data, columns, filter, particles)
    given = values_for(bound.program, "params", {} if params is None else params)
    require_parameters(bound.program, given, bound.learned(given) if filter == "learning" else [])
    run = bound.run_filter(filter, given, particles, seed, threads)
    return FilterResult(run.log_likelihood, run.ess, run.filter, run.notes, run.moments, bound)


def bound_for_filter(
    model: ModelLike, data: Any, columns: Mapping[str, Any] | None, filter: str, particles: Any
) -> tuple[Bound, int]:
    """The model with its data, and the particles, once the filter's settings have been checked."""
    arguments.one_of("filter", filter, FILTERS)
    particles = arguments.whole("particles", particles, most=arguments.MOST_PARTICLES)
    bound = bind(model, data, columns)
    bound.checked_scheme("auto", "auto", filter, particles, None, None)
    return bound, particles


def require_parameters(program: Program, given: Collection[int], learned: Collection[Any] = ()) -> None:
    free = [index for index in range(len(program.unknowns)) if index not in given]
    absent = [program.unknowns[index] for index in free if program.unknowns[index].is_parameter]
    if absent := [item for item in absent if item.definition not in learned]:
        raise InferenceError(
            f"params has no value for {names_of(absent)}. The filter needs one for every "
            'parameter, except the conjugate ones under filter="learning".'
        )
