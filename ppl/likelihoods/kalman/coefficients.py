"""Fills in the coefficients of a linear Gaussian system, for the Kalman and twisted filters."""

from ppl.likelihoods.kalman.records import Coefficients
from ppl.runtime.arrays import Floats
from ppl.runtime.interface import call_lane_kernel
from ppl.runtime.jit import inline
from ppl.runtime.lanes import flat, lanes


@inline
def _multiply_and_add(coefficients: Coefficients, fixed: Floats, when: int) -> None:
    rows, products = lanes(fixed), coefficients.products
    for at in range(coefficients.bounds[1, when], coefficients.bounds[1, when + 1]):
        rows[products[at, 0]] = rows[products[at, 1]] * rows[products[at, 2]] + rows[products[at, 3]]


@inline
def prepare(coefficients: Coefficients, table: Floats, fixed: Floats) -> None:
    """Compute those that depend on the values alone."""
    if coefficients.prepare:
        call_lane_kernel(coefficients.prepare, 0, table[0], flat(fixed), flat(fixed), flat(fixed))
    _multiply_and_add(coefficients, fixed, 2)


@inline
def vary(coefficients: Coefficients, table: Floats, fixed: Floats, step: int) -> None:
    """Compute the others, for this step."""
    when = min(step, 1)
    for at in range(coefficients.bounds[0, when], coefficients.bounds[0, when + 1]):
        lanes(fixed)[coefficients.copies[at, 1]] = table[step, coefficients.copies[at, 0]]
    if coefficients.vary:
        call_lane_kernel(coefficients.vary, step, table[step], flat(fixed), flat(fixed), flat(fixed))
    _multiply_and_add(coefficients, fixed, when)
