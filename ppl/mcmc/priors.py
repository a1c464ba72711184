"""Calls a model's `start` kernel from Python, which draws the unknowns from their priors."""

from ppl.runtime.interface import CONTEXT, SWARM, Context, Swarm, call_swarm_kernel
from ppl.runtime.jit import INTEGER, entry


@entry(INTEGER, CONTEXT, SWARM)
def run_start(start: int, context: Context, swarm: Swarm) -> None:
    call_swarm_kernel(start, context, swarm, 0)
