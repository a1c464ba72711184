"""scipy's special functions for compiled code, carried on in logs where they underflow."""

import ctypes
import math
from typing import Any

from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address
from scipy.special import cython_special

from ppl.runtime.jit import FLOAT, internal

UNDERFLOW = 1e-280
MOST_TERMS = 100_000

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))


def _from_scipy(name: str, arity: int) -> Any:
    """Link by symbol, not by address, so that cached code works in another process."""
    wanted = f"double ({'double, ' * arity}int __pyx_skip_dispatch)".encode()
    # A function with several precisions is exported as __pyx_fuse_<number><name>.
    exported = next(
        key
        for key, capsule in cython_special.__pyx_capi__.items()
        if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name and _capsule_name(capsule) == wanted
    )
    binding.add_symbol(f"ppl.scipy.{name}", get_cython_function_address(cython_special.__name__, exported))
    return types.ExternalFunction(f"ppl.scipy.{name}", FLOAT(*[FLOAT] * arity, types.intc))


# Each takes a last argument of 0: Cython's dispatch flag.
log_ndtr = _from_scipy("log_ndtr", 1)
ndtri_exp = _from_scipy("ndtri_exp", 1)
betaln = _from_scipy("betaln", 2)
gammainc = _from_scipy("gammainc", 2)
gammaincc = _from_scipy("gammaincc", 2)
gammaincinv = _from_scipy("gammaincinv", 2)
gammainccinv = _from_scipy("gammainccinv", 2)
betainc = _from_scipy("betainc", 3)
betaincinv = _from_scipy("betaincinv", 3)
stdtr = _from_scipy("stdtr", 2)
stdtrit = _from_scipy("stdtrit", 2)


@internal
def log_add(first: float, second: float) -> float:
    top = max(first, second)
    return top if top == -math.inf else top + math.log1p(math.exp(-abs(first - second)))


@internal
def log_subtract(larger: float, smaller: float) -> float:
    return -math.inf if smaller >= larger else larger + math.log(-math.expm1(smaller - larger))


@internal
def log_gamma_tail(shape: float, x: float, upper: bool) -> float:
    """The log of a regularised incomplete gamma function."""
    tail = gammaincc(shape, x, 0) if upper else gammainc(shape, x, 0)
    if not tail < UNDERFLOW or x == 0.0 or x == math.inf:
        return math.log(tail)
    # This far out, the series for either tail (DLMF 8.7.1 and 8.11.2) falls geometrically.
    total = term = 1.0
    for k in range(1, MOST_TERMS):
        term *= (shape - k) / x if upper else x / (shape + k)
        total += term
        if abs(term) < 1e-17 * total:
            break
    return shape * math.log(x) - x - math.lgamma(shape) + math.log(total / (x if upper else shape))


@internal
def log_beta_tail(a: float, b: float, x: float) -> float:
    """The log of the regularised incomplete beta function."""
    tail = betainc(a, b, x, 0)
    if not tail < UNDERFLOW or x == 0.0:
        return math.log(tail)
    # The hypergeometric series of DLMF 8.17.8.
    total = term = 1.0
    for k in range(MOST_TERMS):
        term *= x * (a + b + k) / (a + 1.0 + k)
        total += term
        if term < 1e-17 * total:
            break
    return a * math.log(x) + b * math.log1p(-x) - betaln(a, b, 0) + math.log(total / a)
