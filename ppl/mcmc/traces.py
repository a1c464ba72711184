"""A trace is a named tuple of arrays, each with a chain's draws along its first axis."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

AnyTrace = TypeVar("AnyTrace", bound=Any)
# A progress callback, which takes the iterations just done and the work of each.
Tick = Callable[[int, float], None]

# Compiled code returns to Python after about this much work: a tenth of a second or so.
BATCH_WORK = 1e8


def joined(traces: Sequence[AnyTrace]) -> AnyTrace:
    return traces[0] if len(traces) == 1 else traces[0]._make(map(np.concatenate, zip(*traces, strict=True)))


def stacked(traces: Sequence[AnyTrace]) -> AnyTrace:
    """One trace with the chains along a new first axis."""
    return traces[0]._make(map(np.stack, zip(*traces, strict=True)))


def sliced(trace: AnyTrace, part: slice) -> AnyTrace:
    return trace._make(array[part] for array in trace)


def in_batches(
    trace: AnyTrace, thin: int, work: float, tick: Tick, grain: int = 1
) -> Iterator[tuple[AnyTrace, int]]:
    """Yield slices of the trace that each take about BATCH_WORK to fill, with the iterations to run for each draw.

    If one draw takes more than that, its slice is yielded several times, and each run overwrites the last.
    """
    most = max(grain, int(BATCH_WORK / work))
    batch = max(1, most // thin)
    for begin in range(0, len(trace.accepted), batch):
        part = sliced(trace, slice(begin, begin + batch))
        for done in range(0, thin, most):
            yield part, min(most, thin - done)
            tick(len(part.accepted) * min(most, thin - done), work)
