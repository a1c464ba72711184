"""Views between a flat vector and its rows of lanes, which cost less than slices."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from ppl.runtime.arrays import CACHE_LINE
from ppl.runtime.codes import CHAIN_LANES, LANES
from ppl.runtime.jit import INTEGER, MATRIX, VECTOR
from ppl.runtime.packed import converted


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
def narrow_rows(_: Any, vector: Any) -> Any:
    """A vector as a matrix with CHAIN_LANES columns."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        source = context.make_array(VECTOR)(context, builder, values[0])
        width = source.nitems.type(CHAIN_LANES)
        shape = [builder.udiv(source.nitems, width), width]
        return _view(context, builder, MATRIX, source.data, shape, [8 * CHAIN_LANES, 8])

    return MATRIX(VECTOR), generate


@intrinsic
def rows_from(_: Any, rows: Any, first: Any, count: Any) -> Any:
    """`count` rows from row `first` on, as one vector. `rows` is a matrix as `lanes` or `narrow` views it."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(MATRIX)(context, builder, builder.extract_value(values[0], 0)).data
        width = values[1].type(rows.vector.width)
        start = builder.gep(data, [builder.mul(values[1], width)])
        return _view(context, builder, VECTOR, start, [builder.mul(values[2], width)], [8])

    return VECTOR(rows, INTEGER, INTEGER), generate


@intrinsic
def in_each_lane(_: Any, rows: Any, number: Any) -> Any:
    """Broadcast a number to as many lanes as these rows have."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return converted(context, builder, values[1], number, rows.vector)

    return rows.vector(rows, number), generate
