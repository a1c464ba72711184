"""The states at the first step, and whether everything read there has a value."""

from dataclasses import replace

from sympy import Symbol

from ppl.distributions.arrays import sizes
from ppl.language.catalogue import Span
from ppl.language.declarations import Declaration, Role
from ppl.language.definitions import Definitions
from ppl.language.ordering import ordered
from ppl.language.program import Definition, Series
from ppl.language.scope import no_start
from ppl.language.variables import Piece


def series_of(piece: Piece, translated: Definitions) -> Series:
    name = piece.declaration.name
    shape = sizes(translated.shape(name))
    own = tuple(shape[axis] for axis in piece.own(shape))
    return Series(
        name, piece.symbol(translated.declarations.row_index), piece.symbol("t-1"), own, piece.place
    )


def first_states(translated: Definitions) -> tuple[Definition, ...]:
    """The first values as written and, at [1], the transitions of states that need none."""
    found, report = translated.declarations, translated.report
    index = found.first_index
    names = [name for name in found.main if name not in translated.failed]
    by_lag = {
        piece.symbol("t-1"): piece
        for name in names
        if found.role(name) in (Role.TRANSITION, Role.OBSERVATION, Role.INPUT)
        for piece in translated.pieces(name)
    }
    written = [
        definition
        for name in names
        if name in found.first and found.role(name) is Role.TRANSITION
        for definition in _written(name, translated)
    ]
    started = {definition.symbol for definition in written}

    def lags(declaration: Declaration) -> list[tuple[Piece, Span]]:
        """Those that it reads, less the columns that have a value at [0]."""
        read = sorted(translated.result(declaration).reads & by_lag.keys(), key=str)
        pairs = [(by_lag[symbol], translated.scopes[declaration].lag_span(symbol)) for symbol in read]
        return [
            (piece, span)
            for piece, span in pairs
            if is_state(piece) or piece.declaration.name not in found.first
        ]

    def is_state(piece: Piece) -> bool:
        return piece.declaration.role is Role.TRANSITION

    readers = {
        translated.result(item): item
        for item in found.with_role(Role.TRANSITION, Role.OBSERVATION)
        if translated.result(item)
    }
    unstarted = set()
    for reader in readers.values():
        for piece, span in lags(reader):
            name = piece.declaration.name
            if piece.symbol("t") not in started and (is_state(piece) or index == 0) and name not in unstarted:
                report.add(no_start(name, span, index if is_state(piece) else 0))
                unstarted.add(name)
    if index == 0:
        for definition in written:
            for piece in by_lag.values():
                if is_state(piece) and piece.symbol("t") in definition.reads - started:
                    report.add(no_start(piece.declaration.name, definition.span, 0))
        return ordered(written, report)

    # For each state with no value at the first row, the lag that it lacks.
    lacking: dict[Symbol, tuple[Piece, Span]] = {}
    states = [item for item, reader in readers.items() if reader.role is Role.TRANSITION]
    first = ordered(written + [item for item in states if item.symbol not in started], report)
    for definition in (*first, *(item for item in readers if item not in states)):
        own = lags(readers[definition]) if definition in readers else []
        inherited = [lacking[symbol] for symbol in sorted(definition.reads & lacking.keys(), key=str)]
        if own + inherited and definition in states:
            lacking[definition.symbol] = (own + inherited)[0]
        elif own + inherited and (name := (own + inherited)[0][0].declaration.name) not in unstarted:
            report.add(no_start(name, (own + inherited)[0][1], 0))
    return tuple(
        replace(item, label=item.label.replace("[t", "[1")) for item in first if item.symbol not in lacking
    )


def _written(name: str, translated: Definitions) -> list[Definition]:
    """If the first value is cut into other pieces than the state, each of the state's takes its part of it."""
    definitions = [translated.result(item) for item in translated.declarations.first[name]]
    if not translated.starts_apart(name):
        return definitions
    whole, first = translated.first_value(name), definitions[0]
    assert whole
    for piece in translated.pieces(name):
        indices = tuple(translated.shapes.index("k", whole.shape[axis]) for axis in piece.own(whole.shape))
        free = iter(indices)
        value = whole.at(*(fixed or next(free) for fixed in piece.place), *free).value
        label = (
            piece.declaration.label.replace("[t", f"[{translated.declarations.first_index}") + " as a state"
        )
        definitions.append(
            Definition(name, label, piece.symbol("t"), value, (), first.span, indices, piece.place)
        )
    return definitions
