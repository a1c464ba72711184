"""One record for each family of distributions."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

import sympy
from sympy import Expr, S

from ppl.distributions.arrays import category
from ppl.distributions.functions import (
    absolute,
    both,
    choose,
    expm1,
    floor,
    haversine,
    less,
    less_equal,
    log1p,
    log_complement,
    log_gamma,
    log_normal_mass,
    log_of,
    log_Phi,
    log_rising,
    log_scaled_bessel,
    maximum,
    rint,
    times,
    times_log,
)
from ppl.runtime import codes

INFINITY = S.Infinity
HALF_LOG_TWO_PI = sympy.Float(0.5 * math.log(2 * math.pi))
LOG_PI = sympy.Float(math.log(math.pi))
PI = sympy.Float(math.pi)
LOG_TWO = sympy.Float(math.log(2))
# How far from 1 a sum may be: of probabilities in a model, and of shares in data that were rounded.
ROUNDED_PROBABILITIES, ROUNDED_SHARES = 1e-6, 0.011


class Domain(Enum):
    """What an argument may be, in the words of an error message."""

    REAL = "a finite number"
    POSITIVE = "positive"
    NONNEGATIVE = "zero or more"
    PROBABILITY = "between 0 and 1"
    ABOVE_ZERO = "above 0 and at most 1"
    BELOW_ONE = "at least 0 and below 1"
    DISTRIBUTION = "a distribution"
    COUNT = "a whole number, zero or more"
    SIMPLEX = "probabilities that add up to 1"
    COVARIANCE = "symmetric and positive semi-definite"


@dataclass(frozen=True)
class Argument:
    name: str
    domain: Domain
    # Other keywords for this argument, each with its conversion.
    alternatives: Mapping[str, Callable[[Expr], Expr]] = field(default_factory=dict)
    keyword_only: bool = False
    rank: int = 0  # 1 for a vector, and 2 for a matrix
    optional: bool = False

    @property
    def keywords(self) -> tuple[str, ...]:
        return (self.name, *self.alternatives)


@dataclass(frozen=True, eq=False)
class Family:
    name: str
    arguments: tuple[Argument, ...]
    support: Callable[..., tuple[Expr, Expr]]  # (*arguments) -> (lower, upper)
    log_density: Callable[..., Expr]  # (x, *arguments), inside the support
    code: int | None = None  # its law in the runtime
    # Instead of a code: (*arguments) -> a wider family and its arguments, to be cut to this support.
    special_case_of: Callable[..., tuple["Family", tuple[Expr, ...]]] | None = None
    discrete: bool = False
    open_support: bool = False
    # Samplers that vectorise: (a standard Normal or uniform, *arguments) -> a draw.
    from_normal: Callable[..., Expr] | None = None
    from_uniform: Callable[..., Expr] | None = None
    # Instead of a code: (*arguments) -> another family, its arguments, and the map from its draw to ours.
    drawn_from: Callable[..., tuple["Family", tuple[Expr, ...], Callable[[Expr], Expr]]] | None = None
    # It gives a whole vector, and `language.lowering` turns it into a law for each element.
    joint: bool = False
    public: bool = True  # whether a model can name it
    # Closed forms that vectorise: (x, upper, *arguments) -> log P(X > x) if `upper`, else log P(X <= x); and
    # (lower, upper, *arguments) -> log P(lower <= X <= upper). The x of a count is whole.
    log_tail: Callable[..., Expr] | None = None
    log_mass: Callable[..., Expr] | None = None
    angular: bool = False
    on_one_turn: "Family | None" = (
        None  # for angles that are taken modulo 2π: the family that serves as a prior
    )
    parts: Callable[..., Any] | None = None  # if it is made of other laws: (*arguments) -> its `Compound`

    @property
    def proper(self) -> bool:
        return self is not FLAT


def real_line(*_: Expr) -> tuple[Expr, Expr]:
    return -INFINITY, INFINITY


def _half_line(*_: Expr) -> tuple[Expr, Expr]:
    return S.Zero, INFINITY


def unit_interval(*_: Expr) -> tuple[Expr, Expr]:
    return S.Zero, S.One


def up_to(n: Expr, *_: Expr) -> tuple[Expr, Expr]:
    return S.Zero, n


def _normal(x: Expr, mean: Expr, sd: Expr) -> Expr:
    return -HALF_LOG_TWO_PI - log_of(sd) - (x - mean) ** 2 * sd**-2 / 2


def _standard(x: Expr, mean: Expr, sd: Expr) -> Expr:
    return x if x.is_infinite else (x - mean) / sd


def _normal_tail(x: Expr, upper: Expr, mean: Expr, sd: Expr) -> Expr:
    return log_Phi(choose(upper, -1, 1) * _standard(x, mean, sd))


def _normal_mass(lower: Expr, upper: Expr, mean: Expr, sd: Expr) -> Expr:
    return log_normal_mass(_standard(lower, mean, sd), _standard(upper, mean, sd))


def _positive_part(x: Expr) -> Expr:
    return maximum(x, 0)


def _log_from_zero(x: Expr) -> Expr:
    return x if x.is_infinite else log_of(_positive_part(x))


def _tail_from_survival(log_survival: Expr, upper: Expr) -> Expr:
    return choose(upper, log_survival, log_of(-expm1(log_survival)))


def _weibull(x: Expr, shape: Expr, scale: Expr) -> Expr:
    log_hazard = shape * (log_of(x) - log_of(scale))
    return log_of(shape) - log_of(x) + log_hazard - sympy.exp(log_hazard)


def _von_mises(x: Expr, mean: Expr, kappa: Expr) -> Expr:
    return -2 * kappa * haversine(x - mean) - LOG_TWO - LOG_PI - log_scaled_bessel(kappa)


def _wrapped_cauchy(x: Expr, mean: Expr, rho: Expr) -> Expr:
    constant = log_complement(rho) + log1p(rho) - LOG_TWO - LOG_PI
    return constant - log_of((1 - rho) ** 2 + 4 * rho * haversine(x - mean))


def _of_angles(name: str, spread: Argument, log_density: Callable[..., Expr], code: int) -> Family:
    """Any real number is an angle, and a draw is from -π to π. A prior lies on the turn about its mean."""
    turn = Family(
        name,
        (_MEAN, spread),
        lambda mean, _: (mean - PI, mean + PI),
        log_density,
        code,
        public=False,
        angular=True,
    )
    return replace(
        turn,
        support=real_line,
        code=None,
        drawn_from=lambda *arguments: (turn, arguments, lambda x: x - 2 * PI * rint(x / (2 * PI))),
        public=True,
        on_one_turn=turn,
    )


def _cauchy(x: Expr, loc: Expr, scale: Expr) -> Expr:
    return -LOG_PI - log_of(scale) - log1p((x - loc) ** 2 * scale**-2)


def _student(x: Expr, df: Expr, loc: Expr, scale: Expr) -> Expr:
    constant = log_rising(df / 2, S.Half) - (log_of(df) + LOG_PI) / 2
    return constant - log_of(scale) - (df + 1) / 2 * log1p((x - loc) ** 2 * scale**-2 / df)


def _log_choose(n: Expr, k: Expr) -> Expr:
    return log_gamma(n + 1) - log_gamma(k + 1) - log_gamma(n - k + 1)


def _trials(successes: Expr, n: Expr, p: Expr) -> Expr:
    return times_log(successes, p) + times(n - successes, log_complement(p))


def _negative_binomial(x: Expr, mean: Expr, size: Expr) -> Expr:
    ways = log_rising(size, x) - log_gamma(x + 1)
    return ways + times_log(x, mean) - x * log_of(size) - (size + x) * log1p(mean / size)


def _beta_binomial(x: Expr, n: Expr, a: Expr, b: Expr) -> Expr:
    return _log_choose(n, x) + log_rising(a, x) + log_rising(b, n - x) - log_rising(a + b, n)


def by_parts(*_: Expr) -> Expr:
    raise TypeError("this family is scored one element at a time")


_MEAN = Argument("mean", Domain.REAL)
_SD = Argument("sd", Domain.POSITIVE, {"var": sympy.sqrt, "precision": lambda value: value**-S.Half})
_SHAPE = Argument("shape", Domain.POSITIVE)
_RATE = Argument("rate", Domain.POSITIVE, {"scale": lambda value: 1 / value}, keyword_only=True)
_LOC = Argument("loc", Domain.REAL)
_SCALE = Argument("scale", Domain.POSITIVE)
FIRST_SHAPE, _B = Argument("a", Domain.POSITIVE), Argument("b", Domain.POSITIVE)
TRIALS, _P = Argument("n", Domain.COUNT), Argument("p", Domain.PROBABILITY)

NORMAL = Family(
    "Normal",
    (_MEAN, _SD),
    real_line,
    _normal,
    codes.NORMAL,
    from_normal=lambda noise, mean, sd: mean + sd * noise,
    log_tail=_normal_tail,
    log_mass=_normal_mass,
)
LOG_NORMAL = Family(
    "LogNormal",
    (_MEAN, _SD),
    _half_line,
    lambda x, mean, sd: _normal(log_of(x), mean, sd) - log_of(x),
    codes.LOG_NORMAL,
    open_support=True,
    from_normal=lambda noise, mean, sd: sympy.exp(mean + sd * noise),
    log_tail=lambda x, *rest: _normal_tail(_log_from_zero(x), *rest),
    log_mass=lambda lower, upper, *rest: _normal_mass(_log_from_zero(lower), _log_from_zero(upper), *rest),
)
HALF_NORMAL = Family(
    "HalfNormal",
    (_SD,),
    _half_line,
    lambda x, sd: LOG_TWO + _normal(x, S.Zero, sd),
    special_case_of=lambda sd: (NORMAL, (S.Zero, sd)),
    from_normal=lambda noise, sd: sd * absolute(noise),
)
GAMMA = Family(
    "Gamma",
    (_SHAPE, _RATE),
    _half_line,
    lambda x, shape, rate: shape * log_of(rate) - log_gamma(shape) + (shape - 1) * log_of(x) - rate * x,
    codes.GAMMA,
    open_support=True,
)
EXPONENTIAL = Family(
    "Exponential",
    (_RATE,),
    _half_line,
    lambda x, rate: log_of(rate) - rate * x,
    special_case_of=lambda rate: (GAMMA, (S.One, rate)),
    from_uniform=lambda noise, rate: -sympy.log(noise) / rate,
    log_tail=lambda x, upper, rate: _tail_from_survival(-rate * _positive_part(x), upper),
)
WEIBULL = Family(
    "Weibull",
    (_SHAPE, _SCALE),
    _half_line,
    _weibull,
    codes.WEIBULL,
    open_support=True,
    from_uniform=lambda noise, shape, scale: scale * sympy.exp(sympy.log(-sympy.log(noise)) / shape),
    log_tail=lambda x, upper, shape, scale: _tail_from_survival(
        -sympy.exp(shape * (_log_from_zero(x) - log_of(scale))), upper
    ),
)
INVERSE_GAMMA = Family(
    "InverseGamma",
    (_SHAPE, Argument("scale", Domain.POSITIVE, keyword_only=True)),
    _half_line,
    lambda x, shape, scale: shape * log_of(scale) - log_gamma(shape) - (shape + 1) * log_of(x) - scale / x,
    codes.INVERSE_GAMMA,
    open_support=True,
)
BETA = Family(
    "Beta",
    (FIRST_SHAPE, _B),
    unit_interval,
    lambda x, a, b: log_rising(a, b) - log_gamma(b) + (a - 1) * log_of(x) + (b - 1) * log_complement(x),
    codes.BETA,
    open_support=True,
)
UNIFORM = Family(
    "Uniform",
    (Argument("lo", Domain.REAL), Argument("hi", Domain.REAL)),
    lambda lo, hi: (lo, hi),
    lambda x, lo, hi: -log_of(hi - lo),
    codes.UNIFORM,
    from_uniform=lambda noise, lo, hi: lo + (hi - lo) * noise,
)
STUDENT_T = Family(
    "StudentT", (Argument("df", Domain.POSITIVE), _LOC, _SCALE), real_line, _student, codes.STUDENT
)
CAUCHY = Family("Cauchy", (_LOC, _SCALE), real_line, _cauchy, codes.CAUCHY)
HALF_CAUCHY = Family(
    "HalfCauchy",
    (_SCALE,),
    _half_line,
    lambda x, scale: LOG_TWO + _cauchy(x, S.Zero, scale),
    special_case_of=lambda scale: (CAUCHY, (S.Zero, scale)),
)
LAPLACE = Family(
    "Laplace",
    (_LOC, _SCALE),
    real_line,
    lambda x, loc, scale: -LOG_TWO - log_of(scale) - absolute(x - loc) / scale,
    codes.LAPLACE,
    from_uniform=lambda noise, loc, scale: (
        loc + scale * choose(less(noise, S.Half), 1, -1) * sympy.log(1 - absolute(2 * noise - 1))
    ),
)
VON_MISES = _of_angles("VonMises", Argument("kappa", Domain.NONNEGATIVE), _von_mises, codes.VON_MISES)
WRAPPED_CAUCHY = _of_angles(
    "WrappedCauchy", Argument("rho", Domain.BELOW_ONE), _wrapped_cauchy, codes.WRAPPED_CAUCHY
)
FLAT = Family("Flat", (), real_line, lambda x: S.Zero)
BINOMIAL = Family(
    "Binomial",
    (TRIALS, _P),
    up_to,
    lambda x, n, p: _log_choose(n, x) + _trials(x, n, p),
    codes.BINOMIAL,
    discrete=True,
)
BERNOULLI = Family(
    "Bernoulli",
    (_P,),
    unit_interval,
    lambda x, p: _trials(x, S.One, p),
    special_case_of=lambda p: (BINOMIAL, (S.One, p)),
    discrete=True,
    from_uniform=lambda noise, p: less(noise, p),
)
POISSON = Family(
    "Poisson",
    (Argument("rate", Domain.NONNEGATIVE),),
    _half_line,
    lambda x, rate: times_log(x, rate) - rate - log_gamma(x + 1),
    codes.POISSON,
    discrete=True,
)
NEGATIVE_BINOMIAL = Family(
    "NegativeBinomial",
    (Argument("mean", Domain.NONNEGATIVE), Argument("size", Domain.POSITIVE)),
    _half_line,
    _negative_binomial,
    codes.NEGATIVE_BINOMIAL,
    discrete=True,
)
GEOMETRIC = Family(
    "Geometric",
    (Argument("p", Domain.ABOVE_ZERO),),
    _half_line,
    lambda x, p: log_of(p) + times(x, log_complement(p)),
    special_case_of=lambda p: (NEGATIVE_BINOMIAL, ((1 - p) / p, S.One)),
    discrete=True,
    from_uniform=lambda noise, p: S.Zero if p == 1 else floor(sympy.log(noise) / log_complement(p)),
    log_tail=lambda x, upper, p: _tail_from_survival(times(_positive_part(x + 1), log_complement(p)), upper),
)
ZERO = Family(
    "Zero",
    (),
    lambda: (S.Zero, S.Zero),
    lambda x: S.Zero,
    discrete=True,
    public=False,
    log_mass=lambda lower, upper: choose(both(less_equal(lower, 0), less_equal(0, upper)), 0, -INFINITY),
)
BETA_BINOMIAL = Family(
    "BetaBinomial", (TRIALS, FIRST_SHAPE, _B), up_to, _beta_binomial, codes.BETA_BINOMIAL, discrete=True
)

CHANCES = Argument("p", Domain.SIMPLEX, rank=1)
CATEGORICAL = Family(
    "Categorical",
    (CHANCES,),
    lambda p: (S.One, p.length),
    lambda x, p: log_of(p.at(x)),
    discrete=True,
    from_uniform=lambda noise, p: category(*p.args, noise),
    drawn_from=lambda p: (UNIFORM, (S.Zero, S.One), lambda noise: category(*p.args, noise)),
)
CRP = Family(
    "CRP", (Argument("alpha", Domain.POSITIVE),), lambda _: (S.One, INFINITY), by_parts, discrete=True
)

# These say only how each is written. `compounds` and `coarsening` make a family for each choice of components.
_INNER = Argument("distribution", Domain.DISTRIBUTION)
ZERO_INFLATED = Family("ZeroInflated", (_P, _INNER), real_line, by_parts)
MIXTURE = Family(
    "Mixture",
    (Argument("weights", Domain.SIMPLEX, rank=1), Argument("components", Domain.DISTRIBUTION)),
    real_line,
    by_parts,
)
ROUNDED = Family("Rounded", (_INNER, Argument("to", Domain.POSITIVE, optional=True)), real_line, by_parts)
