"""The exact filter for linear Gaussian models: its workspace, its work and its saved state.

A run gives the likelihood, and keeps the gains from which paths are drawn if they are wanted. A long series keeps them
for one segment at a time, and filters a segment again from a checkpoint when the smoother comes back to it.
"""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from ppl.codegen.kalman_kernels import steps_to_settle
from ppl.errors import InferenceError
from ppl.language.program import Definition
from ppl.likelihoods.batched.filter import PRODUCT, LinearFilter
from ppl.likelihoods.interface import FilterState
from ppl.likelihoods.kalman import records
from ppl.likelihoods.kalman.records import Belief, History, StateSpace, Work
from ppl.likelihoods.kalman.tables import fixed_for, settles, state_space_of
from ppl.runtime import faults
from ppl.runtime.arrays import Floats, Integers, Stream, aligned
from ppl.runtime.codes import LANES
from ppl.runtime.interface import Context, Swarm

# For one lane, in the units of `codegen.work`: the work of an observation's density and of a Normal draw.
DENSITY, NORMAL_DRAW = 2.0, 1.5
# The most bytes of a segment's history, unless the checkpoints between such segments would take more.
SEGMENT_BYTES = 120e6
# The most steps between anchors. A transition that doubles the state loses 10 digits over these.
WIDEST_SPACING = 32
NORMAL_ROWS = 32
NO_MOMENTS = np.empty((0, 0, 2))
NO_HISTORY = History._make(
    [1, *[np.empty(0, np.int64)] * 2, *[np.empty((0, 0, LANES))] * 5, np.empty((0, LANES))]
)

Shapes = dict[str, tuple[int, ...]]


def _rows(shapes: Shapes) -> int:
    return sum(map(math.prod, shapes.values()))


def _arrays(shapes: Shapes) -> dict[str, Floats]:
    return {name: aligned(*shape, LANES) for name, shape in shapes.items()}


class KalmanFilter(LinearFilter):
    """The exact likelihood and an exact path, for states and observations that are linear and Gaussian.

    With Flat first states it is the diffuse likelihood of Durbin and Koopman (2012, section 7.2.2).
    """

    @cached_property
    def model(self) -> StateSpace:
        kalman = self.kernels.kalman
        return state_space_of(kalman, partial(self.kernels.address_among, kalman.sources))

    @cached_property
    def work(self) -> float:
        kalman = self.kernels.kalman
        size, starts, noises = kalman.size, *map(len, kalman.loadings)
        links, observations = sum(map(len, kalman.links)), len(kalman.observations[1])
        directions = sum(len(direction) for _, direction in kalman.observations[1])
        entries = size * (size + 1) / 2
        covariance = entries * (1 + observations) + size * (links - size / 2 + directions + 3 * observations)
        columns = [item.column for item, _ in kalman.observations[1]]
        unsettled = (
            steps_to_settle(self.problem.table[:, columns]) / self.problem.steps if settles(kalman) else 1
        )
        products = unsettled * covariance + size * (observations + 4)
        filtering = kalman.work + DENSITY * observations + PRODUCT * products
        smoothing = NORMAL_DRAW * (noises + observations) + PRODUCT * (
            3 * links + size * (2 * observations + 4)
        )
        # The start is kept apart for about as many steps as it takes to determine it.
        augmented = PRODUCT * starts * (size + links + observations * (size + 2 * starts))
        passes = 1 if self._span == self.problem.steps else 3
        steps = self.problem.steps
        return (
            passes * (steps * filtering + min(steps, 2 * math.ceil(size / max(observations, 1))) * augmented)
            + self.paths * steps * smoothing
        )

    @cached_property
    def _checks_states(self) -> bool:
        """Whether a hazard depends on the states, so that every run must draw them to check it."""
        return "check_states" in self.kernels.kalman.sources

    @cached_property
    def _sizes(self) -> tuple[int, int]:
        """The elements of the state, and the noises of the first step."""
        return self.kernels.kalman.size, len(self.kernels.kalman.loadings[0])

    @property
    def _belief_shapes(self) -> Shapes:
        size, starts = self._sizes
        return {
            "vectors": (records.BELIEF_VECTORS, size),
            "covariances": (2, size * (size + 1) // 2),
            "start": (starts, records.START_ROWS + starts),
            "loadings": (starts, size),
            "collapsed": (2,),
        }

    @property
    def _work_shapes(self) -> Shapes:
        size, starts = self._sizes
        vectors = records.SCRATCH_VECTORS, max(size, starts)
        kalman = self.kernels.kalman
        gains = max(map(len, kalman.observations)) if settles(kalman) else 1, records.LAST_GAIN + size
        return {"totals": (records.TOTALS,), "vectors": vectors, "factors": (starts, size), "gains": gains}

    @property
    def _spacing(self) -> int:
        return min(max(self._sizes[0] // 2, 1), WIDEST_SPACING)

    def _history_shapes(self, span: int) -> Shapes:
        (size, starts), observations = self._sizes, max(map(len, self.kernels.kalman.observations))
        return {
            "gains": (span * observations, records.GAIN_ROWS + size + starts),
            "anchors": (-(-span // self._spacing), size * (size + 3) // 2 + starts * size),
            "collapses": (2 * starts, records.START_ROWS + starts + size),
            "states": (span, size),
            "carried": (2, max(size, starts)),
            "normals": (NORMAL_ROWS,),
        }

    @property
    def _keeps_history(self) -> bool:
        return self.paths or self._checks_states

    @cached_property
    def _span(self) -> int:
        """The steps of a segment."""
        steps = self.problem.steps
        if not self._keeps_history:
            return steps
        each = (_rows(self._history_shapes(steps)) - _rows(self._history_shapes(0))) / steps
        least_memory = math.sqrt(steps * _rows(self._belief_shapes) / each)
        return min(steps, math.ceil(max(SEGMENT_BYTES / (8 * LANES * each), least_memory)))

    @cached_property
    def _segments(self) -> list[tuple[int, int]]:
        steps = self.problem.steps
        return [(begin, min(begin + self._span, steps)) for begin in range(0, steps, self._span)]

    @property
    def bytes(self) -> float:
        rows = self.kernels.kalman.table.end + _rows(self._work_shapes)
        rows += len(self._segments) * _rows(self._belief_shapes)
        return 8.0 * LANES * (rows + self._keeps_history * _rows(self._history_shapes(self._span)))

    def _new_arrays(self) -> tuple[Belief, Work]:
        fixed = fixed_for(self.kernels.kalman.table)
        return Belief(**_arrays(self._belief_shapes)), Work(fixed, **_arrays(self._work_shapes))

    def _allocate(self) -> Any:
        history = NO_HISTORY
        if self._keeps_history:
            arrays = _arrays(self._history_shapes(self._span))
            augmented, sources = aligned(2, self._span, dtype=np.int64)
            history = History(self._spacing, augmented, sources, **arrays)
        return *self._new_arrays(), history

    def run(self, context: Context, batch: Swarm, out: Floats) -> None:
        from ppl.likelihoods.kalman.innovations import kalman_filter

        (belief, work, history), table = self.workspace, context.table
        work.fixed[: len(batch.values)] = batch.values
        kept = history if len(self._segments) == 1 else NO_HISTORY
        kalman_filter(self.model, table, belief, work, kept, 0, len(table), NO_MOMENTS, out)
        if self._flat:
            undetermined = self._undetermined(belief)
            self._local.undetermined = undetermined[:, np.isfinite(out)]
            out += 0.5 * math.log(records.FLAT_VARIANCE) * len(self._flat)
            for item, lanes in zip(self._flat.values(), undetermined, strict=True):
                out.view(np.int64)[lanes & np.isfinite(out)] = faults.QUIET_NAN | self.problem.layout.code(
                    item
                )
        if self._checks_states:
            from ppl.likelihoods.kalman.smoother import check_states

            self._local.checked = context.stream.copy()
            for begin, states in self._drawn_states(table, context.stream):
                check_states(self.model.check_states, table, work, states, begin, out)

    @cached_property
    def _flat(self) -> dict[int, Definition]:
        """The statement of each Flat noise of the first step."""
        first = self.kernels.kalman.states.first
        return {first.noises.index(noise): item for noise, item in first.flat}

    def _undetermined(self, belief: Belief) -> Any:
        """By (Flat noises, lanes), whether the rows so far say nothing of it."""
        return belief.start[list(self._flat), records.VARIANCE] > records.UNDETERMINED

    @cached_property
    def log_flat_prior(self) -> float:
        return -0.5 * math.log(2 * math.pi) * len(self._flat)

    def require_determined(self) -> None:
        if self._flat and (undetermined := self._local.undetermined).size and undetermined.any(axis=0).all():
            item = list(self._flat.values())[undetermined[:, 0].argmax()]
            raise InferenceError(
                f"{item.span}: {item.label} has a Flat prior, and the data do not determine it\n"
                f"{item.span.excerpt()}\n"
                "No observation depends on it, or other Flat first states could make up for any change in it, so "
                "the posterior is improper. Give it a Normal prior or a fixed value, or use more rows."
            )

    def _drawn_states(self, table: Floats, stream: Stream) -> Iterator[tuple[int, Floats]]:
        """Draw a path in each lane of the last run. Yields each segment's first step and states, the last one first."""
        from ppl.likelihoods.kalman.innovations import kalman_filter
        from ppl.likelihoods.kalman.smoother import simulate_errors, smooth

        belief, _, history = self.workspace
        arguments, segments = (self.model, table, *self.workspace), self._segments

        def simulate(begin: int, end: int, stream: Stream) -> None:
            if len(segments) > 1:
                kalman_filter(*arguments, begin, end, NO_MOMENTS, np.empty(LANES))
            simulate_errors(*arguments, begin, end, stream)

        checkpoints = []
        for segment in segments[:-1]:
            checkpoints.append(([array.copy() for array in belief], stream.copy()))
            simulate(*segment, stream)
        for begin, end in reversed(segments):
            if end < len(table):
                saved, stream = checkpoints.pop()
                for array, copy in zip(belief, saved, strict=True):
                    array[:] = copy
            simulate(begin, end, stream)
            smooth(*arguments, begin, end)
            yield begin, history.states[: end - begin]

    def draws(self, context: Context, batch: Swarm, wanted: Integers) -> tuple[Floats, Floats]:
        # Paths that the run has checked are drawn again from the same random numbers.
        self._local.source = (
            context.table,
            self._local.checked.copy() if self._checks_states else context.stream,
        )
        return super().draws(context, batch, wanted)

    def _trace(self, wanted: Integers, paths: Floats) -> None:
        from ppl.likelihoods.kalman.smoother import copy_paths

        for begin, states in self._drawn_states(*self._local.source):
            copy_paths(states, begin, wanted, self.columns[0], paths)
        self._finish(paths)

    def _filter_on(
        self, context: Context, batch: Swarm, out: Floats, start: FilterState
    ) -> dict[str, Floats]:
        """A Flat state counts in the likelihood of the piece that determines it. No hazard of the states is checked."""
        from ppl.likelihoods.kalman.innovations import kalman_filter

        (belief, work), table = self._new_arrays(), context.table
        work.fixed[: len(batch.values)] = batch.values
        for name, array in start.arrays.items():
            getattr(belief, name)[:] = array
        before = self._undetermined(belief).sum(axis=0) if start.steps else len(self._flat)
        kalman_filter(self.model, table, belief, work, NO_HISTORY, start.steps, len(table), NO_MOMENTS, out)
        out += 0.5 * math.log(records.FLAT_VARIANCE) * (before - self._undetermined(belief).sum(axis=0))
        return {name: array.copy() for name, array in belief._asdict().items()}

    def _filtered_moments(self) -> dict[int, Floats]:
        from ppl.likelihoods.kalman.innovations import kalman_filter

        (columns, logged), problem, (belief, work, _) = self.columns, self.problem, self.workspace
        moments = np.empty((problem.steps, len(columns), 2))
        kalman_filter(
            self.model, problem.table, belief, work, NO_HISTORY, 0, problem.steps, moments, np.empty(LANES)
        )
        found = {int(column): moments[:, index] for index, column in enumerate(columns)}
        for column in logged:
            log_mean, log_sd = found[column].T
            mean = np.exp(log_mean + log_sd**2 / 2)
            found[column] = np.column_stack([mean, mean * np.sqrt(np.expm1(log_sd**2))])
        return {column: found[column] for column in found if 0 <= column < problem.program.state_count}
