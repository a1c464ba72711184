"""Arranges a hidden Markov model's edges for `runtime.forward_backward`, and finds the distinct work among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.analysis.structure.algebra import Unsuited
from ppl.analysis.structure.finite import FiniteStates, Layer
from ppl.codegen.gradients.statements import Call
from ppl.codegen.gradients.storage import WORK, Storage
from ppl.runtime.arrays import Integers
from ppl.runtime.trellis_records import Header, Stage

FOREVER = 2**62
MOST_PHASES = 1024
# In the units of `codegen.work`, for one lane and both passes: a step, and each of its edges, groups and exponentials.
STEP_WORK, EDGE_WORK, GROUP_WORK, EXPONENTIAL_WORK = 1.5, 0.25, 0.5, 0.9


@dataclass(frozen=True, eq=False)
class Tasks:
    """The distinct values of some quantity among the edges. Those that are needed for longest come first."""

    numbers: Integers  # of each edge's task; -1 if it has none
    edges: Integers  # an edge that has each

    def __len__(self) -> int:
        return len(self.edges)


def tasks_of(keys: Sequence[Integers], last_steps: Integers, wanted: Any = True) -> Tasks:
    """One task for each combination of the keys, among the wanted edges."""
    order = np.argsort(-last_steps, kind="stable")
    order = order[np.broadcast_to(wanted, len(order))[order]]
    _, firsts, inverse = np.unique(
        np.column_stack(keys)[order], axis=0, return_index=True, return_inverse=True
    )
    numbers = np.full(len(last_steps), -1)
    numbers[order] = firsts.argsort().argsort()[inverse.ravel()]
    return Tasks(numbers, order[np.sort(firsts)])


def last_steps_of(layer: Layer) -> Integers:
    """For each later edge, the last step at which it might be taken."""
    last, live, step = np.full(len(layer.targets), FOREVER), np.ones(len(layer.targets), bool), 1
    while (ended := live & ~np.isin(layer.sources, layer.targets[live])).any():
        last[ended], live, step = step, live & ~ended, step + 1
    return last


def memory_writers(finite: FiniteStates) -> tuple[Integers, int]:
    """An edge that writes each memory from one that has been written, by (phases, memories); and where they repeat.

    Step 1 is in phase 0. The last phase is followed by the one that is returned.
    """
    later, phases = finite.later, []
    reached, seen = np.unique(finite.first.targets), dict[bytes, int]()
    while reached.tobytes() not in seen:
        if len(seen) == MOST_PHASES:
            raise Unsuited(f"the values that its states can take do not repeat within {MOST_PHASES:,} steps")
        seen[reached.tobytes()] = len(seen)
        live, writers = (
            np.flatnonzero(np.isin(later.sources, reached)),
            np.zeros(finite.memories.max() + 1, int),
        )
        for edges in (np.arange(len(later.targets)), live):
            writers[finite.memories[later.targets[edges]]] = edges
        phases.append(writers)
        reached = np.unique(later.targets[live])
    return np.array(phases), seen[reached.tobytes()]


@dataclass(frozen=True, eq=False)
class Weights:
    """A layer's tasks, and the rows of `work` where their results begin."""

    layer: Layer
    last_steps: Integers
    rows: Tasks
    varying: Tasks
    constant: Tasks
    places: tuple[int, int, int]


def forward_backward(storage: Storage, first: Weights, later: Weights, configurations: int) -> Call:
    """The call that adds the log-likelihood, and writes the slopes of the tasks' results."""

    def rows(stem: str, count: int, per_step: bool = False) -> int:
        return storage[storage.new(stem, (count,), per_step=per_step)].first

    storage.extents[WORK].earlier = max(storage.extents[WORK].earlier, 1)
    chances = rows("chances", len(later.constant) + max(len(first.varying), len(later.varying)))
    stages: list[Stage] = []
    groups, edges, group_count, edge_count = [], [], 0, 0
    for own in (first, later):
        layer, last_steps = own.layer, own.last_steps
        keys = np.column_stack([-last_steps, layer.targets, own.rows.numbers])
        distinct, numbers, sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        ends = edge_count + sizes.cumsum()
        groups.append(np.column_stack([distinct[:, 1:], ends - sizes, ends]))
        moves = np.where(
            own.varying.numbers < 0, own.constant.numbers, len(later.constant) + own.varying.numbers
        )
        edges.append(
            np.column_stack([layer.sources, chances + moves])[numbers.ravel().argsort(kind="stable")]
        )
        for last in np.unique(last_steps):
            row_count, move_count = (
                (last_steps[each.edges] >= last).sum() for each in (own.rows, own.varying)
            )
            steps = stages[-1].end if stages else 0, last + 1
            tasks = own.places[0], row_count, own.places[1], move_count
            live = group_count, group_count + (-distinct[:, 0] >= last).sum()
            stages.append(Stage(*steps, int(own is later), *tasks, *live))
        group_count, edge_count = group_count + len(distinct), ends[-1]
    header = Header(
        configurations,
        len(stages),
        group_count,
        len(later.constant),
        later.places[2],
        chances,
        rows("alphas", configurations, per_step=True),
        rows("scratch", 2 * configurations + max(len(first.rows), len(later.rows))),
        rows("likelihood", 1),
    )
    table = storage.table_of(np.concatenate([np.ravel(part) for part in (header, stages, *groups, *edges)]))
    result, lasting = f"work[{header.result}]", stages[-1]
    lines = (
        f"{result} = log_weight",
        f"forward_backward({table}, space.work, space.slopes, {{origin[work]}}, {{stride[work]}}, space.steps)",
        f"log_weight = select(log_weight > -inf, log_weight + {result}, log_weight)",
        f"observed += {result}",
    )
    work_per_step = (
        STEP_WORK
        + EDGE_WORK * (later.last_steps == FOREVER).sum()
        + GROUP_WORK * (lasting.last_group - lasting.first_group)
        + EXPONENTIAL_WORK * (lasting.row_count + lasting.move_count)
    )
    return Call(lines, work=EXPONENTIAL_WORK * len(later.constant), work_per_step=float(work_per_step))
