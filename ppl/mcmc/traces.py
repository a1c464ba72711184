"""A trace is a named tuple of arrays, each with a chain's draws along its first axis."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

AnyTrace = TypeVar("AnyTrace", bound=Any)
# Told every so often of the iterations done, and the work of each.
Tick = Callable[[int, float], None]

# Compiled code hands back control after about this much work: a tenth of a second or so.
BATCH_WORK = 1e8


def joined(traces: Sequence[AnyTrace]) -> AnyTrace:
    return traces[0]._make(map(np.concatenate, zip(*traces, strict=True)))


def stacked(traces: Sequence[AnyTrace]) -> AnyTrace:
    """With the chains along a new first axis."""
    return traces[0]._make(map(np.stack, zip(*traces, strict=True)))


def sliced(trace: AnyTrace, part: slice) -> AnyTrace:
    return trace._make(array[part] for array in trace)


def in_batches(
    trace: AnyTrace, thin: int, work: float, tick: Tick, grain: int = 1
) -> Iterator[tuple[AnyTrace, int]]:
    """Parts to fill, with the iterations for each draw. One draw may take several, each of which overwrites it."""
    most = max(grain, int(BATCH_WORK / work))
    batch = max(1, most // thin)
    for begin in range(0, len(trace.accepted), batch):
        part = sliced(trace, slice(begin, begin + batch))
        for done in range(0, thin, most):
            yield part, min(most, thin - done)
            tick(len(part.accepted) * min(most, thin - done), work)
