"""A distribution whose arguments are vectors or matrices, as written, to its record."""

from collections.abc import Callable

import numpy as np
from sympy import Expr, Integer

from ppl.distributions import joint_families
from ppl.distributions.arrays import Axis, Shape, free_indices, vector
from ppl.distributions.distribution import Distribution
from ppl.distributions.evaluation import evaluate, grid
from ppl.distributions.families import ROUNDED_PROBABILITIES, Argument, Domain, Family
from ppl.distributions.functions import FALSE, absolute, either, less, less_equal
from ppl.distributions.joint_families import INVERSE_WISHART, LKJ, NORMAL_BY_PRECISION, WISHART
from ppl.language.arguments import is_dirichlet, require, translate_argument
from ppl.language.catalogue import Mistake
from ppl.language.constants import check_elements
from ppl.language.declarations import Role
from ppl.language.expressions import Translator
from ppl.language.joint_statements import SINGULAR
from ppl.language.syntax import Node
from ppl.language.tensors import Tensor, described, position, sum_over

# Gives the axis of a Dirichlet whose argument is one number, and how much of that axis this element uses.
Symmetric = Callable[[], tuple[Axis, Expr]]
# For each argument, the keyword that it was given by and its expression.
Given = dict[str, tuple[str, Node]]


def of_vectors(
    family: Family, given: Given, translator: Translator, symmetric: Symmetric
) -> tuple[Distribution, Shape]:
    """A mean or a Dirichlet's concentration may be one number, for all elements."""
    if family is LKJ:
        return _correlations(given, translator)
    if family is joint_families.MULTIVARIATE_NORMAL and given["cov"][0] == "precision":
        family, given = NORMAL_BY_PRECISION, given | {"precision": given["cov"]}
    shapes, tensors, axis, length = translator.shapes, [], None, None
    for argument in family.arguments:
        keyword, node = given[argument.name]
        with translator.broadcasting() as shape:
            tensor = Tensor(translate_argument(family, argument, keyword, node, translator), shape())
        may_repeat = argument.domain is Domain.REAL or family is joint_families.DIRICHLET
        fits = len(tensor.shape) == argument.rank or (may_repeat and not tensor.shape)
        for own in tensor.shape:
            axis = shapes.match(axis or own, own) if fits else None
            fits = axis is not None
        if not fits:
            raise _wrong_shape(family, argument, tensor, node)
        _check_whole(family, argument, tensor, node, translator)
        tensors.append(tensor)
    if axis is None:
        axis, length = symmetric()
    values = [
        shapes.as_vector(Tensor(tensor.value, (axis,) * argument.rank))
        for tensor, argument in zip(tensors, family.arguments, strict=True)
    ]
    if length is not None:
        values = [vector(*values[0].args[:2], length)]
    if family in (WISHART, INVERSE_WISHART):
        _check_degrees(family, values[0], axis, given["df"][1], translator)
        return Distribution(family, tuple(values)), (axis, axis)
    return Distribution(family, tuple(values)), (axis,) if family.joint else ()


def _wrong_shape(family: Family, argument: Argument, tensor: Tensor, node: Node) -> Exception:
    along = "".join(f" as long as the {other.name}" for other in family.arguments if other.rank == 1)
    wanted = ("a single number", "a vector", f"a square matrix{along}")[argument.rank]
    problem = f"the {argument.name} of {family.name} must be {wanted}, and this is {described(tensor.shape)}"
    remedy = "A vector is [a, b], and a matrix [[a, b], [c, d]]. A matrix's row is P[k]."
    return Mistake.SHAPE.error(problem, remedy, node.span)


def _correlations(given: Given, translator: Translator) -> tuple[Distribution, Shape]:
    axis, (keyword, node) = _axis_of(given["size"][1], translator), given["eta"]
    with translator.broadcasting() as shape:
        eta = Tensor(translate_argument(LKJ, LKJ.arguments[1], keyword, node, translator), shape())
    if eta.shape:
        raise _wrong_shape(LKJ, LKJ.arguments[1], eta, node)
    return Distribution(LKJ, (Integer(axis.size), eta.value)), (axis, axis)


def _axis_of(size: Node, translator: Translator) -> Axis:
    """The axis that a size names, or else a nameless one of that length."""
    scope, value = translator.scope, translator.scalar(size, "the size of LKJ")
    found = scope.environment.declarations
    named = size.kind == "name" and size.text in found.main and size.text not in scope.loops
    if named and found.role(size.text) is Role.AXIS:
        return scope.environment.axis(size.parts[0])
    if not (value.is_Integer and value >= 1):
        problem = (
            f"the size of LKJ must be an axis, or a constant whole number from 1, and {size.text} is not"
        )
        raise Mistake.ARGUMENT_VALUE.error(
            problem, "Write LKJ(3, eta=2), or LKJ(K, eta=2) with `dim K`.", size.span
        )
    check_elements((int(value),) * 2, size.span)
    return Axis("", int(value))


def _check_degrees(family: Family, df: Expr, axis: Axis, node: Node, translator: Translator) -> None:
    requirement = f"the df of {family.name} must be above {axis.size - 1}, which is its size less 1"
    remedy = f"Raise it: {axis.size + 2} gives a weak prior that has a mean."
    translator.hazard(
        FALSE if axis.open else less_equal(df, axis.size - 1),
        f"{requirement}, and {node.text} is not",
        certain=lambda: Mistake.ARGUMENT_VALUE.error(requirement, remedy, node.span),
    )


def _check_definite(family: Family, argument: Argument, tensor: Tensor, node: Node) -> None:
    """Refuse a constant matrix that is not positive definite. Any other is checked when it is factorised."""
    row, column = position(2), position(1)
    loops = [index for index in free_indices(tensor.value) if index not in (row, column)]
    axes = [*tensor.shape, *(index.axis for index in loops)]
    if not tensor.value.free_symbols <= {row, column, *loops} or any(axis.open for axis in axes):
        return
    counts = np.arange(1.0, tensor.shape[0].size + 1)
    values = {index: each[..., None, None] for index, each in grid(loops).items()}
    matrices = evaluate(tensor.value, values | {row: counts[:, None], column: counts}) + 0 * np.outer(
        counts, counts
    )
    with np.errstate(all="ignore"):
        spreads = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
        scaled = matrices / spreads[..., None] / spreads[..., None, :]
    if not (np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled).min() > SINGULAR):
        problem = f"the {argument.name} of {family.name} must be positive definite"
        remedy = "Raise the numbers on its diagonal, or move the others towards 0."
        raise Mistake.ARGUMENT_VALUE.error(problem, remedy, node.span)


def _check_whole(
    family: Family, argument: Argument, tensor: Tensor, node: Node, translator: Translator
) -> None:
    """What a vector or a matrix must satisfy, beyond each of its elements."""
    if argument.domain is Domain.SIMPLEX and not is_dirichlet(tensor.value, translator):
        index = translator.shapes.index("j", tensor.shape[0])
        wrong = less(ROUNDED_PROBABILITIES, absolute(sum_over(tensor.at(index).value, index) - 1))
        require(family, argument, argument.name, node, FALSE if index.axis.open else wrong, translator)
    if argument.domain is Domain.COVARIANCE:
        row, column = position(2), position(1)
        entry, mirrored = tensor.value, tensor.at(column, row).value
        room = tensor.at(row, row).value * tensor.at(column, column).value
        lopsided = less(1e-18 * room, (entry - mirrored) ** 2)
        wrong = either(
            either(lopsided, less(room * (1 + 1e-9), entry**2)), less(tensor.at(row, row).value, 0)
        )
        with translator.broadcasting():
            translator.emit(tensor, node.span)
            require(family, argument, argument.name, node, wrong, translator)
        if family in (WISHART, INVERSE_WISHART, NORMAL_BY_PRECISION):
            _check_definite(family, argument, tensor, node)
