"""The simulation smoother of Durbin and Koopman (2002), from the gains that the filter has kept.

A draw of the path is its posterior mean, plus the error of that mean in a simulated series. Only the filter's error e⁺
is simulated, with its innovations v⁺, and that stays bounded even if the states do not. Going back, given δ,

    r <- r + d ((v - u . δ - v⁺) / F - K . r)  at an observation,    r <- T' r  at a transition.

A noise with the loadings b is then its simulated value plus b . r, and that rebuilds the states forwards. An explosive
T would amplify the rounding, so every few steps there is an anchor, where the state is m + A δ + e⁺ + P r.
"""

import math
from typing import Any

from ppl.likelihoods.kalman.algebra import add_multiple, dot, packed
from ppl.likelihoods.kalman.coefficients import vary
from ppl.likelihoods.kalman.records import (
    BELIEF,
    COLUMN,
    DRAWN,
    ERROR,
    ESTIMATE,
    GAIN_ROWS,
    HISTORY,
    INNOVATION,
    KEPT,
    LOG_WEIGHT,
    PRECISION,
    SD,
    SIMULATED,
    START_ROWS,
    STATE_SPACE,
    VARIANCE,
    WORK,
    Belief,
    History,
    StateSpace,
    Work,
)
from ppl.likelihoods.kalman.start import at_step
from ppl.runtime.arrays import Floats, Integers, Stream
from ppl.runtime.codes import LANES
from ppl.runtime.interface import call_lane_kernel
from ppl.runtime.jit import CUBE, INTEGER, INTEGERS, MATRIX, STREAM, VECTOR, entry, inline, internal
from ppl.runtime.lanes import any_positive, broadcast, flat, if_less, lanes, root
from ppl.runtime.streams import fill_normal

# The rows of `History.carried`.
SCORE, START = range(2)


@inline
def _next_normal(stream: Stream, normals: Floats, left: int) -> tuple[Any, int]:
    """A standard Normal for each lane, and how many are left in the buffer."""
    if left == 0:
        fill_normal(stream, flat(normals))
        left = normals.shape[0]
    return lanes(normals)[left - 1], left - 1


@inline
def _solve_start(rows: Floats, errors: Floats, chosen: Any, start: Floats) -> None:
    """Put U⁻¹ (z + ε) in the chosen lanes of the start."""
    for noise in range(rows.shape[0] - 1, -1, -1):
        total = lanes(rows)[noise, ESTIMATE] + lanes(errors)[noise]
        for other in range(noise + 1, rows.shape[0]):
            total -= lanes(rows)[noise, START_ROWS + other] * lanes(start)[other]
        lanes(start)[noise] = if_less(0.0, chosen, total, lanes(start)[noise])


@entry(STATE_SPACE, MATRIX, BELIEF, WORK, HISTORY, INTEGER, INTEGER, STREAM)
def simulate_errors(
    model: StateSpace,
    table: Floats,
    belief: Belief,
    work: Work,
    history: History,
    begin: int,
    end: int,
    stream: Stream,
) -> None:
    """Simulate the segment that was last filtered. The history's states get e⁺ at an anchor, and R w⁺ elsewhere."""
    size, count, left = model.offsets.shape[1], belief.start.shape[0], 0
    error, moved = lanes(belief.vectors[ERROR]), lanes(work.vectors[0])
    width, records = history.gains.shape[0] // history.augmented.size, lanes(history.collapses)
    anchor = begin
    for step in range(begin, end):
        vary(model.coefficients, table, work.fixed, step)
        state = history.states[step - begin]
        for i in range(size):
            moved[i] = dot(model, work.fixed, i, belief.vectors[ERROR]) if step else broadcast(0.0)
            lanes(state)[i] = 0.0
        for noise in range(model.noises[1], model.noises[2] if step else 0):
            normal, left = _next_normal(stream, history.normals, left)
            add_multiple(model, work.fixed, noise, normal, state)
        for i in range(size):
            error[i] = moved[i] + lanes(state)[i]
            if step == anchor:
                lanes(state)[i] = error[i]
        anchor += history.spacing * (step == anchor)
        first = model.directions[min(step, 1)]
        for direction in range(first, model.directions[min(step, 1) + 1]):
            observation = model.observations[direction - model.directions[0]]
            if not math.isnan(table[step, observation[COLUMN]]):
                gains = lanes(history.gains[(step - begin) * width + direction - first])
                shared = lanes(history.gains[history.sources[step - begin] * width + direction - first])
                normal, left = _next_normal(stream, history.normals, left)
                innovation = normal * lanes(work.fixed)[observation[SD]]
                innovation = gains[SIMULATED] = innovation + dot(
                    model, work.fixed, direction, belief.vectors[ERROR]
                )
                for i in range(size):
                    error[i] -= shared[GAIN_ROWS + i] * innovation
        for kind in range(2 * history.augmented[step - begin]):
            chosen = at_step(belief, kind, step)
            for at in range(kind * count, (kind + 1) * count if any_positive(chosen) else 0):
                normal, left = _next_normal(stream, history.normals, left)
                drawn = if_less(0.0, records[at, KEPT], 0.0, normal * root(records[at, VARIANCE]))
                records[at, DRAWN] = if_less(0.0, chosen, drawn, records[at, DRAWN])
                for i in range(size):
                    error[i] += if_less(0.0, chosen, drawn * records[at, START_ROWS + count + i], 0.0)
    if end == table.shape[0]:
        for noise in range(count):
            normal, left = _next_normal(stream, history.normals, left)
            moved[noise] = normal * root(lanes(belief.start)[noise, VARIANCE])
        _solve_start(belief.start, work.vectors[0], broadcast(1.0), history.carried[START])
        for i in range(size):
            lanes(history.carried)[SCORE, i] = 0.0


@internal
def _undo_collapses(belief: Belief, work: Work, history: History, step: int) -> None:
    """Draw the start as it was before this step's collapses. Given the later rows, ε is ε⁺ + D B' r."""
    count, carried = belief.start.shape[0], lanes(history.carried)
    for kind in range(1, -1, -1):
        chosen, records = at_step(belief, kind, step), history.collapses[kind * count : (kind + 1) * count]
        if any_positive(chosen):
            rows = lanes(records)
            for noise in range(count):
                total = broadcast(0.0)
                for i in range(belief.vectors.shape[1]):
                    total += rows[noise, START_ROWS + count + i] * carried[SCORE, i]
                drawn = rows[noise, DRAWN] + rows[noise, VARIANCE] * total
                lanes(work.vectors)[0, noise] = if_less(0.0, rows[noise, KEPT], carried[START, noise], drawn)
            _solve_start(records, work.vectors[0], chosen, history.carried[START])


@inline
def _add_anchor(anchor: Floats, carried: Floats, count: int, state: Floats) -> None:
    size, rows = state.shape[0], lanes(anchor)
    for i in range(size):
        total = rows[i]
        for noise in range(count):
            total += rows[size + packed(size, 0) + noise * size + i] * lanes(carried)[START, noise]
        for j in range(size):
            total += rows[size + packed(i, j)] * lanes(carried)[SCORE, j]
        lanes(state)[i] += total


@entry(STATE_SPACE, MATRIX, BELIEF, WORK, HISTORY, INTEGER, INTEGER)
def smooth(
    model: StateSpace, table: Floats, belief: Belief, work: Work, history: History, begin: int, end: int
) -> None:
    """Turn the simulated states of a segment into a draw of the posterior. The later segments must have been done."""
    size, score, carried = model.offsets.shape[1], history.carried[SCORE], lanes(history.carried)
    width, anchor = history.gains.shape[0] // history.augmented.size, (end - begin - 1) // history.spacing
    for step in range(end - 1, begin - 1, -1):
        vary(model.coefficients, table, work.fixed, step)
        count, state = belief.start.shape[0] * history.augmented[step - begin], history.states[step - begin]
        if count:
            _undo_collapses(belief, work, history, step)
        first = model.directions[min(step, 1)]
        for direction in range(model.directions[min(step, 1) + 1] - 1, first - 1, -1):
            if not math.isnan(table[step, model.observations[direction - model.directions[0], COLUMN]]):
                gains = lanes(history.gains[(step - begin) * width + direction - first])
                shared = lanes(history.gains[history.sources[step - begin] * width + direction - first])
                total = gains[INNOVATION] - gains[SIMULATED]
                for noise in range(count):
                    total -= gains[GAIN_ROWS + size + noise] * carried[START, noise]
                total *= gains[PRECISION]
                for i in range(size):
                    total -= shared[GAIN_ROWS + i] * carried[SCORE, i]
                add_multiple(model, work.fixed, direction, total, score)
        if step - begin == anchor * history.spacing:
            _add_anchor(history.anchors[anchor], history.carried, count, state)
            anchor -= 1
        else:
            for noise in range(model.noises[1], model.noises[2]):
                add_multiple(model, work.fixed, noise, dot(model, work.fixed, noise, score), state)
        for i in range(size):
            lanes(work.vectors)[0, i], carried[SCORE, i] = carried[SCORE, i], 0.0
        for i in range(size if step else 0):
            add_multiple(model, work.fixed, i, lanes(work.vectors)[0, i], score)
    for first in range(begin, end if history.spacing > 1 else 0, history.spacing):
        for step in range(first + 1, min(first + history.spacing, end)):
            vary(model.coefficients, table, work.fixed, step)
            for i in range(size):
                moved = dot(model, work.fixed, i, history.states[step - begin - 1])
                lanes(history.states)[step - begin, i] += lanes(work.fixed)[model.offsets[1, i]] + moved


@entry(INTEGER, MATRIX, WORK, CUBE, INTEGER, VECTOR)
def check_states(kernel: int, table: Floats, work: Work, states: Floats, begin: int, out: Floats) -> None:
    """Replace the log-likelihood by a fault, in each lane whose states from `begin` on meet a hazard."""
    found = work.totals[LOG_WEIGHT]
    for index in range(states.shape[0]):
        lanes(work.totals)[LOG_WEIGHT] = 0.0
        call_lane_kernel(
            kernel, begin + index, table[begin + index], flat(work.fixed), flat(states[index]), found
        )
        for lane in range(LANES):
            if math.isnan(found[lane]) and math.isfinite(out[lane]):
                out[lane] = found[lane]


@entry(CUBE, INTEGER, INTEGERS, INTEGERS, CUBE)
def copy_paths(states: Floats, begin: int, wanted: Integers, columns: Integers, paths: Floats) -> None:
    """Copy the wanted lanes' states from `begin` on. Each element goes in its column, unless that is -1."""
    for step in range(states.shape[0]):
        for i in range(columns.size):
            for index in range(wanted.size if columns[i] >= 0 else 0):
                paths[index, begin + step, columns[i]] = states[step, i, wanted[index]]
