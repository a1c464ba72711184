"""Exact random variates for all particles at once.

Each particle gets an attempt in a SIMD loop. The few that are rejected, or fall outside their bounds, are drawn
again by `variates.draw`. Both draws have the right law, so their mixture has it too.
"""

import math

from numba import types

from ppl.runtime import codes, variates
from ppl.runtime.arrays import Floats, Stream
from ppl.runtime.jit import INTEGER, MATRIX, STREAM, entry, internal, linked, select, summing
from ppl.runtime.streams import fill_normal, fill_uniform
from ppl.runtime.vector_counts import try_counts
from ppl.runtime.vector_math import SMALLEST_NORMAL, exp, log_of_normal

_NORMALS, _UNIFORMS, _SPARE = codes.DRAWN_ROW + 1, codes.DRAWN_ROW + 2, codes.DRAWN_ROW + 3
_draw = linked(variates.draw)


@internal
def _try_gammas(stream: Stream, shapes: Floats, small_too: bool, scratch: Floats, out: Floats) -> None:
    """One round of the Gamma sampler of Marsaglia and Tsang (2000), with NaN for a rejection.

    If `small_too`, a shape a under 1 is raised by 1, and the caller multiplies the draw by U^(1/a).
    """
    normals, uniforms = scratch[_NORMALS, : out.size + out.size % 2], scratch[_UNIFORMS, : out.size]
    fill_normal(stream, normals)
    fill_uniform(stream, uniforms)
    for i in range(out.size):
        shape = select(small_too & (shapes[i] > 0.0) & (shapes[i] < 1.0), shapes[i] + 1.0, shapes[i])
        centre = shape - 1.0 / 3.0
        root = 1.0 + normals[i] / math.sqrt(9.0 * centre)
        cube = root * root * root
        bound = 0.5 * normals[i] ** 2 + centre * (1.0 - cube + log_of_normal(cube))
        accepted = (shape >= 1.0) & (root > 0.0) & (log_of_normal(uniforms[i]) < bound)
        out[i] = select(accepted, centre * cube, math.nan)


@summing
def _how_many_under(values: Floats, limit: float) -> float:
    count = 0.0
    for i in range(values.size):
        count += select(values[i] < limit, 1.0, 0.0)
    return count


@summing
def _how_many_outside(values: Floats, least: float, most: float) -> float:
    count = 0.0
    for i in range(values.size):
        count += select((least < values[i]) & (values[i] < most), 0.0, 1.0)
    return count


@internal
def _try_scaled_gammas(stream: Stream, shapes: Floats, rates: Floats, scratch: Floats, out: Floats) -> None:
    """One round of Gamma draws with these rates. One that underflows becomes the least normal float."""
    _try_gammas(stream, shapes, True, scratch, out)
    if _how_many_under(shapes[: out.size], 1.0):
        uniforms = scratch[_UNIFORMS, : out.size]
        fill_uniform(stream, uniforms)
        for i in range(out.size):
            logged = log_of_normal(uniforms[i]) / shapes[i] - log_of_normal(rates[i])
            out[i] *= select((shapes[i] < 1.0) & (rates[i] > SMALLEST_NORMAL), exp(logged), 1.0 / rates[i])
            out[i] = select((shapes[i] < 1.0) & ~(rates[i] > SMALLEST_NORMAL), math.nan, out[i])
    else:
        for i in range(out.size):
            out[i] /= rates[i]
    for i in range(out.size):
        out[i] = select((out[i] < SMALLEST_NORMAL) & (rates[i] > 0.0), SMALLEST_NORMAL, out[i])


@entry(STREAM, INTEGER, MATRIX, INTEGER, types.boolean)
def draw_row(stream: Stream, code: int, scratch: Floats, count: int, bounded: bool) -> None:
    """Draw from a Normal or one of DRAWN_IN_ROWS for each particle, into row DRAWN_ROW of `scratch`.

    Rows 0 and 1 hold the law's arguments. If `bounded`, rows 2 and 3 hold the bounds of its truncation.
    """
    a, b, lower, upper = scratch[0], scratch[1], scratch[2], scratch[3]
    out = scratch[codes.DRAWN_ROW, :count]
    least, most = 0.0, 1.0 if code == codes.BETA else math.inf
    if code == codes.NEGATIVE_BINOMIAL:
        _try_scaled_gammas(stream, b, b, scratch, out)
        for i in range(count):
            a[i] *= (
                out[i] if out[i] >= 0.0 else _draw(stream, codes.GAMMA, b[i], b[i], 0.0, -math.inf, math.inf)
            )
        code = codes.POISSON
    if code == codes.NORMAL:
        least, normals = -math.inf, scratch[_NORMALS, : count + count % 2]
        fill_normal(stream, normals)
        for i in range(count):
            out[i] = a[i] + b[i] * normals[i]
    elif code in (codes.BINOMIAL, codes.POISSON):
        least = -1.0
        try_counts(stream, code == codes.BINOMIAL, scratch, out)
    elif code == codes.GAMMA:
        _try_scaled_gammas(stream, a, b, scratch, out)
    elif code in (codes.BETA, codes.INVERSE_GAMMA):
        _try_gammas(stream, a, False, scratch, out)
        other = scratch[_SPARE, :count]
        if code == codes.BETA:
            _try_gammas(stream, b, False, scratch, other)
        for i in range(count):
            out[i] = select(code == codes.BETA, out[i], b[i]) / select(
                code == codes.BETA, out[i] + other[i], out[i]
            )
    else:
        raise NotImplementedError(codes.NO_BRANCH)
    for i in range(count if bounded or _how_many_outside(out, least, most) else 0):
        low, high = select(bounded, lower[i], -math.inf), select(bounded, upper[i], math.inf)
        if not ((low <= out[i]) & (out[i] <= high) & (least < out[i]) & (out[i] < most)):
            out[i] = math.nan if math.isnan(a[i]) else _draw(stream, code, a[i], b[i], 0.0, low, high)


draw_many = linked(draw_row)
