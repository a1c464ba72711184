"""Writes the table that `runtime.kalman` reads, and works out the size of its tape and its work."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from sympy import Expr, S

from ppl.codegen.gradients.coefficients import Coefficient
from ppl.runtime.arrays import Floats
from ppl.runtime.codes import CHAIN_LANES
from ppl.runtime.kalman import layout
from ppl.runtime.kalman.layout import PLAN_LENGTH, Plan

# The most bytes of a segment's records, unless the checkpoints between such segments would take more.
SEGMENT_BYTES = 60e6
# For one lane, in the units of `codegen.work`: a multiply-add on the tape, and the rest of a step or an observation.
PRODUCT, OVERHEAD = 0.1, 1.0
# The usual number of steps before the gains are steady.
SETTLING = 40

Sparse = dict[int, Expr]


class Observation(NamedTuple):
    """The observation in a `column` of the data is offset + direction . s + sd w, or the exponential of that."""

    column: int
    logged: bool
    code: int
    offset: Expr
    sd: Expr
    direction: Sparse


@dataclass(frozen=True)
class Equations:
    """Those of the first step, or of the later ones."""

    offsets: Sparse
    links: list[Sparse]  # the rows of T
    loadings: list[Sparse]  # the columns of R
    observations: list[Observation]

    @property
    def of_covariance(self) -> list[Expr]:
        vectors = [*self.links, *self.loadings, *(item.direction for item in self.observations)]
        return [
            *(value for vector in vectors for value in vector.values()),
            *(item.sd for item in self.observations),
        ]

    @property
    def coefficients(self) -> list[Expr]:
        return [
            S.Zero,
            *self.of_covariance,
            *self.offsets.values(),
            *(item.offset for item in self.observations),
        ]


@dataclass(frozen=True)
class KalmanTable:
    """Each pair is for the first step and for the later ones. `flat` is as in the `Plan`."""

    phases: Sequence[Equations]
    rows: Sequence[Mapping[Expr, Coefficient]]
    flat: list[int]
    width: int

    @property
    def _size(self) -> int:
        return len(self.phases[1].links)

    @cached_property
    def _invariant(self) -> bool:
        return not any(self.rows[1][value].moves for value in self.phases[1].of_covariance)

    def _places(self, phase: int) -> list[tuple[int, int]]:
        """Where each observation lies in a step's gains and in a column's record, and then their ends."""
        size = self._size
        places = [(size * (size + 1) // 2, size)]
        for item in self.phases[phase].observations:
            active = sum(self.rows[phase][value].active for value in item.direction.values())
            places.append((places[-1][0] + layout.GAIN + size * (1 + active), places[-1][1] + 1 + active))
        return places

    @cached_property
    def _tape(self) -> dict[str, int]:
        """The fields of the `Plan` that concern the tape."""
        size, noises, triangle = self._size, len(self.flat), self._size * (self._size + 1) // 2
        gain_rows, record_rows = map(max, self._places(0)[-1], self._places(1)[-1])
        sizes = {
            "growth": 1,
            "covariance": triangle,
            "columns": (noises + 1) * size,
            "regression": noises * (layout.LINE + noises),
            "belief": 0,
            "levels": size,
            "rounding": size,
            "shares": layout.NOISE_ROWS * noises,
            "priors": layout.COLUMN_ROWS * noises,
            "probe": size,
            "vectors": 3 * max(size, noises),
            "product": size * max(size, noises),
            "estimate": noises,
            "root": noises**2,
            "factors": noises * size,
            "pull": noises,
            "curvature": noises * (noises + 1) // 2,
            "covariance_slopes": triangle,
            "column_slopes": (noises + 1) * size,
            "gain_slopes": gain_rows,
            "record_slopes": (noises + 1) * record_rows,
        }
        firsts = itertools.accumulate(sizes.values(), initial=1)
        return dict(zip([*sizes, "steps"], firsts, strict=True), gain_rows=gain_rows, record_rows=record_rows)

    def tape_rows(self, steps: int) -> int:
        """Every segment has room for `span` steps, even if none is steady and the start never collapses."""
        tape = self._tape
        each, checkpoint = (
            tape["gain_rows"] + (len(self.flat) + 1) * tape["record_rows"] + 1,
            tape["belief"] + 1,
        )
        span = max(SEGMENT_BYTES / (8 * CHAIN_LANES * each), math.sqrt(steps * checkpoint / each))
        span = min(math.ceil(span), steps)
        return tape["steps"] + span * each + math.ceil(steps / span) * checkpoint + 1

    def integers(self) -> list[int]:
        table = [0] * (PLAN_LENGTH + 2 * layout.PHASE)

        def add(vectors: Sequence[Sparse], phase: int) -> int:
            begin = len(table)
            for owner, vector in enumerate(vectors):
                first = len(table)
                for index, value in sorted(vector.items()):
                    table.extend([owner, index, first, *map(int, self.rows[phase][value])])
            return begin

        phases: list[int] = []
        for phase, equations in enumerate(self.phases):
            observations: list[int] = []
            for item, places in zip(equations.observations, self._places(phase), strict=False):
                entries = [
                    add([vector], phase) for vector in ({0: item.offset}, {0: item.sd}, item.direction)
                ]
                observations += [item.column, int(item.logged), item.code, *entries, len(table), *places]
            phases += [add([equations.offsets], phase), add(equations.loadings, phase), len(table)]
            table += observations
            phases.append(len(table))
        # A zero on the diagonal stands in for a row or a column that has no entry.
        size, rows = self._size, self.phases[1].links
        read = {index for row in rows for index in row}
        rows = [row if row and at in read else {at: S.Zero} | row for at, row in enumerate(rows)]
        columns = [{at: row[index] for at, row in enumerate(rows) if index in row} for index in range(size)]
        places_of_links = add(rows, 1), add(columns, 1)
        plan = Plan(
            size,
            len(self.flat),
            int(self._invariant),
            self.width,
            PLAN_LENGTH,
            *places_of_links,
            len(table),
            **self._tape,
        )
        return [*plan, *phases, *table[len(plan) + len(phases) :], *self.flat]

    @cached_property
    def _lasting(self) -> int:
        """The first noises that enter only elements which no later noise reaches. They never collapse into P."""
        first, later = self.phases
        noisy, count = {index for column in later.loadings for index in column}, -1
        while len(noisy) > count:
            count = len(noisy)
            noisy |= {at for at, row in enumerate(later.links) if not noisy.isdisjoint(row)}
        return sum(noisy.isdisjoint(column) for column in first.loadings)

    def work(self, data: Floats) -> float:
        """Of both passes for one lane, over this data table."""
        steps = len(data)
        size, later, rows = self._size, self.phases[1], self.rows[1]
        links, count = sum(map(len, later.links)), len(later.observations)
        entries = [value for item in later.observations for value in item.direction.values()]
        active = sum(
            rows[value].active
            for value in [*entries, *(link for row in later.links for link in row.values())]
        )
        pairs = sum(len(column) * (len(column) + 1) for column in later.loadings)
        overhead = OVERHEAD * (1 + count)
        column = overhead + PRODUCT * (size * (3 * count + 4) + 6 * (links + len(entries)))
        covariance = size * (3 * links + 2 * len(entries) + 2 * active + count * (size + 6)) + 2 * pairs
        starts = max(self._lasting, sum(code >= 0 for code in self.flat))
        augmented = steps if self._lasting else min(steps, 2 * size)
        missing = np.isnan(data[:, [item.column for item in later.observations]])
        runs = np.diff([0, *np.flatnonzero((missing[1:] != missing[:-1]).any(axis=1)) + 1, steps])
        full = int(np.minimum(runs, SETTLING).sum()) if self._invariant and not self._lasting else steps
        return (
            steps * column
            + full * (2 * overhead + PRODUCT * covariance)
            + augmented * starts * (column + 2 * PRODUCT * count * starts)
        )
