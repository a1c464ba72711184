"""Routines that generated kernels call: indexing, copying, and conjugate Normal and Dirichlet draws."""

import math

from ppl.runtime import codes, variates
from ppl.runtime.arrays import Floats, Stream
from ppl.runtime.interface import Context, MixtureContext, Swarm
from ppl.runtime.jit import inline, internal, linked, select
from ppl.runtime.streams import normal, uniform

_draw = linked(variates.draw)


@inline
def slot(index: float, length: int) -> int:
    """A model's 1-based index as a 0-based one, clamped into range. A separate check reports one that is outside."""
    return int(select(index > 1.0, select(index < length, index, length), 1.0)) - 1


@inline
def fill(values: Floats, value: float) -> None:
    for i in range(values.size):
        values[i] = value


@inline
def is_row(table: Floats, step: int) -> bool:
    """Whether a row of the data is observed at this step. The other steps lie between rows."""
    return table[step, 0] >= 1.0 and (step + 1 == table.shape[0] or table[step + 1, 0] > table[step, 0])


@internal
def copy_to_lags(table: Floats, step: int, now: int, before: int, count: int) -> None:
    """Copy a row's values into the lag columns of each later step, up to and including the next row's."""
    for later in range(step + 1, table.shape[0]):
        if table[later, 0] > table[step, 0] + 1.0:
            break
        for column in range(count):
            table[later, before + column] = table[step, now + column]


@inline
def distinct_parameters(context: Context, swarm: Swarm, parameters: int) -> int:
    """How many particles need parameters of their own: one if all parameters are fixed, and otherwise all."""
    for unknown in range(parameters):
        if context.roles[unknown] != codes.EXACT and context.roles[unknown] != codes.GIVEN:
            return swarm.log_weights.size
    return 1


@internal
def share_parameters(swarm: Swarm, distinct: int, parameters: int, unknowns: int) -> None:
    """Give the other particles the first one's parameters, derived quantities and weight."""
    count = swarm.log_weights.size
    fill(swarm.log_weights[distinct:], swarm.log_weights[0])
    for row in range(swarm.values.shape[0]):
        if not parameters <= row < unknowns:
            fill(swarm.values[row, distinct:count], swarm.values[row, 0])


@internal
def add_regression_row(scratch: Floats, size: int, residual: float, precision: float) -> None:
    """Add a row with slopes a, residual r and precision w to the normal equations: b += w r a, and Q += w a a'.

    `scratch` holds a, which is cleared; then b; and then Q, of which only the lower triangle is used.
    """
    for row in range(size - 1, -1, -1):
        weighted = precision * scratch[row]
        if weighted != 0.0:
            scratch[size + row] += weighted * residual
            for column in range(row + 1):
                scratch[(row + 2) * size + column] += weighted * scratch[column]
        scratch[row] = 0.0


@internal
def draw_regression(stream: Stream, scratch: Floats, size: int) -> bool:
    """Draw from Normal(Q⁻¹ b, Q⁻¹) by Cholesky factorisation, into `scratch[:size]`. Returns False if Q is singular."""
    for row in range(size):
        own = scratch[(row + 2) * size : (row + 3) * size]
        for column in range(row + 1):
            other, rest = scratch[(column + 2) * size : (column + 3) * size], own[column]
            for inner in range(column):
                rest -= own[inner] * other[inner]
            if column == row and not 1e-13 * own[row] < rest < math.inf:
                return False
            own[column] = math.sqrt(rest) if column == row else rest / other[column]
        for column in range(row):
            scratch[size + row] -= own[column] * scratch[size + column]
        scratch[size + row] /= own[row]
    for row in range(size - 1, -1, -1):
        scratch[row] = scratch[size + row] + normal(stream)
        for later in range(row + 1, size):
            scratch[row] -= scratch[(later + 2) * size + row] * scratch[later]
        scratch[row] /= scratch[(row + 2) * size + row]
        if not abs(scratch[row]) < math.inf:
            return False
    return True


@internal
def draw_shares(stream: Stream, concentrations: Floats, length: int, shares: Floats) -> bool:
    """Draw a Dirichlet for each `length` concentrations, as its stick-breaking Beta fractions.

    Returns False, and draws nothing, unless every concentration is positive and finite.
    """
    for index in range(concentrations.size):
        if not 0.0 < concentrations[index] < math.inf:
            return False
    for row in range(concentrations.size // length):
        rest = concentrations[(row + 1) * length - 1]
        for category in range(length - 2, -1, -1):
            own = concentrations[row * length + category]
            shares[row * (length - 1) + category] = _draw(
                stream, codes.BETA, own, rest, 0.0, -math.inf, math.inf
            )
            rest += own
    return True


@inline
def add_count(context: MixtureContext, summary: Floats, cell: int, category: float, amount: float) -> None:
    """Add to a category's count and to its cell's total, unless the summary is too short to hold counts."""
    begin, total = context.starts[cell], context.starts[cell + 1] - 1
    if total < summary.size:
        summary[begin + slot(category, total - begin)] += amount
        summary[total] += amount


@internal
def draw_dirichlet(context: MixtureContext, summary: Floats, cell: int, out: Floats) -> None:
    """Draw from a cell's Dirichlet posterior. It works in logs, since Gamma draws of a small shape underflow."""
    begin, top, total = context.starts[cell], -math.inf, 0.0
    fill(out, -math.inf)
    for category in range(context.starts[cell + 1] - 1 - begin):
        shape = context.prior[begin + category] + summary[begin + category]
        raised = _draw(context.stream, codes.GAMMA, shape + 1.0, 1.0, 0.0, -math.inf, math.inf)
        out[category] = math.log(raised) + math.log(uniform(context.stream)) / shape
        top = max(top, out[category])
    for category in range(out.size):
        out[category] = math.exp(out[category] - top)
        total += out[category]
    for category in range(out.size):
        out[category] /= total
