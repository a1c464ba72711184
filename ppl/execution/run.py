"""A run behind a `Fit`: the model, data, sampler and chains, from which it can be saved, extended and used."""

import logging
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ppl.api import options
from ppl.errors import ClusterError, ConvergenceWarning, DataError, InferenceError, ModelError
from ppl.execution.sampling import Length, Progress, Sampling, Snapshot, on_threads
from ppl.execution.threads import Threads, available_cores
from ppl.language.advice import advice
from ppl.language.program import Program
from ppl.mcmc.plan import Contender, Plan, Request
from ppl.models.binding import Bound
from ppl.results.assembly import Datasets
from ppl.results.convergence import FEWEST_TO_CHECK, Verdict, complaint, hidden_mass_complaint
from ppl.results.fit import fit_of
from ppl.runtime.arrays import Floats
from ppl.storage import netcdf as storage
from ppl.storage.schema import Mismatch, check_fit

SMALLEST_ORDINARY = 1e-290
# A checkpoint is written this often, or as seldom as keeps writing to this share of the time.
SECONDS_BETWEEN_SAVES, SAVING_SHARE = 1.0, 0.05
UNFINISHED = (
    "This run stopped before its end, so its draws have not been checked. "
    "Resume it, or add draws with extend()."
)


def job_type(program: Program) -> Any:
    """Importing the engines compiles them, the first time. So it waits for the checks, and the bar."""
    if program.labels:
        from ppl.models.mixture import MixtureJob

        return MixtureJob
    from ppl.models.state_space import StateSpaceJob

    return StateSpaceJob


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


class Run:
    """`record` is plain data, and with `datasets` it is all that a file holds. What is derived from it is made
    on demand, so that a saved fit opens without compiling."""

    def __init__(
        self, record: dict[str, Any], datasets: Datasets | None = None, bound: Bound | None = None
    ) -> None:
        self.record, self._datasets = record, datasets
        if bound:
            self.bound = bound

    def __reduce__(self) -> tuple[object, ...]:
        return Run, (self.record, self._datasets)

    @cached_property
    def bound(self) -> Bound:
        return Bound.described(self.record["problem"])

    @cached_property
    def job(self) -> Any:
        return job_type(self.bound.program)(self.bound, self.record["recipe"], self.record["asked"]["states"])

    @property
    def datasets(self) -> Datasets:
        assert self._datasets
        return self._datasets

    @property
    def plan(self) -> Plan:
        plan = self.record["plan"]
        return Plan(
            **plan
            | {
                "compared": tuple(Contender(**item) for item in plan["compared"]),
                "notes": tuple(plan["notes"]),
            }
        )

    @property
    def doubts(self) -> list[str]:
        return self.record["doubts"]

    @property
    def model_text(self) -> str:
        return self.record["problem"]["model"]

    def trace(self) -> Any:
        return self.job.whole_trace(self.record["trace"], self.datasets.posterior)

    def warn(self, stacklevel: int) -> None:
        for doubt in self.doubts:
            warnings.warn(doubt, ConvergenceWarning, stacklevel=stacklevel + 1)

    @property
    def work(self) -> float:
        """Of tuning and sampling so far."""
        return self._work_at(self.record["progress"]["done"])

    def _work_at(self, iterations: int) -> float:
        return self.record["tuning_work"] + len(self.record["chains"]) * iterations * self.job.work

    def sample(
        self,
        threads: Threads,
        client: Any = None,
        checkpoint: Any = None,
        more: int = 0,
        request: Request | None = None,
    ) -> Request | None:
        """To the end, or `more` draws past it. Ctrl-C or a failed cluster keeps the draws so far, if any.

        If the draws leave part of the posterior out, and the user's `request` allows another method, this returns
        what to ask for next. The checkpoint is then left unfinished, so that a resumed run goes the same way.
        """
        asked, progress = self.record["asked"], Progress(**self.record["progress"])
        length = Length(asked["draws"], asked["ess"], asked["thin"])
        if more:
            length, progress = replace(length, draws=more), replace(progress, pending=more, finished=False)
        snapshot = Snapshot(self.record["chains"], progress, self.trace() if self._datasets else None)
        if client is None:
            segments = on_threads(self.job, threads)
        else:
            from ppl.execution.cluster import on_cluster

            segments = on_cluster(client, self.record, threads)
        sampling, due = Sampling(self.job, length, snapshot, segments, threads), 0.0
        del snapshot
        reported: set[str] = set()

        def save(run: Run, last: bool) -> None:
            """The draws are safe in memory, so a checkpoint that cannot be written must not end the run."""
            try:
                run.save(checkpoint, spare=last)
            except DataError as error:
                outlook = (
                    "The fit itself is not affected." if last else "The run goes on, and will try again."
                )
                if (message := f"The checkpoint is out of date. {error} {outlook}") not in reported:
                    logging.getLogger("ppl").warning("%s", message)
                reported.add(message)

        def save_if_due() -> None:
            nonlocal due
            if checkpoint is not None and (began := time.monotonic()) >= due:
                save(self._at(sampling.snapshot, None, length), last=False)
                due = time.monotonic() + max(SECONDS_BETWEEN_SAVES, (time.monotonic() - began) / SAVING_SHARE)

        def keep(verdict: Verdict | None, finding: str | None = None) -> Request | None:
            reached = self._at(sampling.snapshot, verdict, length)
            self.record, self._datasets = reached.record, reached.datasets
            vars(self).pop("clustering", None)
            if more:
                # It is no longer the run that its settings describe, so no checkpoint may take it for one.
                self.record["asked"] = asked | {"extended": True}
            again = self._failed_check(finding, request) if finding else None
            if checkpoint is not None and not again:
                save(self, last=True)
            return again

        try:
            verdict = sampling.run(save_if_due)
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
        if verdict.ess < FEWEST_TO_CHECK:
            return None
        threads.phase("checking the tails")
        work, seed = self._work_at(snapshot.progress.done), self._seed(None, 7)
        found = self.job.hidden_mass(snapshot.trace, verdict.ess, work, seed, threads)
        return found and found.describe([item.label for item in self.bound.program.unknowns])

    def _failed_check(self, finding: str, request: Request | None) -> Request | None:
        self.doubts.append(hidden_mass_complaint(finding, self.plan))
        return request and self.job.next_request(request.after(self.record["recipe"], finding))

    def _at(self, snapshot: Snapshot, verdict: Verdict | None, length: Length) -> "Run":
        trace, record, progress = snapshot.trace, self.record, snapshot.progress
        settings, chains = record["recipe"]["plan"], len(snapshot.chains)
        plan = settings | {
            "notes": [
                *self.bound.notes,
                *(heading for heading, _ in advice(self.bound.program)),
                *settings["notes"],
            ],
            "tuning_share": record["tuning_work"] / self._work_at(progress.done),
            "chains": chains,
            "draws": trace.accepted.shape[1],
            "thin": progress.thin,
            "seed": record["seed"],
        }
        state = {
            "plan": plan,
            "chains": list(snapshot.chains),
            "progress": asdict(progress) | {"finished": verdict is not None},
            "trace": self.job.beyond_posterior(trace),
        }
        reached = Run(record | state | {"doubts": [UNFINISHED]}, self.job.datasets(trace), self.bound)
        if verdict:
            doubts = [*self.job.doubts(trace, verdict), *_at_the_limits(self.bound.program, trace.values)]
            if verdict.shortfalls:
                acceptance = float(trace.accepted.mean(axis=1).min())
                doubts.insert(
                    0, complaint(verdict, length.ess, reached.plan, acceptance, length.draws is not None)
                )
            reached.record["doubts"] = doubts
        return reached

    def extend(self, draws: Any, threads: Any, progress: bool, client: Any) -> None:
        draws, threads = options.whole("draws", draws), options.optional_whole("threads", threads)
        plan, asked = self.plan, self.record["asked"]
        options.require_memory(self.bound, plan.chains, plan.draws + draws, asked["states"], None)
        with explained_failures(), Threads(threads or available_cores(), progress) as workers:
            workers.phase("compiling")
            self.sample(workers, client, more=draws)

    def groups(self) -> dict[str, xr.Dataset]:
        """As ArviZ names them."""
        program = self.bound.program
        data = {
            "observed_data": program.columns[: len(program.observations)],
            "constant_data": program.inputs,
        }
        groups = {"posterior": self.datasets.posterior, "sample_stats": self.datasets.sample_stats}
        return groups | {name: self.bound.columns(group) for name, group in data.items() if group}

    def save(self, path: str | os.PathLike[str], spare: bool = True) -> None:
        storage.write(
            path, self.record | {"parameters": list(self.datasets.parameters)}, self.groups(), spare
        )

    @staticmethod
    def opened(path: str | os.PathLike[str]) -> "Run":
        """The run in a file, checked so that nothing in it can take compiled code out of bounds."""
        record, groups = storage.read(path)
        try:
            parameters = tuple(record.pop("parameters"))
            run = Run(record, Datasets(groups["posterior"], groups["sample_stats"], parameters))
            # The draws of a model that this release refuses can still be read, and nothing of it can be run.
            with suppress(ModelError):
                check_fit(record, run.datasets, run.bound)
            run.plan  # noqa: B018
        except Mismatch as mismatch:
            raise DataError(
                f"{path} is damaged, or was changed after ppl saved it: {mismatch}. "
                "Open the file as it was saved, or repeat the run."
            ) from None
        except storage.UNREADABLE as error:
            raise storage.not_understood(path, error) from None
        return run

    @cached_property
    def clustering(self) -> Any:
        if not self.plan.of_mixture:
            raise InferenceError("This fit has no clusters: they come from a model with x[i] ~ CRP(alpha).")
        from ppl.results.clustering import Clustering

        trace = self.trace()
        labels, values = (array.reshape(trace.accepted.size, -1) for array in (trace.labels, trace.values))
        return Clustering(self.job.problem, labels, values, self.bound.labels, self.record["seed"])

    def _seed(self, seed: Any, purpose: int) -> np.random.SeedSequence:
        """Without one, the fit's own fixes the result."""
        return np.random.SeedSequence(
            [self.record["seed"] if seed is None else options.chosen_seed(seed), purpose]
        )

    def _use(self, task: Callable[..., Any], seed: Any, purpose: int, *arguments: Any) -> Any:
        with explained_failures():
            return task(self, self._seed(seed, purpose), *arguments)

    def forecast(self, steps: Any, inputs: Any, times: Any, seed: Any) -> xr.Dataset:
        from ppl.models.predictions import forecast

        return self._use(forecast, seed, 2, steps, inputs, times)

    def replicate(self, draws: Any, seed: Any) -> xr.Dataset:
        from ppl.models.predictions import replicate

        return self._use(replicate, seed, 3, options.optional_whole("draws", draws))

    def log_evidence(self, error: Any, seed: Any) -> tuple[float, float]:
        from ppl.results.evidence import log_evidence

        return self._use(log_evidence, seed, 4, options.positive("error", error))

    def prior_draws(self) -> Mapping[str, Floats]:
        from ppl.models.probes import prior_draws

        return self._use(prior_draws, None, 5)

    def filter_ess(self) -> tuple[xr.DataArray, int]:
        from ppl.models.probes import filter_ess

        return self._use(filter_ess, None, 6)

    def seen_directly(self) -> Mapping[str, str]:
        """For each state that is the mean of an observation, that observation."""
        program = self.bound.program
        means = {
            item.distribution.arguments[0]: item.name
            for item in program.observations
            if not item.indices and not item.place
        }
        return {
            state.name: means[state.now] for state in program.states if state.now in means and not state.place
        }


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
