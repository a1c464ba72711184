"""Writes an observation's density as a function of a few signals: p(y | s) = p(y | η_1(s), ..., η_k(s)).

A signal is a scalar function of the states s, like the linear predictor of a generalised linear model (Durbin and
Koopman 2012). The twisted filter approximates the density by one Gaussian factor in each signal.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import sympy
from sympy import Expr, S, Symbol

from ppl.analysis.structure.algebra import Unsuited, affine, derivative, reads
from ppl.distributions import families, functions
from ppl.distributions.arrays import seen
from ppl.distributions.distribution import Distribution
from ppl.language.program import Definition, plain_symbol

# These functions have a scale of their own: a change of 1 in the argument is large. A signal under one is steep.
_STEEP = (
    sympy.exp,
    functions.expm1,
    functions.expit,
    functions.tanh,
    functions.softplus,
    functions.Phi,
    functions.erf,
)
_MONOTONE = (*_STEEP, sympy.log, functions.log1p, functions.maximum, functions.minimum)


@dataclass(frozen=True)
class Signal:
    symbol: Symbol
    value: Expr  # in terms of the states, and affine if it can be
    steep: bool
    monotone: bool  # whether it is affine in the states, and each of the law's arguments is monotone in it
    location: bool  # whether it enters the location of a heavy-tailed law
    centres: bool = False  # whether it enters the location or the mean of any law


@dataclass(frozen=True)
class LocationScale:
    """The arguments of a heavy-tailed law, in terms of the signals."""

    centre: Expr
    scale: Expr
    degrees_of_freedom: Expr | None  # None unless it is a Student's t or a Cauchy


@dataclass(frozen=True)
class Term:
    """One element of an observation."""

    definition: Definition
    target: Expr
    density: Expr  # the log density, in terms of the states
    smooth: Expr  # the same inside its support, in terms of the signals
    signals: tuple[Signal, ...]
    gaussian: bool  # whether the log density is quadratic in the states
    location_scale: LocationScale | None = None
    law: Distribution | None = None  # in terms of the states

    @property
    def present(self) -> Expr:
        return seen(self.target)

    def has_scale_mixture(self, signal: Signal) -> bool:
        """Whether the scale-mixture proposal for Student-t observations applies to this signal.

        The law must be an untruncated Student's t whose location is linear or exponential in the signal.
        """
        if (
            not (
                signal.location and self.location_scale and self.location_scale.degrees_of_freedom is not None
            )
            or self.definition.distribution.truncated
        ):
            return False
        slope = derivative(self.location_scale.centre, signal.symbol)
        return signal.symbol not in slope.free_symbols or slope == self.location_scale.centre


def _leaves(expression: Expr, latent: Collection[Expr]) -> Iterator[Expr]:
    """The largest subexpressions that are affine in the states."""
    if reads(expression, latent):
        if affine(expression, latent) is not None:
            yield expression
        else:
            for part in expression.args:
                yield from _leaves(part, latent)


def _merged(expression: Expr, latent: Collection[Expr]) -> Expr:
    """The expression with each product exp(a) exp(b) of the states written as exp(a + b)."""

    def merge(product: Expr) -> Expr:
        powers = [part for part in product.args if isinstance(part, sympy.exp) and reads(part, latent)]
        rest = [part for part in product.args if part not in powers]
        return sympy.Mul(*rest, sympy.exp(sympy.Add(*(part.args[0] for part in powers))))

    return expression.replace(lambda part: part.is_Mul, merge)


def _is_monotone_in(call: Expr, inner: Expr) -> bool:
    if call.is_Pow or isinstance(call, functions.power):
        base, exponent = call.args
        return bool(
            inner == exponent or base.is_nonnegative or (exponent.is_Number and not exponent.is_integer)
        )
    if isinstance(call, functions.quotient):
        return bool(inner == call.args[0] or inner.is_nonnegative)
    if isinstance(call, functions.choose):
        return inner != call.args[0]
    return call.is_Add or call.is_Mul or isinstance(call, _MONOTONE)


def _signal_of(argument: Expr, latent: Collection[Expr]) -> tuple[Expr, bool, bool]:
    """The signal inside a law's argument, whether it is steep, and whether the argument is monotone in it."""
    steep, monotone = False, True
    while affine(argument, latent) is None:
        moving = [part for part in argument.args if reads(part, latent)]
        if len(moving) > 1:
            leaves = set(_leaves(argument, latent))
            if len(leaves) > 1:
                return argument, steep, False
            return leaves.pop(), steep or argument.has(*_STEEP), False
        exponent = (argument.is_Pow or isinstance(argument, functions.power)) and moving[0] == argument.args[
            1
        ]
        steep = isinstance(argument, _STEEP) or exponent
        monotone, argument = monotone and _is_monotone_in(argument, moving[0]), moving[0]
    return argument, steep, monotone


def term_for(definition: Definition, target: Expr, law: Distribution, latent: Collection[Expr]) -> Term:
    if reads(law.contains(target), latent):
        raise Unsuited(
            f"the states decide which values {definition.label} can take, so its density is not smooth"
        )
    signals: dict[Expr, Signal] = {}
    arguments = []
    for record, argument in zip(law.family.arguments, law.arguments, strict=True):
        if reads(argument, latent):
            argument = _merged(argument, latent)
            value, steep, monotone = _signal_of(argument, latent)
            other = signals.get(value) or Signal(
                plain_symbol(f"signal {len(signals)}#"), value, False, True, False
            )
            location = other.location or record.name == "loc"
            centres = other.centres or record.name in ("loc", "mean")
            signals[value] = Signal(
                other.symbol, value, other.steep or steep, other.monotone and monotone, location, centres
            )
            argument = argument.xreplace({value: other.symbol})
        arguments.append(argument)
    if law.family is families.NORMAL and law.arguments[1] == 0:
        # An observation with no noise has no density. The Kalman filter reads its law instead.
        return Term(
            definition,
            target,
            S.Zero,
            S.Zero,
            tuple(signals.values()),
            affine(law.arguments[0], latent) is not None,
        )
    symbols = [signal.symbol for signal in signals.values()]
    gaussian = not signals or (
        law.family in (families.NORMAL, families.LOG_NORMAL)
        and not law.truncated
        and affine(law.arguments[0], latent) is not None
        and not reads(arguments[1], symbols)
    )
    smooth = Distribution(law.family, tuple(arguments), law.lower, law.upper).log_density_inside(target)
    named, location_scale = (
        dict(zip((item.name for item in law.family.arguments), arguments, strict=True)),
        None,
    )
    if any(signal.location for signal in signals.values()):
        location_scale = LocationScale(
            named["loc"], named["scale"], S.One if law.family is families.CAUCHY else named.get("df")
        )
    return Term(
        definition, target, law.log_density(target), smooth, tuple(signals.values()), gaussian, location_scale
    )
