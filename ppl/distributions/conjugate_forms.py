"""The families that a full conditional is recognised as.

A log density c1 f1(θ) + c2 f2(θ) + constant belongs to the family whose basis is (f1, f2).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import sympy
from sympy import Expr, S

from ppl.distributions.families import BETA, GAMMA, INVERSE_GAMMA, NORMAL, Family
from ppl.distributions.functions import log1p


@dataclass(frozen=True)
class ConjugateForm:
    family: Family
    basis: Callable[[Expr], tuple[Expr, Expr]]
    arguments: Callable[[Expr, Expr], tuple[Expr, Expr]]  # from the coefficients (c1, c2)
    # θ has to be confined to this interval.
    lower: float = -math.inf
    upper: float = math.inf


FORMS = (
    ConjugateForm(NORMAL, lambda x: (x, x**2), lambda c1, c2: (c1 / (-2 * c2), (-2 * c2) ** -S.Half)),
    ConjugateForm(GAMMA, lambda x: (sympy.log(x), x), lambda c1, c2: (c1 + 1, -c2), lower=0.0),
    ConjugateForm(INVERSE_GAMMA, lambda x: (sympy.log(x), 1 / x), lambda c1, c2: (-c1 - 1, -c2), lower=0.0),
    ConjugateForm(BETA, lambda x: (sympy.log(x), log1p(-x)), lambda c1, c2: (c1 + 1, c2 + 1), 0.0, 1.0),
)
