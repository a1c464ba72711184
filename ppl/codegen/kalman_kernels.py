"""The tables and kernels of the Kalman filter. A usual model needs only the tables.

Beside those of `codegen.coefficients`, there are two kernels, which write a log weight or a fault to `out`:

    weigh_rest    scores the observations that read no state, and checks the hazards that read none.
    check_states  takes a state, and checks the other hazards.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from sympy import S

from ppl.analysis.structure.algebra import Affine, affine, reads
from ppl.analysis.structure.linear import LinearStates, Phase
from ppl.analysis.structure.signals import Term
from ppl.codegen.blocks import Line
from ppl.codegen.coefficients import FIRST, LATER, CoefficientTable, place_in
from ppl.codegen.layout import Layout
from ppl.codegen.linear_kernels import log_weight_lines
from ppl.distributions import families
from ppl.runtime.arrays import Floats

# A sparse vector over the state: the index of each entry, in order, and the row of `fixed` that holds it.
Sparse = list[tuple[int, int]]
# The usual number of steps before the covariance of an invariant system stops changing.
SETTLING = 40


def steps_to_settle(observed: Floats) -> int:
    """How many rows of (steps, observations) should come before a steady state. Each change of the gaps ends one."""
    missing = np.isnan(observed)
    changes = np.flatnonzero((missing[1:] != missing[:-1]).any(axis=1)) + 1
    return int(np.minimum(np.diff([0, *changes, len(observed)]), SETTLING).sum())


class Observation(NamedTuple):
    """The observation in a `column` of the data is offset + direction . s + sd w, or the exponential of that."""

    column: int
    logged: int
    offset: int  # a row of `fixed`, as is the sd
    sd: int
    code: int  # its overflow's


class KalmanKernels:
    """Each pair is for the first step and for the later ones."""

    def __init__(self, layout: Layout, states: LinearStates) -> None:
        self._layout, self.states, self.size = layout, states, len(states.components)
        self.table = table = CoefficientTable(layout, states)
        self._now = {item.now: index for index, item in enumerate(states.components)}
        before = {item.before: index for index, item in enumerate(states.components)}
        phases = {FIRST: states.first, LATER: states.later}
        self.offsets = [
            [table.row(form.get(S.One, S.Zero), when) for form in phase.rows]
            for when, phase in phases.items()
        ]
        self.links = [self._sparse(form, before, LATER) for form in states.later.rows]
        self.loadings = [self._loadings(phase, when) for when, phase in phases.items()]
        self.observations = [
            [self._observation(term, when) for term in phase.terms if term.signals]
            for when, phase in phases.items()
        ]
        rest, checks = (
            [table.hoisted(self._weigh(phase, of_states)) for phase in phases.values()]
            for of_states in (False, True)
        )
        self.sources = table.kernel("weigh_rest", *rest) | table.kernel("check_states", *checks)
        self.sources |= table.finished()
        self.work = table.work + table.work_of(rest[LATER])

    @property
    def invariant(self) -> bool:
        """Whether the covariance follows the same recursion at all the later steps."""
        observations = self.observations[LATER]
        vectors = [*self.links, *self.loadings[LATER], *(direction for _, direction in observations)]
        rows = [*(row for vector in vectors for _, row in vector), *(item.sd for item, _ in observations)]
        return self.table.moving.isdisjoint(rows)

    def _sparse(self, form: Affine, places: dict, when: int) -> Sparse:
        return sorted(
            (places[key], self.table.row(value, when)) for key, value in form.items() if key in places
        )

    def _loadings(self, phase: Phase, when: int) -> list[Sparse]:
        columns: dict[object, Sparse] = {noise: [] for noise in phase.noises}
        for index, form in enumerate(phase.rows):
            for key, value in form.items():
                if key in columns:
                    columns[key].append((index, self.table.row(value, when)))
        return list(columns.values())

    def _observation(self, term: Term, when: int) -> tuple[Observation, Sparse]:
        assert term.law
        mean, sd = term.law.arguments
        form, column = affine(mean, self._now), place_in(self._layout.columns, term.target)
        assert form is not None and column is not None
        rows = (self.table.row(value, when) for value in (form.get(S.One, S.Zero), sd))
        logged, code = term.law.family is families.LOG_NORMAL, self._layout.code(term.definition)
        return Observation(column, int(logged), next(rows), next(rows), code), self._sparse(
            form, self._now, when
        )

    def _weigh(self, phase: Phase, of_states: bool) -> Iterator[Line]:
        hazards = [each for each in phase.hazards if reads(each[2], self._now) == of_states]
        terms = [term for term in phase.terms if not (term.signals or of_states)]
        if hazards or terms:
            yield from log_weight_lines(self._layout, hazards, terms)
