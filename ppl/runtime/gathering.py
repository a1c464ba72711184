"""Reads and writes at a row that differs between the lanes. The rows are a vector of whole floats."""

from typing import Any

import numpy as np

from ppl.runtime.arrays import Floats
from ppl.runtime.codes import CHAIN_LANES
from ppl.runtime.jit import inline, select
from ppl.runtime.lanes import narrow
from ppl.runtime.packed import lanewise

LANE_NUMBERS = np.arange(float(CHAIN_LANES))[None]


@inline
def slots(index: Any, length: int) -> Any:
    """`assistants.slot` for each lane."""
    return np.floor(select(index > 1.0, select(index < length, index, length), 1.0)) - 1.0


@lanewise
@inline
def look_up(vector: Floats, row: float) -> float:
    """From numbers that all lanes share."""
    return vector[int(row)]


@lanewise
@inline
def _read(matrix: Floats, row: float, lane: float) -> float:
    return matrix[int(row), int(lane)]


@lanewise
@inline
def _add(matrix: Floats, row: float, lane: float, value: float) -> float:
    matrix[int(row), int(lane)] += value
    return 0.0


@inline
def gather(matrix: Floats, rows: Any) -> Any:
    """Each lane's own number, from a matrix of (rows, lanes)."""
    return _read(matrix, rows, narrow(LANE_NUMBERS)[0])


@inline
def scatter(matrix: Floats, rows: Any, values: Any) -> None:
    """Add to the numbers that `gather` reads."""
    _add(matrix, rows, narrow(LANE_NUMBERS)[0], values)
