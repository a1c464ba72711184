"""Converts the value that a caller gives for a Dirichlet or a matrix to those of its hidden unknowns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.arguments import is_number
from ppl.errors import InferenceError
from ppl.language.matrix_laws import PARTIAL, PIVOT, below_diagonal, is_matrix, unknowns_of
from ppl.language.program import Program, Scalar
from ppl.runtime.arrays import Floats

# By this much, probabilities may miss a sum of 1, and correlations may miss symmetry or a diagonal of 1.
ROUNDING = 1e-6

# What is given for some elements of a variable, by their indices.
Elements = dict[tuple[int, ...], Any]


class OutOfRange(Exception):
    """The value has the right form, and lies where its prior has no mass."""


@dataclass(frozen=True)
class Whole:
    """One vector or matrix. `lead` picks it from its variable, and `parts` are its unknowns, by their indices."""

    lead: tuple[int, ...]
    size: int
    parts: dict[int, Scalar]

    @property
    def _first(self) -> Scalar:
        return next(iter(self.parts.values()))

    def _complaint(self, option: str, value: Any, wanted: str) -> str:
        first, written = self._first, self._first.definition.written
        assert written
        indices = ",".join(map(str, self.lead if first.time is None else (first.time, *self.lead)))
        return (
            f"{option} gives {first.name}{f'[{indices}]' if indices else ''} = {value}, but its "
            f"{written.distribution.family.name} prior on line {first.span.line} makes it {wanted}"
        )

    def unknowns(self, option: str, elements: Elements) -> dict[int, float]:
        if not is_matrix(self._first.definition):
            return dict(zip(self.parts, self._shares(option, elements), strict=True))
        matrix = self._matrix(option, elements)
        try:
            suffixes = dict.fromkeys(part.definition.suffix for part in self.parts.values())
            values = np.concatenate([unknowns_of(matrix, suffix) for suffix in suffixes])
        except np.linalg.LinAlgError:
            wanted = "positive definite. Move the numbers off its diagonal towards 0."
            raise OutOfRange(self._complaint(option, matrix.tolist(), wanted)) from None
        return dict(zip(self.parts, values.tolist(), strict=True))

    def _shares(self, option: str, elements: Elements) -> list[float]:
        row: list[Any] = [elements.get((*self.lead, category + 1)) for category in range(self.size)]
        outside = any(is_number(value) and not 0 <= value <= 1 for value in row)
        if outside or not all(map(is_number, row)) or abs(sum(row) - 1) > ROUNDING:
            complaint = self._complaint(option, row, "probabilities that add up to 1. Give all of them.")
            raise OutOfRange(complaint) if outside else InferenceError(complaint)
        return [row[own] / left if (left := sum(row[own:])) else 0.5 for own in range(self.size - 1)]

    def _matrix(self, option: str, elements: Elements) -> Floats:
        """The elements that a summary does not list may be left out."""
        counts, correlations = range(1, self.size + 1), self._first.definition.suffix == PARTIAL

        def cell(row: int, column: int) -> Any:
            mirrored = elements.get(
                (*self.lead, column, row), 1.0 if correlations and row == column else None
            )
            return elements.get((*self.lead, row, column), mirrored)

        cells = [[cell(row, column) for column in counts] for row in counts]
        if not all(is_number(value) and abs(value) < 1e308 for row in cells for value in row):
            wanted = "a matrix of finite numbers. Give all of it, or one triangle."
            raise InferenceError(self._complaint(option, cells, wanted))
        matrix = np.array(cells, float)
        spreads = np.sqrt(abs(np.diag(matrix)))
        if (abs(matrix - matrix.T) > ROUNDING * np.outer(spreads, spreads)).any():
            raise InferenceError(self._complaint(option, cells, "symmetric. Make [i,j] equal to [j,i]."))
        if correlations and (abs(np.diag(matrix) - 1) > ROUNDING).any():
            raise InferenceError(
                self._complaint(option, cells, "a matrix of correlations. Put 1 on its diagonal.")
            )
        return matrix


def wholes_in(
    program: Program, given: Mapping[tuple[str, str | None], Elements]
) -> Iterator[tuple[Whole, Elements]]:
    """Each vector or matrix of which any element is given, by name and time; with those elements."""
    wholes: dict[tuple[str, str | None, tuple[int, ...]], Whole] = {}
    for index, item in enumerate(program.unknowns):
        if item.definition.hidden and item.definition.written and (item.name, item.time) in given:
            lead, size = item.subscripts[:-1], program.sizes_of(item.name)[-1]
            wholes.setdefault((item.name, item.time, lead), Whole(lead, size, {})).parts[index] = item
    for (name, time, lead), whole in wholes.items():
        if own := {at: value for at, value in given[name, time].items() if at[: len(lead)] == lead}:
            yield whole, own


def element_of(program: Program, part: Scalar) -> list[tuple[int, ...]]:
    """The indices of the element that a hidden unknown stands for, and of its mirror image in a matrix."""
    *lead, own = part.subscripts
    if not is_matrix(part.definition):
        return [part.subscripts]
    if part.definition.suffix == PIVOT:
        return [(*lead, own, own)]
    row, column = (int(at[own - 1]) + 1 for at in below_diagonal(program.sizes_of(part.name)[-1]))
    return [(*lead, row, column), (*lead, column, row)]
