"""How far back each statement reads, and whether every value that it reads exists by then.

Times are counted in rows. A row has at least one step, so what exists by a row's count exists by the steps' too.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from sympy import Symbol

from ppl.distributions.arrays import elements_of, free_indices
from ppl.distributions.evaluation import evaluate, grid
from ppl.language.catalogue import Span
from ppl.language.declarations import COLUMNS, Declaration, Role
from ppl.language.definitions import Definitions
from ppl.language.program import Definition
from ppl.language.scope import no_start
from ppl.language.variables import Piece, covered_by


@dataclass(frozen=True)
class Read:
    piece: Piece
    lag: int  # the longest; 0 for a read at t
    span: Span


class Lags:
    """The reads of the transitions and the observations. Each variable is known by its symbol at t."""

    def __init__(self, translated: Definitions, unscored: int) -> None:
        self._translated, self._unscored, found = translated, unscored, translated.declarations
        self.start = found.first_index
        names = [
            name
            for name in found.main
            if name not in translated.failed and found.role(name) in (Role.TRANSITION, *COLUMNS)
        ]
        self.pieces = {piece.symbol("t"): piece for name in names for piece in translated.pieces(name)}
        self._lagged = {
            piece.symbol(time): piece for piece in self.pieces.values() for time in ("t-1", "t-:")
        }
        self.definitions: dict[Symbol, Definition] = {
            symbol: translated.result(piece.declaration) for symbol, piece in self.pieces.items()
        }
        self.reads = {symbol: list(self._reads(piece.declaration)) for symbol, piece in self.pieces.items()}
        self.given = {symbol: self._given(piece) for symbol, piece in self.pieces.items()}
        self.started = {
            symbol for symbol, times in self.given.items() if self.is_state(symbol) and self.start in times
        }
        self.needed = self._needed()

    def is_state(self, symbol: Symbol) -> bool:
        return self.pieces[symbol].declaration.role is Role.TRANSITION

    def is_stationary(self, symbol: Symbol) -> bool:
        piece = self.pieces[symbol]
        firsts = self._translated.firsts.given_times(piece.declaration.name).get(self.start, [])
        stationary = [first for first in firsts if first.declaration.stationary]
        return bool(stationary) and self._covers(stationary, piece)

    def _covers(self, firsts: Sequence[Piece], piece: Piece) -> bool:
        return bool(covered_by(firsts, self._translated.shape(piece.declaration.name), piece.place).all())

    def _given(self, piece: Piece) -> set[int]:
        times = self._translated.firsts.given_times(piece.declaration.name)
        return {time for time, firsts in times.items() if self._covers(firsts, piece)}

    def _reads(self, reader: Declaration) -> Iterable[Read]:
        definition, lags = self._translated.result(reader), self._translated.scopes[reader].lags
        if reader.derivative:
            yield Read(self.pieces[definition.symbol], 1, reader.target)
        for symbol in sorted(definition.reads, key=str):
            if symbol in self.pieces:
                yield Read(self.pieces[symbol], 0, reader.span)
            elif piece := self._lagged.get(symbol):
                most, span = lags[piece.declaration.name]
                yield Read(
                    piece, longest_lag(definition, symbol, most) if symbol == piece.symbol("t-:") else 1, span
                )

    def depth(self, symbol: Symbol) -> int:
        """The longest lag at which it is read."""
        return max(
            (
                read.lag
                for reads in self.reads.values()
                for read in reads
                if read.piece is self.pieces[symbol]
            ),
            default=0,
        )

    def _needed(self) -> dict[Symbol, int]:
        """The earliest time at which each variable must have a value. Any that is missing is reported."""
        assumed = set(self.started)
        while isinstance(found := self._demands(assumed), Symbol):
            # Go on as if it had been started, to find all that it lacks.
            assumed.add(found)
        for symbol, (time, read, by_observation) in found.items():
            stationary, is_state = self.is_stationary(symbol), self.is_state(symbol)
            last = (self.start if symbol in assumed else time - 1) if is_state else 0
            if not stationary and (
                missing := [at for at in range(time, last + 1) if at not in self.given[symbol]]
            ):
                declaration = read.piece.declaration
                helps = by_observation and last not in missing[: is_state * len(missing)]
                unscored = (self._unscored + max(missing) - time + 1) * helps
                self._translated.report.add(
                    no_start(declaration.name, read.span, missing, declaration.role, unscored)
                )
        return {symbol: time for symbol, (time, *_) in found.items()}

    def _demands(self, started: set[Symbol]) -> "dict[Symbol, tuple[int, Read, bool]] | Symbol":
        """For each variable, its earliest read, and whether a longer presample would put that off.

        Or a state that has no first value, and is read before its transition could give it one.
        """
        scored, moved = self._unscored + 1, self.start + 1
        waiting = []
        for symbol, definition in self.definitions.items():
            if not self.is_state(symbol):
                waiting.append((symbol, scored, True))
            elif symbol in started or definition.random:
                waiting.append((symbol, moved, False))
            else:
                waiting.append((symbol, max(moved, scored), True))
        runs_from = {symbol: time for symbol, time, _ in waiting}
        found: dict[Symbol, tuple[int, Read, bool]] = {}
        while waiting:
            reader, time, flexible = waiting.pop()
            for read in self.reads[reader]:
                symbol, at = read.piece.symbol("t"), time - read.lag
                if symbol not in found or (at, flexible) < found[symbol][::2]:
                    found[symbol] = at, read, flexible
                if self.is_state(symbol) and symbol not in started and at < runs_from[symbol]:
                    if at < 1:
                        return symbol
                    runs_from[symbol] = at
                    waiting.append((symbol, at, flexible))
        return found

    def first_rows(self, transitions: Sequence[Definition]) -> dict[Symbol, int]:
        """For each state with no first value, the first row at which all that it reads exists."""
        begins = {}
        for symbol, times in self.given.items():
            begins[symbol] = self.start + 1 if symbol in self.started else 1
            while begins[symbol] - 1 in times:
                begins[symbol] -= 1
            if self.is_stationary(symbol):
                begins[symbol] = min(self.needed.get(symbol, self.start), self.start)
        unstarted = [item.symbol for item in transitions if item.symbol in self.pieces.keys() - self.started]
        for _ in unstarted:
            before = dict(begins)
            for symbol in unstarted:
                begins[symbol] = max(
                    [1, *(begins[read.piece.symbol("t")] + read.lag for read in self.reads[symbol])]
                )
            if begins == before:
                break
        return {symbol: begins[symbol] for symbol in unstarted}


def longest_lag(definition: Definition, window: Symbol, most: int) -> int:
    """The longest lag at which a statement reads one piece of a variable, which it reads at up to `most`."""
    lags = [read.args[1] for formula in definition.formulas for read in elements_of(window, formula)]
    if any(lag.free_symbols != {*free_indices(lag)} for lag in lags):
        return most
    return min(most, max(int(evaluate(lag, grid(free_indices(lag))).max()) for lag in lags))
