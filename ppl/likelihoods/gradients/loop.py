"""Lets Python call a gradient's kernels."""

from ppl.runtime.interface import SPACE, Space, call_space_kernel
from ppl.runtime.jit import INTEGER, entry


@entry(INTEGER, SPACE)
def run_kernel(address: int, space: Space) -> None:
    call_space_kernel(address, space)
