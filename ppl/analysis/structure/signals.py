"""An observation's density as a function of a few signals, which are all that it sees of the states."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import sympy
from sympy import Expr, S, Symbol

from ppl.analysis.structure.algebra import Unsuited, affine, derivative, reads
from ppl.distributions import families, functions
from ppl.distributions.arrays import seen
from ppl.distributions.distribution import Distribution
from ppl.language.program import Definition, plain_symbol

# These have a scale of their own: a change of 1 in their argument is large.
_STEEP = (sympy.exp, functions.expm1, functions.expit, functions.tanh, functions.softplus)
_MONOTONE = (*_STEEP, sympy.log, functions.log1p, functions.maximum, functions.minimum)


@dataclass(frozen=True)
class Signal:
    symbol: Symbol
    value: Expr  # of the states, and affine if it can be
    steep: bool
    monotone: bool  # whether it is affine, and each argument moves one way with it
    location: bool  # whether it moves the centre of a law with heavy tails
    centres: bool = False  # whether it moves the centre of any law


@dataclass(frozen=True)
class Shape:
    """Of a law with heavy tails, in the signals."""

    centre: Expr
    scale: Expr
    freedom: Expr | None  # if it is a Student's t


@dataclass(frozen=True)
class Term:
    """One element of an observation."""

    definition: Definition
    target: Expr
    density: Expr  # its log, of the states
    smooth: Expr  # the same inside its support, of the signals
    signals: tuple[Signal, ...]
    gaussian: bool  # whether that is a quadratic in the states
    shape: Shape | None = None

    @property
    def present(self) -> Expr:
        return seen(self.target)

    def forks_on(self, signal: Signal) -> bool:
        """Whether the only modes are those of a Student's t, whose centre is linear or exponential in the signal."""
        if (
            not (signal.location and self.shape and self.shape.freedom is not None)
            or self.definition.distribution.truncated
        ):
            return False
        slope = derivative(self.shape.centre, signal.symbol)
        return signal.symbol not in slope.free_symbols or slope == self.shape.centre


def _leaves(expression: Expr, latent: Collection[Expr]) -> Iterator[Expr]:
    """The largest affine parts."""
    if reads(expression, latent):
        if affine(expression, latent) is not None:
            yield expression
        else:
            for part in expression.args:
                yield from _leaves(part, latent)


def _merged(expression: Expr, latent: Collection[Expr]) -> Expr:
    """With a product of exponentials as one."""

    def merge(product: Expr) -> Expr:
        powers = [part for part in product.args if isinstance(part, sympy.exp) and reads(part, latent)]
        rest = [part for part in product.args if part not in powers]
        return sympy.Mul(*rest, sympy.exp(sympy.Add(*(part.args[0] for part in powers))))

    return expression.replace(lambda part: part.is_Mul, merge)


def _keeps_order(call: Expr, inner: Expr) -> bool:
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
    """With whether it is steep, and whether it is monotone."""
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
        monotone, argument = monotone and _keeps_order(argument, moving[0]), moving[0]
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
    symbols = [signal.symbol for signal in signals.values()]
    gaussian = not signals or (
        law.family in (families.NORMAL, families.LOG_NORMAL)
        and not law.truncated
        and affine(law.arguments[0], latent) is not None
        and not reads(arguments[1], symbols)
    )
    smooth = Distribution(law.family, tuple(arguments), law.lower, law.upper).log_density_inside(target)
    named, shape = dict(zip((item.name for item in law.family.arguments), arguments, strict=True)), None
    if any(signal.location for signal in signals.values()):
        shape = Shape(
            named["loc"], named["scale"], S.One if law.family is families.CAUCHY else named.get("df")
        )
    return Term(definition, target, law.log_density(target), smooth, tuple(signals.values()), gaussian, shape)
