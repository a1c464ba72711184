"""A distribution whose arguments are vectors or matrices, as written, to its record."""

from collections.abc import Callable

from sympy import Expr

from ppl.distributions.arrays import Axis, Shape, vector
from ppl.distributions.distribution import Distribution
from ppl.distributions.families import ROUNDED_PROBABILITIES, Argument, Domain, Family
from ppl.distributions.functions import FALSE, absolute, either, less
from ppl.language.arguments import (
    is_dirichlet,
    require,
    translate_argument,
)
from ppl.language.catalogue import Mistake
from ppl.language.expressions import Translator
from ppl.language.syntax import Node
from ppl.language.tensors import Tensor, described, position, sum_over

# Gives the axis of a Dirichlet whose argument is one number, and how much of that axis this element uses.
Symmetric = Callable[[], tuple[Axis, Expr]]


def of_vectors(
    family: Family, given: dict[str, tuple[str, Node]], translator: Translator, symmetric: Symmetric
) -> tuple[Distribution, Shape]:
    """A mean or a concentration may be one number, for all elements."""
    shapes, tensors, axis, length = translator.shapes, [], None, None
    for argument in family.arguments:
        keyword, node = given[argument.name]
        with translator.broadcasting() as shape:
            tensor = Tensor(translate_argument(family, argument, keyword, node, translator), shape())
        may_repeat = argument.domain in (Domain.REAL, Domain.POSITIVE)
        fits = len(tensor.shape) == argument.rank or (may_repeat and not tensor.shape)
        for own in tensor.shape:
            axis = shapes.match(axis or own, own) if fits else None
            fits = axis is not None
        if not fits:
            wanted = ("a single number", "a vector", "a square matrix as long as the mean")[argument.rank]
            problem = (
                f"the {keyword} of {family.name} must be {wanted}, and this is {described(tensor.shape)}"
            )
            remedy = "A vector is [a, b], and a matrix [[a, b], [c, d]]. A matrix's row is P[k]."
            raise Mistake.SHAPE.error(problem, remedy, node.span)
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
    return Distribution(family, tuple(values)), (axis,) if family.joint else ()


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
