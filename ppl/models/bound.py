"""A model with its data. Whatever differs between the kinds of model is a method here, so no caller has to ask."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from ppl.data.cells import SIGNS
from ppl.data.columns import Columns
from ppl.data.times import Times
from ppl.errors import InferenceError
from ppl.language.program import Program, Series, Sizes, sides_key
from ppl.likelihoods.interface import Likelihood
from ppl.mcmc.effective_size import Mapper
from ppl.mcmc.sampler import NO_STEPS
from ppl.results.assembly import PER_DRAW, Datasets, Labels, dataset
from ppl.results.convergence import Verdict
from ppl.runtime.arrays import Floats, Integers
from ppl.storage import keys
from ppl.storage.schema import Schema


@dataclass(frozen=True)
class Simulated:
    values: Floats
    latent: dict[str, Floats]  # by row
    attributes: dict[str, Any]  # for the `attrs` of its DataFrame
    columns: dict[str, Floats] = field(default_factory=dict)  # the observations and the inputs


@dataclass(frozen=True)
class Filtered:
    """One run of a filter at given values."""

    log_likelihood: float
    ess: Floats  # by row
    filter: str
    notes: tuple[str, ...]
    moments: dict[str, Floats]  # each variable by (mean and sd, row, its own axes)


@dataclass(frozen=True)
class Bound(ABC):
    """A trace has its chains stacked here. `states` says whether a fit keeps its paths or labels."""

    kernels: Any
    table: Floats
    labels: Labels
    values: Mapping[str, Floats]  # each column, with any categories coded; and any sides of censoring
    times: Times | None
    sizes: Sizes
    notes: tuple[str, ...]
    doubts: Mapping[str, str] = field(default_factory=dict)  # by their kind; they are among the notes too
    fixed: Mapping[str, float] = field(default_factory=dict)  # by the label of each element

    kind: ClassVar[str]
    along: ClassVar[str]  # the name of the results' axis of rows

    @staticmethod
    @abstractmethod
    def checked_scheme(
        scheme: str, sampler: str, filter: str, particles: Any, tightness: Any, subset: Any
    ) -> str:
        """The scheme that these settings amount to. It refuses any that this kind of model cannot take."""

    @staticmethod
    def tightness(program: Program, scheme: str, given: Any) -> list[float | None]:
        return []

    @staticmethod
    @abstractmethod
    def row_names(columns: Columns) -> Any:
        """What the data call their rows, if anything."""

    @staticmethod
    @abstractmethod
    def simulate(kernels: Any, table: Floats, given: Mapping[int, float], seed: int) -> Simulated:
        """Fill in the table's observations."""

    @abstractmethod
    def ranked(self, truth: Simulated, posterior: xr.Dataset) -> Iterator[tuple[str, float, Any]]:
        """The label, true value and draws of each latent quantity that `calibrate` ranks."""

    @property
    @abstractmethod
    def problem(self) -> Any: ...

    @abstractmethod
    def likelihood(self, filter: str, given: Collection[int], particles: int) -> tuple[Likelihood, list[str]]:
        """The likelihood of the given unknowns, with notes on any filter that was passed over."""

    @abstractmethod
    def run_filter(
        self, filter: str, given: Mapping[int, float], particles: int, seed: int, threads: int
    ) -> Filtered: ...

    def why_inexact(self, given: Collection[int]) -> tuple[str, str | None]:
        """A clause that says why no likelihood of these unknowns is exact, or else the remedy that gives one."""
        return "", None

    def learned(self, given: Mapping[int, float]) -> list[Any]:
        """The definitions of the parameters that particle learning would redraw."""
        return []

    def kept_trace(self, trace: Any) -> Any:
        """A sampler's trace, less whatever nothing reads later."""
        return trace

    @abstractmethod
    def draw_bytes(self, states: bool) -> int:
        """The memory for the states or labels of one draw."""

    def held_bytes(self, states: bool) -> int:
        """That memory, with any copy that the datasets or the stored trace have to make."""
        return self.draw_bytes(states)

    @property
    @abstractmethod
    def particle_bytes(self) -> int:
        """The memory for one particle's history."""

    def kept_steps(self, states: bool) -> Integers:
        return NO_STEPS

    @abstractmethod
    def judge(self, trace: Any, states: bool, ess: float, tails: bool, mapper: Mapper = map) -> Verdict: ...

    @abstractmethod
    def datasets(self, trace: Any, tightness: Mapping[str, float], states: bool) -> Datasets: ...

    @abstractmethod
    def stored_trace(self, trace: Any, states: bool) -> dict[str, Any]:
        """The trace under a file's keys, less what the posterior holds of it."""

    @abstractmethod
    def whole_trace(
        self, stored: Mapping[str, Any], posterior: xr.Dataset, states: bool, only_ends: bool
    ) -> Any:
        """The inverse of `stored_trace`. With `only_ends`, a path may have only the steps that a forecast reads."""

    @abstractmethod
    def schema(self, record: Mapping[str, Any], lead: tuple[int, int]) -> Schema:
        """What a saved `chain`, `trace` and `posterior` must hold, for that many chains and draws."""

    @abstractmethod
    def replicate(self, trace: Any, states: bool, seed: np.random.SeedSequence) -> dict[str, Floats]:
        """The observations drawn afresh for each draw of the trace."""

    @abstractmethod
    def forecast(
        self, trace: Any, seed: np.random.SeedSequence, steps: Any, inputs: Any, times: Any
    ) -> xr.Dataset: ...

    def filter_ess(self, values: Floats, seed: np.random.SeedSequence) -> tuple[xr.DataArray, int]:
        raise InferenceError("This fit has no filter over time.")

    def seen_directly(self) -> Mapping[str, str]:
        """For each state that is the mean of an observation, that observation."""
        program = self.program
        means = {
            item.distribution.arguments[0]: item.name
            for item in program.observations
            if not item.indices and not item.place
        }
        return {
            state.name: means[state.now] for state in program.states if state.now in means and not state.place
        }

    def clustering(self, trace: Any, seed: int) -> Any:
        raise InferenceError("This fit has no clusters: they come from a model with x[i] ~ CRP(alpha).")

    @property
    def program(self) -> Program:
        return self.kernels.program

    def columns(self, group: tuple[Series, ...]) -> xr.Dataset:
        """A column y with censored cells holds their limits, and has their sides as the coordinate y_censored."""
        variables = {
            item.name: ((self.along,), self.decoded(item.name, self.values[item.name])) for item in group
        }
        columns = dataset(self.program, variables, {self.along: self.labels.rows}, self.labels)
        meaning = ", ".join(f"{side} for {sign}" for side, sign in SIGNS.items()) + ", 0 for an exact value"
        for name in (name for name in self.sizes.censored if name in variables):
            title, sides = f"{name}_censored", self.values[sides_key(name)].astype(np.int8)
            while title in columns.variables:
                title += "_"
            columns.coords[title] = (columns[name].dims, sides, {"description": meaning})
        return columns

    def decoded(self, name: str, codes: Floats) -> Floats:
        """With numbers that were coded as categories put back. Words stay coded."""
        levels = self.labels.levels.get(name)
        if levels is None or any(isinstance(level, str) for own in levels.flat for level in own):
            return codes
        values, lead = codes.copy(), (slice(None),) * (codes.ndim - len(self.program.shapes[name]))
        for at in np.ndindex(levels.shape):
            known = np.array([np.nan, *levels[at], np.nan])
            values[*lead, *at] = known[
                np.clip(np.nan_to_num(codes[*lead, *at]), 0, len(known) - 1).astype(int)
            ]
        return values

    def by_draw(self, variables: Mapping[str, Floats], draws: Any, rows: Any) -> xr.Dataset:
        """A dataset of variables that are by (chain, draw, row) and their own axes."""
        coordinates = {
            "chain": np.arange(len(next(iter(variables.values())))),
            "draw": draws,
            self.along: rows,
        }
        named = {name: ((*PER_DRAW, self.along), values) for name, values in variables.items()}
        return dataset(self.program, named, coordinates, self.labels)

    def stored(self) -> dict[str, Any]:
        """All of it as text, numbers and arrays, under a file's keys."""
        program, times = self.program, self.times
        return {
            "model": program.source.text,
            "filename": program.source.filename,
            "constants": dict(program.overrides),
            "axes": dict(self.sizes.axes),
            "categories": dict(self.sizes.categories),
            "fixed": dict(self.fixed),
            "data": dict(self.values),
            "times": times and keys.TIMES.stored(times),
            "time_code": times and times.code and keys.TIME_CODE.stored(times.code),
            "rows": np.asarray(self.labels.rows),
            "axis_labels": {name: np.asarray(labels) for name, labels in self.labels.axes.items()},
            "levels": {name: levels.ravel().tolist() for name, levels in self.labels.levels.items()},
            "notes": list(self.notes),
        }
