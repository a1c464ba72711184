"""For each family of matrices, the hidden unknowns that make up a draw, and their laws.

The unknowns are functions of the matrix alone, and not of its prior's arguments, so a matrix can be given or held
whatever those are. Those that stand below the diagonal are kept in a vector, one subdiagonal after another.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import sympy
from sympy import Expr, S

from ppl.distributions import families
from ppl.distributions.arrays import Index, Numbers, element, total
from ppl.distributions.evaluation import evaluate, grid
from ppl.distributions.functions import FALSE, choose, equal, less, maximum, minimum
from ppl.distributions.joint_families import INVERSE_WISHART, LKJ, MATRICES, WISHART
from ppl.language.catalogue import Mistake
from ppl.language.joint_statements import Entry, Factorisation, JointStatement, Rule
from ppl.language.program import Definition, Hazard, Program, scalars
from ppl.runtime.arrays import Floats, Integers

# The suffixes of the hidden unknowns. No model can have a name with one.
PIVOT, FACTOR, REGRESSION, PARTIAL = ".pivot", ".factor", ".regression", ".partial"


def below_diagonal(size: int) -> tuple[Integers, Integers]:
    """The row and the column, from 0, of each unknown that stands below the diagonal."""
    rows, columns = np.tril_indices(size, -1)
    order = np.argsort(rows - columns, kind="stable")
    return rows[order], columns[order]


def unknowns_of(matrix: Floats, suffix: str) -> Floats:
    """The hidden unknowns of a matrix. Raises LinAlgError unless it is positive definite."""
    root, below = np.linalg.cholesky(matrix), below_diagonal(len(matrix))
    if suffix == PIVOT:
        return np.diag(root) ** 2
    if suffix == PARTIAL:
        left = np.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1]
        return (1 + root[below] / np.sqrt(left[below])) / 2
    unit = root / np.diag(root)
    return unit[below] if suffix == FACTOR else -np.linalg.inv(unit)[below]


def is_matrix(definition: Definition) -> bool:
    """Whether it is a matrix that one of these families gives, or a part of one."""
    written = definition.written
    return bool(written and written.random and written.distribution.family in MATRICES)


def is_free(definition: Definition, at: tuple[int, ...]) -> bool:
    """Whether a matrix's element is in its upper triangle, and is not the unit diagonal of an LKJ."""
    assert definition.written
    return at[-2] < at[-1] or (at[-2] == at[-1] and definition.written.distribution.family is not LKJ)


def repeated_elements(program: Program) -> Iterator[str]:
    """The labels, with no time, of the matrices' elements that are constant or mirror another."""
    matrices = (item for item in program.parameters + program.transitions if is_matrix(item))
    for item in scalars(item for item in matrices if not item.random):
        if not is_free(item.definition, item.at):
            yield item.label_at(None)


class _ConstantFactorisation:
    """A `Factorisation` that is computed now. For a diagonal matrix, the terms that join unknowns then vanish."""

    helpers = ()

    def __init__(self, matrices: Floats, lead: tuple[Index, ...]) -> None:
        root = np.linalg.cholesky(matrices)
        spreads = np.diagonal(root, axis1=-2, axis2=-1)
        unit = root / spreads[..., None, :]

        def entry(values: Floats) -> Entry:
            return lambda *at: element(Numbers(values), *lead, *at)

        self.pivot, self.factor = entry(spreads**2), entry(np.tril(unit, -1))
        self.weight = entry(np.tril(-np.linalg.inv(unit), -1))

    def indefinite(self, _: Expr) -> Hazard:
        return Hazard(FALSE, "")


class _Matrix(JointStatement):
    """`place` runs over the unknowns below the diagonal, and `row` and `column` are where that one stands."""

    def __init__(self, definition: Definition, observed: bool) -> None:
        if observed:
            problem = f"{definition.distribution.family.name} can be a prior or a transition, but not an observation"
            remedy = "Observe the vectors that the matrix was computed from, with MultivariateNormal."
            raise Mistake.UNSUPPORTED.error(problem, remedy, definition.span)
        super().__init__(definition, rank=2)
        # One that is never used stands in if there are none.
        rows, columns = below_diagonal(max(self.size, 2))
        self.place = self.counter("pair", len(rows))
        self.row, self.column = (element(Numbers(at + 1), self.place) for at in (rows, columns))
        places = np.ones((max(self.size, 2),) * 2)
        places[rows, columns] = np.arange(1, len(rows) + 1)
        self._places = Numbers(places)

    def below(self, suffix: str, row: Expr, column: Expr) -> Expr:
        return self.unknown(suffix)(element(self._places, row, column)) if self.size > 1 else S.Zero

    def scale(self, prefix: str) -> Factorisation | _ConstantFactorisation:
        """Each part factorises it for itself, since a helper lasts only for its own statement."""
        scale, indices = self.arguments[1], self.definition.indices
        entry = scale.at(indices[-2]).at(indices[-1])
        if entry.free_symbols <= {*indices} and not any(index.axis.open for index in indices):
            matrices = np.broadcast_to(evaluate(entry, grid(indices)), self.definition.shape)
            return _ConstantFactorisation(matrices, self.lead)
        return Factorisation(self, lambda row, column: scale.at(row).at(column), prefix)

    def product(self) -> Expr:
        """An element of the helper `root` times its transpose. Mirrored elements are the same sum."""
        (row, column), inner, root = self.definition.indices[-2:], self.counter("m"), self.entry("root")
        return total(root(row, inner) * root(column, inner), inner, minimum(row, column))

    def parts(
        self,
        pivots: Definition,
        scale: Factorisation | _ConstantFactorisation,
        triangle: Definition,
        root: Expr,
    ) -> list[Definition]:
        """Those of a Wishart or an InverseWishart, whose `root` is given at the counters i and j."""
        row, column = self.counter("i"), self.counter("j")
        whole = self.with_value(self.product(), self.helper("root", root, row, column))
        if not scale.helpers:
            # The conjugate draw reads the scale, and a kernel has only the constants that some statement reads.
            kept = self.helper("scale", self.arguments[1].at(row).at(column), row, column)
            whole = replace(whole, helpers=(kept, *whole.helpers))
        pivots = replace(
            pivots, helpers=scale.helpers, hazards=(*pivots.hazards, scale.indefinite(self.index))
        )
        return [pivots, *[replace(triangle, hazards=())] * (self.size > 1), whole]


def _lkj(definition: Definition, observed: bool) -> list[Definition]:
    """The partial correlations of a C-vine are independent Betas on (-1, 1) (Lewandowski, Kurowicka and Joe 2009)."""
    matrix = _Matrix(definition, observed)
    if matrix.size == 1:
        return [matrix.with_value(S.One)]
    shape = matrix.arguments[1] + (matrix.size - 1 - matrix.column) / 2
    row, column, left = matrix.counter("i"), matrix.counter("j"), matrix.entry("left")
    last = matrix.below(PARTIAL, row, column - 1)
    unexplained = choose(equal(column, 1), 1, left(row, column - 1) * 4 * last * (1 - last))
    partial = choose(less(column, row), 2 * matrix.below(PARTIAL, row, column) - 1, equal(column, row))
    return [
        matrix.unknowns(PARTIAL, matrix.place, families.BETA, shape, shape),
        matrix.with_value(
            choose(equal(*definition.indices[-2:]), 1, matrix.product()),
            matrix.helper("left", unexplained, row, column),
            matrix.helper("root", partial * sympy.sqrt(left(row, column)), row, column),
        ),
    ]


def _wishart(definition: Definition, observed: bool) -> list[Definition]:
    """Bartlett's decomposition, as C D C' with a unit triangle C, for a scale L E L'.

    D_j is E_j times a chi-squared with df - j + 1. Below the diagonal, column j of L⁻¹ C is Normal(0, E / D_j).
    """
    matrix = _Matrix(definition, observed)
    df, index, pivot = matrix.arguments[0], matrix.index, matrix.unknown(PIVOT)
    scale, again = matrix.scale("scale_"), matrix.scale("again_")
    rate = 1 / (2 * maximum(scale.pivot(index), 0))
    pivots = matrix.unknowns(PIVOT, index, families.GAMMA, (df - index + 1) / 2, rate)

    row, column, step = matrix.row, matrix.column, matrix.counter("m")
    between = again.weight(row, column + step) * matrix.below(FACTOR, column + step, column)
    mean = again.weight(row, column) + total(between, step, row - column - 1)
    sd = sympy.sqrt(maximum(again.pivot(row), 0) / pivot(column))
    triangle = replace(
        matrix.unknowns(FACTOR, matrix.place, families.NORMAL, mean, sd), helpers=again.helpers
    )

    row, column = matrix.counter("i"), matrix.counter("j")
    unit = choose(less(column, row), matrix.below(FACTOR, row, column), equal(column, row))
    return matrix.parts(pivots, scale, triangle, unit * sympy.sqrt(pivot(column)))


def _inverse_wishart(definition: Definition, observed: bool) -> list[Definition]:
    """As the covariance of a vector whose elements have regressions B on those before, with variances D.

    For a scale L E L', D_i is E_i over a chi-squared with df - size + i. Below the diagonal, row i of (I - B) L is
    Normal(0, D_i / E). This is Bartlett's decomposition of the inverse, from its last row to its first.
    """
    matrix = _Matrix(definition, observed)
    df, index, pivot = matrix.arguments[0], matrix.index, matrix.unknown(PIVOT)
    scale, again = matrix.scale("scale_"), matrix.scale("again_")
    shape = (df - matrix.size + index) / 2
    pivots = matrix.unknowns(PIVOT, index, families.INVERSE_GAMMA, shape, maximum(scale.pivot(index), 0) / 2)

    row, column, step = matrix.row, matrix.column, matrix.counter("m")
    between = matrix.below(REGRESSION, row, column + step) * again.factor(column + step, column)
    mean = again.factor(row, column) - total(between, step, row - column - 1)
    sd = sympy.sqrt(pivot(row) / maximum(again.pivot(column), 0))
    triangle = matrix.unknowns(REGRESSION, matrix.place, families.NORMAL, mean, sd)

    row, column = matrix.counter("i"), matrix.counter("j")
    through = total(matrix.below(REGRESSION, row, step) * matrix.entry("root")(step, column), step, row - 1)
    root = choose(equal(column, row), sympy.sqrt(pivot(row)), through)
    return matrix.parts(pivots, scale, replace(triangle, helpers=again.helpers[:1]), root)


RULES: dict[families.Family, Rule] = {LKJ: _lkj, WISHART: _wishart, INVERSE_WISHART: _inverse_wishart}
