"""Forward filtering with backward sampling, in logs (Baum and others 1970; Chib 1996).

The joint probability of the state j and the rows up to t is

    alpha[t, j] = sum over i of alpha[t-1, i] p(j | i) p(y[t] | i, j),

and the likelihood is its sum at the last step. Given j, the state before is i in proportion to these terms. One such
parent is drawn for each j as the sum is made, so the backward pass only follows them, and gives an exact path.
"""

import math
from typing import NamedTuple

from numba import types

from ppl.runtime import faults
from ppl.runtime.arrays import Floats, Indices, Integers
from ppl.runtime.codes import LANES
from ppl.runtime.interface import CONTEXT, SWARM, Context, Swarm, call_swarm_kernel
from ppl.runtime.jit import CUBE, INTEGER, INTEGERS, MATRIX, VECTOR, entry, inline, internal, record, select
from ppl.runtime.lanes import broadcast, flat, if_less, lanes
from ppl.runtime.resampling import copy
from ppl.runtime.streams import fill_uniform
from ppl.runtime.vector_math import exp_of_negative, log

TOP, TOTAL, PICKED, UNIFORM, FAULT = range(5)


class Trellis(NamedTuple):
    """The addresses of the kernels in `codegen.finite_kernels`, and the arrays of the recursion."""

    weigh_move: int
    weigh_row: int
    varying: int  # 1 if the transition differs from step to step
    lagging: int  # 1 if the observations read the state before
    configurations: Floats  # (values, states), with NaN for the states that are not random
    moves: Floats  # (values, values before, lanes), in logs
    log_alpha: (
        Floats  # (3, values, lanes): log alpha at the latest even step and at the latest odd one, and scratch
    )
    rows: Floats  # (5, lanes) of scratch
    parents: Indices  # (steps + 1, or 1; values; lanes). The last step's first is the end of the path.
    filtered: Floats  # (steps or 0, values): the first lane's log alpha


TRELLIS = record(Trellis, *[INTEGER] * 4, MATRIX, CUBE, CUBE, MATRIX, types.int32[:, :, ::1], MATRIX)


@internal
def _sum_and_pick(terms: Floats, count: int, rows: Floats, out: Floats, parents: Indices) -> None:
    """Sum `count` rows of terms in logs, and draw one of them in proportion. It overwrites the terms."""
    top, total, picked, uniform = TOP * LANES, TOTAL * LANES, PICKED * LANES, UNIFORM * LANES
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
            rows[picked + lane] += select(own[lane] < rows[uniform + lane] * rows[total + lane], 1.0, 0.0)
    for lane in range(LANES):
        out[lane] = rows[top + lane] + log(rows[total + lane])
    for lane in range(LANES):
        parents[lane] = int(rows[picked + lane])


@inline
def _add_log_density(kernel: int, context: Context, swarm: Swarm, step: int, terms: Floats) -> None:
    copy(terms, swarm.log_weights)
    call_swarm_kernel(kernel, context, swarm, step)
    copy(swarm.log_weights, terms)


@inline
def _note_faults(terms: Floats, noted: Floats) -> None:
    """Record any faults, and give their terms no probability."""
    for lane in range(LANES):
        noted[lane] = faults.graver(noted[lane], terms[lane])
        terms[lane] = select(math.isnan(terms[lane]), -math.inf, terms[lane])


@inline
def _put(configuration: Floats, states: Floats) -> None:
    for row in range(configuration.size):
        states[row, 0] = configuration[row]


@entry(TRELLIS, CONTEXT, SWARM, INTEGER, VECTOR)
def run_forward(trellis: Trellis, context: Context, swarm: Swarm, first_step: int, out: Floats) -> None:
    """Filter from `first_step` on, and write the log of each lane's sum of alpha, or its fault."""
    steps, count, rows = context.table.shape[0], trellis.configurations.shape[0], trellis.rows
    log_alpha, moves, terms = lanes(trellis.log_alpha), lanes(trellis.moves), trellis.log_alpha[2]
    lanes(rows)[FAULT], last = 0.0, trellis.parents.shape[0] - 1
    for step in range(first_step, steps):
        fill_uniform(context.stream, rows[UNIFORM])
        now = step % 2
        for value in range(count):
            _put(trellis.configurations[value], swarm.after)
            for before in range(count if step else 1):
                _put(trellis.configurations[before], swarm.before)
                if trellis.varying or step < 2 or step == first_step:
                    moves[value, before] = 0.0
                    _add_log_density(trellis.weigh_move, context, swarm, step, trellis.moves[value, before])
                # A move from where the states cannot be is no fault, whatever its arguments.
                earlier = log_alpha[1 - now, before] if step else broadcast(0.0)
                log_alpha[2, before] = if_less(-math.inf, earlier, moves[value, before] + earlier, earlier)
                if trellis.lagging:
                    _add_log_density(trellis.weigh_row, context, swarm, step, terms[before])
                _note_faults(terms[before], rows[FAULT])
            own = trellis.log_alpha[now, value]
            _sum_and_pick(
                flat(terms), count if step else 1, flat(rows), own, trellis.parents[min(step, last), value]
            )
            if not trellis.lagging:
                _add_log_density(trellis.weigh_row, context, swarm, step, own)
                _note_faults(own, rows[FAULT])
            if trellis.filtered.shape[0]:
                trellis.filtered[step, value] = own[0]
    fill_uniform(context.stream, rows[UNIFORM])
    copy(flat(trellis.log_alpha[(steps - 1) % 2]), flat(terms))
    _sum_and_pick(flat(terms), count, flat(rows), out, trellis.parents[last, 0])
    for lane in range(LANES):
        out[lane] = select(math.isnan(rows[FAULT, lane]), rows[FAULT, lane], out[lane])


@entry(TRELLIS, INTEGERS, CUBE)
def sample_backward(trellis: Trellis, wanted: Integers, paths: Floats) -> None:
    for index in range(wanted.size):
        value = 0
        for step in range(paths.shape[1] - 1, -1, -1):
            value = trellis.parents[step + 1, value, wanted[index]]
            copy(trellis.configurations[value], paths[index, step])
