"""Small jobs that generated code hands over, because they hold none of a model's own arithmetic."""

import math

from ppl.runtime import codes, variates
from ppl.runtime.arrays import Floats, Stream
from ppl.runtime.interface import Context, MixtureContext, Swarm
from ppl.runtime.jit import inline, internal, linked, select
from ppl.runtime.streams import normal, uniform

_draw = linked(variates.draw)


@inline
def slot(index: float, length: int) -> int:
    """From 0, and in range whatever the index. One that is not is reported by a check of its own."""
    return int(select(index > 1.0, select(index < length, index, length), 1.0)) - 1


@inline
def fill(values: Floats, value: float) -> None:
    for i in range(values.size):
        values[i] = value


@inline
def is_row(table: Floats, step: int) -> bool:
    return table[step, 0] >= 1.0 and (step + 1 == table.shape[0] or table[step + 1, 0] > table[step, 0])


@internal
def pass_on(table: Floats, step: int, now: int, before: int, count: int) -> None:
    """Make a row's columns the lags of every step up to the next row."""
    for later in range(step + 1, table.shape[0]):
        if table[later, 0] > table[step, 0] + 1.0:
            break
        for column in range(count):
            table[later, before + column] = table[step, now + column]


@inline
def distinct_parameters(context: Context, swarm: Swarm, parameters: int) -> int:
    """How many particles need parameters of their own."""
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
def add_regression_row(space: Floats, size: int, residual: float, precision: float) -> None:
    """`space` holds the row's slopes, which are cleared; the weighted sums; and the precision's lower triangle."""
    for row in range(size - 1, -1, -1):
        weighted = precision * space[row]
        if weighted != 0.0:
            space[size + row] += weighted * residual
            for column in range(row + 1):
                space[(row + 2) * size + column] += weighted * space[column]
        space[row] = 0.0


@internal
def draw_regression(stream: Stream, space: Floats, size: int) -> bool:
    """Leave a draw where the slopes were, unless the precision is singular."""
    for row in range(size):
        own = space[(row + 2) * size : (row + 3) * size]
        for column in range(row + 1):
            other, rest = space[(column + 2) * size : (column + 3) * size], own[column]
            for inner in range(column):
                rest -= own[inner] * other[inner]
            if column == row and not 1e-13 * own[row] < rest < math.inf:
                return False
            own[column] = math.sqrt(rest) if column == row else rest / other[column]
        for column in range(row):
            space[size + row] -= own[column] * space[size + column]
        space[size + row] /= own[row]
    for row in range(size - 1, -1, -1):
        space[row] = space[size + row] + normal(stream)
        for later in range(row + 1, size):
            space[row] -= space[(later + 2) * size + row] * space[later]
        space[row] /= space[(row + 2) * size + row]
        if not abs(space[row]) < math.inf:
            return False
    return True


@internal
def draw_shares(stream: Stream, concentrations: Floats, length: int, shares: Floats) -> bool:
    """The stick-breaking shares of a Dirichlet for each `length` concentrations, unless one is NaN."""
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
    """Unless the summary has no room for counts, as when only its statistics are wanted."""
    begin, total = context.starts[cell], context.starts[cell + 1] - 1
    if total < summary.size:
        summary[begin + slot(category, total - begin)] += amount
        summary[total] += amount


@internal
def draw_dirichlet(context: MixtureContext, summary: Floats, cell: int, out: Floats) -> None:
    """Given the prior and the counts. In logs, since Gamma draws of a small shape underflow."""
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
