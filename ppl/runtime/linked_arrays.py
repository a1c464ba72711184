"""Constant arrays that compiled code reads as data.

numba builds the address of a global array of over 1 MB into the code, which then cannot be cached. Here the code
names a symbol, and each process binds that to its own copy of the array.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ppl.runtime.arrays import Floats

CONSTANT_VECTOR = types.Array(types.float64, 1, "C", readonly=True)


def linked_array(symbol: str, values: Floats) -> Any:
    """A function with no arguments that gives compiled code this vector. The caller keeps the vector alive."""
    assert values.ndim == 1 and values.flags.c_contiguous and values.dtype == float
    binding.add_symbol(symbol, values.ctypes.data)

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        if (data := builder.module.globals.get(symbol)) is None:
            data = cgutils.add_global_variable(
                builder.module, ir.ArrayType(ir.DoubleType(), values.size), symbol
            )
            data.global_constant = True
        array = context.make_array(CONSTANT_VECTOR)(context, builder)
        size, stride = (context.get_constant(types.intp, count) for count in (values.size, values.itemsize))
        first = builder.bitcast(data, array.data.type)
        context.populate_array(
            array, data=first, shape=[size], strides=[stride], itemsize=stride, meminfo=None
        )
        return array._getvalue()

    return intrinsic(lambda _: (CONSTANT_VECTOR(), generate))
