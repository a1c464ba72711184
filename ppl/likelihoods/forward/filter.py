"""The exact filter for states with finitely many values: its workspace, its work and its saved state."""

from functools import cached_property
from typing import Any

import numpy as np

from ppl.analysis.structure.finite import FiniteStates
from ppl.codegen.layout import Slots
from ppl.likelihoods.batched.filter import BatchFilter
from ppl.likelihoods.interface import FilterState
from ppl.runtime.arrays import Floats, Integers, aligned
from ppl.runtime.codes import LANES
from ppl.runtime.interface import Context, Swarm


class ForwardFilter(BatchFilter):
    """The exact likelihood and an exact path, by forward filtering with backward sampling."""

    @property
    def _finite(self) -> FiniteStates:
        assert self.kernels.structure.finite
        return self.kernels.structure.finite

    @cached_property
    def work(self) -> float:
        return self.problem.steps * self.kernels.finite.step_work

    @property
    def bytes(self) -> float:
        finite, layers = self._finite, (self._finite.first, self._finite.later)
        tasks = sum(layer.moves.max() + layer.rows.max() + 2 for layer in layers)
        memory = 2 * (finite.memories.max() + 1) * self.kernels.finite.memory.end
        parents = finite.configurations * (self.problem.steps if self.paths else 1)
        return float(LANES * (4 * parents + 8 * (tasks + memory + 3 * finite.configurations)))

    @cached_property
    def _order(self) -> Integers:
        """The first step's edges and then a later step's, each in the order of their targets."""
        first, later = self._finite.first.targets, self._finite.later.targets
        return np.argsort(np.concatenate([first, later + self._finite.configurations]), kind="stable")

    def _tabulated(self, slots: Slots) -> Floats:
        """A row for each edge, with NaN for what it does not fix."""
        parts = []
        for layer in (self._finite.first, self._finite.later):
            parts.append(np.full((len(layer.targets), slots.end), np.nan))
            for symbol in layer.table.keys() & slots.keys():
                parts[-1][:, slots.span(symbol)] = layer.table[symbol].reshape(-1, len(layer.targets)).T
        return np.concatenate(parts)[self._order]

    @cached_property
    def _graph(self) -> tuple[Any, ...]:
        """The fields of a `Trellis` that no run changes."""
        finite, layers = self._finite, (self._finite.first, self._finite.later)
        edges: list[Integers] = []
        memories, starts = finite.memories, []
        tasks = memories.max() + 1
        for layer in layers:
            moves = tasks + layer.moves
            rows = moves.max() + 1 + layer.rows
            counts = np.bincount(layer.targets, minlength=finite.configurations)
            starts.append(sum(map(len, edges)) + np.cumsum([0, *counts]))
            edges.append(
                np.column_stack(
                    [memories[layer.targets], moves, rows, layer.sources, memories[layer.sources]]
                )
            )
            tasks = rows.max() + 1
        lasting = np.zeros(tasks, np.int64)
        lasting[moves[~finite.later.varying]] = np.iinfo(np.int32).max
        remember = self.kernels.address("remember") if finite.carried else 0
        return (
            np.array(
                [remember, self.kernels.address("weigh_move"), self.kernels.address("weigh_row")], np.int64
            ),
            np.concatenate(edges)[self._order],
            np.array(starts, np.int64),
            self._tabulated(self.kernels.finite.table),
            self._tabulated(self._places),
            lasting,
        )

    def _allocate(self) -> Any:
        return self._trellis(self.paths, self.moments)

    def _trellis(self, paths: bool, moments: bool) -> Any:
        from ppl.likelihoods.forward.loop import Trellis

        _, edges, starts, _, states, lasting = self._graph
        count, steps, kernels = self._finite.configurations, self.problem.steps, self.kernels.finite
        widest = max(count, np.diff(starts).max())
        return Trellis._make(
            [
                *self._graph,
                np.empty_like(lasting),
                aligned(len(lasting), LANES),
                aligned(2 * (self._finite.memories.max() + 1), kernels.memory.end, LANES),
                aligned(2, count, LANES),
                aligned(widest, LANES),
                np.zeros(widest, np.int64),
                aligned(5, LANES),
                aligned(kernels.scratch.end, LANES),
                aligned(steps + 1 if paths else 1, count, LANES, dtype=np.int32),
                aligned(len(edges) * moments),
                aligned(steps * moments, states.shape[1], 2),
            ]
        )

    def run(self, context: Context, batch: Swarm, out: Floats) -> None:
        from ppl.likelihoods.forward.loop import run_forward

        run_forward(self.workspace, context, batch, 0, out)

    def _filter_on(
        self, context: Context, batch: Swarm, out: Floats, start: FilterState
    ) -> dict[str, Floats]:
        from ppl.likelihoods.forward.loop import run_forward

        trellis = self._trellis(paths=False, moments=False)
        if start.steps:
            trellis.log_alpha[(start.steps - 1) % 2] = start.arrays["log_probabilities"]
            trellis.memory[(start.steps - 1) % 2 :: 2] = start.arrays["memory"]
        # No path is wanted, so the caller's random numbers are left as they are.
        run_forward(trellis, context._replace(stream=context.stream.copy()), batch, start.steps, out)
        now = (len(context.table) - 1) % 2
        last = trellis.log_alpha[now]
        return {
            "log_probabilities": last - np.nan_to_num(np.logaddexp.reduce(last), neginf=0.0),
            "memory": trellis.memory[now::2].copy(),
        }

    def _filtered_moments(self) -> dict[int, Floats]:
        program, slots, finite = self.problem.program, self.problem.layout.states, self._finite
        computed = {item.symbol for item in program.first_states} - finite.first.table.keys()
        if local := self.kernels.structure.local:
            computed |= local.symbols
        known = (symbol for symbol in slots if symbol in finite.later.table and symbol not in computed)
        columns = (column for symbol in known for column in range(slots.end)[slots.span(symbol)])
        return {column: self.workspace.filtered[:, column].copy() for column in columns if self.moments}

    def _trace(self, wanted: Integers, paths: Floats) -> None:
        from ppl.likelihoods.forward.loop import sample_backward

        sample_backward(self.workspace, wanted, paths)
