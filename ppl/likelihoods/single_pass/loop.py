"""Deterministic states: their likelihood in a single pass, and their values along a path."""

from ppl.runtime.arrays import Floats
from ppl.runtime.interface import CONTEXT, SWARM, Context, Swarm, call_path_kernel, call_swarm_kernel
from ppl.runtime.jit import CUBE, INTEGER, MATRIX, entry
from ppl.runtime.resampling import copy


@entry(INTEGER, CONTEXT, SWARM, INTEGER, CUBE)
def run_pass(advance: int, context: Context, swarm: Swarm, first_step: int, history: Floats) -> None:
    """Add the steps' log densities to the weights. Step 0 finds its states in `after`, and a later one in `before`.

    Unless it is empty, `history` gets the states by (steps, states, lanes).
    """
    for step in range(first_step, context.table.shape[0]):
        call_swarm_kernel(advance, context, swarm, step)
        for row in range(history.shape[1]):
            copy(swarm.after[row], history[step, row])
        swarm = Swarm(swarm.after, swarm.before, *swarm[2:])


@entry(INTEGER, CONTEXT, MATRIX, CUBE)
def complete_paths(complete: int, context: Context, values: Floats, paths: Floats) -> None:
    """Fill in the deterministic states of each path."""
    for index in range(values.shape[0]):
        own = Context(*context[:6], values[index], paths[index], context.stream, context.scratch)
        call_path_kernel(complete, own, 0)
