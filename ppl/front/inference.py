"""`infer`: checks its arguments, then tunes, samples and judges."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ppl.errors import ConvergenceWarning, InferenceError
from ppl.front import options
from ppl.front.binding import bind
from ppl.front.model import ModelLike, as_model, kernels_of
from ppl.front.sampling import Length, Sampling
from ppl.front.threads import Threads, available_cores
from ppl.language.advice import advice
from ppl.language.program import Program
from ppl.results.convergence import complaint
from ppl.results.fit import Fit
from ppl.runtime.arrays import Floats
from ppl.tuning.plan import FILTERS, SAMPLERS, SCHEMES, Plan, Request

SMALLEST_ORDINARY = 1e-290


def infer(
    model: ModelLike,
    data: Any,
    *,
    scheme: str = "auto",
    sampler: str = "auto",
    filter: str = "auto",
    particles: int | None = None,
    tightness: float | Mapping[str, float] | None = None,
    rejuvenate: bool = True,
    subset: float | None = None,
    draws: int | None = None,
    ess: float = 400,
    thin: int | None = None,
    states: bool = True,
    warmup: int | None = None,
    chains: int = 4,
    init: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Fit:
    """Sample the posterior of a model's parameters and states. What is not given is tuned.

    >>> ppl.infer("local_level", "flow.csv", scheme="pseudo", seed=1).summary()

    Args:
        model: a Model, a file's path, or the name of a bundled model.
        data: the path of a CSV or genotype file, a DataFrame, a mapping of names to arrays, or one array.
        scheme: what the filter conditions on: "pseudo", "parameters", "initial" or "none".
            A mixture takes "pseudo", "parameters", or "collapsed" for no filter.
        sampler: "pmmh", or "gibbs" for particle Gibbs.
        filter: "bootstrap", or "learning" for particle learning.
        particles: how many the filter has.
        tightness: a pseudo-observation's noise variance over the posterior variance; one number, or one
            for each name. 0 conditions on the unknown itself, and inf on nothing.
        rejuvenate: whether particle Gibbs samples ancestors.
        subset: for a mixture, the mean number of rows whose partition is pseudo-observed.
        draws: how many each chain keeps. Without it, sampling goes on until `ess` is reached.
        ess: the effective sample size wanted of every parameter, with R-hat under 1.01.
        thin: iterations for each kept draw.
        states: whether to keep the paths.
        warmup: each chain's iterations between the pilot and the first draw.
        chains: how many to run.
        init: where the search for the posterior starts: one mapping of values, or one for each chain.
        columns: the data's column for a name in the model; for a vector, a list of them.
        seed: fixes the draws, at any number of threads.
        threads: how many chains run at once. By default, one for each core.
        progress: whether to show a bar on a terminal or in a notebook.

    Warns:
        ConvergenceWarning: if the fit should not be trusted.
    """
    model = as_model(model)
    scheme = options.one_of("scheme", scheme, SCHEMES)
    sampler = options.one_of("sampler", sampler, SAMPLERS)
    filter = options.one_of("filter", filter, FILTERS)
    if kernels_of(model).program.labels:
        scheme = options.mixture_scheme(scheme, sampler, filter, particles, tightness, subset)
    else:
        scheme = "pseudo" if scheme == "auto" and tightness is not None else scheme
        options.for_states(scheme, filter, subset)
    draws, thin = options.optional_whole("draws", draws), options.optional_whole("thin", thin)
    ess, threads = options.positive("ess", ess), options.optional_whole("threads", threads)
    chains, seed = options.whole("chains", chains, most=1024), options.chosen_seed(seed)
    particles = options.optional_whole("particles", particles, most=options.MOST_PARTICLES)
    warmup = options.optional_whole("warmup", warmup, least=0)
    bound = bind(model, data, columns)
    program = bound.program
    request = Request(
        scheme,
        sampler,
        filter,
        bool(rejuvenate),
        particles,
        [] if program.labels else options.tightness_for(program, scheme, tightness),
        warmup,
        chains,
        options.starts_for(program, init, chains),
        ess,
        draws and draws * (thin or 1),
        None if subset is None else float(subset),
    )

    with _explained_failures(), Threads(threads or available_cores(), progress) as workers:
        workers.phase("compiling")
        job = _job_for(program)(bound, request, seed, bool(states), workers)
        tuning_work = workers.work
        result = Sampling(job, Length(draws, ess, thin), workers).run()
        doubts = [*job.doubts(result), *_at_the_limits(program, result.trace.values)]

    settings = job.settings()
    settings["notes"] = (*bound.notes(), *(heading for heading, _ in advice(program)), *settings["notes"])
    kept = result.trace.accepted.shape[1]
    plan = Plan(
        **settings,
        tuning_share=tuning_work / workers.work,
        chains=chains,
        draws=kept,
        thin=result.thin,
        seed=seed,
    )
    if result.verdict.shortfalls:
        acceptance = float(result.trace.accepted.mean(axis=1).min())
        doubts.insert(0, complaint(result.verdict, ess, plan, acceptance, fixed_length=draws is not None))
    for doubt in doubts:
        warnings.warn(doubt, ConvergenceWarning, stacklevel=2)
    return job.fit(result, plan)


def _job_for(program: Program) -> Any:
    """Importing the engines compiles them, the first time. So it waits for the checks, and the bar."""
    if program.labels:
        from ppl.front.mixtures import MixtureJob

        return MixtureJob
    from ppl.front.state_space import StateSpaceJob

    return StateSpaceJob


@contextmanager
def _explained_failures() -> Iterator[None]:
    """A chain that runs off to infinity is reported once, by the diagnostics, and not by numpy at each step."""
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError:
        raise InferenceError(
            "The pilot's draws have no finite covariance, so the posterior may be improper. "
            "Give every parameter a proper prior."
        ) from None
    except MemoryError:
        raise InferenceError(
            "The draws do not fit in memory. Use fewer draws with a larger thin, or states=False."
        ) from None


def _at_the_limits(program: Program, values: Floats) -> Iterator[str]:
    for index, unknown in enumerate(program.unknowns):
        sizes = abs(values[..., index])
        if sizes.max() > 1 / SMALLEST_ORDINARY or (
            unknown.range.open_lower and sizes.min() < SMALLEST_ORDINARY
        ):
            yield (
                f"{unknown.label} reaches the limits of floating point, so its posterior is cut off there. "
                "Give it a more informative prior."
            )
