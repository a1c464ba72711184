"""Pseudo-observations of many draws at once, for tuning."""

from ppl.runtime.arrays import Floats
from ppl.runtime.interface import CONTEXT, Context, call_path_kernel
from ppl.runtime.jit import INTEGER, MATRIX, entry


@entry(INTEGER, CONTEXT, MATRIX, MATRIX, MATRIX)
def observe_draws(kernel: int, context: Context, values: Floats, signals: Floats, z: Floats) -> None:
    """For each row of `values`, each unknown's signal and its z: a draw if it is NOISY, or else its value."""
    for draw in range(values.shape[0]):
        own = Context(
            context.table,
            context.modes,
            context.settled,
            context.noise,
            context.centre,
            z[draw],
            values[draw],
            context.path,
            context.stream,
        )
        for unknown in range(z.shape[1]):
            z[draw, unknown] = values[draw, unknown]
            signals[draw, unknown] = call_path_kernel(kernel, own, unknown)
