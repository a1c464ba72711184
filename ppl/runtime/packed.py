"""numba types for SIMD vectors, whose operators act on each lane. A plain number stands for itself in every lane.

A function with no branch, such as those of `vector_math`, compiles for these types as it does for numbers.
"""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_ELEMENTS = {types.float64: ir.DoubleType(), types.boolean: ir.IntType(1)}
Generator = Callable[[Any, Any, Sequence[Any]], Any]


class Packed(types.Type):
    def __init__(self, width: int, element: Any = types.float64) -> None:
        self.width, self.element = width, element
        super().__init__(f"packed {width} {element}")

    @property
    def llvm(self) -> ir.VectorType:
        return ir.VectorType(_ELEMENTS.get(self.element, ir.IntType(64)), self.width)


register_model(Packed)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.llvm))


def like(element: Any, *kinds: Any) -> Any:
    """The type of a result with these elements: a vector if any operand is one."""
    return next((Packed(kind.width, element) for kind in kinds if isinstance(kind, Packed)), element)


def converted(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    """The value as the wanted type. A vector keeps its own bits."""
    if isinstance(kind, Packed):
        return value
    if not isinstance(wanted, Packed):
        return context.cast(builder, value, kind, wanted)
    first = builder.insert_element(
        wanted.llvm(None), context.cast(builder, value, kind, wanted.element), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), wanted.width)(None))


def call_llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), arguments)


def _define(operation: Any, count: int, generate: Generator, result: Any = None) -> None:
    """Give an operation a meaning when any of its `count` operands is a vector. All take the first vector's type."""

    def vector_among(kinds: Sequence[Any]) -> Any:
        return next((kind for kind in kinds if isinstance(kind, Packed)), None)

    def typed(*kinds: Any) -> Any:
        vector = vector_among(kinds)
        return vector and Packed(vector.width, result or vector.element)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, pairs = vector_among(signature.args), zip(values, signature.args, strict=True)
        return generate(builder, vector, [converted(context, builder, *pair, vector) for pair in pairs])

    type_callable(operation)(lambda _: (lambda x: typed(x)) if count == 1 else (lambda x, y: typed(x, y)))
    for kinds in itertools.product((Packed, types.Number, types.Boolean), repeat=count):
        if Packed in kinds:
            lower_builtin(operation, *kinds)(lower)


def _instruction(of_floats: str, of_integers: str) -> Generator:
    def generate(builder: Any, vector: Packed, values: Sequence[Any]) -> Any:
        if vector.element == types.float64:
            return getattr(builder, of_floats)(*values, flags=("contract",))
        return getattr(builder, of_integers)(*values)

    return generate


def _comparison(sign: str) -> Generator:
    def generate(builder: Any, vector: Packed, values: Sequence[Any]) -> Any:
        if vector.element != types.float64:
            return builder.icmp_signed(sign, *values)
        return (builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered)(sign, *values)

    return generate


def _function(name: str) -> Generator:
    return lambda builder, vector, values: call_llvm(
        builder, f"{name}.v{vector.width}f64", vector.llvm, *values
    )


for _name, *_instructions in (
    ("add", "fadd", "add"),
    ("sub", "fsub", "sub"),
    ("mul", "fmul", "mul"),
    ("truediv", "fdiv", ""),
    ("and_", "", "and_"),
    ("or_", "", "or_"),
    ("lshift", "", "shl"),
):
    for _operation in (_name, f"i{_name.rstrip('_')}"):
        _define(getattr(operator, _operation), 2, _instruction(*_instructions))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define(getattr(operator, _name), 2, _comparison(_sign), types.boolean)
for _computed, _name in (
    (abs, "fabs"),
    (math.sqrt, "sqrt"),
    (np.floor, "floor"),
    (np.ceil, "ceil"),
    (np.rint, "rint"),
):
    _define(_computed, 1, _function(_name))
_define(math.copysign, 2, _function("copysign"))
_define(operator.neg, 1, lambda builder, _, values: builder.fneg(*values))
_define(operator.invert, 1, lambda builder, _, values: builder.not_(*values))
_define(
    math.isnan, 1, lambda builder, _, values: builder.fcmp_unordered("uno", *values, *values), types.boolean
)


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    """One lane's number."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.extract_element(*values) if isinstance(value, Packed) else values[0]

    return getattr(value, "element", value)(value, types.intp), generate


def lanewise(function: Any) -> Any:
    """Let a compiled function of numbers take vectors too, by a call for each lane."""

    @intrinsic
    def call(typing: Any, *arguments: Any) -> Any:
        kinds = tuple(arguments[0] if isinstance(arguments[0], types.BaseTuple) else arguments)
        callee = typing.resolve_value_type(function)
        elements = tuple(types.unliteral(getattr(kind, "element", kind)) for kind in kinds)
        inner, result = callee.get_call_type(typing, elements, {}), like(types.float64, *kinds)

        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            def one(index: Any) -> Any:
                own = [
                    builder.extract_element(value, index) if isinstance(kind, Packed) else value
                    for value, kind in zip(cgutils.unpack_tuple(builder, values[0]), kinds, strict=True)
                ]
                starred = isinstance(inner.args[0], types.BaseTuple)
                wanted = inner.args[0] if starred else inner.args
                own = [context.cast(builder, *each) for each in zip(own, elements, wanted, strict=True)]
                own = [context.make_tuple(builder, wanted, own)] if starred else own
                return context.get_function(callee, inner)(builder, own)

            if not isinstance(result, Packed):
                return one(None)
            out = cgutils.alloca_once_value(builder, result.llvm(None))
            with cgutils.for_range(builder, cgutils.intp_t(result.width)) as loop:
                builder.store(builder.insert_element(builder.load(out), one(loop.index), loop.index), out)
            return builder.load(out)

        return result(types.StarArgTuple(kinds)), generate

    return call
