"""The derivatives of `log_mass`, the log probability of an interval, by a law's arguments and by the bounds.

For a CDF F with the density f, dF(x)/dθ is -f(x) times the rate at which the quantile x moves with θ (Figurnov,
Mohamed and Mnih 2018). For counts that equation defines the rate, with the probability of x as f.
"""

from collections.abc import Callable

import sympy
from sympy import Expr, S

from ppl.distributions import families, functions
from ppl.distributions.distribution import LAW_ARGUMENTS
from ppl.distributions.families import Family
from ppl.distributions.functions import (
    FALSE,
    Compiled,
    absolute,
    both,
    choose,
    less,
    less_equal,
    log_of,
    times,
)

LARGEST = sympy.Float(1e308)


# `runtime.quantile_slopes` computes these.
class gamma_quantile_slope(Compiled):
    pass


class beta_quantile_slope(Compiled):
    pass


class beta_binomial_quantile_slope(Compiled):
    pass


class von_mises_quantile_slope(Compiled):
    pass


def _location_scale(x: Expr, location: Expr, scale: Expr) -> tuple[Expr, ...]:
    return S.One, (x - location) / scale


def _student(x: Expr, df: Expr, location: Expr, scale: Expr) -> tuple[Expr, ...]:
    """df / (df + t²) is Beta(df / 2, 1 / 2)."""
    logit = log_of(df) - 2 * log_of(absolute((x - location) / scale))
    by_df = (x - location) * (1 / df - beta_quantile_slope(df / 2, S.Half, logit) / 2) / 2
    return by_df, *_location_scale(x, location, scale)


def _beta(x: Expr, a: Expr, b: Expr) -> tuple[Expr, ...]:
    logit = log_of(x) - functions.log_complement(x)
    return x * (1 - x) * beta_quantile_slope(a, b, logit), x * (x - 1) * beta_quantile_slope(b, a, -logit)


def _negative_binomial(x: Expr, mean: Expr, size: Expr) -> tuple[Expr, ...]:
    """F(x) is the CDF of Beta(size, x + 1) at size / (size + mean)."""
    by_mean = (x + size) / (mean + size)
    return by_mean, by_mean * mean * (
        beta_quantile_slope(size, x + 1, log_of(size) - log_of(mean)) - 1 / size
    )


def _beta_binomial(x: Expr, n: Expr, a: Expr, b: Expr) -> tuple[Expr, ...]:
    """n - X is BetaBinomial(n, b, a), and its cut lies after n - x - 1."""
    next_over_this = (n - x) * (x + a) / ((x + 1) * (n - x - 1 + b))
    by_b = -next_over_this * beta_binomial_quantile_slope(n, b, a, n - x - 1)
    return S.Zero, beta_binomial_quantile_slope(n, a, b, x), by_b


def _on_one_turn(family: Family) -> Family:
    assert family.on_one_turn
    return family.on_one_turn


# For each family with a code: (x, *arguments) -> the rate at which the quantile x moves with each argument.
QUANTILE_SLOPES: dict[Family, Callable[..., tuple[Expr, ...]]] = {
    families.NORMAL: _location_scale,
    families.CAUCHY: _location_scale,
    families.LAPLACE: _location_scale,
    families.STUDENT_T: _student,
    families.LOG_NORMAL: lambda x, mean, sd: (x, x * (log_of(x) - mean) / sd),
    families.GAMMA: lambda x, shape, rate: (x * gamma_quantile_slope(shape, rate * x), -x / rate),
    families.INVERSE_GAMMA: lambda x, shape, scale: (-x * gamma_quantile_slope(shape, scale / x), x / scale),
    families.WEIBULL: lambda x, shape, scale: (x * (log_of(scale) - log_of(x)) / shape, x / scale),
    families.BETA: _beta,
    families.UNIFORM: lambda x, lo, hi: ((hi - x) / (hi - lo), (x - lo) / (hi - lo)),
    _on_one_turn(families.VON_MISES): lambda x, mean, kappa: (
        S.One,
        von_mises_quantile_slope(kappa, x - mean),
    ),
    _on_one_turn(families.WRAPPED_CAUCHY): lambda x, mean, rho: (
        S.One,
        2 * functions.sin(mean - x) / (1 - rho**2),
    ),
    families.POISSON: lambda x, rate: (S.One,),
    families.BINOMIAL: lambda x, n, p: (S.Zero, (n - x) / (1 - p)),
    families.NEGATIVE_BINOMIAL: _negative_binomial,
    families.BETA_BINOMIAL: _beta_binomial,
}
_FAMILIES = {family.code: family for family in QUANTILE_SLOPES}


def mass_slope(mass: Expr, place: int) -> Expr | None:
    """The derivative of a call of `log_mass` by its argument at this place, or None if the law has no rule."""
    code, *arguments, lower, upper = mass.args
    if (family := _FAMILIES.get(int(code))) is None:
        return None
    arguments = arguments[: len(family.arguments)]
    least, most = family.support(*arguments)

    def at_end(bound: Expr, is_lower: bool) -> Expr:
        """The derivative of F at one end, over the mass."""
        is_own = place == LAW_ARGUMENTS + 2 - is_lower
        if bound.is_infinite or (place > len(arguments) and (family.discrete or not is_own)):
            return S.Zero
        x = bound
        if family.discrete:
            x = functions.ceil(bound) - 1 if is_lower else functions.floor(bound)
        inside = both((less_equal if family.discrete else less)(least, x), less(x, most))
        if inside == FALSE:
            return S.Zero
        density = sympy.exp(family.log_density(x, *arguments) - mass, evaluate=False)
        rate = S.One if is_own else -QUANTILE_SLOPES[family](x, *arguments)[place - 1]
        return choose(both(inside, less(absolute(x), LARGEST)), times(density, rate), 0)

    return at_end(upper, False) - at_end(lower, True)
