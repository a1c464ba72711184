"""The run behind a `Fit`: the model, data, sampler and chains, from which it can be saved, extended and used."""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ppl import arguments
from ppl.adaptation.proposals import central
from ppl.errors import ClusterError, ConvergenceWarning, DataError, InferenceError, ModelError
from ppl.execution.cluster import on_cluster
from ppl.execution.record import Record, check_fit
from ppl.execution.sampling import Job, Length, Sampling, Snapshot, on_threads
from ppl.execution.saving import Checkpoint
from ppl.execution.threads import Threads
from ppl.likelihoods.posterior import Posterior
from ppl.mcmc.memory import require_bytes
from ppl.mcmc.plan import Plan
from ppl.mcmc.request import Abandoned, Request
from ppl.methods.interface import Draws, Method
from ppl.methods.registry import METHODS
from ppl.models.binding import from_stored
from ppl.models.bound import Bound
from ppl.models.fixed import with_fixed_starts
from ppl.results.assembly import Datasets, parameters_in
from ppl.results.convergence import Verdict, at_the_limits, complaint
from ppl.results.fit import fit_of
from ppl.runtime.arrays import Floats
from ppl.runtime.resources import available_cores
from ppl.storage import netcdf
from ppl.storage.schema import Mismatch

UNFINISHED = (
    "This run stopped before its end, so its draws have not been checked. "
    "Resume it, or add draws with extend()."
)
# Each use of a fit has random numbers of its own.
FORECAST, REPLICATE, EVIDENCE, PRIOR, FILTER_ESS, CHECK = range(2, 8)
FEWEST_PRIOR_DRAWS, MOST_PRIOR_DRAWS, MOST_PRIOR_NUMBERS = 1000, 20_000, 5_000_000
PART_BYTES, MOST_CENTRAL_NUMBERS = 16_000_000, 500_000


@contextmanager
def explained_failures() -> Iterator[None]:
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


def require_memory(bound: Bound, chains: int, draws: float, states: bool, particles: int | None) -> None:
    """For the draws of a finished fit, and for a filter's paths in each chain and thread.

    A trace has the values, the unknowns twice more and a few statistics, and the posterior has the values again.
    """
    each = bound.held_bytes(states) + 16 * (len(bound.program.values) + len(bound.program.unknowns)) + 40
    require_bytes(chains * draws * each, "Use fewer draws with a larger thin, or states=False.")
    require_bytes(2.0 * (particles or 0) * bound.particle_bytes, "Use fewer particles.")


class Run:
    """What is derived from the record is made on demand, so that a saved fit opens without compiling."""

    def __init__(self, record: Record, datasets: Datasets | None = None, bound: Bound | None = None) -> None:
        self.record, self._datasets = record, datasets
        if bound:
            self.bound = bound

    def __reduce__(self) -> tuple[object, ...]:
        return Run, (self.record, self._datasets)

    @cached_property
    def bound(self) -> Bound:
        return from_stored(self.record.problem)

    @property
    def method(self) -> Method:
        if self.record.method not in METHODS:
            raise InferenceError(
                f"This fit was made by the method {self.record.method!r}, which is not registered. "
                "Import the package that provides it."
            )
        return METHODS[self.record.method]

    @cached_property
    def job(self) -> Job:
        return Job(self.bound, self.method.build(self.bound.problem, self.record.config), self._states)

    @property
    def _states(self) -> bool:
        return self.record.settings["states"]

    @property
    def datasets(self) -> Datasets:
        assert self._datasets
        return self._datasets

    @property
    def plan(self) -> Plan:
        plan, method = self.record.plan, METHODS.get(self.record.method)
        return replace(
            plan, description=tuple(method.describe(plan)) if method else (("sampler", plan.sampler),)
        )

    @property
    def doubts(self) -> list[str]:
        return list(self.record.doubts)

    @property
    def work(self) -> float:
        """The work of tuning and sampling so far."""
        return self._work_at(self.record.progress.done)

    def _work_at(self, iterations: int) -> float:
        return self.record.tuning_work + len(self.record.chains) * iterations * self.job.sampler.work

    def trace(self, draws: Any = slice(None), only_ends: bool = False) -> Any:
        """These draws of each chain, with a copy of their paths; or with only the steps that a forecast reads."""
        assert self.record.trace
        stored = {
            key: item[:, draws] if np.ndim(item) > 1 else item for key, item in self.record.trace.items()
        }
        return self.bound.whole_trace(
            stored, self.datasets.posterior.isel(draw=draws), self._states, only_ends
        )

    def _trace_in_parts(self) -> Iterator[Any]:
        plan = self.record.plan
        size = max(1, PART_BYTES // max(1, plan.chains * self.bound.draw_bytes(self._states)))
        return (self.trace(slice(first, first + size)) for first in range(0, plan.draws, size))

    def _draws(self, trace: Any, work: float) -> Draws:
        record = self.record
        return Draws(
            self.bound.problem,
            self.job.sampler,
            record.config,
            record.plan,
            trace,
            work,
            bool(record.abandoned),
        )

    def warn(self, stacklevel: int) -> None:
        for doubt in self.doubts:
            warnings.warn(doubt, ConvergenceWarning, stacklevel=stacklevel + 1)

    def sample(
        self,
        threads: Threads,
        client: Any = None,
        path: Any = None,
        more: int = 0,
        request: Request | None = None,
    ) -> Request | None:
        """Sample to the end, or `more` draws past it. Ctrl-C or a failed cluster keeps the draws so far, if any.

        If the draws leave part of the posterior out, and the user's `request` allows another method, this returns
        what to ask for next. The checkpoint at `path` is then left unfinished, so a resumed run goes the same way.
        """
        settings, progress, checkpoint = self.record.settings, self.record.progress, Checkpoint(path)
        length = Length(more or settings["draws"], settings["ess"], settings["thin"])
        if more:
            progress = replace(progress, pending=more, finished=False)
        segments = (
            on_threads(self.job, threads) if client is None else on_cluster(client, self.record, threads)
        )
        sampling = Sampling(self.job, length, Snapshot(self.record.chains, progress), segments, threads)
        if self._datasets:
            sampling.take_up(self._trace_in_parts(), self.record.plan.draws)

        def keep(verdict: Verdict | None, finding: str | None = None) -> Request | None:
            reached, again = self._at(sampling.snapshot, verdict, length, finding), None
            self.record = replace(reached.record, extended=self.record.extended or bool(more))
            self._datasets = reached.datasets
            vars(self).pop("clustering", None)
            if finding and request:
                plan = self.record.plan
                abandoned = (*self.record.abandoned, Abandoned(plan.filter, plan.particles, finding))
                again = self.method.fallback(self.bound.problem, replace(request, abandoned=abandoned), plan)
            if not again:
                checkpoint.save(self, last=True)
            return again

        try:
            verdict = sampling.run(
                lambda: checkpoint.save_if_due(lambda: self._at(sampling.snapshot, None, length))
            )
            finding = self._hidden_mass(sampling.snapshot, verdict, threads)
        except KeyboardInterrupt:
            threads.stop()
            if sampling.snapshot.trace is None:
                raise
            return keep(None)
        except ClusterError as error:
            if sampling.snapshot.progress.done > progress.done:
                keep(None)
            error.fit = fit_of(self) if self._datasets else None
            raise
        return keep(verdict, finding)

    def _hidden_mass(self, snapshot: Snapshot, verdict: Verdict, threads: Threads) -> str | None:
        from ppl.adaptation.hidden_mass import FEWEST_TO_CHECK, find_hidden_mass

        if verdict.ess < FEWEST_TO_CHECK:
            return None
        threads.phase("checking the tails")
        draws = self._draws(snapshot.trace, self._work_at(snapshot.progress.done))
        seed = self._seed(None, CHECK)
        filters = self.method.checking_filters(draws, seed, threads)
        found = filters and find_hidden_mass(draws.values, verdict.ess, filters, np.random.default_rng(seed))
        return found.describe([item.label for item in self.bound.program.unknowns]) if found else None

    def _at(
        self, snapshot: Snapshot, verdict: Verdict | None, length: Length, finding: str | None = None
    ) -> "Run":
        """The run as it stands at a snapshot. Without a verdict, it is unfinished."""
        trace = snapshot.trace
        record = self.record
        bound = self.bound
        work = self._work_at(snapshot.progress.done)
        share, doubts = record.tuning_work / work, [UNFINISHED]
        plan = replace(
            record.plan, tuning_share=share, draws=trace.accepted.shape[1], thin=snapshot.progress.thin
        )
        if verdict:
            advice = list(self.method.advice(plan, float(trace.accepted.mean(axis=1).min())))
            doubts = [
                *[complaint(verdict, length.ess, advice, length.draws is not None)]
                * bool(verdict.shortfalls),
                *self.method.doubts(self._draws(trace, work), not verdict.shortfalls, bound.labels.rows),
                *at_the_limits(bound.program, trace.values),
                *[f"Do not trust this fit: {finding}. {self.method.hidden_mass_advice(plan)}"]
                * bool(finding),
            ]
        reached = replace(
            record,
            plan=plan,
            chains=list(snapshot.chains),
            progress=replace(snapshot.progress, finished=verdict is not None),
            trace=bound.stored_trace(trace, self._states),
            doubts=doubts,
        )
        datasets = bound.datasets(trace, plan.tightness, self._states)
        return Run(reached, with_fixed_starts(datasets, bound), bound)

    def extend(self, draws: Any, threads: Any, progress: bool, client: Any) -> None:
        draws, threads = arguments.whole("draws", draws), arguments.optional_whole("threads", threads)
        require_memory(self.bound, self.plan.chains, self.plan.draws + draws, self._states, None)
        with explained_failures(), Threads(threads or available_cores(), progress) as workers:
            workers.phase("compiling")
            self.sample(workers, client, more=draws)

    def groups(self) -> dict[str, xr.Dataset]:
        """The groups of a saved fit, as ArviZ names them."""
        program = self.bound.program
        data = {
            "observed_data": program.columns[: len(program.observations)],
            "constant_data": program.inputs,
        }
        groups = {"posterior": self.datasets.posterior, "sample_stats": self.datasets.sample_stats}
        return groups | {name: self.bound.columns(group) for name, group in data.items() if group}

    def save(self, path: str | os.PathLike[str], spare: bool = True) -> None:
        netcdf.write(
            path, self.record.stored() | {"parameters": list(self.datasets.parameters)}, self.groups(), spare
        )

    @staticmethod
    def opened(path: str | os.PathLike[str]) -> "Run":
        """The run in a file, checked so that nothing in it can take compiled code out of bounds."""
        stored, groups = netcdf.read(path)
        try:
            datasets = Datasets(groups["posterior"], groups["sample_stats"], tuple(stored["parameters"]))
            run = Run(Record.from_stored(stored), datasets)
            # The draws of a model that this release refuses can still be read, and nothing of it can be run.
            with suppress(ModelError):
                check_fit(stored, datasets, run.bound)
            run.plan  # noqa: B018
        except Mismatch as mismatch:
            raise DataError(
                f"{path} is damaged, or was changed after ppl saved it: {mismatch}. "
                "Open the file as it was saved, or repeat the run."
            ) from None
        except netcdf.UNREADABLE as error:
            raise netcdf.not_understood(path, error) from None
        return run

    def _seed(self, seed: Any, use: int) -> np.random.SeedSequence:
        """Without a seed, the fit's own fixes the result."""
        return np.random.SeedSequence(
            [self.record.plan.seed if seed is None else arguments.chosen_seed(seed), use]
        )

    @cached_property
    def clustering(self) -> Any:
        return self.bound.clustering(self.trace(), self.record.plan.seed)

    def forecast(self, steps: Any, inputs: Any, times: Any, seed: Any) -> xr.Dataset:
        with explained_failures():
            return self.bound.forecast(
                self.trace(only_ends=True), self._seed(seed, FORECAST), steps, inputs, times
            )

    @explained_failures()
    def replicate(self, draws: Any, seed: Any) -> xr.Dataset:
        kept = self.plan.draws
        chosen = np.unique(
            np.linspace(0, kept - 1, min(arguments.optional_whole("draws", draws) or kept, kept)).astype(int)
        )
        trace = self.trace(chosen if len(chosen) < kept else slice(None))
        variables = self.bound.replicate(trace, self._states, self._seed(seed, REPLICATE))
        return self.bound.by_draw(variables, chosen, self.bound.labels.rows)

    def log_evidence(self, error: Any, seed: Any) -> tuple[float, float]:
        from ppl.results.evidence import log_evidence

        wanted, seed = arguments.positive("error", error), self._seed(seed, EVIDENCE)
        with explained_failures(), Threads(available_cores(), progress=False) as threads:
            draws, random = (
                self._draws(self.trace(only_ends=True), self.work),
                np.random.default_rng(seed.spawn(1)[0]),
            )
            likelihood, doubt = self.method.evidence_likelihood(draws, seed, threads)
            estimate, error, few = log_evidence(
                Posterior.of(likelihood, seed, threads), draws.values, wanted, random
            )
        if doubt := doubt or few or "the fit itself was doubtful" * bool(self.doubts):
            remedy = "Get more draws of the posterior, or simplify the model."
            warnings.warn(f"Do not trust this evidence: {doubt}. {remedy}", ConvergenceWarning, stacklevel=3)
        return estimate, error

    @property
    def _centre(self) -> Floats:
        assert self.record.trace
        values = self.record.trace["values"]
        return central(np.concatenate(values[:, :: 1 + values.size // MOST_CENTRAL_NUMBERS]))

    @explained_failures()
    def prior_draws(self) -> Mapping[str, Floats]:
        """Each parameter by (draws, its own axes). What rests on a Flat prior is NaN."""
        program, layout, centre = self.bound.program, self.bound.kernels.layout, self._centre
        count = max(FEWEST_PRIOR_DRAWS, min(MOST_PRIOR_DRAWS, MOST_PRIOR_NUMBERS // max(len(centre), 1)))
        flat = {at: centre[at] for at, item in enumerate(program.unknowns) if not item.proper}
        problem = self.bound.problem
        values = problem.prior_draws(problem.new_chain(self._seed(None, PRIOR)), flat, count)
        unfounded = {item.definition.symbol for item in program.unknowns if not item.proper}
        for item in program.parameters:
            if item.symbol in unfounded or not unfounded.isdisjoint(item.reads):
                unfounded.add(item.symbol)
                values[:, layout.values.span(item.symbol)] = np.nan
        return parameters_in(layout, values)

    @explained_failures()
    def filter_ess(self) -> tuple[xr.DataArray, int]:
        return self.bound.filter_ess(self._centre, self._seed(None, FILTER_ESS))
