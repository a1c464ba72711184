"""The small pieces of algebra that the Kalman filter and its smoother share."""

from typing import Any

from ppl.likelihoods.kalman.records import StateSpace
from ppl.runtime.arrays import Floats
from ppl.runtime.jit import inline
from ppl.runtime.lanes import any_positive, broadcast, if_less, lanes, magnitude

# A sum that is this small beside its terms is taken for zero. The start's sums gather rounding over many steps, and
# what is left of one would be taken for news of a Flat state.
CANCELLED, CANCELLED_IN_START = 1e-14, 1e-12
# Anything smaller is taken for zero too, since arithmetic on subnormal numbers is slow.
TINY = 1e-290


@inline
def snapped(value: Any, terms: Any, share: float) -> Any:
    """The value; or zero, if it is under this share of the size of its terms."""
    return if_less(magnitude(value), share * terms + TINY, 0.0, value)


@inline
def any_nonzero(value: Any) -> bool:
    """NaN counts, so that work which is skipped for zeros cannot hide one."""
    return any_positive(if_less(magnitude(value), TINY, 0.0, 1.0))


@inline
def packed(row: int, column: int) -> int:
    """The place of an entry of a symmetric matrix in its lower triangle."""
    high = max(row, column)
    return (high * (high + 1) >> 1) + min(row, column)


@inline
def dot(model: StateSpace, fixed: Floats, sparse: int, dense: Floats) -> Any:
    total = broadcast(0.0)
    for at in range(model.starts[sparse], model.starts[sparse + 1]):
        total += lanes(fixed)[model.entries[at, 1]] * lanes(dense)[model.entries[at, 0]]
    return total


@inline
def snapped_dot(model: StateSpace, fixed: Floats, sparse: int, dense: Floats) -> Any:
    total = terms = broadcast(0.0)
    for at in range(model.starts[sparse], model.starts[sparse + 1]):
        term = lanes(fixed)[model.entries[at, 1]] * lanes(dense)[model.entries[at, 0]]
        total, terms = total + term, terms + magnitude(term)
    return snapped(total, terms, CANCELLED_IN_START)


@inline
def add_multiple(model: StateSpace, fixed: Floats, sparse: int, factor: Any, dense: Floats) -> None:
    for at in range(model.starts[sparse], model.starts[sparse + 1]):
        lanes(dense)[model.entries[at, 0]] += factor * lanes(fixed)[model.entries[at, 1]]


@inline
def multiply(model: StateSpace, fixed: Floats, sparse: int, triangle: Floats, out: Floats) -> None:
    """Write the product of a symmetric matrix and a sparse vector."""
    size, matrix, result = model.offsets.shape[1], lanes(triangle), lanes(out)
    for i in range(size):
        total = broadcast(0.0)
        for at in range(model.starts[sparse], model.starts[sparse + 1]):
            total += lanes(fixed)[model.entries[at, 1]] * matrix[packed(i, model.entries[at, 0])]
        result[i] = total
