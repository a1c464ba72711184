"""A state-space model with its data. Compiled loops are imported late, since the first import compiles them."""

import math
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ppl.codegen.kernels import ModelKernels
from ppl.codegen.layout import Slots
from ppl.data.columns import Columns
from ppl.data.steps import row_steps
from ppl.errors import InferenceError
from ppl.language.program import Program, scalars, selection
from ppl.likelihoods.choice import likelihood_at_values
from ppl.likelihoods.interface import Likelihood
from ppl.mcmc.effective_size import Mapper
from ppl.mcmc.problem import Problem
from ppl.mcmc.records import NOTES, Trace
from ppl.mcmc.schemes import roles_given
from ppl.models import predictions
from ppl.models.bound import Bound, Filtered, Simulated
from ppl.models.unknowns import tightness_for
from ppl.results.assembly import Datasets, as_slice, assemble, states_by_row
from ppl.results.convergence import Verdict, Watched, judge, watched_values
from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.codes import CHAIN_LANES
from ppl.storage import keys
from ppl.storage.schema import STREAM, Field, Schema, floats, length

ESS_PARTICLES = MOST_ATTEMPTS = 1000


class BoundStateSpace(Bound):
    kind, along = "state-space", "time"

    @staticmethod
    def checked_scheme(
        scheme: str, sampler: str, filter: str, particles: Any, tightness: Any, subset: Any
    ) -> str:
        for name, value in (("scheme", scheme), ("filter", filter)):
            if value in ("collapsed", "discrete"):
                raise InferenceError(
                    f'{name}="{value}" is for mixtures, and this model has no CRP. Leave it at "auto".'
                )
        if subset is not None:
            raise InferenceError(
                "subset is for mixtures, and this model has no CRP. Its counterpart here is tightness."
            )
        if filter == "learning" and scheme in ("parameters", "initial"):
            raise InferenceError(
                f'Particle learning redraws the parameters, and scheme="{scheme}" holds them fixed. '
                'Use scheme="pseudo".'
            )
        return "pseudo" if scheme == "auto" and tightness is not None else scheme

    @staticmethod
    def tightness(program: Program, scheme: str, given: Any) -> list[float | None]:
        return tightness_for(program, scheme, given)

    @staticmethod
    def row_names(columns: Columns) -> Any:
        rows = None if columns.literal else columns.table.own_index
        return rows if rows is not None and len({*rows}) == len(rows) else None

    @staticmethod
    def simulate(kernels: ModelKernels, table: Floats, given: Mapping[int, float], seed: int) -> Simulated:
        from ppl.likelihoods.bootstrap.single_run import run_once

        # Parameters at which the states have no stationary law are no part of the prior, so they are drawn again.
        rejecting = next(iter(kernels.program.rejecting), None)
        for attempt in range(MOST_ATTEMPTS):
            own = [seed, attempt] if attempt else seed
            filter, chain, outcome = run_once(Problem(kernels, table), given, own, 1, kernel="simulate")
            if outcome.log_likelihood > -math.inf or rejecting is None:
                break
        else:
            assert rejecting
            raise InferenceError(
                f"{rejecting.label} on line {rejecting.span.line} has no stationary law at the values in params, "
                f"in {MOST_ATTEMPTS:,} draws of any others. Give values at which its transition is stable."
            )
        filter.draw_path(chain)
        states = states_by_row(kernels.layout, chain.path[row_steps(table)])
        return Simulated(chain.values, states, {"states": list(states)})

    def ranked(self, truth: Simulated, posterior: xr.Dataset) -> Iterator[tuple[str, float, Any]]:
        """The random states at three rows."""
        program, rows = self.program, len(self.labels.rows)
        random = {
            item.name for item in program.unsolved.transitions + program.unsolved.first_states if item.random
        }
        for name in (name for name in truth.latent if name in random and name in posterior):
            for row in sorted({0, (rows - 1) // 2, rows - 1}):
                draws = posterior[name].to_numpy()[:, :, row]
                for at in np.ndindex(draws.shape[2:]):
                    label = ",".join(str(index + 1) for index in (row, *at))
                    yield f"{name}[{label}]", float(truth.latent[name][row, *at]), draws[:, :, *at]

    @cached_property
    def problem(self) -> Problem:
        return Problem(self.kernels, self.table)

    def likelihood(self, filter: str, given: Collection[int], particles: int) -> tuple[Likelihood, list[str]]:
        return likelihood_at_values(self.problem, filter, given, particles)

    def run_filter(
        self, filter: str, given: Mapping[int, float], particles: int, seed: int, threads: int
    ) -> Filtered:
        from ppl.models.filtering import run_filter

        filter = "bootstrap" if filter == "learning" and not self.learned(given) else filter
        return run_filter(self.problem, filter, given, particles, seed, threads)

    def why_inexact(self, given: Collection[int]) -> tuple[str, str | None]:
        from ppl.models.filtering import why_inexact

        return why_inexact(self.problem, given)

    def learned(self, given: Mapping[int, float]) -> list[Any]:
        return [
            item.conditional.target
            for item in self.kernels.learning(roles_given(self.program, given)).redraws
        ]

    @property
    def _kept(self) -> Slots:
        return self.kernels.layout.kept_states

    def kept_trace(self, trace: Trace) -> Trace:
        if self._kept.end == self.program.state_count:
            return trace
        spans = map(self.kernels.layout.states.span, self._kept)
        return trace._replace(paths=np.concatenate([trace.paths[..., span] for span in spans], axis=-1))

    def _widened(self, paths: Floats) -> Floats:
        """A trace's paths with a column for every state, as the kernels take them."""
        if self._kept.end == self.program.state_count:
            return paths
        wide = np.zeros((*paths.shape[:-1], self.program.state_count))
        for symbol in self._kept:
            wide[..., self.kernels.layout.states.span(symbol)] = paths[..., self._kept.span(symbol)]
        return wide

    def draw_bytes(self, states: bool) -> int:
        return 8 * len(self.kept_steps(states)) * max(1, self._kept.end)

    def held_bytes(self, states: bool) -> int:
        if not states:
            return self.draw_bytes(states)
        paths = np.empty((len(self.kept_steps(True)), self._kept.end))
        held = [
            *states_by_row(self.kernels.layout, paths[self._at_rows], self._kept).values(),
            paths[:, self._unshown],
        ]
        copied = sum(array.nbytes for array in held if not np.may_share_memory(array, paths))
        return self.draw_bytes(states) + copied + paths[self._between_rows].nbytes

    @property
    def particle_bytes(self) -> int:
        return len(self.table) * (8 * self.program.state_count + 4)

    def kept_steps(self, states: bool) -> Integers:
        """The rows, or without the paths a few to be judged; and the steps that a forecast reads."""
        return np.union1d(self._every_row if states else self._judged, self._last_steps)

    @cached_property
    def _every_row(self) -> Integers:
        return np.union1d([0], row_steps(self.table))

    @property
    def _judged(self) -> Integers:
        """Three steps. A conditional filter renews early ones the least."""
        last = len(self._every_row) - 1
        return self._every_row[np.unique(np.minimum([1, last // 2, last], last))]

    @property
    def _last_steps(self) -> Integers:
        return np.arange(len(self.table))[-predictions.steps_needed(self.program) :]

    @cached_property
    def _row_places(self) -> Integers:
        """Where the rows lie in whole paths."""
        return np.searchsorted(self.kept_steps(True), row_steps(self.table))

    @property
    def _at_rows(self) -> Any:
        return as_slice(self._row_places)

    @property
    def _between_rows(self) -> Integers:
        return np.flatnonzero(~np.isin(self.kept_steps(True), row_steps(self.table)))

    def judge(self, trace: Trace, states: bool, ess: float, tails: bool, mapper: Mapper = map) -> Verdict:
        watched, kept = watched_values(self.program, trace.values), self.kept_steps(states)
        for step in filter(None, self._judged):
            at, row = np.searchsorted(kept, step), int(self.table[step, 0])
            for place, state in enumerate(scalars(self.program.kept_transitions)):
                if (state.definition.unsolved or state.definition).random:
                    watched.append(Watched(state.label_at(row), trace.paths[:, :, at, place], False))
        return judge(watched, ess, tails, mapper)

    def datasets(self, trace: Trace, tightness: Mapping[str, float], states: bool) -> Datasets:
        return assemble(self.kernels.layout, trace, tightness, self.labels, self._at_rows if states else None)

    @cached_property
    def _hidden_columns(self) -> Integers:
        return np.flatnonzero([state.definition.hidden for state in scalars(self.program.kept_transitions)])

    @property
    def _unshown(self) -> Any:
        return as_slice(self._hidden_columns)

    def stored_trace(self, trace: Trace, states: bool) -> dict[str, Any]:
        if not states:
            return keys.TRACE.stored(trace)
        early = np.ascontiguousarray(trace.paths[:, :, self._between_rows])
        return keys.TRACE.stored(trace) | {"paths": trace.paths[..., self._unshown], "early": early}

    def whole_trace(
        self, stored: Mapping[str, Any], posterior: xr.Dataset, states: bool, only_ends: bool
    ) -> Trace:
        trace = Trace(**keys.TRACE.fields(stored))
        if not states:
            return trace
        first = trace.paths.shape[2] - len(self._last_steps) if only_ends else 0
        paths = np.empty((*trace.paths[:, :, first:].shape[:3], self._kept.end))
        early, row = (np.searchsorted(places, first) for places in (self._between_rows, self._row_places))
        paths[:, :, self._between_rows[early:] - first] = stored["early"][:, :, early:]
        paths[..., self._unshown] = trace.paths[:, :, first:]
        at_rows = as_slice(self._row_places[row:] - first)
        for state, item in zip(self.program.states, self.program.transitions, strict=True):
            if not item.hidden:
                own = posterior[state.name].to_numpy()[:, :, row:, *selection(state.place)]
                columns = self._kept.span(state.now)
                paths[:, :, at_rows, columns] = own.reshape(*own.shape[:3], columns.stop - columns.start)
        return trace._replace(paths=paths)

    def schema(self, record: Mapping[str, Any], lead: tuple[int, int]) -> Schema:
        program, states, whole = self.program, self._kept.end, record["settings"]["states"]
        unknowns, values, kept = len(program.unknowns), len(program.values), len(self.kept_steps(whole))
        # The method says how long the one of these is that it reads.
        moved, scaled, walked = (
            length(record["chains"][0].get(name)) for name in ("position", "scales", "walkers")
        )
        noted = NOTES * bool(length(record["trace"].get("trajectories"), 2))
        chain = {
            "stream": STREAM,
            "origin": STREAM,
            "z": floats(unknowns),
            "values": floats(values),
            "path": floats(len(self.table), program.state_count),
            "position": floats(moved),
            "scales": floats(scaled),
            "estimate": floats(5),
            "walkers": floats(walked, CHAIN_LANES),
        }
        trace = {
            "values": floats(*lead, values),
            "z": floats(*lead, unknowns),
            "positions": floats(*lead, moved),
            "overflow": Field(np.int64, lead, (-1, max(self.kernels.layout.faults))),
            "failed_solves": Field(np.int64, lead),
            "trajectories": floats(*lead, noted),
            "paths": floats(*lead, kept, len(self._hidden_columns) if whole else states),
        }
        if not whole:
            return {"chain": chain, "trace": trace}
        posterior = {
            state.name: floats(*lead, len(self.labels.rows), *program.sizes_of(state.name))
            for state, item in zip(program.states, program.transitions, strict=True)
            if not item.hidden
        }
        early = floats(*lead, len(self._between_rows), states)
        return {"chain": chain, "trace": trace | {"early": early}, "posterior": posterior}

    def filter_ess(self, values: Floats, seed: np.random.SeedSequence) -> tuple[xr.DataArray, int]:
        """A filter's ESS at these values, and its particles. It resamples always, so each row's ESS is its own."""
        from ppl.likelihoods.bootstrap.filter import Filter

        chain = self.problem.new_chain(seed)
        roles = roles_given(self.program, range(len(chain.z)))
        filter = Filter(self.problem, roles, ESS_PARTICLES, threshold=2.0, paths=False, moments=True)
        chain.z[:] = values[: len(chain.z)]
        filter.run(chain)
        return xr.DataArray(
            filter.workspace.moments[row_steps(self.table), 0], {"time": self.labels.rows}
        ), ESS_PARTICLES

    def replicate(self, trace: Trace, states: bool, seed: np.random.SeedSequence) -> dict[str, Floats]:
        program, steps = self.program, self.kept_steps(True)
        if program.states and not states:
            raise InferenceError("Predictive draws of the data need the paths. Fit with states=True.")
        lags = {lag for state in program.states for lag in (state.before, state.past)}
        if len(steps) < len(self.table) and any(
            not lags.isdisjoint(item.reads) for item in program.unsolved.observations
        ):
            raise InferenceError(
                "An observation reads a state at a lag, and substeps are not kept. "
                "Copy it into a state: old[t] = x[t-1]."
            )
        paths = self._widened(trace.paths) if program.states else trace.paths[:, :, :0]
        return predictions.predict(self, self.table[steps], trace.values, paths, 0, seed)

    def forecast(
        self, trace: Trace, seed: np.random.SeedSequence, steps: Any, inputs: Any, times: Any
    ) -> xr.Dataset:
        return predictions.forecast(
            self, trace._replace(paths=self._widened(trace.paths)), seed, steps, inputs, times
        )
