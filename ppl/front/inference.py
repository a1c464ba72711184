"""`infer`: checks its arguments, then tunes, samples and judges."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from ppl.codegen.kernels import ModelKernels
from ppl.data.steps import observed_table
from ppl.errors import ConvergenceWarning, InferenceError
from ppl.front import options
from ppl.front.model import ModelLike, kernels_of
from ppl.front.threads import Threads, available_cores
from ppl.results.convergence import complaint
from ppl.results.fit import Fit
from ppl.runtime.arrays import Floats
from ppl.tuning.plan import FILTERS, SAMPLERS, SCHEMES, Plan, Request

if TYPE_CHECKING:
    from ppl.front.sampling import Draws
    from ppl.tuning.driver import Tuned

OVERFLOWS_TOLERATED = 0.01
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
    draws: int | None = None,
    ess: float = 400,
    thin: int | None = None,
    states: bool = True,
    warmup: int | None = None,
    chains: int = 4,
    init: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None,
    columns: Mapping[str, str] | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool = True,
) -> Fit:
    """Sample the posterior of a model's parameters and states. What is not given is tuned.

    >>> ppl.infer("local_level", "flow.csv", scheme="pseudo", seed=1).summary()

    Args:
        model: a Model, a file's path, or the name of a bundled model.
        data: a CSV file's path, a DataFrame, a mapping of names to arrays, or one array.
        scheme: what the filter conditions on: "pseudo", "parameters", "initial" or "none".
        sampler: "pmmh", or "gibbs" for particle Gibbs.
        filter: "bootstrap", or "learning" for particle learning.
        particles: how many the filter has.
        tightness: a pseudo-observation's noise variance over the posterior variance; one number, or one
            for each name. 0 conditions on the unknown itself, and inf on nothing.
        rejuvenate: whether particle Gibbs samples ancestors.
        draws: how many each chain keeps. Without it, sampling goes on until `ess` is reached.
        ess: the effective sample size wanted of every parameter, with R-hat under 1.01.
        thin: iterations for each kept draw.
        states: whether to keep the paths.
        warmup: each chain's iterations between the pilot and the first draw.
        chains: how many to run.
        init: where the search for the posterior starts: one mapping of values, or one for each chain.
        columns: the data's column name for a name in the model.
        seed: fixes the draws, at any number of threads.
        threads: how many chains run at once. By default, one for each core.
        progress: whether to show a bar on a terminal or in a notebook.

    Warns:
        ConvergenceWarning: if the fit should not be trusted.
    """
    kernels = kernels_of(model)
    program = kernels.program
    scheme = options.one_of("scheme", scheme, SCHEMES)
    sampler = options.one_of("sampler", sampler, SAMPLERS)
    filter = options.one_of("filter", filter, FILTERS)
    if scheme == "auto" and tightness is not None:
        scheme = "pseudo"
    if filter == "learning" and scheme in ("parameters", "initial"):
        raise InferenceError(
            f'Particle learning redraws the parameters, and scheme="{scheme}" holds them fixed. Use scheme="pseudo".'
        )
    draws, thin = options.optional_whole("draws", draws), options.optional_whole("thin", thin)
    ess, threads = options.positive("ess", ess), options.optional_whole("threads", threads)
    chains, seed = options.whole("chains", chains, most=1024), options.chosen_seed(seed)
    request = Request(
        scheme,
        sampler,
        filter,
        bool(rejuvenate),
        options.optional_whole("particles", particles, most=options.MOST_PARTICLES),
        options.tightness_for(program, scheme, tightness),
        options.optional_whole("warmup", warmup, least=0),
        chains,
        options.starts_for(program, init, chains),
        ess,
        draws and draws * (thin or 1),
    )
    table = observed_table(program, data, columns)

    with _explained_failures(), Threads(threads or available_cores(), progress) as workers:
        # Importing the engines compiles them, the first time. So it waits for the checks, and the bar.
        workers.phase("compiling")
        from ppl.engines.problem import Problem
        from ppl.front.sampling import Length, Sampling
        from ppl.results.assembly import assemble
        from ppl.tuning.driver import tune

        tuned = tune(Problem(kernels, table), request, np.random.SeedSequence(seed), workers)
        tuning_work = workers.work
        result = Sampling(tuned, Length(draws, ess, thin), bool(states), workers).run()

    conditioning = tuned.choice.conditioning
    plan = Plan(
        scheme=conditioning.scheme,
        sampler=tuned.choice.sampler,
        filter="learning" if conditioning.learns else "bootstrap",
        correlated=conditioning.correlated,
        rejuvenate=tuned.sampler.rejuvenates,
        tuning_share=tuning_work / workers.work,
        compared=tuned.compared,
        particles=tuned.sampler.filter.particles,
        tightness={
            unknown.label: value
            for unknown, value in zip(program.unknowns, conditioning.tightness, strict=True)
        },
        log_likelihood_variance=tuned.variance,
        chains=chains,
        warmup=tuned.warmup,
        draws=result.trace.accepted.shape[1],
        thin=result.thin,
        seed=seed,
        notes=(*_notes(kernels, table), *tuned.notes),
    )
    doubts = list(_doubts(kernels, plan, tuned, result))
    if result.verdict.shortfalls:
        acceptance = float(result.trace.accepted.mean(axis=1).min())
        doubts.insert(0, complaint(result.verdict, ess, plan, acceptance, fixed_length=draws is not None))
    for doubt in doubts:
        warnings.warn(doubt, ConvergenceWarning, stacklevel=2)
    return assemble(program, result.trace, plan, bool(states))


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


def _notes(kernels: ModelKernels, table: Floats) -> Iterator[str]:
    for observation in kernels.program.observations:
        if np.isnan(table[:, kernels.layout.columns[observation.symbol]]).all():
            yield f"every value of {observation.name} is missing, so it tells nothing"


def _doubts(kernels: ModelKernels, plan: Plan, tuned: "Tuned", result: "Draws") -> Iterator[str]:
    """What ESS and R-hat cannot see."""
    if (modes := tuned.survey.modes.separate) > 1 and plan.sampler == "gibbs":
        yield (
            f"The pilot found {modes} separate modes, and particle Gibbs may not move between them. "
            'Use sampler="pmmh", which does, or rule all but one out with the priors.'
        )
    for index, unknown in enumerate(kernels.program.unknowns):
        sizes, bounds = abs(result.trace.values[..., index]), unknown.distribution.range
        if sizes.max() > 1 / SMALLEST_ORDINARY or (bounds.open_lower and sizes.min() < SMALLEST_ORDINARY):
            yield (
                f"{unknown.label} reaches the limits of floating point, so its posterior is cut off there. "
                "Give it a more informative prior."
            )
    overflows = result.trace.overflow[result.trace.overflow >= 0]
    # Particles drawn from a wide prior may well be absurd, so it counts only if the pilot met it too.
    if tuned.survey.overflowed and overflows.size > OVERFLOWS_TOLERATED * result.trace.overflow.size:
        definition = kernels.layout.faults[int(np.bincount(overflows).argmax())].definition
        yield (
            f"In {overflows.size / result.trace.overflow.size:.0%} of the draws, {definition.label} on line "
            f"{definition.span.line} overflowed or had an infinite density for some particles, which were "
            "given no weight. If the data could favour such values, the posterior is wrong: rescale the "
            "model, or keep its spread above zero."
        )
