"""The arrays that a run's draws are written into, which grow without holding a large one twice."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ppl.runtime.resources import available_bytes

# A smaller array is simply copied when it grows.
LARGE_BYTES = 32_000_000


class Room:
    """A trace here is a view of the first draws of each array. Those are never overwritten, so it stays valid."""

    def __init__(self, most: int) -> None:
        """`most` is the number of draws to which a chain may come."""
        self._most = most
        self._arrays: dict[int, Any] = {}

    def appended(self, trace: Any, parts: Sequence[Any], needed: int) -> Any:
        """The stacked trace, or None, followed by a part for each chain. There is then room for `needed` draws."""
        kept = trace.accepted.shape[1] if trace else 0
        end = kept + len(parts[0].accepted)
        for place, arrays in enumerate(zip(*parts, strict=True)):
            if place not in self._arrays or self._arrays[place].shape[1] < needed:
                larger = self._allocated(arrays, needed)
                if trace:
                    larger[:, :kept] = trace[place]
                self._arrays[place] = larger
            np.stack(arrays, out=self._arrays[place][:, kept:end])
        return parts[0]._make(array[:, :end] for array in self._arrays.values())

    def _allocated(self, arrays: Sequence[Any], needed: int) -> Any:
        """A large array has room for later rounds too. Its pages take no memory until they are written."""
        chains, shape, dtype = len(arrays), arrays[0].shape[1:], arrays[0].dtype
        draw_bytes = chains * arrays[0][:1].nbytes
        if needed * draw_bytes > LARGE_BYTES and self._most > needed:
            length = max(needed, min(self._most, int(available_bytes() / draw_bytes)))
            with suppress(MemoryError):
                return np.empty((chains, length, *shape), dtype)
        return np.empty((chains, needed, *shape), dtype)
