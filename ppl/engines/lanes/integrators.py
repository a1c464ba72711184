"""Ways to integrate the states out, as Python sees them. Each takes LANES values of the unknowns at once."""

import math
import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ppl.codegen.cost import cost_of_block
from ppl.codegen.layout import Slots
from ppl.codegen.marginal_kernels import MarginalKernels
from ppl.engines.lanes.records import Twist
from ppl.engines.problem import Problem
from ppl.runtime.arrays import Floats, Integers, aligned
from ppl.runtime.codes import LANES
from ppl.runtime.interface import Context, Swarm

# In the units of `codegen.cost`, for one lane: a term of a sum in logs.
SUMMAND = 1.5


def swarm_for(problem: Problem, count: int) -> Swarm:
    step, states = problem.kernels.step(None), problem.program.state_count
    rows = (states, states, step.rows, len(problem.program.values), 0, step.scratch_rows)
    return Swarm._make([*(aligned(size, count) for size in rows), aligned(count), -1])


@dataclass(frozen=True, eq=False)
class Integrator(ABC):
    """The compiled engines are imported where they are used, so that a model waits only for its own."""

    problem: Problem
    hold_first: bool = False
    paths: bool = True  # without them, it needs less memory
    particles: int = 1
    twist: Twist | None = None
    _local: threading.local = field(default_factory=threading.local, init=False, repr=False)

    @property
    def kernels(self) -> MarginalKernels:
        return self.problem.kernels.marginal(self.hold_first)

    @property
    @abstractmethod
    def work(self) -> float:
        """For one lane."""

    @property
    def bytes(self) -> float:
        """Of a thread's workspace."""
        return 0.0

    @property
    def workspace(self) -> Any:
        if not hasattr(self._local, "workspace"):
            self._local.workspace = self._allocate()
        return self._local.workspace

    def _allocate(self) -> Any:
        return None

    @abstractmethod
    def run(self, context: Context, block: Swarm, out: Floats) -> None:
        """The log-likelihood of each lane of the block, or its fault. It spends the block's weights and states."""

    def partial_faults(self) -> Floats | None:
        """For each lane of the last run in this thread: a NaN if some particle overflowed."""
        return None

    def _trace(self, wanted: Integers, paths: Floats) -> None:  # noqa: B027
        """Fill in the random states."""

    @cached_property
    def _places(self) -> Slots:
        """Of the states, and after them of any first states that have symbols of their own."""
        program = self.problem.program
        firsts = ((item.symbol, item.shape) for item in program.first_states if item.random)
        return Slots([*self.problem.layout.states.shapes.items(), *firsts])

    @cached_property
    def _first_states(self) -> tuple[list[int], list[int]]:
        """Where the random ones lie among the values, and among the places."""
        drawn = [item.symbol for item in self.problem.program.first_states if item.random]
        values, places = (
            [index for symbol in drawn for index in range(slots.end)[slots.span(symbol)]]
            for slots in (self.problem.layout.values, self._places)
        )
        return values, places

    @cached_property
    def unstarted(self) -> list[int]:
        """The places of the states that have no value at the first step."""
        program, slots = self.problem.program, self.problem.layout.states
        started = {item.symbol for item in program.first_states}
        lacking = (item.symbol for item in program.transitions if item.symbol not in started)
        return [index for symbol in lacking for index in range(slots.end)[slots.span(symbol)]]

    @cached_property
    def _complete(self) -> int:
        program = self.problem.program
        needed = any(not item.random for item in program.first_states + program.transitions)
        return self.problem.kernels.address("complete") if needed else 0

    def draws(self, context: Context, block: Swarm, wanted: Integers) -> tuple[Floats, Floats]:
        """The values and the paths of these lanes, from the last run in this thread."""
        values = block.values.T[wanted].copy()
        paths = np.empty((len(wanted), self.problem.steps, self._places.end))
        paths[:, 0] = np.nan
        self._trace(wanted, paths)
        paths[:, 0, self.unstarted] = np.nan
        slots, places = self._first_states
        if self.kernels.structure.holds_first:
            paths[:, 0, places] = values[:, slots]
        else:
            values[:, slots] = paths[:, 0, places]
        paths = np.ascontiguousarray(paths[..., : self.problem.program.state_count])
        if self._complete:
            from ppl.engines.lanes.deterministic import complete_paths

            complete_paths(self._complete, context, values, paths)
        return values, paths


class SinglePass(Integrator):
    @cached_property
    def work(self) -> float:
        return self.problem.steps * self.problem.kernels.costs(None, True).step

    @cached_property
    def _advance(self) -> int:
        return self.problem.kernels.address("advance_carrying")

    def run(self, context: Context, block: Swarm, out: Floats) -> None:
        from ppl.engines.lanes.deterministic import run_pass

        block.log_weights[:] = 0.0
        run_pass(self._advance, context, block)
        out[:] = block.log_weights


@dataclass(frozen=True, eq=False)
class Forward(Integrator):
    moments: bool = False

    @cached_property
    def work(self) -> float:
        finite, step = self.kernels.structure.finite, self.problem.kernels.step(None)
        assert finite
        count, own = len(finite.configurations), {*step.homes(carrying=True)[0]}
        row = 2.0 + sum(cost_of_block(block, own) for blocks in step.scores.values() for block in blocks)
        pair = SUMMAND + 3.0 * finite.varying + row * finite.lagging
        return self.problem.steps * count * (count * pair + row + SUMMAND)

    @property
    def bytes(self) -> float:
        assert self.kernels.structure.finite
        return 4.0 * LANES * self.problem.steps * len(self.kernels.structure.finite.configurations)

    def _allocate(self) -> Any:
        from ppl.engines.lanes.forward import Trellis

        finite, states, steps = self.kernels.structure.finite, self.problem.layout.states, self.problem.steps
        assert finite
        count = len(finite.configurations)
        configurations = np.full((count, states.end), np.nan)
        columns = [index for item in finite.random for index in range(states.end)[states.span(item.symbol)]]
        configurations[:, columns] = finite.configurations
        return Trellis(
            self.kernels.address("weigh_move"),
            self.kernels.address("weigh_row"),
            int(finite.varying),
            int(finite.lagging),
            configurations,
            aligned(count, count, LANES),
            aligned(3, count, LANES),
            aligned(5, LANES),
            aligned(steps + 1 if self.paths else 1, count, LANES, dtype=np.int32),
            aligned(steps * self.moments, count),
        )

    def run(self, context: Context, block: Swarm, out: Floats) -> None:
        from ppl.engines.lanes.forward import run_forward

        assert self.kernels.structure.finite
        run_forward(self.workspace, context, block, out)
        np.subtract(out, math.log(self.kernels.structure.finite.copies), out, where=~np.isnan(out))

    def _trace(self, wanted: Integers, paths: Floats) -> None:
        from ppl.engines.lanes.forward import trace_values

        trace_values(self.workspace, wanted, paths)
