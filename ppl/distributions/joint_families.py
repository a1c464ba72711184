"""The families that give a whole vector or matrix."""

from dataclasses import replace

from sympy import Expr

from ppl.distributions.families import (
    BETA,
    BETA_BINOMIAL,
    BINOMIAL,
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
from ppl.distributions.functions import absolute, both, choose, equal, less, log_gamma, log_of, times_log

_ALPHA, _DF = Argument("alpha", Domain.POSITIVE, rank=1), Argument("df", Domain.POSITIVE)
_MEAN, _SCALE = Argument("mean", Domain.REAL, rank=1), Argument("scale", Domain.COVARIANCE, rank=2)
# A precision is not converted element by element, so it selects a family of its own.
_COV = Argument("cov", Domain.COVARIANCE, {"precision": lambda entry: entry}, keyword_only=True, rank=2)
_SIZE = Argument("size", Domain.COUNT)  # the length of an axis, or its name

MULTINOMIAL = Family("Multinomial", (TRIALS, CHANCES), up_to, by_parts, discrete=True, joint=True)
DIRICHLET = Family("Dirichlet", (_ALPHA,), unit_interval, by_parts, joint=True)
DIRICHLET_MULTINOMIAL = Family(
    "DirichletMultinomial", (TRIALS, _ALPHA), up_to, by_parts, discrete=True, joint=True
)
EULER_MULTINOMIAL = Family(
    "EulerMultinomial",
    (TRIALS, Argument("rates", Domain.NONNEGATIVE, rank=1), Argument("dt", Domain.NONNEGATIVE)),
    up_to,
    by_parts,
    discrete=True,
    joint=True,
)
MULTIVARIATE_NORMAL = Family("MultivariateNormal", (_MEAN, _COV), real_line, by_parts, joint=True)
NORMAL_BY_PRECISION = replace(
    MULTIVARIATE_NORMAL,
    arguments=(_MEAN, Argument("precision", Domain.COVARIANCE, keyword_only=True, rank=2)),
    public=False,
)
MULTIVARIATE_STUDENT_T = Family(
    "MultivariateStudentT",
    (_DF, Argument("loc", Domain.REAL, rank=1), _SCALE),
    real_line,
    by_parts,
    joint=True,
)
LKJ = Family(
    "LKJ", (_SIZE, Argument("eta", Domain.POSITIVE, keyword_only=True)), real_line, by_parts, joint=True
)
WISHART = Family("Wishart", (_DF, _SCALE), real_line, by_parts, joint=True)
INVERSE_WISHART = Family("InverseWishart", (_DF, _SCALE), real_line, by_parts, joint=True)
# These give a symmetric matrix that is positive definite.
MATRICES = (LKJ, WISHART, INVERSE_WISHART)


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


def _count_share(x: Expr, n: Expr, a: Expr, b: Expr) -> Expr:
    certain = choose(equal(x, choose(less(0, b), 0, n)), 0, -INFINITY)
    return choose(both(less(0, a), less(0, b)), BETA_BINOMIAL.log_density(x, n, a, b), certain)


# One element of a DirichletMultinomial: a BetaBinomial that takes all n if b is 0, and otherwise none if a is.
COUNT_SHARE = Family(
    "CountShare",
    (TRIALS, Argument("a", Domain.NONNEGATIVE), Argument("b", Domain.NONNEGATIVE)),
    up_to,
    _count_share,
    discrete=True,
    public=False,
    drawn_from=lambda n, a, b: (
        BETA_BINOMIAL,
        (n, choose(less(0, a), a, 1), choose(less(0, b), b, 1)),
        lambda count: choose(less(0, b), choose(less(0, a), count, 0), n),
    ),
)


def _exits(x: Expr, n: Expr, p: Expr, q: Expr) -> Expr:
    ways = log_gamma(n + 1) - log_gamma(x + 1) - log_gamma(n - x + 1)
    return ways + times_log(x, p) + times_log(n - x, q)


# One element of an observed EulerMultinomial: a Binomial that is given q = 1 - p too, which rounding would lose.
EXITS = Family(
    "Exits",
    (*BINOMIAL.arguments, Argument("q", Domain.PROBABILITY)),
    up_to,
    _exits,
    discrete=True,
    public=False,
    drawn_from=lambda n, p, _: (BINOMIAL, (n, p), lambda count: count),
)
