"""The families that a full conditional is recognised as.

A log density c1 f1(θ) + c2 f2(θ) + constant belongs to the family whose basis is (f1, f2).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import sympy
from sympy import Expr, S

from ppl.distributions.families import BETA, GAMMA, INVERSE_GAMMA, NORMAL, Family
from ppl.distributions.functions import log1p, log_rising


@dataclass(frozen=True)
class Statistic:
    """A sufficient statistic: `offset` + `scale` times the coefficient of `basis`."""

    name: str
    basis: Callable[[Expr], Expr]
    scale: int
    offset: int = 0
    positive: bool = True  # it must be, for the conditional to be proper


@dataclass(frozen=True)
class ConjugateForm:
    family: Family
    statistics: tuple[Statistic, Statistic]
    arguments: Callable[[Expr, Expr], tuple[Expr, Expr]] = lambda first, second: (first, second)
    # (*statistics, *increments) -> the log of the mean, under the first, of the factor that adds the second.
    log_gain: Callable[..., Expr] | None = None
    # θ has to be confined to this interval.
    lower: float = -math.inf
    upper: float = math.inf


def _gamma_gain(shape: Expr, rate: Expr, more_shape: Expr, more_rate: Expr) -> Expr:
    return (
        log_rising(shape, more_shape)
        - shape * log1p(more_rate / rate)
        - more_shape * sympy.log(rate + more_rate)
    )


def _beta_gain(a: Expr, b: Expr, more_a: Expr, more_b: Expr) -> Expr:
    return log_rising(a, more_a) + log_rising(b, more_b) - log_rising(a + b, more_a + more_b)


FORMS = (
    ConjugateForm(
        NORMAL,
        (
            Statistic("weighted_sum", lambda x: x, 1, positive=False),
            Statistic("precision", lambda x: x**2, -2),
        ),
        lambda weighted_sum, precision: (weighted_sum / precision, precision**-S.Half),
    ),
    ConjugateForm(
        GAMMA,
        (Statistic("shape", sympy.log, 1, 1), Statistic("rate", lambda x: x, -1)),
        log_gain=_gamma_gain,
        lower=0.0,
    ),
    ConjugateForm(
        INVERSE_GAMMA,
        (Statistic("shape", sympy.log, -1, -1), Statistic("scale", lambda x: 1 / x, -1)),
        log_gain=_gamma_gain,
        lower=0.0,
    ),
    ConjugateForm(
        BETA,
        (Statistic("a", sympy.log, 1, 1), Statistic("b", lambda x: log1p(-x), 1, 1)),
        log_gain=_beta_gain,
        lower=0.0,
        upper=1.0,
    ),
)
