"""The conjugate draw of a Wishart or an InverseWishart, as the hidden unknowns of `language.matrix_laws`.

A matrix is a flat array, row after row, of which only the lower triangle is read.
"""

import math

from ppl.runtime import codes, variates
from ppl.runtime.arrays import Floats, Stream
from ppl.runtime.jit import INTEGER, STREAM, VECTOR, entry, internal, linked
from ppl.runtime.streams import normal

_draw = linked(variates.draw)


@internal
def _factorise(matrix: Floats, size: int) -> bool:
    """Overwrite the matrix L E L' with E on its diagonal and L below. Returns False unless it is positive definite."""
    for row in range(size):
        for column in range(row + 1):
            rest = matrix[row * size + column]
            for inner in range(column):
                rest -= (
                    matrix[row * size + inner] * matrix[column * size + inner] * matrix[inner * (size + 1)]
                )
            if column == row and not 1e-13 * matrix[row * (size + 1)] < rest < math.inf:
                return False
            matrix[row * size + column] = rest if column == row else rest / matrix[column * (size + 1)]
    return True


@internal
def _invert(matrix: Floats, size: int) -> bool:
    """Overwrite the matrix L E L' with its inverse, L⁻¹' E⁻¹ L⁻¹. Returns False unless it is positive definite."""
    if not _factorise(matrix, size):
        return False
    for row in range(size):
        for column in range(row):
            total = matrix[row * size + column]
            for inner in range(column + 1, row):
                total += matrix[row * size + inner] * matrix[inner * size + column]
            matrix[row * size + column] = -total
    for row in range(size):
        for column in range(row + 1):
            total = (1.0 if column == row else matrix[row * size + column]) / matrix[row * (size + 1)]
            for inner in range(row + 1, size):
                total += (
                    matrix[inner * size + row] * matrix[inner * size + column] / matrix[inner * (size + 1)]
                )
            matrix[row * size + column] = total
    return True


@internal
def _place(row: int, column: int, size: int) -> int:
    """Where an element stands when the subdiagonals follow one another."""
    passed = row - column - 1
    return passed * (2 * size - passed - 1) // 2 + column


@internal
def _draw_wishart(stream: Stream, df: float, scale: Floats, pivots: Floats, triangle: Floats) -> None:
    """C D C', where column j of C is L times a vector with 1 at j, and independent Normals after it."""
    size = pivots.size
    for column in range(size):
        rate = 0.5 / scale[column * (size + 1)]
        pivots[column] = _draw(stream, codes.GAMMA, (df - column) / 2, rate, 0.0, -math.inf, math.inf)
        for row in range(column + 1, size):
            triangle[_place(row, column, size)] = scale[row * size + column]
        for inner in range(column + 1, size):
            noise = normal(stream) * math.sqrt(scale[inner * (size + 1)] / pivots[column])
            for row in range(inner, size):
                triangle[_place(row, column, size)] += noise * (
                    1.0 if row == inner else scale[row * size + inner]
                )


@internal
def _draw_inverse(stream: Stream, df: float, scale: Floats, pivots: Floats, triangle: Floats) -> None:
    """The variances D and the regressions B, where (I - B) L has independent Normals below its diagonal."""
    size = pivots.size
    for row in range(size):
        shape, half = (df - size + row + 1) / 2, scale[row * (size + 1)] / 2
        pivots[row] = _draw(stream, codes.INVERSE_GAMMA, shape, half, 0.0, -math.inf, math.inf)
        for column in range(row - 1, -1, -1):
            value = scale[row * size + column] + normal(stream) * math.sqrt(
                pivots[row] / scale[column * (size + 1)]
            )
            for inner in range(column + 1, row):
                value -= triangle[_place(row, inner, size)] * scale[inner * size + column]
            triangle[_place(row, column, size)] = value


@entry(STREAM, VECTOR, INTEGER, INTEGER, VECTOR, VECTOR)
def _draw_all(
    stream: Stream, sums: Floats, size: int, inverse: int, pivots: Floats, triangles: Floats
) -> bool:
    """Draw each matrix from its full conditional. Returns False, and draws nothing, if any has none.

    For each matrix, `sums` holds its prior's scale, then the residuals' sums of products, and then the df.
    """
    cells, pairs, length = size * size, size * (size - 1) // 2, 2 * size * size + 1
    for begin in range(0, sums.size, length):
        scale = sums[begin : begin + cells]
        if not (size - 1 < sums[begin + 2 * cells] < math.inf and (inverse == 1 or _invert(scale, size))):
            return False
        for cell in range(cells):
            scale[cell] += sums[begin + cells + cell]
        if not ((inverse == 1 or _invert(scale, size)) and _factorise(scale, size)):
            return False
    for number in range(sums.size // length):
        df, scale = sums[(number + 1) * length - 1], sums[number * length : number * length + cells]
        own, triangle = (
            pivots[number * size : (number + 1) * size],
            triangles[number * pairs : (number + 1) * pairs],
        )
        if inverse:
            _draw_inverse(stream, df, scale, own, triangle)
        else:
            _draw_wishart(stream, df, scale, own, triangle)
    return True


draw_wishart = linked(_draw_all)
