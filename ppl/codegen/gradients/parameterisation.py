"""Maps a position on the real line to a value of an unknown, and back.

Bounds are removed by a log or a logit, which leaves w. Where the unknown's law has a location m and a scale s that
depend on other unknowns, w = m + s z, and the position u gives z as if the rest of the model's say about w were the
Gaussian message exp(h w - J w²/2):

    r = 1 / sqrt(1 + s² J),    z = r² s (h - J m) + r u.

With J = 0 that is the non-centred form, and as J grows it becomes the centred one (Papaspiliopoulos, Roberts and Sköld
2007). For a state, h is linear in a few features: the other states that later steps read. The messages are then a
backward information filter, and u is white (Osmundsen, Kleppe and Liesenfeld 2021). Any messages give the same
posterior, since the Jacobian is exact.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Expr, S, Symbol

from ppl.codegen.gradients.expressions import array_of, symbols_of
from ppl.codegen.gradients.hoisting import FINITE
from ppl.codegen.gradients.statements import Assign, Statement, Term
from ppl.codegen.gradients.storage import FEATURES, MESSAGES, POSITION, Storage
from ppl.distributions import families
from ppl.distributions.arrays import Numbers
from ppl.distributions.distribution import Distribution
from ppl.distributions.functions import FALSE, TRUE, absolute, choose, expit, less, log_of, softplus
from ppl.language.program import Definition

NO_MESSAGE = (S.Zero, S.Zero)
# For these families w is m + s z exactly, where z has the law with the arguments that come last here.
_STANDARD: dict[families.Family, Callable[..., tuple[Expr, Expr, families.Family, tuple[Expr, ...]]]] = {
    families.NORMAL: lambda m, s: (m, s, families.NORMAL, (S.Zero, S.One)),
    families.LOG_NORMAL: lambda m, s: (m, s, families.NORMAL, (S.Zero, S.One)),
    families.STUDENT_T: lambda df, m, s: (m, s, families.STUDENT_T, (df, S.Zero, S.One)),
    families.CAUCHY: lambda m, s: (m, s, families.CAUCHY, (S.Zero, S.One)),
    families.LAPLACE: lambda m, s: (m, s, families.LAPLACE, (S.Zero, S.One)),
}
# For these, it is the rough location and scale of w.
_ROUGH: dict[families.Family, Callable[..., tuple[Expr, Expr]]] = {
    families.HALF_NORMAL: lambda sd: (log_of(sd), S.One),
    families.HALF_CAUCHY: lambda scale: (log_of(scale), S.One),
    families.EXPONENTIAL: lambda rate: (-log_of(rate), S.One),
    families.GAMMA: lambda shape, rate: (log_of(shape) - log_of(rate), shape**-S.Half),
    families.INVERSE_GAMMA: lambda shape, scale: (log_of(scale) - log_of(shape), shape**-S.Half),
    families.WEIBULL: lambda shape, scale: (log_of(scale), 1 / shape),
    families.BETA: lambda a, b: (log_of(a) - log_of(b), sympy.sqrt(1 / a + 1 / b)),
}


@dataclass(frozen=True)
class Site:
    """The arrays of one statement's unknowns. Without `precision` they have no message."""

    definition: Definition
    each_step: bool
    position: Symbol
    free: Symbol | None = None  # w, whose slope is what the rest of the model says of it
    explained: Symbol | None = None  # the part of that slope which the known message gives
    precision: Symbol | None = None  # J
    weights: tuple[Symbol, ...] = ()  # of h: its constant, and then one for each feature
    features: tuple[Symbol, ...] = ()


def _is_finite(bound: Expr) -> Expr:
    if bound.is_Number:
        return TRUE if bound.is_finite else FALSE
    tables = (table.values for table in bound.atoms(Numbers))
    if bound.has(S.Infinity, -S.Infinity) or not all(np.isfinite(values).all() for values in tables):
        return less(absolute(bound), FINITE)
    return TRUE


class _Bounds:
    def __init__(self, law: Distribution) -> None:
        # An angle's density repeats along the whole line, but its draws lie on one turn.
        wraps = all(leaf.family.on_one_turn for leaf in law.leaves)
        self._lower, self._upper = (-families.PI, families.PI) if wraps else law.support

    def _by_case(self, case: Callable[[bool, bool], Expr]) -> Expr:
        def given(test: Expr, then: Callable[[bool], Expr]) -> Expr:
            return then(bool(test)) if test.is_Number else choose(test, then(True), then(False))

        has_lower, has_upper = _is_finite(self._lower), _is_finite(self._upper)
        return given(has_lower, lambda below: given(has_upper, lambda above: case(below, above)))

    def value(self, free: Expr) -> Expr:
        def case(below: bool, above: bool) -> Expr:
            if below and above:
                return self._lower + (self._upper - self._lower) * expit(free)
            return (
                self._lower + sympy.exp(free) if below else self._upper - sympy.exp(free) if above else free
            )

        return self._by_case(case)

    def log_jacobian(self, free: Expr) -> Expr:
        def case(below: bool, above: bool) -> Expr:
            if below and above:
                return log_of(self._upper - self._lower) + free - 2 * softplus(free)
            return free if below or above else S.Zero

        return self._by_case(case)

    def free(self, value: Expr) -> Expr:
        def case(below: bool, above: bool) -> Expr:
            gaps = [sympy.log(value - self._lower)] if below else []
            gaps += [sympy.log(self._upper - value)] if above else []
            return value if not gaps else gaps[0] - sum(gaps[1:])

        return self._by_case(case)


@dataclass(frozen=True)
class Parameterisation:
    site: Site
    forward: list[Statement]  # give an element its value, and add its log density with the Jacobian
    inverse: list[Statement]  # give the position from the value, and record the features


def parameterised(
    storage: Storage,
    definition: Definition,
    code: int,
    each_step: bool,
    features: Sequence[Expr] = (),
    known: tuple[Expr, Expr] = NO_MESSAGE,
) -> Parameterisation:
    """`known` is a J and an h that are added to the fitted ones."""
    law, target, indices = definition.distribution, definition.target, definition.indices
    bounds, position = _Bounds(law), storage.over("position", indices, POSITION, per_step=each_step)
    standard = (
        _STANDARD[law.family](*law.arguments) if law.family in _STANDARD and not law.truncated else None
    )
    rough = _ROUGH[law.family](*law.arguments) if law.family in _ROUGH and not law.truncated else None
    location, scale = (standard or rough or (S.Zero, S.One))[:2]
    if not any(map(storage.varies, symbols_of(location) | symbols_of(scale))):
        density = law.log_density(target) + bounds.log_jacobian(position)
        return Parameterisation(
            Site(definition, each_step, array_of(position)),
            [Assign(target, bounds.value(position)), Term(density, code)],
            [Assign(position, bounds.free(target))],
        )

    def new(stem: str, array: str) -> Expr:
        return storage.over(stem, indices, array, per_step=each_step)

    precision, weights = (
        new("precision", MESSAGES),
        [new("weight", MESSAGES) for _ in range(len(features) + 1)],
    )
    kept = [new("feature", FEATURES) for _ in features]
    known = known if standard else NO_MESSAGE
    whole = precision + known[0]
    pull = weights[0] + sum(map(sympy.Mul, weights[1:], features)) + known[1] - whole * location
    shrinkage, standardised = new("shrinkage", "work"), new("standardised", "work")
    free = target if bounds.value(position) == position else new("free", "work")
    shrunk = (1 + scale**2 * whole) ** -S.Half
    forward: list[Statement] = [
        Assign(shrinkage, shrunk),
        Assign(standardised, shrinkage * (shrinkage * scale * pull + position)),
        Assign(free, location + scale * standardised),
        *[Assign(target, bounds.value(free))] * (free != target),
    ]
    if standard:
        # This keeps its digits however small the scale is.
        density = Distribution(*standard[2:]).log_density_inside(standardised) + sympy.log(shrinkage)
    else:
        # It reads a copy, so that the slope of `free` comes from the rest of the model alone.
        own, copy = location + scale * standardised, new("copy", "work")
        forward.append(Assign(copy, bounds.value(own)))
        density = law.log_density(copy) + bounds.log_jacobian(own) + sympy.log(shrinkage * scale)
    inverse: list[Statement] = [
        *[Assign(free, bounds.free(target))] * (free != target),
        Assign(position, (free - location) / (scale * shrunk) - shrunk * scale * pull),
        *map(Assign, kept, features),
        Assign(explained := new("explained", FEATURES), known[1] - known[0] * free),
    ]
    arrays = array_of(position), array_of(free), array_of(explained), array_of(precision)
    site = Site(definition, each_step, *arrays, tuple(map(array_of, weights)), tuple(map(array_of, kept)))
    return Parameterisation(site, [*forward, Term(density, code)], inverse)
