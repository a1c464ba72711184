"""The values that a variable is given before its transition, or its data, begin: x[1], x[0], x[-1] and so on."""

import itertools
from collections.abc import Sequence

import numpy as np
from sympy import Expr, Integer

from ppl.distributions.arrays import Index, Shape
from ppl.distributions.evaluation import evaluate, grid
from ppl.distributions.functions import choose, less_equal
from ppl.language.catalogue import Mistake
from ppl.language.declarations import Declaration
from ppl.language.expressions import Translator
from ppl.language.scope import LONGEST_LAG
from ppl.language.tensors import Tensor
from ppl.language.variables import Piece, assembled


def times_of(declaration: Declaration, translator: Translator) -> tuple[int, ...]:
    """The times of a first value, in the order of its loop."""
    assert declaration.time
    counters: list[Index] = translator.bind([declaration.time_loop] if declaration.time_loop else [])
    value = translator.scalar(declaration.time, "the time of a first value")
    known = value.free_symbols <= {*counters}
    times = np.broadcast_to(
        evaluate(value, grid(counters)) if known else np.nan, [index.axis.size for index in counters] or 1
    )
    name, steps = declaration.name, np.diff(times)
    if not (
        (times == np.floor(times)).all()
        and ((steps == 1).all() or (steps == -1).all())
        and times.min() >= -LONGEST_LAG
    ):
        remedy = (
            f"Give whole times, singly or in a loop: {name}[0], {name}[-1], or {name}[1-k] ... for k in lag."
        )
        raise Mistake.INDEX.error(
            f"{name} cannot be defined as {declaration.label}", remedy, declaration.time.span
        )
    if times.max() > 1:
        remedy = (
            f"A model starts at [0] or [1], the first row. Give the values that lags need before that: {name}[0], "
            f"{name}[-1], and so on."
        )
        raise Mistake.INDEX.error(
            f"{name} cannot be given a value at [{times.max():.0f}]", remedy, declaration.target
        )
    return tuple(map(int, times))


def by_time(pieces: Sequence[Piece]) -> dict[int, list[Piece]]:
    """The pieces that give a value at each time, the earliest time first."""
    found: dict[int, list[Piece]] = {}
    for piece in pieces:
        for time in piece.times:
            found.setdefault(time, []).append(piece)
    return dict(sorted(found.items()))


def value_at(given: dict[int, list[tuple[Piece, Expr]]], shape: Shape, time: Expr) -> Tensor:
    """The variable at a time, from the pieces' arrays at each. The nearest value stands in for a missing one."""
    value = None
    for parts, run in itertools.groupby(given.items(), key=lambda item: item[1]):
        own = assembled(parts, shape, lambda piece: piece.counter_at(time)).value
        value = own if value is None else choose(less_equal(Integer(next(run)[0]), time), own, value)
    return Tensor(value, shape)
