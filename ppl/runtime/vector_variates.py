"""Exact draws for a row of particles: one vectorised attempt each, and a scalar draw for the few that fail."""

import math

from ppl.runtime import codes, variates
from ppl.runtime.arrays import Floats, Stream
from ppl.runtime.jit import INTEGER, MATRIX, STREAM, entry, internal, linked, select
from ppl.runtime.streams import fill_normal, fill_uniform
from ppl.runtime.vector_math import log_of_normal

_NORMALS, _UNIFORMS, _SPARE = codes.DRAWN_ROW + 1, codes.DRAWN_ROW + 2, codes.DRAWN_ROW + 3
_draw = linked(variates.draw)


@internal
def _try_gammas(stream: Stream, shapes: Floats, scratch: Floats, out: Floats) -> None:
    """One round of Marsaglia and Tsang's method, with NaN for a rejection or a shape under 1."""
    normals, uniforms = scratch[_NORMALS, : out.size + out.size % 2], scratch[_UNIFORMS, : out.size]
    fill_normal(stream, normals)
    fill_uniform(stream, uniforms)
    for i in range(out.size):
        centre = shapes[i] - 1.0 / 3.0
        root = 1.0 + normals[i] / math.sqrt(9.0 * centre)
        cube = root * root * root
        bound = 0.5 * normals[i] ** 2 + centre * (1.0 - cube + log_of_normal(cube))
        accepted = (shapes[i] >= 1.0) & (root > 0.0) & (log_of_normal(uniforms[i]) < bound)
        out[i] = select(accepted, centre * cube, math.nan)


@entry(STREAM, INTEGER, MATRIX, INTEGER)
def draw_many(stream: Stream, code: int, scratch: Floats, count: int) -> None:
    """From a Normal, Gamma, InverseGamma or Beta whose two arguments and two bounds are the first rows."""
    a, b, lower, upper = scratch[0], scratch[1], scratch[2], scratch[3]
    out = scratch[codes.DRAWN_ROW, :count]
    least, most = 0.0, 1.0 if code == codes.BETA else math.inf
    if code == codes.NORMAL:
        least, normals = -math.inf, scratch[_NORMALS, : count + count % 2]
        fill_normal(stream, normals)
        for i in range(count):
            out[i] = a[i] + b[i] * normals[i]
    else:
        _try_gammas(stream, a, scratch, out)
        if code == codes.BETA:
            other = scratch[_SPARE, :count]
            _try_gammas(stream, b, scratch, other)
            for i in range(count):
                out[i] /= out[i] + other[i]
        else:
            for i in range(count):
                out[i] = select(code == codes.GAMMA, out[i] / b[i], b[i] / out[i])
    for i in range(count):
        if not ((lower[i] <= out[i]) & (out[i] <= upper[i]) & (least < out[i]) & (out[i] < most)):
            out[i] = (
                math.nan if math.isnan(a[i]) else _draw(stream, code, a[i], b[i], 0.0, lower[i], upper[i])
            )
