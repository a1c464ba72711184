"""The families that give a whole vector or matrix."""

from sympy import Expr

from ppl.distributions.families import (
    BETA,
    CHANCES,
    FIRST_SHAPE,
    INFINITY,
    ROUNDED_SHARES,
    TRIALS,
    Argument,
    Domain,
    Family,
    by_parts,
    real_line,
    unit_interval,
    up_to,
)
from ppl.distributions.functions import (
    absolute,
    choose,
    less,
    log_of,
)

MULTINOMIAL = Family("Multinomial", (TRIALS, CHANCES), up_to, by_parts, discrete=True, joint=True)
DIRICHLET = Family(
    "Dirichlet", (Argument("alpha", Domain.POSITIVE, rank=1),), unit_interval, by_parts, joint=True
)
MULTIVARIATE_NORMAL = Family(
    "MultivariateNormal",
    (Argument("mean", Domain.REAL, rank=1), Argument("cov", Domain.COVARIANCE, keyword_only=True, rank=2)),
    real_line,
    by_parts,
    joint=True,
)


def _share(x: Expr, a: Expr, b: Expr, room: Expr) -> Expr:
    inside = choose(less(x, room), BETA.log_density(x / room, a, b) - log_of(room), -INFINITY)
    return choose(less(0, b), inside, choose(less(absolute(x - room), ROUNDED_SHARES), 0, -INFINITY))


# One element of an observed Dirichlet, which takes a Beta share of the room left; or all of it, if b is 0.
SHARE = Family(
    "Share",
    (FIRST_SHAPE, Argument("b", Domain.NONNEGATIVE), Argument("room", Domain.NONNEGATIVE)),
    unit_interval,
    _share,
    public=False,
    open_support=True,
    drawn_from=lambda a, b, room: (
        BETA,
        (a, choose(less(0, b), b, 1)),
        lambda share: room * choose(less(0, b), share, 1),
    ),
)
