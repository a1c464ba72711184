"""Every name that generated code may use, apart from the draws for a whole row, which are slow to compile."""

import math

import numpy as np

from ppl.runtime import tails, variates
from ppl.runtime.assistants import (
    add_count,
    add_regression_row,
    copy_to_lags,
    distinct_parameters,
    draw_dirichlet,
    draw_regression,
    draw_shares,
    fill,
    is_row,
    share_parameters,
    slot,
)
from ppl.runtime.codes import EXACT, FREE, JOINT, NOISY
from ppl.runtime.faults import at_step, flag, weigh
from ppl.runtime.jit import inline, linked, select
from ppl.runtime.mixed_tails import from_mixture_score, mixture_score
from ppl.runtime.resampling import copy
from ppl.runtime.vector_math import exp, expit, expm1, log, log1p, log_gamma, log_rising, softplus, tanh
from ppl.runtime.vector_slopes import digamma, digamma_rising, scaled_bessel_slope, trigamma
from ppl.runtime.vector_special import Phi, haversine, log_normal_mass, log_Phi, log_scaled_bessel, logaddexp

inf, nan = math.inf, math.nan
floor, ceil, rint, erf = np.floor, np.ceil, np.rint, math.erf
draw = linked(variates.draw)
log_mass = linked(tails.log_mass)
normal_score = linked(tails.normal_score)
from_normal_score = linked(tails.from_normal_score)


@inline
def times(count: float, value: float) -> float:
    """The product, with 0 times infinity taken as 0, as in x log x."""
    return select(count == 0.0, 0.0, count * value)


@inline
def remainder(top: float, bottom: float) -> float:
    return top - bottom * np.floor(top / bottom)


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
    "Phi",
    "add_count",
    "add_regression_row",
    "at_step",
    "ceil",
    "copy",
    "copy_to_lags",
    "digamma",
    "digamma_rising",
    "distinct_parameters",
    "draw",
    "draw_dirichlet",
    "draw_regression",
    "draw_shares",
    "erf",
    "exp",
    "expit",
    "expm1",
    "fill",
    "flag",
    "floor",
    "from_mixture_score",
    "from_normal_score",
    "haversine",
    "inf",
    "is_row",
    "log",
    "log1p",
    "log_Phi",
    "log_gamma",
    "log_mass",
    "log_normal_mass",
    "log_rising",
    "log_scaled_bessel",
    "logaddexp",
    "math",
    "maximum",
    "minimum",
    "mixture_score",
    "nan",
    "normal_score",
    "np",
    "remainder",
    "rint",
    "scaled_bessel_slope",
    "select",
    "share_parameters",
    "slot",
    "softplus",
    "tanh",
    "times",
    "trigamma",
    "weigh",
]
