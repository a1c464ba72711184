"""Proves which variables are positive, so that sympy may simplify and needless checks fall away."""

from dataclasses import replace

from sympy import Expr, Symbol

from ppl.distributions.distribution import Distribution
from ppl.language.program import Definition, Program, Series, plain_symbol

ANY, NONNEGATIVE, POSITIVE = range(3)
ASSUMPTIONS = ({"real": True}, {"nonnegative": True}, {"positive": True})


def _sign_of_number(value: float) -> int:
    return POSITIVE if value > 0 else NONNEGATIVE if value == 0 else ANY


def _sign(value: Distribution | Expr, observed: bool) -> int:
    if not isinstance(value, Distribution):
        return POSITIVE if value.is_positive else NONNEGATIVE if value.is_nonnegative else ANY
    bounds = value.range
    if bounds.lower != 0:
        return _sign_of_number(bounds.lower)
    # A continuous draw misses its bound, but data may sit on it.
    return POSITIVE if bounds.open_lower or not (bounds.whole or observed) else NONNEGATIVE


def with_signs(program: Program) -> Program:
    """Induction over time: suppose that everything is positive, and weaken what that does not bear out."""
    latent = program.parameters + program.first_states + program.transitions
    signs = {definition.name: POSITIVE for definition in latent}
    # Data are checked only against bounds that are plain numbers.
    signs |= {item.name: _sign(item.value, observed=True) for item in program.observations}
    for name, value in program.presample.items():
        signs[name] = min(signs.get(name, ANY), _sign_of_number(value))
    symbols: dict[Symbol, Symbol] = {}

    def assume(name: str) -> None:
        for written in (name, f"{name}[t]", f"{name}[t-1]"):
            symbols[plain_symbol(written)] = Symbol(written, **ASSUMPTIONS[signs[name]])

    def signed(expression: Expr) -> Expr:
        return expression.xreplace(symbols)

    for name in signs:
        assume(name)
    weakened = True
    while weakened:
        weakened = False
        for definition in latent:
            sign = _sign(definition.map(signed).value, observed=False)
            if sign < signs[definition.name]:
                signs[definition.name], weakened = sign, True
                assume(definition.name)

    def definitions(group: tuple[Definition, ...]) -> tuple[Definition, ...]:
        return tuple(definition.map(signed) for definition in group)

    def series(group: tuple[Series, ...]) -> tuple[Series, ...]:
        return tuple(Series(item.name, signed(item.now), signed(item.before)) for item in group)

    return replace(
        program,
        parameters=definitions(program.parameters),
        first_states=definitions(program.first_states),
        transitions=definitions(program.transitions),
        observations=definitions(program.observations),
        states=series(program.states),
        columns=series(program.columns),
    )
