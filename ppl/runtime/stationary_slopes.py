"""The stationary law of linear Gaussian states in each lane of a gradient's kernel, and its reverse pass.

`given` is the row at which T, c and R begin, and `out` that of the law, which a 1 follows if there is one. Both are
laid out as in `find_stationary_law`. The rows from `spare` on hold the numbers of one lane at a time.
"""

from ppl.runtime.arrays import Floats
from ppl.runtime.codes import CHAIN_LANES
from ppl.runtime.jit import INTEGER, MATRIX, entry, internal, linked
from ppl.runtime.lanes import flat, narrow, spread
from ppl.runtime.stationary import find_stationary_law, sum_series

_find = linked(find_stationary_law)


@entry(MATRIX, INTEGER, INTEGER, INTEGER, INTEGER, INTEGER)
def find_laws(work: Floats, given: int, out: int, spare: int, size: int, noises: int) -> None:
    own, length = flat(work)[CHAIN_LANES * spare :], size * (size + 1)
    for lane in range(CHAIN_LANES):
        for at in range(length + size * noises):
            own[at] = work[given + at, lane]
        found = _find(own, size, noises)
        for at in range(length):
            work[out + at, lane] = own[at] if found else 0.0
        work[out + length, lane] = found


@internal
def _reverse_factorisation(law: Floats, slopes: Floats, size: int) -> None:
    """Turn the slopes of the factor L and of the weights into those of the covariance's lower triangle.

    A state with no noise of its own has a column of zeros, which stays so while the covariance keeps its rank.
    """
    for i in range(size):
        # The weights W solve W L = the row of L.
        for j in range(i):
            total = slopes[j * size + i]
            for k in range(j):
                total -= law[j * size + k] * slopes[k * size + i]
            slopes[j * size + i] = total / law[j * size + j] if law[j * size + j] > 0.0 else 0.0
            slopes[i * size + j] += slopes[j * size + i]
            for k in range(j + 1):
                slopes[j * size + k] -= law[j * size + i] * slopes[k * size + i]
    for j in range(size - 1, -1, -1):
        inverse = 1.0 / law[j * size + j] if law[j * size + j] > 0.0 else 0.0
        for i in range(size - 1, j - 1, -1):
            share = slopes[i * size + j] = slopes[i * size + j] * inverse * (0.5 if i == j else 1.0)
            if i > j:
                slopes[j * size + j] -= share * law[i * size + j]
            for k in range(j):
                slopes[i * size + k] -= share * law[j * size + k]
                slopes[j * size + k] -= share * law[i * size + k]


@entry(MATRIX, MATRIX, INTEGER, INTEGER, INTEGER, INTEGER, INTEGER)
def reverse_laws(
    work: Floats, slopes: Floats, given: int, out: int, spare: int, size: int, noises: int
) -> None:
    """Add to the slopes of T, c and R. It uses up those of the law.

    If m and P have the slopes g and G, then y = g + T' y and X = G + T' X T are sums like the law's own. The slopes are
    y for c, 2 X R for R, and y m' + 2 X T P for T.
    """
    area, own = size * size, flat(work)[CHAIN_LANES * spare :]
    power, matrix, vector = own[: 2 * area], own[2 * area : 4 * area], own[4 * area : 4 * area + 2 * size]
    rest, factor = own[4 * area + 2 * size :], out + size
    for lane in range(CHAIN_LANES):
        if not work[factor + area, lane]:
            continue
        for at in range(area):
            power[at], matrix[at] = work[factor + at, lane], slopes[factor + at, lane]
        _reverse_factorisation(power, matrix, size)
        for i in range(size):
            vector[i] = slopes[out + i, lane]
            for j in range(i):
                matrix[i * size + j] = matrix[j * size + i] = 0.5 * matrix[i * size + j]
            for j in range(size):
                power[i * size + j] = work[given + j * size + i, lane]
        sum_series(power, vector, matrix, rest, size, False)
        for at in range(size + area):
            slopes[out + at, lane] = vector[at] if at < size else 2.0 * matrix[at - size]
    rows, bars, loadings = narrow(work), narrow(slopes), given + area + size
    for i in range(size):
        bars[given + area + i] += bars[out + i]
        for k in range(size + noises):
            first, gap = (given + k, size) if k < size else (loadings + k - size, noises)
            total = spread(0.0)
            for j in range(size):
                total += bars[factor + i * size + j] * rows[first + j * gap]
            if k < size:
                rows[spare + k] = total
            else:
                bars[first + i * gap] += total
        # That row of 2 X T is multiplied by L, and then by L'.
        for k in range(size):
            total = spread(0.0)
            for j in range(k, size):
                total += rows[spare + j] * rows[factor + j * size + k]
            rows[spare + k] = total
        for j in range(size):
            total = bars[out + i] * rows[out + j]
            for k in range(j + 1):
                total += rows[spare + k] * rows[factor + j * size + k]
            bars[given + i * size + j] += total


narrow_law, narrow_law_reversed = linked(find_laws), linked(reverse_laws)
