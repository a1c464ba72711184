"""Forward filtering with backward sampling, in logs (Baum and others 1970; Chib 1996).

The joint probability of the configuration j and the rows up to t is

    alpha[t, j] = sum over the edges e from any i to j of alpha[t-1, i] p(e | i) p(y[t] | e),

and the likelihood is its sum at the last step. Given j, the edge is e in proportion to these terms. One is drawn for
each j as the sum is made, so the backward pass only follows them, and gives an exact path.

Edges that have the same probability, density or memory share a task, which the first of them to need it carries out.
"""

import math
from typing import NamedTuple

from numba import types

from ppl.runtime import faults
from ppl.runtime.arrays import Floats, Indices, Integers
from ppl.runtime.codes import LANES
from ppl.runtime.interface import CONTEXT, SWARM, Context, Swarm, call_swarm_kernel
from ppl.runtime.jit import CUBE, INTEGER, INTEGERS, MATRIX, VECTOR, entry, inline, internal, record, select
from ppl.runtime.lanes import any_positive, broadcast, flat, if_less, lanes
from ppl.runtime.resampling import copy
from ppl.runtime.streams import fill_uniform
from ppl.runtime.vector_math import exp_of_negative, log

TOP, TOTAL, PICKED, UNIFORM, FAULT = range(5)
# The columns of `edges`. The first three are its tasks, in the order of `kernels`. A memory's task has its number.
MEMORY, MOVE, ROW, SOURCE, SOURCE_MEMORY = range(5)
LOWEST = -1.7976931348623157e308


class Trellis(NamedTuple):
    """The edges, the addresses of the kernels in `codegen.finite_kernels`, and the arrays of the recursion."""

    kernels: Integers  # remember, or 0 if nothing is carried; weigh_move; weigh_row
    edges: (
        Integers  # (edges, 5): the first step's and then a later step's, each in the order of their targets
    )
    starts: Integers  # (2, configurations + 1): the first edge into each configuration, at those steps
    table: Floats  # (edges, columns): the states and lags that the kernels read
    states: Floats  # (edges, columns of a path), with NaN for those that differ between lanes
    lasting: Integers  # (tasks,): for how many more steps its result holds
    expiry: Integers  # (tasks,): the last step at which its result holds
    results: Floats  # (tasks, lanes), in logs
    memory: Floats  # (2 * memories, rows, lanes): each at the latest even step and at the latest odd one
    log_alpha: Floats  # (2, configurations, lanes): likewise
    terms: Floats  # (the most in a sum, lanes)
    summed: Integers  # the edge of each of those terms
    rows: Floats  # (5, lanes) of scratch
    scratch: Floats  # for the kernels
    parents: (
        Indices  # (steps + 1, or 1; configurations; lanes). The last step's first is the end of the path.
    )
    weights: Floats  # (edges or 0,): the first lane's terms
    filtered: Floats  # (steps or 0, columns of a path, 2): the first lane's means and sds


PAIRS = types.int64[:, ::1]
TRELLIS = record(
    Trellis,
    *(INTEGERS, PAIRS, PAIRS, MATRIX, MATRIX, INTEGERS, INTEGERS, MATRIX, CUBE, CUBE),
    *(MATRIX, INTEGERS, MATRIX, MATRIX, types.int32[:, :, ::1], VECTOR, CUBE),
)


@internal
def _sum_and_pick(terms: Floats, labels: Integers, rows: Floats, out: Floats, parents: Indices) -> None:
    """Sum rows of terms in logs, and draw the label of one in proportion. It overwrites the terms."""
    count, packed, each, kept = labels.size, lanes(terms), flat(terms), flat(rows)
    top, total, picked = packed[0], broadcast(0.0), broadcast(labels[0])
    for index in range(1, count):
        top = if_less(top, packed[index], packed[index], top)
    for index in range(count):
        packed[index] -= top
    for index in range(count * LANES):
        each[index] = exp_of_negative(each[index])
    for index in range(count):
        packed[index] = total = total + packed[index]
    threshold = lanes(rows)[UNIFORM] * total
    for index in range(count - 1):
        picked = if_less(packed[index], threshold, labels[index + 1], picked)
    lanes(rows)[TOP], lanes(rows)[TOTAL], lanes(rows)[PICKED] = top, total, picked
    for lane in range(LANES):
        out[lane] = kept[TOP * LANES + lane] + log(kept[TOTAL * LANES + lane])
    for lane in range(LANES):
        parents[lane] = int(kept[PICKED * LANES + lane])


@internal
def _note_faults(terms: Floats, noted: Floats) -> None:
    """Record any faults, and give their terms no probability."""
    for lane in range(LANES):
        noted[lane] = faults.graver(noted[lane], terms[lane])
        terms[lane] = select(math.isnan(terms[lane]), -math.inf, terms[lane])


@internal
def _note_moments(weights: Floats, states: Floats, out: Floats) -> None:
    top, total = -math.inf, 0.0
    for edge in range(weights.size):
        top = max(top, weights[edge])
    for edge in range(weights.size):
        weights[edge] = math.exp(weights[edge] - top)
        total += weights[edge]
    for column in range(states.shape[1]):
        mean = variance = 0.0
        for edge in range(weights.size):
            mean += select(weights[edge] > 0.0, weights[edge] * states[edge, column], 0.0)
        for edge in range(weights.size):
            variance += select(
                weights[edge] > 0.0, weights[edge] * (states[edge, column] - mean / total) ** 2, 0.0
            )
        out[column, 0], out[column, 1] = mean / total, math.sqrt(variance / total)


@inline
def _weigh(trellis: Trellis, context: Context, swarm: Swarm, step: int, edge: int, place: int) -> bool:
    """Put an edge's term at this place among the terms, unless no lane can be at its source."""
    edges, results, now = trellis.edges, lanes(trellis.results), step % 2
    earlier = lanes(trellis.log_alpha)[1 - now, edges[edge, SOURCE]]
    if not any_positive(if_less(-math.inf, earlier, 1.0, 0.0)):
        return False
    for kind in range(MEMORY if trellis.kernels[MEMORY] else MOVE, ROW + 1):
        task = edges[edge, kind]
        if trellis.expiry[task] < step:
            trellis.expiry[task], results[task] = step + trellis.lasting[task], 0.0
            own = Swarm(
                trellis.memory[2 * edges[edge, SOURCE_MEMORY] + 1 - now],
                trellis.memory[2 * edges[edge, MEMORY] + now],
                swarm.carried,
                swarm.values,
                trellis.table[edge : edge + 1],
                trellis.scratch,
                trellis.results[task],
                -1,
            )
            call_swarm_kernel(trellis.kernels[kind], context, own, step)
    # Where the states cannot be there is no fault, whatever the arguments.
    term = if_less(-math.inf, earlier, earlier + results[edges[edge, MOVE]], earlier)
    if trellis.kernels[MEMORY]:
        fault = results[edges[edge, MEMORY]]
        term = if_less(fault, math.inf, term + fault, if_less(term, LOWEST, term, fault))
    term = if_less(-math.inf, term, term + results[edges[edge, ROW]], term)
    lanes(trellis.terms)[place] = term
    if any_positive(if_less(term, math.inf, 0.0, 1.0)):
        _note_faults(trellis.terms[place], trellis.rows[FAULT])
    return True


@entry(TRELLIS, CONTEXT, SWARM, INTEGER, VECTOR)
def run_forward(trellis: Trellis, context: Context, swarm: Swarm, first_step: int, out: Floats) -> None:
    """Filter from `first_step` on, and write the log of each lane's sum of alpha, or its fault."""
    steps, count, rows = context.table.shape[0], trellis.log_alpha.shape[1], trellis.rows
    log_alpha, terms, summed, weights = (
        lanes(trellis.log_alpha),
        trellis.terms,
        trellis.summed,
        trellis.weights,
    )
    lanes(rows)[FAULT], last = 0.0, trellis.parents.shape[0] - 1
    for task in range(trellis.expiry.size):
        trellis.expiry[task] = -1
    if first_step == 0:
        log_alpha[1, 0] = 0.0
    for step in range(first_step, steps):
        fill_uniform(context.stream, rows[UNIFORM])
        now, starts = step % 2, trellis.starts[min(step, 1)]
        for target in range(count):
            found, parents = 0, trellis.parents[min(step, last), target]
            for edge in range(starts[target], starts[target + 1]):
                live = _weigh(trellis, context, swarm, step, edge, found)
                if weights.size:
                    weights[edge] = terms[found, 0] if live else -math.inf
                summed[found] = edge
                found += live
            if found > 1:
                _sum_and_pick(terms, summed[:found], rows, trellis.log_alpha[now, target], parents)
            elif found:
                log_alpha[now, target], edge = lanes(terms)[0], summed[0]
                for lane in range(LANES):
                    parents[lane] = edge
            else:
                log_alpha[now, target] = -math.inf
        if weights.size:
            begin, end = starts[0], starts[count]
            _note_moments(weights[begin:end], trellis.states[begin:end], trellis.filtered[step])
    fill_uniform(context.stream, rows[UNIFORM])
    for target in range(count):
        lanes(terms)[target], summed[target] = log_alpha[(steps - 1) % 2, target], target
    _sum_and_pick(terms, summed[:count], rows, out, trellis.parents[last, 0])
    for lane in range(LANES):
        out[lane] = select(math.isnan(rows[FAULT, lane]), rows[FAULT, lane], out[lane])


@entry(TRELLIS, INTEGERS, CUBE)
def sample_backward(trellis: Trellis, wanted: Integers, paths: Floats) -> None:
    for index in range(wanted.size):
        target = int(trellis.parents[paths.shape[1], 0, wanted[index]])
        for step in range(paths.shape[1] - 1, -1, -1):
            edge = trellis.parents[step, target, wanted[index]]
            copy(trellis.states[edge], paths[index, step])
            target = trellis.edges[edge, SOURCE]
