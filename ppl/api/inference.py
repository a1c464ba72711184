"""`infer`: checks its arguments, then tunes, samples and judges."""

import inspect
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ppl import arguments
from ppl.errors import InferenceError, suggestion
from ppl.execution.checkpoints import resumed
from ppl.execution.linear_algebra import on_one_thread
from ppl.execution.record import Progress, Record
from ppl.execution.run import Run, explained_failures, require_memory
from ppl.execution.scheduler import require_client
from ppl.execution.threads import Threads
from ppl.language.advice import advice
from ppl.language.program import Program
from ppl.mcmc.plan import FILTERS, SCHEMES
from ppl.mcmc.request import Request
from ppl.methods.registry import sampler_names, tune_best
from ppl.models.binding import bind
from ppl.models.bound import Bound
from ppl.models.fixed import element_labels, refuse_clashes
from ppl.models.kinds import kind_of
from ppl.models.model import ModelLike, as_model, kernels_of
from ppl.models.unknowns import starts_for
from ppl.results.fit import Fit, fit_of
from ppl.runtime.resources import available_cores


@dataclass(frozen=True)
class Settings:
    """The keywords of `infer` that decide the draws, apart from the seed."""

    scheme: Any
    sampler: Any
    filter: Any
    particles: Any
    tightness: Any
    rejuvenate: Any
    subset: Any
    draws: Any
    ess: Any
    thin: Any
    states: Any
    warmup: Any
    chains: Any
    init: Any

    def checked(self, program: Program) -> "Settings":
        """The settings, checked as far as that needs no data."""
        scheme = arguments.one_of("scheme", self.scheme, SCHEMES)
        sampler = arguments.one_of("sampler", self.sampler, sampler_names())
        filter = arguments.one_of("filter", self.filter, FILTERS)
        scheme = kind_of(program).checked_scheme(
            scheme, sampler, filter, self.particles, self.tightness, self.subset
        )
        return replace(
            self,
            scheme=scheme,
            particles=arguments.optional_whole("particles", self.particles, most=arguments.MOST_PARTICLES),
            rejuvenate=bool(self.rejuvenate),
            subset=None if self.subset is None else float(self.subset),
            draws=arguments.optional_whole("draws", self.draws),
            ess=arguments.positive("ess", self.ess),
            thin=arguments.optional_whole("thin", self.thin),
            states=bool(self.states),
            warmup=arguments.optional_whole("warmup", self.warmup, least=0),
            chains=arguments.whole("chains", self.chains, most=1024),
        )

    def refuse_clashes(self, bound: Bound) -> None:
        """Raise if a setting names what is fixed."""
        free = element_labels(bound.program)
        refuse_clashes("tightness", self.tightness, bound.fixed, free)
        for start in self.init if isinstance(self.init, Sequence) else [self.init]:
            refuse_clashes("init", start, bound.fixed, free)

    def request(self, program: Program) -> Request:
        return Request(
            self.scheme,
            self.sampler,
            self.filter,
            self.rejuvenate,
            self.particles,
            kind_of(program).tightness(program, self.scheme, self.tightness),
            self.warmup,
            self.chains,
            starts_for(program, self.init, self.chains),
            self.ess,
            self.draws and self.draws * (self.thin or 1),
            self.subset,
            self.tightness is not None,
        )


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
    columns: Mapping[str, Any] | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    fixed: Mapping[str, Any] | None = None,
) -> Fit:
    """Sample the posterior of a model's parameters and states. What is not given is tuned.

    >>> ppl.infer("local_level", "flow.csv", scheme="pseudo", seed=1).summary()

    Args:
        model: a Model, a file's path, or the name of a bundled model.
        data: a file's path, a DataFrame, a mapping of names to arrays, or one array.
        scheme: what the filter conditions on: "pseudo", "parameters", "initial" or "none".
            A mixture takes "pseudo", "parameters", or "collapsed" for no filter.
        sampler: "pmmh"; "gibbs" for particle Gibbs; or "nuts" for Hamiltonian Monte Carlo.
        filter: "bootstrap"; "learning" for particle learning; or one that the compiler derives:
            "exact", "twisted" or "adapted". A model that does not qualify gets the bootstrap filter.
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
        threads: by default, one for each core. Those beyond the chains help inside a filter of 2,048 particles or more.
        progress: whether to show a bar on a terminal or in a notebook.
        checkpoint: a file to save into as sampling goes on, and to resume from if it is there.
        client: a Dask client, whose workers then run the chains.
        fixed: values at which to hold parameters, first states or elements of them, in place of their priors.

    Warns:
        ConvergenceWarning: if the fit should not be trusted, as when Ctrl-C has cut it short.
    """
    keywords, model = locals(), as_model(model)
    given = Settings(**{name: keywords[name] for name in Settings.__dataclass_fields__})
    settings, threads = given.checked(kernels_of(model).program), arguments.optional_whole("threads", threads)
    seed = None if seed is None else arguments.chosen_seed(seed)
    if client is not None:
        require_client(client)
    bound = bind(model, data, columns, fixed)
    with Threads(threads or available_cores(), progress) as workers:
        run = run_inference(bound, settings, seed, workers, checkpoint, client)
    run.warn(stacklevel=2)
    return fit_of(run)


def _defaults() -> dict[str, Any]:
    return {name: inspect.signature(infer).parameters[name].default for name in Settings.__dataclass_fields__}


def settings_for(caller: str, program: Program, given: Mapping[str, Any]) -> Settings:
    """The settings from some of the keywords of `infer`, with its defaults for the rest."""
    defaults = _defaults()
    for unknown in given.keys() - defaults.keys():
        raise InferenceError(
            f"{caller} has no setting {unknown}. {suggestion(unknown, defaults)}"
            f"It takes these of infer: {', '.join(defaults)}."
        )
    return Settings(**defaults | dict(given)).checked(program)


def run_inference(
    bound: Bound,
    settings: Settings,
    seed: int | None,
    workers: Threads,
    checkpoint: Any = None,
    client: Any = None,
) -> Run:
    settings.refuse_clashes(bound)
    request = settings.request(bound.program)
    starts = [sorted(start.items()) for start in request.starts]
    asked = asdict(replace(settings, tightness=list(request.tightness), init=starts))
    least = settings.draws or 2 * settings.ess / settings.chains
    require_memory(bound, settings.chains, least, settings.states, settings.particles)
    run = None if checkpoint is None else resumed(checkpoint, bound, asked, _defaults(), seed)
    if run and run.record.progress.finished:
        return run
    with explained_failures():
        workers.phase("compiling")
        run = run or _tuned_run(bound, request, asked, arguments.chosen_seed(seed), workers)
        while again := run.sample(workers, client, checkpoint, request=request):
            try:
                run = _tuned_run(bound, again, asked, run.record.plan.seed, workers, run.work)
            except (InferenceError, KeyboardInterrupt):
                # The earlier draws are better than none, and they carry their warning.
                workers.stop()
                break
    return run


def _tuned_run(
    bound: Bound,
    request: Request,
    asked: dict[str, Any],
    seed: int,
    workers: Threads,
    earlier_work: float = 0,
) -> Run:
    """A run that follows an abandoned one has random numbers of its own, and counts that one's work as tuning."""
    own, before = seed, workers.work
    if request.abandoned:
        own = int(np.random.SeedSequence([seed, len(request.abandoned)]).generate_state(1)[0])
    with on_one_thread():
        method, tuned = tune_best(bound.kind, bound.problem, request, own, workers)
    notes = [*bound.notes, *(heading for heading, _ in advice(bound.program)), *tuned.plan.notes]
    plan = replace(
        tuned.plan,
        chains=len(tuned.chains),
        seed=seed,
        notes=(*notes, *(item.note for item in request.abandoned)),
    )
    work, progress = earlier_work + workers.work - before, Progress(asked["thin"] or 1)
    record = Record(
        bound.stored(),
        asked,
        method.name,
        tuned.config,
        plan,
        request.abandoned,
        work,
        progress,
        tuned.chains,
    )
    return Run(record, bound=bound)


def open(path: str | os.PathLike[str]) -> Fit:
    """A fit that `save`, `checkpoint=` or `ppl infer -o` wrote. Any ConvergenceWarning is given again.

    >>> ppl.open("fit.nc").extend(1000).save("fit.nc")
    """
    run = Run.opened(path)
    run.warn(stacklevel=2)
    return fit_of(run)
