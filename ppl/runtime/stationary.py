"""The stationary laws of linear Gaussian states and of finite Markov chains."""

import math

from ppl.runtime.arrays import Floats
from ppl.runtime.codes import LANES
from ppl.runtime.double_double import add_product, eliminate
from ppl.runtime.jit import INTEGER, VECTOR, entry, internal, linked
from ppl.runtime.lanes import broadcast, load, store

# 2^42 terms are enough unless a root is within about 1e-11 of the unit circle, where rounding could have put it.
DOUBLINGS = 42
# The sums end when the terms left are this small beside them.
REMAINDER = 1e-16
# Smaller elements of a power of T are dropped, since subnormal products are slow.
NEGLIGIBLE = 1e-150
ZERO_PIVOT = 1e-12
# Clustered roots make the powers of T grow before they shrink, and rounding errors grow as the cube of that. Past
# this size of a diagonal element, the sums start again in double-double arithmetic.
GROWTH = 20.0
SOUND, UNSTABLE, CANCELLING = range(3)


@internal
def _all_finite(values: Floats) -> bool:
    total = 0.0
    for i in range(values.size):
        total += 0.0 * values[i]
    return total == 0.0


@internal
def _multiply(left: Floats, right: Floats, out: Floats, size: int) -> None:
    """The product of two square matrices. The zeros of `left` cost nothing."""
    for i in range(size):
        row = out[i * size : (i + 1) * size]
        for first in range(0, size, LANES):
            total = broadcast(0.0)
            for k in range(size):
                if left[i * size + k] != 0.0:
                    total += left[i * size + k] * load(right, k * size + first)
            store(row, first, total)


@internal
def _has_converged(
    power: Floats, mean: Floats, covariance: Floats, sds: Floats, size: int, definite: bool
) -> bool:
    """Whether this power of T proves T stable, and leaves nothing to add in each state's own units.

    Only a `definite` matrix shows those units. For any other, the power itself must vanish.
    """
    for i in range(size):
        sds[i] = math.sqrt(abs(covariance[i * size + i]))
    for i in range(size):
        norm = spread = shift = 0.0
        for j in range(size):
            weight = abs(power[i * size + j])
            norm += weight
            spread += weight * sds[j]
            shift += weight * abs(mean[j])
        settled = spread <= math.sqrt(REMAINDER) * sds[i] and shift <= REMAINDER * (abs(mean[i]) + sds[i])
        if not (norm < 0.5 and (settled if definite else norm < REMAINDER**2)):
            return False
    return True


@internal
def _inspect(power: Floats, size: int) -> int:
    """What the diagonal of a power of T shows. A stable matrix has a trace below its size."""
    trace = largest = 0.0
    for i in range(size):
        trace += power[i * size + i]
        largest = max(largest, abs(power[i * size + i]))
    if not abs(trace) < size:
        return UNSTABLE
    return CANCELLING if largest > GROWTH else SOUND


@internal
def _transpose(matrix: Floats, size: int) -> None:
    for i in range(size):
        for j in range(i):
            matrix[i * size + j], matrix[j * size + i] = matrix[j * size + i], matrix[i * size + j]


@internal
def _sum_by_doubling(
    power: Floats, mean: Floats, covariance: Floats, spare: Floats, size: int, definite: bool
) -> int:
    """Turn c into the sum of T^k c, and Q into that of T^k Q T'^k, with twice the terms each round (Smith 1968)."""
    area = size * size
    product, term, vector = spare[:area], spare[area : 2 * area], spare[2 * area :]
    for _ in range(DOUBLINGS):
        verdict = _inspect(power, size)
        if verdict != SOUND or _has_converged(power, mean, covariance, vector, size, definite):
            return verdict
        for i in range(size):
            total = mean[i]
            for j in range(size):
                total += power[i * size + j] * mean[j]
            vector[i] = total
        for i in range(size):
            mean[i] = vector[i]
        _multiply(power, covariance, product, size)
        _transpose(product, size)
        _multiply(power, product, term, size)
        _multiply(power, power, product, size)
        for i in range(area):
            covariance[i] += term[i]
            power[i] = 0.0 if abs(product[i]) < NEGLIGIBLE else product[i]
    return UNSTABLE


@internal
def _sum_precisely(
    power: Floats, mean: Floats, covariance: Floats, spare: Floats, size: int, definite: bool
) -> int:
    """The same sums for double-double arrays."""
    area = size * size
    product, vector = spare[: 2 * area], spare[2 * area : 2 * area + 2 * size]
    for _ in range(DOUBLINGS):
        if _inspect(power, size) == UNSTABLE:
            break
        if _has_converged(power, mean, covariance, vector, size, definite):
            return SOUND
        for i in range(2 * size):
            vector[i] = mean[i]
        add_product(power, vector, mean, size, 1)
        product[:] = 0.0
        add_product(power, covariance, product, size, size)
        _transpose(product, size)
        _transpose(product[area:], size)
        add_product(power, product, covariance, size, size)
        product[:] = 0.0
        add_product(power, power, product, size, size)
        for i in range(2 * area):
            power[i] = 0.0 if abs(product[i]) < NEGLIGIBLE else product[i]
    return UNSTABLE


@internal
def sum_series(
    power: Floats, mean: Floats, covariance: Floats, spare: Floats, size: int, definite: bool
) -> bool:
    """Take the sums as precisely as T needs, or return False if it is not stable.

    `spare` has 2 size (size + 1) numbers. Each other array has two halves, and its input in the first. The quick sums
    use the second, and so leave the inputs for the precise ones.
    """
    area = size * size
    for i in range(area):
        power[area + i], covariance[area + i] = power[i], covariance[i]
    for i in range(size):
        mean[size + i] = mean[i]
    verdict = _sum_by_doubling(power[area:], mean[size:], covariance[area:], spare, size, definite)
    if verdict == SOUND:
        for i in range(size):
            mean[i] = mean[size + i]
        for i in range(area):
            covariance[i] = covariance[area + i]
    power[area:], mean[size:], covariance[area:] = 0.0, 0.0, 0.0
    if verdict == CANCELLING:
        verdict = _sum_precisely(power, mean, covariance, spare, size, definite)
    return verdict == SOUND


@internal
def _factorise(covariance: Floats, out: Floats, vector: Floats, size: int) -> None:
    """Write the Cholesky factor of a double-double matrix, and above it each state's regression on earlier ones."""
    for j in range(size):
        vector[j] = ZERO_PIVOT * abs(covariance[j * size + j])
    for j in range(size):
        pivot = covariance[j * size + j]
        scale = 1.0 / math.sqrt(pivot) if pivot > vector[j] else 0.0
        for i in range(j, size):
            out[i * size + j] = covariance[j * size + i] * scale
        if scale:
            eliminate(covariance, j, size)
    for i in range(size):
        # The weights W solve W L = the row of L, over the earlier states that have noise of their own.
        for j in range(i):
            vector[j] = out[i * size + j]
        for j in range(i - 1, -1, -1):
            weight = vector[j] / out[j * size + j] if out[j * size + j] > 0.0 else 0.0
            out[j * size + i] = weight
            for k in range(j):
                vector[k] -= weight * out[j * size + k]


@entry(VECTOR, INTEGER, INTEGER)
def find_stationary_law(work: Floats, size: int, noises: int) -> bool:
    """The stationary law of s = c + T s + R w, or False if T is not stable or a number is not finite.

    `work` has 6 size^2 + size noises + 8 size numbers, and starts with T, c and R by rows. It ends with the mean m
    and then a matrix. On and below the diagonal, that is the covariance's Cholesky factor. At [j, i] above it is the
    weight of s_j - m_j in the mean of s_i given the states before it.
    """
    area = size * size
    if not _all_finite(work[: area + size + size * noises]):
        return False
    end = 4 * area + size * noises + 2 * size
    power, spare, loadings = work[: 2 * area], work[2 * area : end], work[area + size :]
    mean, covariance = work[end : end + 2 * size], work[end + 2 * size : end + 2 * size + 2 * area]
    for i in range(size):
        mean[i] = work[area + i]
        for j in range(i + 1):
            total = 0.0
            for k in range(noises):
                total += loadings[i * noises + k] * loadings[j * noises + k]
            covariance[i * size + j] = covariance[j * size + i] = total
    if not sum_series(power, mean, covariance, spare, size, True) or not _all_finite(covariance):
        return False
    for i in range(size):
        work[i] = mean[i]
    _factorise(covariance, work[size : size + area], spare, size)
    return _all_finite(work[: size + area])


@internal
def _swap_states(matrix: Floats, size: int, first: int, second: int) -> None:
    for k in range(size):
        one, other = first * size + k, second * size + k
        matrix[one], matrix[other] = matrix[other], matrix[one]
    for k in range(size):
        one, other = k * size + first, k * size + second
        matrix[one], matrix[other] = matrix[other], matrix[one]


@entry(VECTOR, INTEGER)
def find_stationary_chances(work: Floats, size: int) -> bool:
    """A Markov chain's stationary law, or False if it has several or a chance is negative or not finite.

    `work` has 2 size^2 + 4 size numbers. It starts with the transition matrix, a row for each state left, and ends
    with the law. States are eliminated with no subtraction (Grassmann, Taksar and Heyman 1985).
    """
    area = size * size
    matrix, order = work[:area], work[area : area + size]
    exits, law = work[area + size : area + 2 * size], work[area + 2 * size : area + 3 * size]
    for i in range(area):
        if not -ZERO_PIVOT <= matrix[i] < math.inf:
            return False
        matrix[i] = max(matrix[i], 0.0)
    for i in range(size):
        order[i] = i
    for last in range(size - 1, 0, -1):
        # Any state that can reach another may go next. If none can, each is a closed class.
        chosen, leaving = last + 1, 0.0
        while leaving == 0.0:
            chosen -= 1
            if chosen < 0:
                return False
            for j in range(last + 1):
                leaving += matrix[chosen * size + j] if j != chosen else 0.0
        _swap_states(matrix, size, chosen, last)
        order[chosen], order[last] = order[last], order[chosen]
        exits[last] = leaving
        for j in range(last):
            matrix[last * size + j] /= leaving
        for i in range(last):
            through = matrix[i * size + last]
            if through != 0.0:
                for j in range(last):
                    matrix[i * size + j] += through * matrix[last * size + j]
    law[0] = 1.0
    for last in range(1, size):
        entering = 0.0
        for i in range(last):
            entering += law[i] * matrix[i * size + last]
        # The law is normalised as it grows, because the ratio of two chances may overflow.
        total = entering + exits[last]
        law[last] = entering / total
        for i in range(last):
            law[i] *= exits[last] / total
    for i in range(size):
        work[int(order[i])] = law[i]
    return True


stationary_law = linked(find_stationary_law)
stationary_chances = linked(find_stationary_chances)
