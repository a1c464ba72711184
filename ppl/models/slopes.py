"""The gradient of an exact log-likelihood, by the numbers that a caller gives."""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ppl.analysis.structure.algebra import Unsuited
from ppl.codegen.gradients.forms import form_of
from ppl.language.matrix_laws import is_matrix
from ppl.language.program import Scalar, scalars
from ppl.likelihoods.batched.likelihood import BatchLikelihood
from ppl.likelihoods.gradients.loop import run_kernel
from ppl.likelihoods.gradients.target import Target
from ppl.mcmc.memory import require_bytes
from ppl.mcmc.problem import Chain
from ppl.models.unknowns import ValueReader
from ppl.runtime.arrays import Floats

# How far inside a bound its one-sided derivative is taken: as a share of the range's scale, or at least.
INSIDE, LEAST_INSIDE = 2.0**-52, 1e-50


class _Share(NamedTuple):
    """What a row of the slopes adds to a cell's derivative."""

    cell: int
    row: int
    weight: float
    lower: float
    upper: float


class ValueGradient:
    """It raises Unsuited if the likelihood has no derivative."""

    def __init__(
        self, likelihood: BatchLikelihood, chain: Chain, reader: ValueReader, fixed: Collection[int]
    ) -> None:
        problem, hold_first = likelihood.problem, likelihood.filter.hold_first
        form = form_of(problem.kernels.structure(hold_first))
        self._target = Target(problem, form, priors=False, hold_first=hold_first)
        require_bytes(self._target.bytes, "Use fewer rows, or a method that needs no gradient.")
        self._address, self._space = self._target.address, self._target.space
        self._likelihood, self._context, self._reader = likelihood, likelihood.context(chain), reader
        shares = np.array([*self._shares(fixed)], float).reshape(-1, len(_Share._fields)).T
        self._cells, self._rows = shares[:2].astype(np.int64)
        self._weights, self._bounds = shares[2], shares[3:]
        ranges = (item.range for item in problem.program.unknowns)
        self._lower, self._upper = ends = (
            np.array([(own.lower, own.upper) for own in ranges]).reshape(-1, 2).T
        )
        self._gaps = np.maximum(INSIDE * np.where(np.isfinite(ends), abs(ends), 0).max(axis=0), LEAST_INSIDE)
        self._movable = np.zeros(len(self._gaps), bool)
        self._movable[reader.given] = [
            index not in fixed and _is_continuous(problem.program.unknowns[index]) for index in reader.given
        ]

    def _shares(self, fixed: Collection[int]) -> Iterator[_Share]:
        for index, unknown, cell, bounds in self._reader.places:
            if index in fixed:
                continue
            yield _Share(
                cell, index, 1.0 if _is_continuous(unknown) else math.nan, bounds.lower, bounds.upper
            )
        rows = self._rows_of_wholes() if self._reader.wholes else {}
        for whole, cells in self._reader.wholes:
            if all(index in fixed for index in whole.parts):
                continue
            part = next(iter(whole.parts.values()))
            for at, cell in cells.items():
                if not is_matrix(part.definition):
                    yield _Share(cell, rows[part.name, part.time, at], 1.0, 0.0, 1.0)
                    continue
                # A cell whose mirror image is not given stands for both.
                mirrored = (*at[:-2], at[-1], at[-2])
                for each in (at, mirrored):
                    weight = 0.5 if mirrored in cells else 1.0
                    yield _Share(cell, rows[part.name, part.time, each], weight, math.nan, math.nan)

    def _rows_of_wholes(self) -> dict[tuple[str, str | None, tuple[int, ...]], int]:
        """The row of each element of the vectors and matrices that are derived from hidden unknowns."""
        program, storage, found = self._target.problem.program, self._target.kernels.storage, {}
        for group, time in ((program.parameters, None), (program.first_states, str(program.first_index))):
            for item in group:
                if not item.written or item.random or item.hidden:
                    continue
                if item.symbol not in storage:
                    raise Unsuited(f"its filter has no derivative by the elements of {item.label}")
                for own, row in zip(
                    scalars([item], time), storage.rows_of(item.symbol, range(1))[0], strict=True
                ):
                    found[own.name, own.time, own.subscripts] = row
        return found

    def __call__(self, values: Floats) -> Floats | None:
        """The derivative by each cell; or None if the log-likelihood is not finite."""
        # The gradient's kernel leaves out the priors, and so the faults in their arguments.
        self._context.z[:] = values
        if not self._likelihood.place(self._context, np.empty((1, 0)))[0].log_weights[0] > -math.inf:
            return None
        # At a bound the chain rule may meet 0 times infinity, as with the log of a chance. The second lane is inside.
        space, sides = self._space, self._movable * ((values == self._lower) - 1.0 * (values == self._upper))
        space.work[: len(values)] = values[:, None]
        space.work[: len(values), 1] += sides * self._gaps
        run_kernel(self._address, space)
        if not math.isfinite(space.totals[0, 0]):
            return None
        at_bound = (space.work[self._rows, 0] == self._bounds).any(axis=0) & math.isfinite(space.totals[0, 1])
        slopes = space.slopes[self._rows, at_bound.astype(np.int64)]
        return np.bincount(self._cells, self._weights * slopes, self._reader.cell_count).astype(float)


def _is_continuous(unknown: Scalar) -> bool:
    return not (unknown.range.whole or unknown.range.spacing)
