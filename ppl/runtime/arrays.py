"""Array types, and the allocation of arrays that compiled loops write to."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Indices = NDArray[np.int32]
Stream = NDArray[np.uint64]

CACHE_LINE = 64
# With this much room after each array, threads share no cache line, and a loop's overlap test
# picks the same vector code wherever its arrays happen to lie.
MARGIN = 512


def aligned(*shape: int, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """An array of zeros that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + CACHE_LINE + MARGIN, np.uint8)
    offset = -raw.ctypes.data % CACHE_LINE
    return raw[offset : offset + size].view(dtype).reshape(shape)
