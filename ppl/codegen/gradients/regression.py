"""The density of a linear regression from its compressed rows, and the draws of the coefficients that it leaves out.

In the terms of `analysis.structure.regression`, rotating the rows makes [A, F] into [[S V, G], [0, R]], with S
diagonal, V orthogonal and R triangular. The response is among F's columns. So the residuals G f are independent with
variances s² + g² S², and the residuals R f have variance s². Given them, V u has independent elements too.
"""

import sympy
from sympy import Expr, Symbol

from ppl.analysis.structure.algebra import Unsuited
from ppl.analysis.structure.regression import regression_of
from ppl.analysis.structure.states import Structure
from ppl.codegen.gradients.density import Density
from ppl.codegen.gradients.hoisting import PRODUCT_WORK
from ppl.codegen.gradients.statements import Assign, Call, Check, Statement, Term, loops
from ppl.codegen.gradients.storage import CONSTANTS, POSITION, WORK, Place
from ppl.codegen.layout import Layout
from ppl.distributions.arrays import Axis, Index, element, summed
from ppl.distributions.functions import equal

# A triangle is multiplied in bands of this many rows.
BAND = 16


class Compressed(Density):
    """What the density and the draws share: the sampled parameters, the factors f, and the residuals G f.

    The arrays that `constant` names are filled in from the data by `likelihoods.gradients.compression`.
    """

    def __init__(self, layout: Layout, states: bool) -> None:
        super().__init__(layout, states)
        self.regression = found = regression_of(layout.program)
        self.constants: dict[str, Symbol] = {}
        storage, later = self.storage, {*found.coefficients, *found.dependent}
        self.define([item for item in self.program.parameters if item not in later])
        self.noise, self.spread = storage.new("noise"), storage.new("spread")
        self.statements += [Assign(self.noise, found.noise), Assign(self.spread, found.spread)]
        # These follow each other, and so make one vector.
        targets = [storage.over("factor", factor.indices) for factor in found.factors]
        for factor, target in zip(found.factors, targets, strict=True):
            self.statements += loops(factor.indices, Assign(target, factor.value))
        self.factors = (targets[0].args or targets)[0]
        self.index = Index("direction#", Axis("", found.integrated))
        if found.integrated:
            self.residual = element(self.product("loadings", self.factors, found.kept), self.index)
            self.signal = self.spread * element(self.constant("singular", found.integrated), self.index)
            self.variance = self.noise**2 + self.signal**2

    def constant(self, name: str, *shape: int) -> Symbol:
        self.constants[name] = self.storage.new(name, shape, CONSTANTS)
        return self.constants[name]

    def product(self, name: str, vector: Symbol, size: int, triangular: bool = False) -> Symbol:
        """Multiply a constant matrix by `size` rows of `work`. Unless triangular, it has a row for each coefficient."""
        rows = size if triangular else self.regression.integrated
        matrix, result = self.constant(name, rows, size), self.storage.new("product", (rows,))
        first, given, out = map(self.storage.first_row, (matrix, vector, result))

        def lines(function: str, array: str) -> tuple[str, ...]:
            if not triangular:
                return (
                    f"{function}(constants, {first}, {size}, space.{array}, {given}, {size}, {out}, 1, {rows})",
                )
            return (
                f"for band in range(0, {size}, {BAND}):",
                f"    {function}(constants, {first} + band * {size + 1}, {size}, space.{array}, {given} + band, "
                f"{size} - band, {out} + band, 1, min({BAND}, {size} - band))",
            )

        work = PRODUCT_WORK * rows * (min(size, (size + BAND) / 2) if triangular else size)
        self.statements.append(
            Call(lines("design_product", "work"), lines("design_transposed", "slopes"), work)
        )
        return result


def marginal_density(layout: Layout, _: Structure, priors: bool) -> Density:
    """The posterior of the parameters that are not integrated out."""
    if not priors:
        raise Unsuited("coefficients cannot be integrated out without their priors")
    density = Compressed(layout, states=False)
    found, noise = density.regression, density.noise
    checks: list[Statement] = [
        statement
        for item in found.coefficients
        for statement in loops(item.indices, *density.checks(item, item))
    ]
    checks += [
        Check(
            guard.of_parameters, None if guard.hazard.rejects else layout.code(guard.definition, guard.hazard)
        )
        for guard in found.guards
        if guard.of_parameters != 0
    ]
    density.statements += [*checks, Check(equal(noise, 0), None)]

    def term(value: Expr) -> Term:
        return Term(value, layout.code(found.rows[0].definition), observed=True)

    if found.integrated:
        variance = density.variance
        density.statements += loops(
            [density.index], term(-(sympy.log(variance) + density.residual**2 / variance) / 2)
        )
    rest, row = (
        density.product("triangle", density.factors, found.kept, True),
        Index("row#", Axis("", found.kept)),
    )
    count = density.constant("cells") - found.integrated
    squares = summed(element(rest, row) ** 2, [row])
    density.statements.append(
        term(density.constant("offset") - count * sympy.log(noise) - squares / noise**2 / 2)
    )
    return density


def conditional_draws(layout: Layout, _: Structure, __: bool) -> Density:
    """All the values and the path, from a position of `marginal_density` and a standard Normal for each coefficient."""
    density = Compressed(layout, states=True)
    found, storage, index = density.regression, density.storage, density.index
    density.differentiated = False
    if found.integrated:
        normal, rotated = storage.over("normal", [index], POSITION), storage.over("rotated", [index])
        mean = -density.signal * density.residual / density.variance
        sd = density.noise / sympy.sqrt(density.variance)
        density.statements += loops([index], Assign(rotated, mean + sd * normal))
        first = storage[density.product("directions", rotated.args[0], found.integrated)].first
        for item in found.coefficients:
            standard = Symbol(f"{item.symbol.name}#standard", real=True)
            storage[standard], first = Place(WORK, first, item.shape), first + item.size
            location, scale = item.distribution.arguments
            value = location + scale * element(standard, *item.indices)
            density.statements += loops(item.indices, Assign(item.target, value))
    density.define(found.dependent + layout.program.first_states)
    density.add_transitions()
    return density
