"""Writes an observation's density as a function of a few signals: p(y | s) = p(y | η_1(s), ..., η_k(s)).

A signal is a scalar function of the states s, like the linear predictor of a generalised linear model (Durbin and
Koopman 2012). The twisted filter approximates the density by one Gaussian factor in each signal.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np
import sympy
from sympy import Expr, S, Symbol

from ppl.analysis.structure.algebra import Unsuited, affine, derivative, reads
from ppl.distributions import families, functions
from ppl.distributions.arrays import seen
from ppl.distributions.coarsening import Censored
from ppl.distributions.compounds import Mixture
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
_CENTRES = ("loc", "mean")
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

    @property
    def zero_inflated(self) -> bool:
        """Whether its law has a component that always gives zero."""
        leaves = self.law.leaves if self.law and self.law.compound else ()
        return any(item.family.discrete and item.log_density(S.Zero) == 0 for item in leaves)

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


def _found_signals(law: Distribution, latent: Collection[Expr]) -> tuple[tuple[Signal, ...], Distribution]:
    """The law's signals, and the law in terms of them."""
    signals: dict[Expr, Signal] = {}
    arguments, single = [], _has_one_peak(law, latent)
    for record, argument in zip(law.family.arguments, law.arguments, strict=True):
        if reads(argument, latent):
            argument = _merged(argument, latent)
            written, steep, monotone = _signal_of(argument, latent)
            # Components that are shifted copies of each other move together.
            value = next(
                (known for known in signals if law.compound and not reads(written - known, latent)), written
            )
            other = signals.get(value) or Signal(
                plain_symbol(f"signal {len(signals)}#"), value, False, True, False
            )
            location = other.location or record.name == "loc"
            centres = other.centres or record.name in _CENTRES
            monotone = other.monotone and monotone and single
            signals[value] = Signal(other.symbol, value, other.steep or steep, monotone, location, centres)
            argument = argument.xreplace({written: other.symbol + (written - value)})
        arguments.append(argument)
    return tuple(signals.values()), replace(law, arguments=tuple(arguments))


def _named(law: Distribution) -> dict[str, Expr]:
    return dict(zip((item.name for item in law.family.arguments), law.arguments, strict=True))


def _has_one_peak(law: Distribution, latent: Collection[Expr]) -> bool:
    """False for an angle, whose density repeats, and for components that would put the states in separate places.

    Components that differ only in their spreads pass, and `twisted.concavity` then examines their shoulders.
    """
    places = set()
    for item in law.leaves:
        if item.family.angular and reads(item.arguments[0], latent):
            return False
        named = _named(item)
        centres = [named[name] for name in _CENTRES if name in named] or named.values()
        if moving := tuple(value for value in centres if reads(value, latent)):
            places.add((item.family is families.LOG_NORMAL, moving))
    return len(places) <= 1 or _normals_merge(law)


def _normals_merge(law: Distribution) -> bool:
    """Whether it is a fixed mixture of Normal errors about one centre, whose density has one peak."""
    if not isinstance(mixture := law.compound, Mixture) or law.truncated:
        return False
    if any(item.family is not families.NORMAL or item.truncated for item in mixture.components):
        return False
    centre = mixture.components[0].arguments[0]
    parts = [
        (weight, item.arguments[0] - centre, item.arguments[1])
        for weight, item in zip(mixture.weights, mixture.components, strict=True)
    ]
    if not all(value.is_Number for part in parts for value in part):
        return False
    weights, shifts, sds = np.array(parts, np.float64).T
    grid = np.unique(shifts + sds * np.linspace(-6, 6, 241)[:, None])[:, None]
    slopes = (weights * (shifts - grid) / sds**3 * np.exp(-0.5 * ((grid - shifts) / sds) ** 2)).sum(axis=1)
    return bool((np.diff(np.sign(slopes[slopes != 0])) <= 0).all())


def _location_scale(law: Distribution, signals: tuple[Signal, ...], target: Expr) -> LocationScale | None:
    """`law` is in terms of the signals. A compound has the peak of its Student's t if that is its only density."""
    symbols, leaves = [signal.symbol for signal in signals if signal.location], law.leaves
    for item in leaves:
        if "loc" in (named := _named(item)) and reads(named["loc"], symbols):
            degrees = S.One if item.family is families.CAUCHY else named.get("df")
            if not law.compound:
                return LocationScale(named["loc"], named["scale"], degrees)
            alone = law.has_density and sum(other.family is not families.ZERO for other in leaves) == 1
            peaked = alone and not any(other.truncated for other in law.walk())
            # A value that has a mass has no peak, which a scale of zero says.
            scale = functions.choose(law.has_mass_at(target), 0, named["scale"])
            return LocationScale(named["loc"], scale, degrees if peaked else None)
    return None


def _with_signal_for_tails(term: Term, law: Distribution) -> Term:
    """The scale-mixture proposal does not cover censored values. A signal of their own has them tested for modes."""
    covered = next((signal for signal in term.signals if term.has_scale_mixture(signal)), None)
    if covered is None or not any(isinstance(item.compound, Censored) for item in law.walk()):
        return term
    own = replace(covered, symbol=plain_symbol(f"signal {len(term.signals)}#"), location=False)
    tails = term.smooth.xreplace({covered.symbol: own.symbol})
    smooth = functions.choose(law.has_mass_at(term.target), tails, term.smooth)
    return replace(term, smooth=smooth, signals=(own, *term.signals))


def term_for(definition: Definition, target: Expr, law: Distribution, latent: Collection[Expr]) -> Term:
    if any(reads(item.contains(target), latent) for item in law.walk()):
        raise Unsuited(
            f"the states decide which values {definition.label} can take, so its density is not smooth"
        )
    signals, in_signals = _found_signals(law, latent)
    if law.family is families.NORMAL and law.arguments[1] == 0:
        # An observation with no noise has no density. The Kalman filter reads its law instead.
        return Term(definition, target, S.Zero, S.Zero, signals, affine(law.arguments[0], latent) is not None)
    gaussian = not signals or (
        law.family in (families.NORMAL, families.LOG_NORMAL)
        and not law.truncated
        and affine(law.arguments[0], latent) is not None
        and not reads(law.arguments[1], latent)
    )
    smooth, location_scale = (
        in_signals.log_density_inside(target),
        _location_scale(in_signals, signals, target),
    )
    term = Term(definition, target, law.log_density(target), smooth, signals, gaussian, location_scale)
    return _with_signal_for_tails(term, law)
