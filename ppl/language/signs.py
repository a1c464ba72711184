"""Proves which variables are positive, so that sympy may simplify and needless checks fall away."""

from dataclasses import replace

import numpy as np
from sympy import Expr, Symbol

from ppl.distributions.distribution import Distribution
from ppl.language.program import STATIONARY, Program, Series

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
    return POSITIVE if bounds.open_lower or not (value.has_mass or observed) else NONNEGATIVE


def with_signs(program: Program) -> Program:
    """Induction over time: suppose that everything is positive, and weaken what that does not bear out."""
    latent = program.parameters + program.cluster_parameters + program.first_states + program.transitions
    signs = {definition.symbol: POSITIVE for definition in latent}
    # Data are checked only against bounds that are plain numbers.
    signs |= {item.symbol: _sign(item.value, observed=True) for item in program.observations}
    for series in program.columns:
        if series.name in program.earlier:
            least = _sign_of_number(float(np.nanmin(program.earlier[series.name])))
            signs[series.now] = min(signs.get(series.now, ANY), least)
    lags = {series.now: (series.before, series.past) for series in program.states + program.columns}
    # A window holds its state's values, so it is no more certain of its sign than they are.
    owners = {series.past: series.now for series in program.windowed}
    signs = {symbol: sign for symbol, sign in signs.items() if symbol not in owners}
    symbols: dict[Symbol, Symbol] = {}

    def assume(symbol: Symbol) -> None:
        for written in (symbol, *lags.get(symbol, ())):
            symbols[written] = Symbol(written.name, **ASSUMPTIONS[signs[symbol]])

    def signed(expression: Expr) -> Expr:
        return expression.xreplace(symbols)

    for symbol in signs:
        assume(symbol)
    weakened = True
    while weakened:
        weakened = False
        for definition in latent:
            # A stationary start has whatever sign the transition keeps.
            if definition.random and definition.distribution.family is STATIONARY:
                continue
            sign, symbol = (
                _sign(definition.map(signed).value, observed=False),
                owners.get(definition.symbol, definition.symbol),
            )
            if sign < signs[symbol]:
                signs[symbol], weakened = sign, True
                assume(symbol)

    def series_of(group: tuple[Series, ...]) -> tuple[Series, ...]:
        return tuple(replace(item, now=signed(item.now), before=signed(item.before)) for item in group)

    return replace(program.map(signed), states=series_of(program.states), columns=series_of(program.columns))
