"""The forward algorithm, in logs. It draws a parent for each state as it goes, which gives an exact path."""

import math
from typing import NamedTuple

from ppl.likelihoods.kalman.records import ANCESTORS
from ppl.runtime import faults
from ppl.runtime.arrays import Floats, Indices, Integers
from ppl.runtime.codes import LANES
from ppl.runtime.interface import CONTEXT, SWARM, Context, Swarm, call_swarm_kernel
from ppl.runtime.jit import CUBE, INTEGER, INTEGERS, MATRIX, VECTOR, entry, inline, internal, record, select
from ppl.runtime.lanes import everywhere, flat, if_less, lanes
from ppl.runtime.resampling import copy
from ppl.runtime.streams import fill_uniform
from ppl.runtime.vector_math import exp_of_negative, log

TOP, TOTAL, PICKED, CHANCE, FAULT = range(5)


class Trellis(NamedTuple):
    weigh_move: int
    weigh_row: int
    varying: int
    lagging: int
    configurations: Floats  # (values, states), with NaN for the states that are not random
    moves: Floats  # (values, values before, lanes), in logs
    masses: Floats  # (3, values, lanes), in logs: before the step and after it; and scratch
    rows: Floats  # (5, lanes) of scratch
    parents: Indices  # (steps + 1, or 1; values; lanes). The last step's first is the end of the path.
    filtered: Floats  # (steps or 0, values): the first lane's log masses


TRELLIS = record(Trellis, *[INTEGER] * 4, MATRIX, CUBE, CUBE, MATRIX, ANCESTORS, MATRIX)


@internal
def _sum_and_pick(terms: Floats, count: int, rows: Floats, out: Floats, parents: Indices) -> None:
    """The log of the sum of `count` rows of terms, and one of them in proportion."""
    top, total, picked, chance = TOP * LANES, TOTAL * LANES, PICKED * LANES, CHANCE * LANES
    for lane in range(LANES):
        rows[top + lane], rows[total + lane], rows[picked + lane] = -math.inf, 0.0, 0.0
    for index in range(count):
        own = terms[index * LANES :]
        for lane in range(LANES):
            rows[top + lane] = select(own[lane] > rows[top + lane], own[lane], rows[top + lane])
    for index in range(count):
        own = terms[index * LANES :]
        for lane in range(LANES):
            own[lane] = rows[total + lane] = rows[total + lane] + exp_of_negative(
                own[lane] - rows[top + lane]
            )
    for index in range(count - 1):
        own = terms[index * LANES :]
        for lane in range(LANES):
            rows[picked + lane] += select(own[lane] < rows[chance + lane] * rows[total + lane], 1.0, 0.0)
    for lane in range(LANES):
        out[lane] = rows[top + lane] + log(rows[total + lane])
    for lane in range(LANES):
        parents[lane] = int(rows[picked + lane])


@inline
def _add(kernel: int, context: Context, swarm: Swarm, step: int, masses: Floats) -> None:
    copy(masses, swarm.log_weights)
    call_swarm_kernel(kernel, context, swarm, step)
    copy(swarm.log_weights, masses)


@inline
def _note_faults(masses: Floats, noted: Floats) -> None:
    """A fault leaves no mass."""
    for lane in range(LANES):
        noted[lane] = faults.graver(noted[lane], masses[lane])
        masses[lane] = select(math.isnan(masses[lane]), -math.inf, masses[lane])


@inline
def _put(configuration: Floats, states: Floats) -> None:
    for row in range(configuration.size):
        states[row, 0] = configuration[row]


@entry(TRELLIS, CONTEXT, SWARM, VECTOR)
def run_forward(trellis: Trellis, context: Context, swarm: Swarm, out: Floats) -> None:
    """Each lane's log-likelihood, or its fault."""
    steps, count, rows = context.table.shape[0], trellis.configurations.shape[0], trellis.rows
    masses, moves, terms = lanes(trellis.masses), lanes(trellis.moves), trellis.masses[2]
    lanes(rows)[FAULT], last = 0.0, trellis.parents.shape[0] - 1
    for step in range(steps):
        fill_uniform(context.stream, rows[CHANCE])
        now = step % 2
        for value in range(count):
            _put(trellis.configurations[value], swarm.after)
            for before in range(count if step else 1):
                _put(trellis.configurations[before], swarm.before)
                if trellis.varying or step < 2:
                    moves[value, before] = 0.0
                    _add(trellis.weigh_move, context, swarm, step, trellis.moves[value, before])
                # A move from where the states cannot be is no fault, whatever its arguments.
                earlier = masses[1 - now, before] if step else everywhere(0.0)
                masses[2, before] = if_less(-math.inf, earlier, moves[value, before] + earlier, earlier)
                if trellis.lagging:
                    _add(trellis.weigh_row, context, swarm, step, terms[before])
                _note_faults(terms[before], rows[FAULT])
            own = trellis.masses[now, value]
            _sum_and_pick(
                flat(terms), count if step else 1, flat(rows), own, trellis.parents[min(step, last), value]
            )
            if not trellis.lagging:
                _add(trellis.weigh_row, context, swarm, step, own)
                _note_faults(own, rows[FAULT])
            if trellis.filtered.shape[0]:
                trellis.filtered[step, value] = own[0]
    fill_uniform(context.stream, rows[CHANCE])
    _sum_and_pick(flat(trellis.masses[(steps - 1) % 2]), count, flat(rows), out, trellis.parents[last, 0])
    for lane in range(LANES):
        out[lane] = select(math.isnan(rows[FAULT, lane]), rows[FAULT, lane], out[lane])


@entry(TRELLIS, INTEGERS, CUBE)
def trace_values(trellis: Trellis, wanted: Integers, paths: Floats) -> None:
    for index in range(wanted.size):
        value = 0
        for step in range(paths.shape[1] - 1, -1, -1):
            value = trellis.parents[step + 1, value, wanted[index]]
            copy(trellis.configurations[value], paths[index, step])
