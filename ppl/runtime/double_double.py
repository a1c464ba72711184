"""Matrix algebra to about 32 digits, with each number the sum of two floats (Dekker 1971).

An array holds all its leading parts, by rows, and then all its trailing parts.
"""

from typing import Any

from numba.extending import intrinsic

from ppl.runtime.arrays import Floats
from ppl.runtime.jit import FLOAT, inline, internal

Pair = tuple[float, float]


@intrinsic
def _fused(_: Any, left: Any, right: Any, term: Any) -> Any:
    """left * right + term, rounded once."""
    return FLOAT(FLOAT, FLOAT, FLOAT), lambda _, builder, __, values: builder.fma(*values)


@inline
def _multiply_add(left: Pair, right: Pair, term: Pair) -> Pair:
    # A plain product could be fused into the sums below, which need it rounded.
    product = _fused(left[0], right[0], 0.0)
    lost = _fused(left[0], right[0], -product) + left[0] * right[1] + left[1] * right[0]
    total = term[0] + product
    part = total - term[0]
    lost += (term[0] - (total - part)) + (product - part) + term[1]
    leading = total + lost
    return leading, lost - (leading - total)


@inline
def _add_multiple(factor: Pair, source: Floats, start: int, out: Floats, first: int, count: int) -> None:
    """Add a multiple of `count` elements of `source` from `start` on, to those of `out` from `first` on."""
    leading, trailing = source[start:], source[source.size // 2 + start :]
    high, low = out[first:], out[out.size // 2 + first :]
    for j in range(count):
        high[j], low[j] = _multiply_add(factor, (leading[j], trailing[j]), (high[j], low[j]))


@internal
def add_product(left: Floats, right: Floats, out: Floats, size: int, columns: int) -> None:
    """Add to `out` the product of a square matrix and one with this many columns."""
    for i in range(size):
        for k in range(size):
            factor = left[i * size + k], left[(size + i) * size + k]
            if factor[0] != 0.0:
                _add_multiple(factor, right, k * columns, out, i * columns, columns)


@internal
def eliminate(matrix: Floats, row: int, size: int) -> None:
    """One step of Gaussian elimination on the upper triangle of a symmetric matrix."""
    area = size * size
    pivot = matrix[row * size + row], matrix[area + row * size + row]
    for i in range(row + 1, size):
        element = matrix[row * size + i], matrix[area + row * size + i]
        ratio = -element[0] / pivot[0]
        rest = -_multiply_add((ratio, 0.0), pivot, element)[0] / pivot[0]
        _add_multiple((ratio, rest), matrix, row * size + i, matrix, i * size + i, size - i)
