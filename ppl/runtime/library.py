"""Every name that generated code may use."""

import math

import numpy as np

from ppl.runtime import tails, variates, vector_variates
from ppl.runtime.codes import EXACT, FREE, JOINT, NOISY
from ppl.runtime.faults import at_step, flag, weigh
from ppl.runtime.jit import inline, linked, select
from ppl.runtime.vector_math import exp, expit, expm1, log, log1p, log_gamma, log_rising, softplus, tanh

inf, nan = math.inf, math.nan
floor = np.floor
draw = linked(variates.draw)
draw_many = linked(vector_variates.draw_many)
log_mass = linked(tails.log_mass)
normal_score = linked(tails.normal_score)
from_normal_score = linked(tails.from_normal_score)


@inline
def times(count: float, value: float) -> float:
    return select(count == 0.0, 0.0, count * value)


# Unlike min and max, these pass on a NaN from either side.
@inline
def minimum(first: float, second: float) -> float:
    return select((first < second) | math.isnan(first), first, second)


@inline
def maximum(first: float, second: float) -> float:
    return select((first > second) | math.isnan(first), first, second)


__all__ = [
    "EXACT",
    "FREE",
    "JOINT",
    "NOISY",
    "at_step",
    "draw",
    "draw_many",
    "exp",
    "expit",
    "expm1",
    "flag",
    "floor",
    "from_normal_score",
    "inf",
    "log",
    "log1p",
    "log_gamma",
    "log_mass",
    "log_rising",
    "math",
    "maximum",
    "minimum",
    "nan",
    "normal_score",
    "select",
    "softplus",
    "tanh",
    "times",
    "weigh",
]
