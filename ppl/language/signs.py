"""Proves which variables are positive, so that sympy may simplify and needless checks fall away."""

from dataclasses import replace

from sympy import Expr, Symbol

from ppl.distributions.distribution import Distribution
from ppl.language.program import Definition, Program, Series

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
    latent = program.parameters + program.cluster_parameters + program.first_states + program.transitions
    signs = {definition.symbol: POSITIVE for definition in latent}
    # Data are checked only against bounds that are plain numbers.
    signs |= {item.symbol: _sign(item.value, observed=True) for item in program.observations}
    for series in program.columns:
        if series.name in program.presample:
            least = _sign_of_number(float(program.presample[series.name].min()))
            signs[series.now] = min(signs.get(series.now, ANY), least)
    lags = {series.now: series.before for series in program.states + program.columns}
    symbols: dict[Symbol, Symbol] = {}

    def assume(symbol: Symbol) -> None:
        for written in (symbol, lags.get(symbol, symbol)):
            symbols[written] = Symbol(written.name, **ASSUMPTIONS[signs[symbol]])

    def signed(expression: Expr) -> Expr:
        return expression.xreplace(symbols)

    for symbol in signs:
        assume(symbol)
    weakened = True
    while weakened:
        weakened = False
        for definition in latent:
            sign = _sign(definition.map(signed).value, observed=False)
            if sign < signs[definition.symbol]:
                signs[definition.symbol], weakened = sign, True
                assume(definition.symbol)

    def definitions(group: tuple[Definition, ...]) -> tuple[Definition, ...]:
        return tuple(definition.map(signed) for definition in group)

    def series_of(group: tuple[Series, ...]) -> tuple[Series, ...]:
        return tuple(replace(item, now=signed(item.now), before=signed(item.before)) for item in group)

    return replace(
        program,
        parameters=definitions(program.parameters),
        first_states=definitions(program.first_states),
        transitions=definitions(program.transitions),
        observations=definitions(program.observations),
        states=series_of(program.states),
        columns=series_of(program.columns),
        labels=program.labels and program.labels.map(signed),
        cluster_parameters=definitions(program.cluster_parameters),
    )
