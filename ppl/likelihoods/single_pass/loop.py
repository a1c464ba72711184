"""Deterministic states: their likelihood in a single pass, and their values along a path."""

from ppl.runtime.arrays import Floats
from ppl.runtime.interface import CONTEXT, SWARM, Context, Swarm, call_path_kernel, call_swarm_kernel
from ppl.runtime.jit import CUBE, INTEGER, MATRIX, entry


@entry(INTEGER, CONTEXT, SWARM)
def run_pass(advance: int, context: Context, swarm: Swarm) -> None:
    """From the first states in `swarm.after`."""
    for step in range(context.table.shape[0]):
        call_swarm_kernel(advance, context, swarm, step)
        swarm = Swarm(swarm.after, swarm.before, *swarm[2:])


@entry(INTEGER, CONTEXT, MATRIX, CUBE)
def complete_paths(complete: int, context: Context, values: Floats, paths: Floats) -> None:
    for index in range(values.shape[0]):
        own = Context(*context[:6], values[index], paths[index], context.stream, context.scratch)
        call_path_kernel(complete, own, 0)
