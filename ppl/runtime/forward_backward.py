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
from ppl.runtime.vector_math import exp, exp_of_negative, log_of_normal

FLOOR, MOST_SLOPE = 1e-140, 1e120
# The scales are multiplied until they reach this, so that few steps take a log.
LEAST_PRODUCT = 1e-150
# The log scales so far but for a product of the latest, the inverse of the last, and a sum that any fault spoils.
Sums = tuple[float, float, float, float]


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
    return Stage(
        row[0], min(row[1], trellis.steps), row[2], row[3], row[4], row[5], row[6], row[7], row[8], row[9]
    )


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


@inline
def _advance(trellis: Trellis, stage: Stage, now: int, rows: int) -> float:
    """Write a step's alphas, and return their sum."""
    work, slopes, scale = narrow(trellis.work), narrow(trellis.slopes), spread(FLOOR)
    for target in range(trellis.header.configurations):
        work[now + target] = FLOOR
    for group in range(stage.first_group, stage.last_group):
        (target, row, begin, end), entering = _group(trellis, group), spread(0.0)
        for edge in range(begin, end):
            source, chance = _edge(trellis, edge)
            entering += work[now - trellis.stride + source] * work[chance]
        entering *= slopes[rows + row]
        work[now + target] += entering
        scale += entering
    return scale


@inline
def _advance_dense(trellis: Trellis, size: int, now: int, rows: int) -> float:
    work, slopes, scale = narrow(trellis.work), narrow(trellis.slopes), spread(0.0)
    for target in range(size):
        chances, entering = trellis.header.chances + size * target, spread(0.0)
        for source in range(size):
            entering += work[now - trellis.stride + source] * work[chances + source]
        work[now + target] = alpha = entering * slopes[rows + target] + FLOOR
        scale += alpha
    return scale


@inline
def _filter_stage(trellis: Trellis, stage: Stage, size: int, sums: Sums) -> Sums:
    work, slopes, header = narrow(trellis.work), narrow(trellis.slopes), trellis.header
    (total, product, inverse, faults), varying = sums, header.chances + header.constant_count
    for step in range(stage.begin, stage.end):
        (now, rows, moves), top = _places(trellis, stage, step), spread(-math.inf)
        for row in range(size or stage.row_count):
            top = select(work[rows + row] > top, work[rows + row], top)
            faults += work[rows + row]
        for row in range(size or stage.row_count):
            slopes[rows + row] = exp_of_negative(work[rows + row] - top) * inverse
        for move in range(0 if size else stage.move_count):
            faults += work[moves + move]
            work[varying + move] = slopes[moves + move] = exp(work[moves + move])
        scale = _advance_dense(trellis, size, now, rows) if size else _advance(trellis, stage, now, rows)
        total, product, inverse = total + top, product * scale, 1.0 / scale
        if any_positive(LEAST_PRODUCT - product):
            total, product = total + log_of_normal(product), spread(1.0)
    return total, product, inverse, faults


@internal
def _filter_scaled(trellis: Trellis) -> None:
    """The result is NaN if there is a fault. The slopes of rows and moves are left holding their probabilities."""
    work, header, faults = narrow(trellis.work), trellis.header, spread(0.0)
    for move in range(header.constant_count):
        faults += work[header.constants + move]
        work[header.chances + move] = exp(work[header.constants + move])
    work[trellis.origin - trellis.stride + header.alphas] = 1.0
    sums = spread(0.0), spread(1.0), spread(1.0), faults
    for index in range(header.stage_count):
        # With a literal size the loops are unrolled, which halves the time.
        stage = _stage(trellis, index)
        if stage.dense == 2:
            sums = _filter_stage(trellis, stage, 2, sums)
        elif stage.dense == 3:
            sums = _filter_stage(trellis, stage, 3, sums)
        elif stage.dense == 4:
            sums = _filter_stage(trellis, stage, 4, sums)
        else:
            sums = _filter_stage(trellis, stage, stage.dense, sums)
    total, product, inverse, faults = sums
    work[header.result] = select(faults < math.inf, total + log_of_normal(product), math.nan)
    narrow(trellis.slopes)[header.result] = inverse


@inline
def _smooth_stage(trellis: Trellis, stage: Stage) -> float:
    """Takes the slopes by the alphas, which begin the scratch, back through the stage. Returns the sum of them all."""
    work, slopes, header = narrow(trellis.work), narrow(trellis.slopes), trellis.header
    varying, count, total = header.chances + header.constant_count, header.configurations, spread(0.0)
    earlier, later, densities = header.scratch, header.scratch + count, header.scratch + 2 * count
    for step in range(stage.end - 1, stage.begin - 1, -1):
        now, rows, moves = _places(trellis, stage, step)
        for target in range(count):
            total += work[earlier + target]
            work[later + target], work[earlier + target] = work[earlier + target], FLOOR
        for row in range(stage.row_count):
            work[densities + row], slopes[rows + row] = slopes[rows + row], 0.0
        for move in range(stage.move_count):
            work[varying + move], slopes[varying + move] = slopes[moves + move], 0.0
        for group in range(stage.first_group, stage.last_group):
            (target, row, begin, end), entering = _group(trellis, group), spread(0.0)
            weight = work[later + target] * work[densities + row]
            for edge in range(begin, end):
                source, chance = _edge(trellis, edge)
                alpha, probability = work[now - trellis.stride + source], work[chance]
                entering += alpha * probability
                work[earlier + source] += weight * probability
                slopes[chance] += weight * alpha
            slopes[rows + row] += weight * entering
        for move in range(stage.move_count):
            slopes[moves + move] *= slopes[varying + move]
    return total


@inline
def _smooth_dense(trellis: Trellis, stage: Stage, size: int) -> float:
    work, slopes, header, total = narrow(trellis.work), narrow(trellis.slopes), trellis.header, spread(0.0)
    betas, weights = header.scratch, header.scratch + size
    for step in range(stage.end - 1, stage.begin - 1, -1):
        now, rows, _ = _places(trellis, stage, step)
        for target in range(size):
            beta, density = work[betas + target], slopes[rows + target]
            total, posterior = total + beta, beta * (work[now + target] - FLOOR)
            slopes[rows + target], work[weights + target] = posterior, beta * density
        for source in range(size):
            alpha, beta = work[now - trellis.stride + source], spread(FLOOR)
            for target in range(size):
                chance, weight = header.chances + size * target + source, work[weights + target]
                beta += weight * work[chance]
                slopes[chance] += weight * alpha
            work[betas + source] = beta
    return total


@internal
def _smooth_scaled(trellis: Trellis) -> None:
    """Write the slopes. The result's own is the sum of those by the alphas."""
    work, slopes, header, total = narrow(trellis.work), narrow(trellis.slopes), trellis.header, spread(0.0)
    for target in range(header.configurations):
        work[header.scratch + target] = slopes[header.result]
    for index in range(header.stage_count - 1, -1, -1):
        stage = _stage(trellis, index)
        if stage.dense == 2:
            total += _smooth_dense(trellis, stage, 2)
        elif stage.dense == 3:
            total += _smooth_dense(trellis, stage, 3)
        elif stage.dense == 4:
            total += _smooth_dense(trellis, stage, 4)
        else:
            total += (
                _smooth_dense(trellis, stage, stage.dense) if stage.dense else _smooth_stage(trellis, stage)
            )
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
    return top + log_of_normal(1.0 + exp_of_negative(-abs(first - second)))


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
