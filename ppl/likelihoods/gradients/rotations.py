"""The QR and singular value decompositions that compress a regression's rows.

LAPACK's would round differently with each number of BLAS threads, and a seed would then give other draws. These only
rotate rows, so each column keeps its digits however much larger the others are.
"""

import math

from ppl.runtime.arrays import Floats
from ppl.runtime.jit import INTEGER, MATRIX, VECTOR, entry, summing

# Rows count as orthogonal once no cosine between them is larger.
ORTHOGONAL = 1e-11
# A rotation is skipped if the rows' inner product is less than this share of the shorter one's squared length.
NEGLIGIBLE = 1e-14
MOST_SWEEPS = 60


@summing
def _dot(left: Floats, right: Floats, size: int) -> float:
    total = 0.0
    for index in range(size):
        total += left[index] * right[index]
    return total


@entry(MATRIX, MATRIX)
def absorb(triangle: Floats, block: Floats) -> None:
    """Update the R of a QR decomposition for a block of (columns, rows), by Householder's reflections."""
    columns, rows = block.shape
    for column in range(columns):
        own, top = block[column], triangle[column]
        below = _dot(own, own, rows)
        if below == 0.0:
            continue
        length = math.copysign(math.sqrt(top[column] * top[column] + below), top[column])
        head, top[column] = top[column] + length, -length
        scale = 1.0 / (length * head)
        for later in range(column + 1, columns):
            other = block[later]
            share = scale * (head * top[later] + _dot(own, other, rows))
            top[later] -= share * head
            for row in range(rows):
                other[row] -= share * own[row]


@entry(MATRIX, INTEGER, VECTOR)
def orthogonalise(rows: Floats, size: int, squares: Floats) -> bool:
    """Rotate pairs of rows until their first `size` elements are orthogonal, and write those parts' squared lengths.

    This is the one-sided Jacobi method (Demmel and Veselić 1992). Returns whether it converged.
    """
    for row in range(size):
        squares[row] = _dot(rows[row], rows[row], size)
    for _ in range(MOST_SWEEPS):
        converged = True
        for first in range(size):
            for second in range(first + 1, size):
                upper, lower, a, b = rows[first], rows[second], squares[first], squares[second]
                inner = _dot(upper, lower, size)
                if abs(inner) <= NEGLIGIBLE * min(a, b):
                    continue
                converged &= abs(inner) <= ORTHOGONAL * math.sqrt(a) * math.sqrt(b)
                gap = 0.5 * (a - b)
                tangent = inner / (gap + math.copysign(math.hypot(gap, inner), gap))
                cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
                sine, a, b = cosine * tangent, a + tangent * inner, b - tangent * inner
                if a < b:
                    # With the longer rows first, fewer sweeps are needed.
                    cosine, sine, a, b = -sine, cosine, b, a
                for index in range(len(upper)):
                    above, below = upper[index], lower[index]
                    upper[index], lower[index] = cosine * above + sine * below, cosine * below - sine * above
                cancelled = b < 0.25 * min(squares[first], squares[second])
                squares[first], squares[second] = a, _dot(lower, lower, size) if cancelled else b
        for row in range(size):
            squares[row] = _dot(rows[row], rows[row], size)
        if converged:
            return True
    return False
