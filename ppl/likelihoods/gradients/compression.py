"""Evaluates a regression's design on the data, and compresses its rows to as many as it has columns."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr, Symbol

from ppl.analysis.structure.algebra import Unsuited
from ppl.analysis.structure.regression import AT_FIRST, Regression, Rows
from ppl.distributions.arrays import Index, seen
from ppl.distributions.evaluation import can_evaluate, evaluate, loop_size, reader
from ppl.distributions.families import LOG_NORMAL
from ppl.distributions.functions import both
from ppl.mcmc.problem import Problem
from ppl.runtime.arrays import Floats, Integers, aligned

# The design is evaluated about this many cells at a time, and absorbed this many rows at a time, to stay in the cache.
CELLS, BLOCK = 1 << 17, 128
# A ridge of this share of each column's length is lost in rounding, yet gives the design full rank. So collinear
# columns, and more columns than rows, need no care.
RIDGE = 1e-18
# The squares of lengths in this range neither overflow nor vanish.
SHORTEST, LONGEST = 1e-120, 1e120


class Compression(NamedTuple):
    """See `codegen.gradients.regression`."""

    singular: Floats  # S: (coefficients,)
    directions: Floats  # V transposed: (coefficients, coefficients)
    loadings: Floats  # G: (coefficients, factors)
    triangle: Floats  # R: (factors, factors)
    cells: int  # how many are observed
    offset: float  # the part of the log-likelihood that is free of the parameters


class Design:
    """Raises Unsuited if these data leave a row with no value. The other forms then say what is wrong."""

    def __init__(self, problem: Problem, regression: Regression) -> None:
        # It does not keep the problem, so that it can be cached for as long as that lives.
        self._table, self._slots, self._regression = problem.table, problem.layout.columns, regression
        self._first, self._width = (
            int(not problem.program.observes_first),
            regression.integrated + regression.kept,
        )
        program = problem.program
        for guard in (guard for guard in regression.guards if guard.of_data != 0):
            item, condition = guard.definition, guard.of_data
            steps = np.arange(1, problem.steps) if item in program.transitions else np.arange(1)
            if item in program.observations:
                steps, condition = np.arange(self._first, problem.steps), both(seen(item.target), condition)
            size = item.size * loop_size(condition)
            if any(self._values(condition, part, item.indices).any() for part in _chunks(steps, size)):
                raise Unsuited(f"{item.label} may have no value at some rows")
        self._count, self._offset, squares = 0, 0.0, np.zeros(self._width)
        for rows in regression.rows:
            before = self._count
            for block, offset in self._blocks(rows):
                self._count, self._offset = self._count + len(block), self._offset + offset
                squares += np.einsum("rc,rc->c", block, block)
            if self._count == before:
                raise Unsuited(f"{rows.definition.label} is never observed")
        self._lengths = np.sqrt(squares)
        if not (math.isfinite(self._offset) and (self._lengths < LONGEST).all()):
            raise Unsuited("the mean or the sd is out of range at some rows")

    def _values(self, formula: Expr, steps: Integers, indices: Sequence[Index]) -> Floats:
        """By (steps, *indices)."""
        if not can_evaluate(formula):
            raise Unsuited("a function of the data can only be computed by compiled code")
        axes: tuple[Any, ...] = np.ix_(steps, *(np.arange(1.0, index.axis.size + 1) for index in indices))
        step, *counters = axes
        known: dict[Symbol, Any] = {AT_FIRST: step == 0, **dict(zip(indices, counters, strict=True))}
        for symbol in formula.free_symbols & self._slots.keys():
            cells = self._table[:, self._slots.span(symbol)].reshape(-1, *self._slots.shapes[symbol])
            known[symbol] = partial(reader(cells), step + 1) if cells.ndim > 1 else cells[step]
        return np.broadcast_to(
            evaluate(formula, known), (len(steps), *(index.axis.size for index in indices))
        )

    def _blocks(self, rows: Rows) -> Iterator[tuple[Floats, float]]:
        """The observed rows, as (rows, columns), with their part of the offset."""
        item, width = rows.definition, self._width
        sizes = (
            loop_size(entry.value) * math.prod(at.axis.size for at in entry.sums) for entry in rows.entries
        )
        for steps in _chunks(np.arange(self._first, len(self._table)), item.size * max(width, *sizes)):
            response, weight = (
                self._values(part, steps, item.indices).ravel() for part in (item.target, rows.weight)
            )
            observed = np.flatnonzero(~np.isnan(response))
            block, starts = np.zeros(len(observed) * width), width * np.arange(len(observed))[:, None]
            with np.errstate(all="ignore"):
                for entry in rows.entries:
                    column, value = (
                        self._values(part, steps, item.indices + entry.sums).reshape(len(response), -1)[
                            observed
                        ]
                        for part in (entry.column, entry.value)
                    )
                    if np.isnan(column).any():
                        raise Unsuited(f"an index of {item.label} is missing")
                    np.add.at(block, (starts + column.astype(np.int64)).ravel(), value.ravel())
                logs = np.log(weight[observed]) + 0.5 * math.log(2 * math.pi)
                logs += np.log(response[observed]) if item.distribution.family is LOG_NORMAL else 0.0
                found = block.reshape(-1, width) / weight[observed, None], -float(logs.sum())
            yield found

    @cached_property
    def compression(self) -> Compression:
        from ppl.likelihoods.gradients.rotations import absorb, orthogonalise

        size, width = self._regression.integrated, self._width
        # Jacobi's method is quickest with the longest columns first.
        order = np.concatenate([np.argsort(-self._lengths[:size], kind="stable"), np.arange(size, width)])
        triangle, squares = aligned(width, width + -width % 8), aligned(size)
        np.fill_diagonal(triangle, np.maximum(RIDGE * self._lengths[order], SHORTEST))
        for block, _ in (found for rows in self._regression.rows for found in self._blocks(rows)):
            for begin in range(0, len(block), BLOCK):
                part, columns = block[begin : begin + BLOCK], aligned(width, BLOCK)
                columns[:, : len(part)] = part.T[order]
                absorb(triangle, columns)
        if not orthogonalise(triangle, size, squares):
            raise Unsuited("the singular values of the design were not found")
        singular, directions = np.sqrt(squares), np.empty((size, size))
        directions[order[:size]] = triangle[:size, :size].T / singular
        loadings, rest = triangle[:size, size:width].copy(), triangle[size:, size:width].copy()
        return Compression(singular, directions, loadings, rest, self._count, self._offset)


def _chunks(steps: Integers, cells: int) -> Iterator[Integers]:
    """Stretches of the steps, each of which has this many cells."""
    length = max(CELLS // cells, 1)
    length -= length % BLOCK if length > BLOCK else 0
    return (steps[begin : begin + length] for begin in range(0, len(steps), length))
