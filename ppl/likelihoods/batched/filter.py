"""What the filters that integrate the states out share. Each takes a batch of unknowns, one in each SIMD lane."""

import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ppl.analysis.structure.linear import LinearStates
from ppl.codegen.layout import Slots
from ppl.codegen.marginal_kernels import MarginalKernels
from ppl.language.program import Program
from ppl.likelihoods.interface import FilterState
from ppl.likelihoods.twisted.records import Twist
from ppl.mcmc.problem import Problem
from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.interface import Context, Swarm

# The work of a multiply-add in memory for one lane, in the units of `codegen.work`.
PRODUCT = 0.25


@dataclass(frozen=True, eq=False)
class BatchFilter(ABC):
    """A filter imports its compiled loops where it uses them, so that a model waits only for its own."""

    resumable: ClassVar[bool] = True  # whether it has `filter_on`

    problem: Problem
    hold_first: bool = False
    paths: bool = True  # without them, it needs less memory
    particles: int = 1
    twist: Twist | None = None
    moments: bool = False  # whether `filtered_moments` will be wanted
    _local: threading.local = field(default_factory=threading.local, init=False, repr=False)

    @property
    def kernels(self) -> MarginalKernels:
        return self.problem.kernels.marginal(self.hold_first)

    @property
    @abstractmethod
    def work(self) -> float:
        """The predicted work of a run, for one lane."""

    @property
    def bytes(self) -> float:
        """The size of a thread's workspace."""
        return 0.0

    @property
    def workspace(self) -> Any:
        if not hasattr(self._local, "workspace"):
            self._local.workspace = self._allocate()
        return self._local.workspace

    def _allocate(self) -> Any:
        return None

    @abstractmethod
    def run(self, context: Context, batch: Swarm, out: Floats) -> None:
        """Write each lane's log-likelihood, or its fault. It overwrites the batch's weights and states."""

    def filter_on(
        self, context: Context, batch: Swarm, out: Floats, start: FilterState | None
    ) -> FilterState:
        """As `run`, for the steps after `start` alone and with no paths. Returns the state after the last step.

        The table must begin with the steps that `start` has seen, and each lane must have the same parameters as then.
        The last axis of the state's arrays is the lanes. A lane's state means nothing unless its likelihood is finite.
        """
        if not self.resumable:
            raise NotImplementedError(f"{type(self).__name__} cannot go on from a saved state.")
        start, steps = start or FilterState(0, {}), len(context.table)
        if not 0 <= start.steps <= steps:
            raise ValueError(f"The saved state has seen {start.steps} steps, and the table has {steps}.")
        return FilterState(steps, self._filter_on(context, batch, out, start))

    def _filter_on(
        self, context: Context, batch: Swarm, out: Floats, start: FilterState
    ) -> dict[str, Floats]:
        """Returns the arrays of the new state."""
        raise NotImplementedError

    def filtered_moments(self) -> dict[int, Floats]:
        """The (steps, 2) filtered means and sds, by column of the states, for those where they are exact.

        They are the first lane's in the last run in this thread, whose log-likelihood must be finite.
        """
        found = self._filtered_moments()
        for column in found.keys() & self.unstarted:
            found[column][0] = np.nan
        return found

    def _filtered_moments(self) -> dict[int, Floats]:
        return {}

    @property
    def log_flat_prior(self) -> float:
        """The log density that the likelihood gives to the Flat first states that it integrates out."""
        return 0.0

    def require_determined(self) -> None:  # noqa: B027
        """Refuse a Flat first state that the data have left undetermined, in this thread's last run."""

    def partial_faults(self) -> Floats | None:
        """A NaN for each lane in which some particle overflowed, in the last run in this thread."""
        return None

    def _trace(self, wanted: Integers, paths: Floats) -> None:  # noqa: B027
        """Fill in the random states."""

    @property
    def _program(self) -> Program:
        """The program whose random states the filter traces. The Kalman filter needs no observation solved."""
        program = self.problem.program
        return program.unsolved if self.kernels.structure.unsolved else program

    @cached_property
    def _places(self) -> Slots:
        """The columns of the states, and after them of any first states that have symbols of their own."""
        program = self.problem.program
        firsts = ((item.symbol, item.shape) for item in program.first_states if item.random)
        return Slots([*self.problem.layout.states.shapes.items(), *firsts])

    @cached_property
    def _first_states(self) -> tuple[list[int], list[int]]:
        """Where the random first states lie among the values, and among the columns."""
        unknown = self.problem.layout.values
        drawn = [item.symbol for item in self._program.first_states if item.random and item.symbol in unknown]
        values, places = (
            [index for symbol in drawn for index in range(slots.end)[slots.span(symbol)]]
            for slots in (self.problem.layout.values, self._places)
        )
        return values, places

    @cached_property
    def unstarted(self) -> list[int]:
        """The columns of the states that have no value at the first step."""
        program, slots = self._program, self.problem.layout.states
        started = {item.symbol for item in program.first_states}
        lacking = (item.symbol for item in program.transitions if item.symbol not in started)
        return [index for symbol in lacking for index in range(slots.end)[slots.span(symbol)]]

    @cached_property
    def _complete(self) -> int:
        program = self._program
        if program is not self.problem.program:
            return self.problem.kernels.address("complete_unsolved")
        needed = any(not item.random for item in program.first_states + program.transitions)
        return self.problem.kernels.address("complete") if needed else 0

    def draws(self, context: Context, batch: Swarm, wanted: Integers) -> tuple[Floats, Floats]:
        """The values and the paths of these lanes, from the last run in this thread."""
        values = batch.values.T[wanted].copy()
        paths = np.empty((len(wanted), self.problem.steps, self._places.end))
        paths[:, 0] = np.nan
        self._trace(wanted, paths)
        paths[:, 0, self.unstarted] = np.nan
        slots, places = self._first_states
        held = [self.kernels.structure.holds(self.problem.program.unknowns[slot]) for slot in slots]
        paths[:, 0, places] = values[:, slots] = np.where(held, values[:, slots], paths[:, 0, places])
        paths = np.ascontiguousarray(paths[..., : self.problem.program.state_count])
        if self.kernels.structure.local:
            from ppl.likelihoods.single_pass.loop import complete_paths

            complete_paths(self.kernels.address("draw_local"), context, values, paths)
        if self._complete:
            from ppl.likelihoods.single_pass.loop import complete_paths

            complete_paths(self._complete, context, values, paths)
        return values, paths


class LinearFilter(BatchFilter):
    """A filter for linear Gaussian states."""

    @property
    def _states(self) -> LinearStates:
        assert self.kernels.structure.linear
        return self.kernels.structure.linear

    @cached_property
    def columns(self) -> tuple[Integers, list[int]]:
        """The column of the path for each element of the state, and the columns that the filter holds as logs.

        An element of a window has none, unless it begins as a copy of an earlier value.
        """
        components, places = self._states.components, self._places
        columns = [-1 if item.state is None else places[item.state] + item.offset for item in components]
        for symbol, offset, index in self._states.copied:
            columns[index] = places[symbol] + offset if columns[index] < 0 else columns[index]
        logged = [at for at, item in zip(columns, components, strict=True) if item.logged and at >= 0]
        return np.array(columns, np.int64), logged

    def _finish(self, paths: Floats) -> None:
        """Turn the traced elements of the state into the model's own variables."""
        columns, logged = self.columns
        if logged:
            paths[..., logged] = np.exp(paths[..., logged])
        for symbol, offset, index in self._states.copied:
            paths[:, 0, self._places[symbol] + offset] = paths[:, 0, columns[index]]
