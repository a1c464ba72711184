"""The functions that take whole vectors and matrices."""

from collections.abc import Callable

import sympy
from sympy import Expr

from ppl.distributions.arrays import greatest
from ppl.distributions.functions import absolute, choose, equal, less
from ppl.errors import ModelError
from ppl.language.catalogue import Mistake, Span
from ppl.language.tensors import Shapes, Tensor, described, position, sum_over

LARGEST = sympy.Float(1e300)


def _refused(name: str, wanted: str, tensor: Tensor, span: Span) -> ModelError:
    remedy = "A vector is [a, b], and a matrix [[a, b], [c, d]]. A matrix's row is P[k]."
    return Mistake.SHAPE.error(f"{name} takes {wanted}, and this is {described(tensor.shape)}", remedy, span)


def _shifted_sum(name: str, shapes: Shapes, span: Span, vector: Tensor) -> tuple[Expr, Expr]:
    """The greatest element, and the sum of the exponentials relative to it, which cannot overflow."""
    if len(vector.shape) != 1:
        raise _refused(name, "a vector", vector, span)
    first, second = (shapes.index("j", vector.shape[0]) for _ in range(2))
    top = greatest(vector.at(first).value, first, first.axis.size)
    top = choose(less(absolute(top), LARGEST), top, 0)
    return top, sum_over(sympy.exp(vector.at(second).value - top), second)


def _logsumexp(shapes: Shapes, span: Span, vector: Tensor) -> Tensor:
    top, total = _shifted_sum("logsumexp", shapes, span, vector)
    return Tensor(top + sympy.log(total))


def _softmax(shapes: Shapes, span: Span, vector: Tensor) -> Tensor:
    top, total = _shifted_sum("softmax", shapes, span, vector)
    return Tensor(sympy.exp(vector.value - top) / total, vector.shape)


def _diag(shapes: Shapes, span: Span, tensor: Tensor) -> Tensor:
    """A vector's diagonal matrix, or a square matrix's diagonal."""
    if len(tensor.shape) == 1:
        return Tensor(choose(equal(position(2), position(1)), tensor.value, 0), tensor.shape * 2)
    if len(tensor.shape) != 2 or (axis := shapes.match(*tensor.shape)) is None:
        raise _refused("diag", "a vector or a square matrix", tensor, span)
    return Tensor(tensor.at(position(1), position(1)).value, (axis,))


def _transpose(shapes: Shapes, span: Span, tensor: Tensor) -> Tensor:
    if len(tensor.shape) == 1:
        return tensor
    if len(tensor.shape) != 2:
        raise _refused("transpose", "a matrix", tensor, span)
    return Tensor(tensor.at(position(1), position(2)).value, tensor.shape[::-1])


def _outer(shapes: Shapes, span: Span, left: Tensor, right: Tensor) -> Tensor:
    for tensor in (left, right):
        if len(tensor.shape) != 1:
            raise _refused("outer", "two vectors", tensor, span)
    return Tensor(left.at(position(2)).value * right.value, left.shape + right.shape)


ARRAY_FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    "softmax": _softmax,
    "logsumexp": _logsumexp,
    "diag": _diag,
    "transpose": _transpose,
    "outer": _outer,
}
