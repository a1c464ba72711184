"""The states at the first step, and the windows that hold what lags read."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sympy import Expr, S

from ppl.distributions.arrays import Axis, Index, element, sizes
from ppl.distributions.distribution import Distribution
from ppl.distributions.evaluation import evaluate, grid
from ppl.distributions.functions import both, choose, less_equal
from ppl.language.catalogue import Mistake
from ppl.language.declarations import Role
from ppl.language.definitions import Definitions
from ppl.language.lags import Lags
from ppl.language.ordering import ordered
from ppl.language.program import STATIONARY, TIME, Definition, Program, Series
from ppl.language.scope import Abandoned, no_start
from ppl.language.variables import Piece, covered_by


def first_index(translated: Definitions) -> int:
    """Where the model starts: at the latest first value of its states."""
    found, latest = translated.declarations, []
    for name in (name for name in found.first if found.role(name) is Role.TRANSITION):
        try:
            time, pieces = [*translated.firsts.given_times(name).items()][-1]
        except Abandoned:
            continue
        latest.append((time, pieces[0].declaration))
    if not latest:
        return 0 if found.clock and "start" in (word.text for word in found.clock.parts[2::2]) else 1
    start, leader = next((pair for pair in latest if pair[0] >= 0), (0, latest[0][1]))
    for time, item in latest:
        if time < 0:
            error = no_start(item.name, item.target, range(time + 1, start + 1), Role.TRANSITION)
        else:
            problem = f"{item.label} does not start with {leader.label} on line {leader.span.line}"
            remedy = "Start every state at [0], before the first row, or every state at [1], the first row."
            error = Mistake.MIXED_START.error(problem, remedy, item.target)
        if time != start:
            translated.report.add(error)
            translated.failed.add(item.name)
    return start


def series_of(piece: Piece, translated: Definitions) -> Series:
    name = piece.declaration.name
    shape = sizes(translated.shape(name))
    own = tuple(shape[axis] for axis in piece.own(shape))
    return Series(
        name, piece.symbol(translated.declarations.row_index), piece.symbol("t-1"), own, piece.place
    )


def with_starts(program: Program, translated: Definitions, lags: Lags) -> Program:
    """The program with its first states and its windows."""
    start, rows = program.first_index, lags.first_rows(program.transitions)
    # At [1], a state with no first value takes one from its transition, if it can.
    moved = [
        replace(item, label=item.label.replace("[t", "[1"))
        for item in program.transitions
        if rows.get(item.symbol) == start == 1
    ]
    firsts = [item for name in translated.declarations.first for item in _written(name, translated)] + moved
    started = {item.symbol for item in firsts}
    for item in firsts:
        for symbol in sorted(item.reads & rows.keys() - started, key=str):
            translated.report.add(
                no_start(lags.pieces[symbol].declaration.name, item.span, [start], Role.TRANSITION)
            )
    early = set().union(*(item.reads for item in moved + [*program.observations] * program.observes_first))

    def windowed(series: Series) -> Series:
        depth = lags.depth(series.now)
        has_window = (
            depth > 1 or series.past in program.read or (series.before in early and series in program.states)
        )
        return replace(series, depth=depth) if has_window else series

    states, columns = (tuple(map(windowed, group)) for group in (program.states, program.columns))
    firsts += [_first_window(state, translated, lags) for state in states if state.depth]
    transitions = tuple(
        _late(item, rows[item.symbol]) if rows.get(item.symbol, 0) > start + 1 else item
        for item in program.transitions
    )
    program = replace(
        program, first_states=tuple(firsts), transitions=transitions, states=states, columns=columns
    )
    for series in (series for series in states + columns if series.depth and series.before in program.read):
        program = program.map(lambda formula, series=series: _from_window(formula, series))  # type: ignore[misc]
    return replace(program, first_states=ordered(program.first_states, translated.report))


def _from_window(formula: Expr, series: Series) -> Expr:
    if not series.shape:
        return formula.xreplace({series.before: element(series.past, S.One)})
    return formula.replace(
        lambda part: isinstance(part, element) and part.args[0] == series.before,
        lambda part: element(series.past, S.One, *part.args[1:]),
    )


def _late(item: Definition, row: int) -> Definition:
    """A state whose lags begin to exist at this row. No scored row reads it before then."""
    ready = less_equal(row, TIME)
    hazards = tuple(replace(hazard, condition=both(ready, hazard.condition)) for hazard in item.hazards)
    return replace(item, value=choose(ready, item.value, 1), hazards=hazards, first_row=row)


def _own_indices(piece: Piece, translated: Definitions) -> tuple[Index, ...]:
    shape = translated.shape(piece.declaration.name)
    return tuple(translated.shapes.index("k", shape[axis]) for axis in piece.own(shape))


def _part(piece: Piece, indices: Sequence[Index], time: Expr, translated: Definitions) -> Expr:
    """The element of a state's piece, at a time for which it is given a value."""
    free = iter(indices)
    whole = translated.firsts.first_value(piece.declaration.name, time)
    return whole.at(*(fixed or next(free) for fixed in piece.place), *free).value


def _first_window(state: Series, translated: Definitions, lags: Lags) -> Definition:
    """A state's window at the first step. A lag that nothing needs there holds a stand-in."""
    piece, start = lags.pieces[state.now], lags.start
    lag, indices = translated.shapes.index("lag", Axis("", state.depth)), _own_indices(piece, translated)
    label = piece.declaration.label.replace("[t", f"[{start or ''}-lag", 1)
    window = Definition(
        state.name,
        label,
        state.past,
        S.One,
        (),
        piece.declaration.span,
        (lag, *indices),
        state.place,
        hidden=True,
    )
    if lags.is_stationary(state.now):
        # Until the law is worked out, `first_row` is the earliest time that is needed.
        earliest = min(lags.needed.get(state.now, start), start)
        return replace(window, value=Distribution(STATIONARY, ()), first_row=earliest)
    if state.now in lags.started:
        return replace(window, value=_part(piece, indices, start - lag, translated))
    return window


def _written(name: str, translated: Definitions) -> list[Definition]:
    """A state's first values. If the latest is cut into other pieces than the state, each of those takes its part."""
    found, start = translated.declarations, translated.declarations.first_index
    if found.role(name) is not Role.TRANSITION:
        return []
    definitions = [translated.result(item) for item in found.first[name]]
    first, stationary = definitions[0], all(item.stationary for item in found.first[name])
    places = {piece.place for piece in translated.pieces(name)}
    if not translated.firsts.starts_apart(name) and not (
        stationary and any(item.place not in places for item in definitions)
    ):
        return definitions
    parts = []
    for piece in translated.pieces(name):
        indices, label = _own_indices(piece, translated), piece.declaration.label.replace("[t", f"[{start}")
        value = first.value if stationary else _part(piece, indices, S(start), translated)
        label += " as a state" * (not stationary)
        parts.append(Definition(name, label, piece.symbol("t"), value, (), first.span, indices, piece.place))
    return parts if stationary else definitions + parts


def earlier_values(name: str, translated: Definitions) -> Any:
    """A column's values at [0], [-1] and so on. Those that are not given are NaN."""
    times, shape = translated.firsts.given_times(name), translated.shape(name)
    indices = [translated.shapes.index("k", axis) for axis in (Axis("", 1 - min(times)), *shape)]
    value = translated.firsts.first_value(name, 1 - indices[0]).at(*indices[1:]).value
    values = np.broadcast_to(evaluate(value, grid(indices)), [index.axis.size for index in indices]).copy()
    for age in range(len(values)):
        values[age] = np.where(covered_by(times.get(-age, []), shape), values[age], np.nan)
    return values
