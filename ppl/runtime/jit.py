"""How this package uses numba.

Compiled code allocates nothing, so it runs without reference counts and without the GIL.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ppl.errors import InferenceError
from ppl.runtime.cache import FunctionCache
from ppl.runtime.packed import converted, like

FLOAT = types.float64
INTEGER = types.int64
VECTOR = types.float64[::1]
MATRIX = types.float64[:, ::1]
CUBE = types.float64[:, :, ::1]
INTEGERS = types.int64[::1]
STREAM = types.uint64[:, ::1]

Function = Callable[..., Any]


def _dispatcher(function: Function, **options: Any) -> Any:
    if numba.config.DISABLE_JIT:
        raise InferenceError(
            "numba's compiler is switched off by NUMBA_DISABLE_JIT, and ppl cannot simulate, filter or sample "
            "without it. Unset that environment variable (or disable_jit in .numba_config.yaml), and start again."
        )
    defaults = {"fastmath": {"contract"}, "no_cpython_wrapper": True, "forceinline": False}
    dispatcher = numba.njit(
        error_model="numpy", nogil=True, _nrt=False, no_cfunc_wrapper=True, **(defaults | options)
    )(function)
    dispatcher._cache = FunctionCache(function)
    return dispatcher


def inline(function: Function) -> Any:
    """Compile into each caller, so that the caller's loop can vectorise. Python cannot call it."""
    return _dispatcher(function, forceinline=True)


def internal(function: Function) -> Any:
    """Compile for compiled callers. Python cannot call it."""
    return _dispatcher(function)


def summing(function: Function) -> Any:
    """Compile as `internal` does, and let the function's own sums be reordered so that they vectorise."""
    return _dispatcher(function, fastmath={"contract", "reassoc"})


def entry(*arguments: Any) -> Callable[[Function], Any]:
    """Compile now, for these argument types. Python can call it."""

    def compile_now(function: Function) -> Any:
        dispatcher = _dispatcher(function, no_cpython_wrapper=False)
        dispatcher.compile(arguments)
        dispatcher.disable_compile()
        return dispatcher

    return compile_now


def record(kind: Any, *fields: Any) -> Any:
    """The numba type of a named tuple."""
    return types.BaseTuple.from_types(fields, kind)


def compile_kernel(function: Function, signature: Any) -> Any:
    dispatcher = _dispatcher(function)
    dispatcher.compile(signature)
    return dispatcher


def address_of(dispatcher: Any) -> int:
    (result,) = dispatcher.overloads.values()
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def _call(context: Any, builder: Any, pointer: Any, signature: Any, values: Any) -> Any:
    status, result = context.call_conv.call_function(
        builder, pointer, signature.return_type, signature.args, values
    )
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)
    return result


def caller(signature: Any) -> Any:
    """Make `call(address, *arguments)`, by which compiled code calls a kernel. One engine thus serves every model."""

    @intrinsic
    def call(_: Any, address: Any, *arguments: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            kind = context.call_conv.get_function_type(signature.return_type, signature.args)
            pointer = builder.inttoptr(values[0], kind.as_pointer())
            return _call(context, builder, pointer, signature, cgutils.unpack_tuple(builder, values[1]))

        return signature.return_type(INTEGER, types.StarArgTuple(signature.args)), generate

    return call


def linked(dispatcher: Any) -> Any:
    """Wrap an `entry` so that compiled code calls it by symbol, and no caller compiles it again."""
    (result,) = dispatcher.overloads.values()
    signature = result.signature
    symbol = f"{dispatcher.py_func.__module__}.{dispatcher.py_func.__name__}"
    binding.add_symbol(symbol, address_of(dispatcher))

    @intrinsic
    def call(_: Any, *arguments: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            kind = context.call_conv.get_function_type(signature.return_type, signature.args)
            function = cgutils.get_or_insert_function(builder.module, kind, symbol)
            return _call(context, builder, function, signature, cgutils.unpack_tuple(builder, values[0]))

        return signature.return_type(types.StarArgTuple(signature.args)), generate

    return call


def _reinterpret(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.bitcast(values[0], context.get_value_type(signature.return_type))


@intrinsic
def as_float(_: Any, bits: Any) -> Any:
    """The float with these 64 bits."""
    return like(FLOAT, bits)(like(INTEGER, bits)), _reinterpret


@intrinsic
def as_bits(_: Any, value: Any) -> Any:
    return like(INTEGER, value)(like(FLOAT, value)), _reinterpret


@intrinsic
def shift_right(_: Any, bits: Any, count: Any) -> Any:
    """Shift 64 bits, with zeros coming in."""
    kind = like(INTEGER, bits)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.lshr(values[0], converted(context, builder, values[1], INTEGER, kind))

    return kind(kind, INTEGER), generate


@intrinsic
def select(_: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen if condition else otherwise` for floats, with no branch."""
    result = like(FLOAT, condition, chosen, otherwise)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values[1:], signature.args[1:], strict=True)
        return builder.select(values[0], *(converted(context, builder, *pair, result) for pair in pairs))

    return result(like(types.boolean, condition), like(FLOAT, chosen), like(FLOAT, otherwise)), generate


@intrinsic
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """Horner's rule, unrolled, for a tuple of coefficients with the lowest power first."""

    kind = like(FLOAT, x)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        terms = cgutils.unpack_tuple(builder, values[1])
        *lower, total = (converted(context, builder, term, FLOAT, kind) for term in terms)
        for term in reversed(lower):
            product = builder.fmul(total, values[0], flags=("contract",))
            total = builder.fadd(product, term, flags=("contract",))
        return total

    return kind(kind, coefficients), generate
