"""Views between a flat vector and its rows of LANES numbers, which cost less than slices."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from ppl.runtime.arrays import CACHE_LINE
from ppl.runtime.codes import LANES
from ppl.runtime.jit import INTEGER, MATRIX, VECTOR


def _view(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any], strides: list[int]) -> Any:
    out = context.make_array(kind)(context, builder)
    sizes = [context.get_constant(types.intp, stride) for stride in strides]
    context.populate_array(out, data=data, shape=shape, strides=sizes, itemsize=sizes[-1], meminfo=None)
    return out._getvalue()


@intrinsic
def aligned_rows(_: Any, vector: Any, first: Any, count: Any) -> Any:
    """A matrix that starts on a cache line, within `count` rows of a vector from row `first` on. It has a row fewer."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data, number = context.make_array(VECTOR)(context, builder, values[0]).data, values[1].type
        start = builder.ptrtoint(builder.gep(data, [builder.mul(values[1], number(LANES))]), number)
        gap = builder.and_(builder.neg(start), number(CACHE_LINE - 1))
        start = builder.inttoptr(builder.add(start, gap), data.type)
        shape = [builder.sub(values[2], number(1)), number(LANES)]
        return _view(context, builder, MATRIX, start, shape, [8 * LANES, 8])

    return MATRIX(VECTOR, INTEGER, INTEGER), generate


@intrinsic
def rows_from(_: Any, matrix: Any, first: Any, count: Any) -> Any:
    """`count` rows of a matrix from row `first` on, as one vector."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data, width = context.make_array(MATRIX)(context, builder, values[0]).data, values[1].type(LANES)
        start = builder.gep(data, [builder.mul(values[1], width)])
        return _view(context, builder, VECTOR, start, [builder.mul(values[2], width)], [8])

    return VECTOR(MATRIX, INTEGER, INTEGER), generate
