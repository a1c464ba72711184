"""What compiled code needs to share one job among threads: atomic integers, and arguments passed by address."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ppl.runtime.jit import INTEGER, INTEGERS, MATRIX


def _cell(context: Any, builder: Any, values: Any) -> Any:
    return builder.gep(context.make_array(INTEGERS)(context, builder, values[0]).data, [values[1]])


@intrinsic
def atomic_read(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load_atomic(_cell(context, builder, values), "seq_cst", 8)

    return INTEGER(INTEGERS, INTEGER), generate


@intrinsic
def atomic_increment(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", _cell(context, builder, values), cgutils.intp_t(1), "seq_cst")

    return INTEGER(INTEGERS, INTEGER), generate


@intrinsic
def atomic_advance(_: Any, array: Any, index: Any, old: Any) -> Any:
    """Add 1 if the value is `old`, and say whether it was."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        new = builder.add(values[2], cgutils.intp_t(1))
        return builder.extract_value(
            builder.cmpxchg(_cell(context, builder, values), values[2], new, "seq_cst"), 1
        )

    return types.boolean(INTEGERS, INTEGER, INTEGER), generate


@intrinsic
def stash(_: Any, value: Any) -> Any:
    """The address of a copy of the value on the stack, which lasts until the calling function returns."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.ptrtoint(cgutils.alloca_once_value(builder, values[0]), cgutils.intp_t)

    return INTEGER(value), generate


def fetcher(kind: Any) -> Any:
    """Make `fetch(address)`, by which compiled code reads a value that `stash` stored."""

    @intrinsic
    def fetch(_: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return builder.load(builder.inttoptr(values[0], context.get_value_type(kind).as_pointer()))

        return kind(INTEGER), generate

    return fetch


@intrinsic
def from_column(_: Any, matrix: Any, column: Any) -> Any:
    """A view of the matrix that starts at this column. It keeps the old shape, so the caller must bound its reads."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        shifted = context.make_array(MATRIX)(context, builder, values[0])
        shifted.data = builder.gep(shifted.data, [values[1]])
        return shifted._getvalue()

    return MATRIX(MATRIX, INTEGER), generate
