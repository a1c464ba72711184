"""Views of arrays as SIMD vectors, so that small matrix algebra reads like scalar code.

`lanes(array)` views an array whose last axis is the lanes. Indexing its other axes reads or writes one vector.
`narrow(array)` is the same for CHAIN_LANES in place of LANES.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ppl.runtime.codes import CHAIN_LANES, LANES
from ppl.runtime.jit import FLOAT, VECTOR
from ppl.runtime.packed import Packed, call_llvm, converted, like

PACKED, NARROW = Packed(LANES), Packed(CHAIN_LANES)
_PACKED = PACKED.llvm


class PackedArray(types.Type):
    def __init__(self, array: Any, vector: Packed) -> None:
        self.array, self.vector = array, vector
        super().__init__(f"{vector} in {array}")


register_model(PackedArray)(lambda manager, kind: models.StructModel(manager, kind, [("array", kind.array)]))


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    pairs = zip(values, signature.args, strict=True)
    return [converted(context, builder, *pair, signature.return_type) for pair in pairs]


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    view, index = signature.args[:2]
    array = context.make_array(view.array)(context, builder, builder.extract_value(values[0], 0))
    several = isinstance(index, types.BaseTuple)
    given = (
        zip(cgutils.unpack_tuple(builder, values[1]), index, strict=True) if several else [(values[1], index)]
    )
    indices = [*(context.cast(builder, value, kind, types.intp) for value, kind in given), cgutils.intp_t(0)]
    shape = [*cgutils.unpack_tuple(builder, array.shape)[:-1], cgutils.intp_t(view.vector.width)]
    pointer = cgutils.get_item_pointer2(
        context, builder, array.data, shape, shape, "C", indices, boundscheck=context.enable_boundscheck
    )
    return builder.bitcast(pointer, view.vector.llvm.as_pointer())


type_callable(operator.getitem)(
    lambda _: lambda view, index: view.vector if isinstance(view, PackedArray) else None
)
type_callable(operator.setitem)(
    lambda _: lambda view, index, value: types.none if isinstance(view, PackedArray) else None
)


@lower_builtin(operator.getitem, PackedArray, types.Any)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=8)


@lower_builtin(operator.setitem, PackedArray, types.Any, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = converted(context, builder, values[2], signature.args[2], signature.args[0].vector)
    builder.store(value, _address(context, builder, signature, values), align=8)
    return context.get_dummy_value()


def _view(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.insert_value(context.get_value_type(signature.return_type)(None), values[0], 0)


@intrinsic
def lanes(_: Any, array: Any) -> Any:
    return PackedArray(array, PACKED)(array), _view


@intrinsic
def narrow(_: Any, array: Any) -> Any:
    return PackedArray(array, NARROW)(array), _view


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """Broadcast a number to each of CHAIN_LANES lanes."""
    return NARROW(number), lambda *arguments: _operands(*arguments)[0]


@intrinsic
def flat(_: Any, matrix: Any) -> Any:
    """A view of a matrix as one vector. A kernel that knows the rows' length then needs no test for their overlap."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        source, out = (
            context.make_array(matrix)(context, builder, values[0]),
            context.make_array(VECTOR)(context, builder),
        )
        context.populate_array(
            out,
            data=source.data,
            shape=[source.nitems],
            strides=[source.itemsize],
            itemsize=source.itemsize,
            meminfo=None,
        )
        return out._getvalue()

    return VECTOR(matrix), generate


@intrinsic
def broadcast(_: Any, number: Any) -> Any:
    """Broadcast a number to every lane."""
    return PACKED(number), lambda *arguments: _operands(*arguments)[0]


@intrinsic
def if_less(_: Any, left: Any, right: Any, chosen: Any, otherwise: Any) -> Any:
    """In each lane, `chosen if left < right else otherwise`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second, *results = _operands(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered("<", first, second), *results)

    return like(FLOAT, left, right, chosen, otherwise, PACKED)(left, right, chosen, otherwise), generate


def _window(context: Any, builder: Any, values: Any) -> tuple[Any, Any]:
    """The address of LANES elements from an index on, and a mask of those that lie inside the array."""
    vector, counters = (
        context.make_array(VECTOR)(context, builder, values[0]),
        ir.VectorType(cgutils.intp_t, LANES),
    )
    left = builder.insert_element(counters(None), builder.sub(vector.nitems, values[1]), ir.IntType(32)(0))
    left = builder.shuffle_vector(left, left, ir.VectorType(ir.IntType(32), LANES)(None))
    address = builder.bitcast(builder.gep(vector.data, [values[1]]), _PACKED.as_pointer())
    return address, builder.icmp_signed("<", counters(list(range(LANES))), left)


@intrinsic
def load(_: Any, vector: Any, index: Any) -> Any:
    """Read LANES elements from an index on, with zeros past the array's end."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address, inside = _window(context, builder, values)
        return call_llvm(
            builder, f"masked.load.v{LANES}f64.p0", _PACKED, address, ir.IntType(32)(8), inside, _PACKED(None)
        )

    return PACKED(VECTOR, types.intp), generate


@intrinsic
def store(_: Any, vector: Any, index: Any, value: Any) -> Any:
    """Write LANES elements from an index on, dropping those past the array's end."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address, inside = _window(context, builder, values)
        call_llvm(
            builder,
            f"masked.store.v{LANES}f64.p0",
            ir.VoidType(),
            values[2],
            address,
            ir.IntType(32)(8),
            inside,
        )
        return context.get_dummy_value()

    return types.none(VECTOR, types.intp, PACKED), generate


@intrinsic
def any_positive(_: Any, value: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        bits = builder.bitcast(
            builder.fcmp_ordered(">", values[0], value.llvm(None)), ir.IntType(value.width)
        )
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(value), generate


@intrinsic
def root(_: Any, value: Any) -> Any:
    name = f"sqrt.v{value.width}f64"
    return value(value), lambda _, builder, __, values: call_llvm(builder, name, value.llvm, *values)


@intrinsic
def magnitude(_: Any, value: Any) -> Any:
    name = f"fabs.v{value.width}f64"
    return value(value), lambda _, builder, __, values: call_llvm(builder, name, value.llvm, *values)
