"""A numba type for a SIMD vector of LANES floats, so that small matrix algebra reads like scalar code.

`lanes(array)` views an array whose last axis is the lanes. Indexing its other axes reads or writes one vector.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ppl.runtime.codes import LANES
from ppl.runtime.jit import FLOAT, VECTOR

_PACKED = ir.VectorType(ir.DoubleType(), LANES)


class Packed(types.Type):
    def __init__(self) -> None:
        super().__init__("packed")


class PackedArray(types.Type):
    def __init__(self, array: Any) -> None:
        self.array = array
        super().__init__(f"packed {array}")


PACKED = Packed()
register_model(Packed)(lambda manager, kind: models.PrimitiveModel(manager, kind, _PACKED))
register_model(PackedArray)(lambda manager, kind: models.StructModel(manager, kind, [("array", kind.array)]))


def _broadcast(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == PACKED:
        return value
    first = builder.insert_element(
        _PACKED(None), context.cast(builder, value, kind, FLOAT), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _operands(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    return [_broadcast(context, builder, *pair) for pair in zip(signature.args, values, strict=True)]


def _arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return PACKED if PACKED in (left, right) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(
            *_operands(context, builder, signature, values), flags=("contract",)
        )

    type_callable(operation)(lambda _: typer)
    for kinds in ((Packed, Packed), (Packed, types.Number), (types.Number, Packed)):
        lower_builtin(operation, *kinds)(generate)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _arithmetic(getattr(operator, _name), _instruction)
    _arithmetic(getattr(operator, f"i{_name}"), _instruction)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    view, index = signature.args[:2]
    array = context.make_array(view.array)(context, builder, builder.extract_value(values[0], 0))
    several = isinstance(index, types.BaseTuple)
    given = (
        zip(cgutils.unpack_tuple(builder, values[1]), index, strict=True) if several else [(values[1], index)]
    )
    indices = [*(context.cast(builder, value, kind, types.intp) for value, kind in given), cgutils.intp_t(0)]
    shape = [*cgutils.unpack_tuple(builder, array.shape)[:-1], cgutils.intp_t(LANES)]
    pointer = cgutils.get_item_pointer2(
        context, builder, array.data, shape, shape, "C", indices, boundscheck=context.enable_boundscheck
    )
    return builder.bitcast(pointer, _PACKED.as_pointer())


type_callable(operator.getitem)(
    lambda _: lambda view, index: PACKED if isinstance(view, PackedArray) else None
)
type_callable(operator.setitem)(
    lambda _: lambda view, index, value: types.none if isinstance(view, PackedArray) else None
)


@lower_builtin(operator.getitem, PackedArray, types.Any)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=8)


@lower_builtin(operator.setitem, PackedArray, types.Any, types.Any)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = _broadcast(context, builder, signature.args[2], values[2])
    builder.store(value, _address(context, builder, signature, values), align=8)
    return context.get_dummy_value()


@intrinsic
def lanes(_: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.insert_value(context.get_value_type(signature.return_type)(None), values[0], 0)

    return PackedArray(array)(array), generate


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

    return PACKED(left, right, chosen, otherwise), generate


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


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), arguments)


@intrinsic
def load(_: Any, vector: Any, index: Any) -> Any:
    """Read LANES elements from an index on, with zeros past the array's end."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address, inside = _window(context, builder, values)
        return _call(
            builder, f"masked.load.v{LANES}f64.p0", _PACKED, address, ir.IntType(32)(8), inside, _PACKED(None)
        )

    return PACKED(VECTOR, types.intp), generate


@intrinsic
def store(_: Any, vector: Any, index: Any, value: Any) -> Any:
    """Write LANES elements from an index on, dropping those past the array's end."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        address, inside = _window(context, builder, values)
        _call(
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
        bits = builder.bitcast(builder.fcmp_ordered(">", values[0], _PACKED(None)), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(PACKED), generate


@intrinsic
def root(_: Any, value: Any) -> Any:
    return PACKED(value), lambda _, builder, __, values: _call(builder, f"sqrt.v{LANES}f64", _PACKED, *values)


@intrinsic
def magnitude(_: Any, value: Any) -> Any:
    return PACKED(value), lambda _, builder, __, values: _call(builder, f"fabs.v{LANES}f64", _PACKED, *values)
