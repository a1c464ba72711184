"""Runs the kernel `predict` for many draws."""

import math

from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.interface import CONTEXT, Context, call_path_kernel
from ppl.runtime.jit import CUBE, INTEGER, INTEGERS, MATRIX, entry
from ppl.runtime.resampling import copy


@entry(INTEGER, CONTEXT, INTEGER, MATRIX, CUBE, INTEGERS, CUBE, CUBE)
def predict_draws(
    kernel: int,
    context: Context,
    moving: int,
    values: Floats,
    paths: Floats,
    rows: Integers,
    states: Floats,
    tables: Floats,
) -> float:
    """From each draw's values and the start of its path, fill in its table, and its states if there is room, at `rows`.

    `tables` has only the first columns. Returns 0, or a fault with that draw's values left in the context.
    """
    for draw in range(values.shape[0]):
        copy(values[draw], context.values)
        for step in range(paths.shape[1]):
            copy(paths[draw, step], context.path[step])
        result = call_path_kernel(kernel, context, moving)
        if math.isnan(result):
            return result
        for row in range(rows.size):
            copy(context.table[rows[row], : tables.shape[2]], tables[draw, row])
            if states.shape[0]:
                copy(context.path[rows[row]], states[draw, row])
    return 0.0
