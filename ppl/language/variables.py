"""A variable as the statements that define it, which may each give some of its elements."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sympy import Expr, Symbol

from ppl.distributions.arrays import Axis, Shape, element, sizes
from ppl.distributions.functions import TRUE, both, choose, equal
from ppl.language.catalogue import Mistake
from ppl.language.declarations import Declaration, defined_twice
from ppl.language.program import Place, plain_symbol, selection
from ppl.language.tensors import Shapes, Tensor, among, described, positions


@dataclass(frozen=True)
class Piece:
    """A piece is an array of its own, so one with no axis is as plain as any single number."""

    declaration: Declaration
    written: tuple[int | Axis, ...]  # for each subscript, its value or the axis that it runs over
    times: tuple[int, ...] = ()  # of a first value; with a loop, they follow its counter

    def counter_at(self, time: Expr) -> tuple[Expr, ...]:
        """The value of the loop over a first value's times, if it has one, that gives this time."""
        step = self.times[1] - self.times[0] if len(self.times) > 1 else 1
        return (1 + step * (time - self.times[0]),) if self.declaration.time_loop else ()

    @property
    def place(self) -> Place:
        fixed = [at if isinstance(at, int) else None for at in self.written]
        while fixed and fixed[-1] is None:
            fixed.pop()
        return tuple(fixed)

    @property
    def loops(self) -> Shape:
        return tuple(at for at in self.written if isinstance(at, Axis))

    def symbol(self, time: str | None) -> Symbol:
        indices = [*([time] if time else []), *(str(at or ":") for at in self.place)]
        name = self.declaration.name
        if self.declaration.time_loop and time == self.declaration.index:
            # Its label shows all of its indices already.
            return plain_symbol(f"{self.declaration.label}#whole")
        return plain_symbol(f"{name}[{','.join(indices)}]" if indices else name)

    def own(self, whole: Sequence[object]) -> list[int]:
        """Which axes of the whole it runs over."""
        return [axis for axis in range(len(whole)) if axis >= len(self.place) or self.place[axis] is None]


def check_overlaps(pieces: Sequence[Piece]) -> None:
    fixed: dict[Place, Piece] = {}
    loose: list[Piece] = []
    rank = max(len(piece.place) for piece in pieces)
    for piece in pieces:
        is_fixed = len(piece.place) == rank and None not in piece.place
        rivals = (
            [fixed[piece.place]] if piece.place in fixed else loose if is_fixed else [*fixed.values(), *loose]
        )
        for other in rivals:
            if all(
                None in pair or pair[0] == pair[1] for pair in zip(piece.place, other.place, strict=False)
            ):
                raise defined_twice(piece.declaration, other.declaration)
        if is_fixed:
            fixed[piece.place] = piece
        else:
            loose.append(piece)


def whole_shape(pieces: Sequence[Piece], values: Sequence[Shape], shapes: Shapes) -> Shape:
    """From the shape of each piece's right side."""
    spans = [(*piece.written, *value) for piece, value in zip(pieces, values, strict=True)]
    rank = max(map(len, spans))
    whole = []
    for axis in range(rank):
        along = [span[axis] for span in spans if axis < len(span)]
        longest = Axis("", max((at for at in along if isinstance(at, int)), default=1))
        axes = [at for at in along if isinstance(at, Axis)] or [longest]
        matched: Axis | None = axes[0]
        for other in axes[1:]:
            matched = matched and shapes.match(matched, other)
        if matched is None or matched.size < longest.size:
            last = pieces[-1].declaration
            problem = f"the statements that define {last.name} disagree on the length of its axis {axis + 1}"
            raise Mistake.SHAPE.error(problem, "Give each part the same length along it.", last.target)
        whole.append(matched)
    return tuple(whole)


def covered_by(pieces: Sequence[Piece], shape: Shape, place: Place = ()) -> Any:
    """Which elements of the variable, or of the part at `place`, the pieces define."""
    covered = np.zeros(sizes(shape), bool)
    for piece in pieces:
        covered[selection(piece.place)] = True
    return covered[selection(place)]


def check_cover(pieces: Sequence[Piece], shape: Shape) -> None:
    lengths = sizes(shape)
    covered = sum(math.prod(lengths[axis] for axis in piece.own(shape)) for piece in pieces)
    if covered < math.prod(lengths):
        last = pieces[-1].declaration
        problem = f"{last.name} is {described(shape)}, and only {covered} of its elements are defined"
        raise Mistake.SHAPE.error(problem, "Define every element, counting from 1.", last.target)


def assembled(
    parts: Sequence[tuple[Piece, Expr]],
    shape: Shape,
    leading: Callable[[Piece], tuple[Expr, ...]] = lambda _: (),
) -> Tensor:
    """The whole variable, from each piece's array. `leading` gives the indices that come before its own."""
    at = positions(len(shape))
    values = {
        piece.place: element(array, *leading(piece), *(at[axis] for axis in piece.own(shape)))
        for piece, array in parts
    }
    return Tensor(_tree(values, at, sizes(shape)), shape)


def _tree(values: dict[Place, Expr], at: Sequence[Expr], lengths: Sequence[int]) -> Expr:
    if len(values) == 1:
        return next(iter(values.values()))
    leading = {place[0] for place in values}
    if leading == {None}:
        return _tree({place[1:]: value for place, value in values.items()}, at[1:], lengths[1:])
    if leading == set(range(1, lengths[0] + 1)):
        groups: list[dict[Place, Expr]] = [{} for _ in leading]
        for place, value in values.items():
            groups[(place[0] or 1) - 1][place[1:]] = value
        return among(at[0], [_tree(group, at[1:], lengths[1:]) for group in groups])
    *others, (_, result) = values.items()
    for place, value in others:
        tests = (equal(index, fixed) for index, fixed in zip(at, place, strict=False) if fixed)
        result = choose(functools.reduce(both, tests, TRUE), value, result)
    return result
