"""The forward algorithm with its adjoint, which is the backward algorithm (Rabiner 1989; Eisner 2016).

The slope of the log-likelihood by the log probability of a move, or by the log density of a row, is the posterior
probability of the edges that have it. Both passes run in scaled probabilities, with FLOOR added to each alpha. That
outweighs whatever underflows, so the result is too high, by a share of at most FLOOR times the sum of the slopes by the
alphas. Where that could show, or where there is a fault, the passes run again in logs.

`trellis_records` says what the table holds.
"""

import math
from typing import NamedTuple

import numpy as np

from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.faults import CODE_BITS
from ppl.runtime.jit import (
    INTEGER,
    INTEGERS,
    MATRIX,
    as_bits,
    entry,
    inline,
    internal,
    linked,
    select,
)
from ppl.runtime.lanes import any_positive, narrow, spread
from ppl.runtime.trellis_records import GROUP_SIZE, STAGE_SIZE, Header, Stage
from ppl.runtime.vector_math import exp, exp_of_negative, log

FLOOR, MOST_SLOPE = 1e-140, 1e120
# The scales are multiplied until they reach this, so that few steps take a log.
LEAST_PRODUCT = 1e-150


class Trellis(NamedTuple):
    header: Header
    stages: Integers
    groups: Integers
    edges: Integers
    work: Floats
    slopes: Floats
    origin: int
    stride: int
    steps: int


@inline
def _at(table: Integers, index: int) -> int:
    """An unsigned index needs no test for wrapping around."""
    return table[np.uint64(index)]


@inline
def _stage(trellis: Trellis, index: int) -> Stage:
    row = trellis.stages[STAGE_SIZE * index :]
    return Stage(row[0], min(row[1], trellis.steps), row[2], row[3], row[4], row[5], row[6], row[7], row[8])


@inline
def _group(trellis: Trellis, index: int) -> tuple[int, int, int, int]:
    groups, at = trellis.groups, GROUP_SIZE * index
    return _at(groups, at), _at(groups, at + 1), _at(groups, at + 2), _at(groups, at + 3)


@inline
def _edge(trellis: Trellis, index: int) -> tuple[int, int]:
    return _at(trellis.edges, 2 * index), _at(trellis.edges, 2 * index + 1)


@inline
def _places(trellis: Trellis, stage: Stage, step: int) -> tuple[int, int, int]:
    """Where the step's alphas, rows and varying moves begin."""
    at = trellis.origin + trellis.stride * step
    return at + trellis.header.alphas, stage.per_step * at + stage.rows, stage.per_step * at + stage.moves


@internal
def _filter_scaled(trellis: Trellis) -> None:
    """The result is NaN if there is a fault. The slopes of rows and moves are left holding their probabilities."""
    work, slopes, header = narrow(trellis.work), narrow(trellis.slopes), trellis.header
    varying, total, faults = header.chances + header.constant_count, spread(0.0), spread(0.0)
    inverse = product = spread(1.0)
    for move in range(header.constant_count):
        faults += work[header.constants + move]
        work[header.chances + move] = exp(work[header.constants + move])
    work[trellis.origin - trellis.stride + header.alphas] = 1.0
    for index in range(header.stage_count):
        stage = _stage(trellis, index)
        for step in range(stage.begin, stage.end):
            now, rows, moves = _places(trellis, stage, step)
            before, top = now - trellis.stride, spread(-math.inf)
            for row in range(rows, rows + stage.row_count):
                top = select(work[row] > top, work[row], top)
                faults += work[row]
            for row in range(rows, rows + stage.row_count):
                slopes[row] = exp_of_negative(work[row] - top) * inverse
            for move in range(stage.move_count):
                faults += work[moves + move]
                work[varying + move] = slopes[moves + move] = exp(work[moves + move])
            for target in range(now, now + header.configurations):
                work[target] = FLOOR
            scale = spread(FLOOR)
            for group in range(stage.first_group, stage.last_group):
                (target, row, begin, end), entering = _group(trellis, group), spread(0.0)
                for edge in range(begin, end):
                    source, chance = _edge(trellis, edge)
                    entering += work[before + source] * work[chance]
                entering *= slopes[rows + row]
                work[now + target] += entering
                scale += entering
            total, product, inverse = total + top, product * scale, 1.0 / scale
            if any_positive(LEAST_PRODUCT - product):
                total, product = total + log(product), spread(1.0)
    work[header.result], slopes[header.result] = (
        select(faults < math.inf, total + log(product), math.nan),
        inverse,
    )


@internal
def _smooth_scaled(trellis: Trellis) -> None:
    """Write the slopes. The result's own is the sum of those by the alphas."""
    work, slopes, header = narrow(trellis.work), narrow(trellis.slopes), trellis.header
    varying, count, total = header.chances + header.constant_count, header.configurations, spread(0.0)
    later, earlier, densities = header.scratch, header.scratch + count, header.scratch + 2 * count
    for target in range(count):
        work[later + target] = slopes[header.result]
    for index in range(header.stage_count - 1, -1, -1):
        stage = _stage(trellis, index)
        for step in range(stage.end - 1, stage.begin - 1, -1):
            now, rows, moves = _places(trellis, stage, step)
            before = now - trellis.stride
            for target in range(count):
                total += work[later + target]
                work[earlier + target] = FLOOR
            for row in range(stage.row_count):
                work[densities + row], slopes[rows + row] = slopes[rows + row], 0.0
            for move in range(stage.move_count):
                work[varying + move], slopes[varying + move] = slopes[moves + move], 0.0
            for group in range(stage.first_group, stage.last_group):
                (target, row, begin, end), entering = _group(trellis, group), spread(0.0)
                weight = work[later + target] * work[densities + row]
                for edge in range(begin, end):
                    source, chance = _edge(trellis, edge)
                    alpha, probability = work[before + source], work[chance]
                    entering += alpha * probability
                    work[earlier + source] += weight * probability
                    slopes[chance] += weight * alpha
                slopes[rows + row] += weight * entering
            for move in range(stage.move_count):
                slopes[moves + move] *= slopes[varying + move]
            later, earlier = earlier, later
    for move in range(header.constant_count):
        slopes[header.constants + move] = slopes[header.chances + move] * work[header.chances + move]
    slopes[header.result] = total


@inline
def _log_term(alpha: float, move: float, row: float) -> float:
    """Where the states cannot be there is no fault, whatever the arguments."""
    term = select(alpha > -math.inf, alpha + move, alpha)
    return select(term > -math.inf, term + row, term)


@inline
def _log_sum(first: float, second: float) -> float:
    top = select(first > second, first, second)
    return top + log(1.0 + exp_of_negative(-abs(first - second)))


@inline
def _is_mistake(value: float) -> bool:
    code = as_bits(value) & ((1 << CODE_BITS) - 1)
    return math.isnan(value) & (code > 0) & (code & 1 == 0)


@internal
def _filter_in_logs(trellis: Trellis) -> None:
    """The result is the first mistake, or else the first overflow, if there is one."""
    work, header = narrow(trellis.work), trellis.header
    varying, fault, total = header.chances + header.constant_count, spread(0.0), spread(-math.inf)
    for move in range(header.constant_count):
        work[header.chances + move] = work[header.constants + move]
    work[trellis.origin - trellis.stride + header.alphas] = 0.0
    for index in range(header.stage_count):
        stage = _stage(trellis, index)
        for step in range(stage.begin, stage.end):
            now, rows, moves = _places(trellis, stage, step)
            for move in range(stage.move_count):
                work[varying + move] = work[moves + move]
            for target in range(now, now + header.configurations):
                work[target] = -math.inf
            for group in range(stage.first_group, stage.last_group):
                target, row, begin, end = _group(trellis, group)
                for edge in range(begin, end):
                    source, chance = _edge(trellis, edge)
                    term = _log_term(work[now - trellis.stride + source], work[chance], work[rows + row])
                    graver = ~math.isnan(fault) | (_is_mistake(term) & ~_is_mistake(fault))
                    fault = select(math.isnan(term) & graver, term, fault)
                    work[now + target] = _log_sum(
                        work[now + target], select(math.isnan(term), -math.inf, term)
                    )
    last = trellis.origin + trellis.stride * (trellis.steps - 1) + header.alphas
    for target in range(last, last + header.configurations):
        total = _log_sum(total, work[target])
    work[header.result] = select(math.isnan(fault), fault, total)


@inline
def _share(term: float, whole: float) -> float:
    return select(term > -math.inf, exp(term - whole), 0.0)


@internal
def _smooth_in_logs(trellis: Trellis) -> None:
    """Write the slopes. That of a log alpha is its configuration's posterior probability."""
    work, slopes, header = narrow(trellis.work), narrow(trellis.slopes), trellis.header
    varying = header.chances + header.constant_count
    last = trellis.origin + trellis.stride * (trellis.steps - 1) + header.alphas
    for move in range(header.constant_count):
        slopes[header.chances + move] = 0.0
    for target in range(last, last + header.configurations):
        slopes[target] = _share(work[target], work[header.result])
    for index in range(header.stage_count - 1, -1, -1):
        stage = _stage(trellis, index)
        for step in range(stage.end - 1, stage.begin - 1, -1):
            now, rows, moves = _places(trellis, stage, step)
            before = now - trellis.stride
            for row in range(rows, rows + stage.row_count):
                slopes[row] = 0.0
            for move in range(stage.move_count):
                work[varying + move], slopes[varying + move] = work[moves + move], 0.0
            for group in range(stage.first_group, stage.last_group):
                target, row, begin, end = _group(trellis, group)
                for edge in range(begin, end):
                    source, chance = _edge(trellis, edge)
                    term = _log_term(work[before + source], work[chance], work[rows + row])
                    posterior = slopes[now + target] * _share(term, work[now + target])
                    slopes[before + source] += posterior
                    slopes[chance] += posterior
                    slopes[rows + row] += posterior
            for move in range(stage.move_count):
                slopes[moves + move] = slopes[varying + move]
    for move in range(header.constant_count):
        slopes[header.constants + move] = slopes[header.chances + move]


@entry(INTEGERS, MATRIX, MATRIX, INTEGER, INTEGER, INTEGER)
def filter_and_smooth(
    table: Integers, work: Floats, slopes: Floats, origin: int, stride: int, steps: int
) -> None:
    """Replace the result's row, which holds the log density so far, by the log-likelihood or a fault."""
    header = Header(table[0], table[1], table[2], table[3], table[4], table[5], table[6], table[7], table[8])
    stages = table[len(header) :]
    groups = stages[STAGE_SIZE * header.stage_count :]
    edges = groups[GROUP_SIZE * header.group_count :]
    trellis = Trellis(header, stages, groups, edges, work, slopes, origin, stride, steps)
    wanted = narrow(work)[header.result] > -math.inf
    _filter_scaled(trellis)
    _smooth_scaled(trellis)
    result = narrow(work)[header.result]
    sound = (result == -math.inf) | (~math.isnan(result) & (narrow(slopes)[header.result] < MOST_SLOPE))
    if any_positive(select(wanted & ~sound, 1.0, 0.0)):
        _filter_in_logs(trellis)
        _smooth_in_logs(trellis)


forward_backward = linked(filter_and_smooth)
