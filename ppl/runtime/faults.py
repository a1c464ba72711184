"""How a branch-free loop reports a failure: the particle's log weight becomes a NaN that holds a code.

An even code is a mistake in the model, such as the square root of a negative number. An odd code is
arithmetic that left the range of floats. A particle whose weight is already zero reports nothing.
"""

import math

from ppl.runtime.codes import FAILED_SOLVE
from ppl.runtime.jit import as_bits, as_float, inline, select

NONE = -1
QUIET_NAN = 0x7FF8000000000000
CODE_BITS = 20


@inline
def flag(log_weight: float, failed: bool, code: int) -> float:
    return select(failed & (log_weight > -math.inf), as_float(QUIET_NAN | code), log_weight)


@inline
def weigh(log_weight: float, term: float, code: int) -> float:
    """Add a log density, which must be below infinity."""
    total = select(term < math.inf, log_weight + term, as_float(QUIET_NAN | code))
    return select(log_weight > -math.inf, total, log_weight)


@inline
def at_step(log_weight: float, step: int) -> float:
    """Record the step in a log weight that is a fault. Any other log weight is unchanged."""
    return select(math.isnan(log_weight), as_float(as_bits(log_weight) | (step << CODE_BITS)), log_weight)


@inline
def code_of(fault: float) -> int:
    return as_bits(fault) & ((1 << CODE_BITS) - 1)


@inline
def step_of(fault: float) -> int:
    return (as_bits(fault) ^ QUIET_NAN) >> CODE_BITS


@inline
def is_overflow(code: int) -> bool:
    return code & 1 == 1


@inline
def is_failed_solve(code: int) -> bool:
    return code >= FAILED_SOLVE


@inline
def graver(earlier: float, later: float) -> float:
    """The fault to report: the first mistake, or else the first overflow. With no fault, it returns `later`."""
    mistake = math.isnan(later) & (code_of(later) > 0) & ~is_overflow(code_of(later))
    return select(math.isnan(earlier) & ~(mistake & is_overflow(code_of(earlier))), earlier, later)
