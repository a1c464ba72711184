"""Remembers the last data that were filtered, since a profile or an optimiser passes the same ones many times."""

import pickle
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ppl.data.doubts import warn_of
from ppl.models.binding import Bound, bind, bind_quietly
from ppl.models.model import Model, ModelLike

# With more, reading them is a small part of the cost, and a copy would be a large one.
MOST_CELLS = 100_000
# These hold their own numbers. A path or a lazy array could change and still pickle the same.
_ARRAYS, _SEQUENCES = (np.ndarray, pd.Series, pd.DataFrame), (list, tuple, range)
_last: tuple[Model, bytes, Bound] | None = None


def _cells_in(data: Any) -> float:
    if type(data) is dict:
        return sum(map(_cells_in, data.values()))
    if type(data) in _ARRAYS:
        return data.size
    plain = type(data) in _SEQUENCES and len(data) <= MOST_CELLS and {*map(type, data)} <= {int, float}
    return len(data) if plain else np.inf


def _contents(data: Any, columns: Mapping[str, Any] | None) -> bytes | None:
    """Only ever compared, never unpickled."""
    try:
        return pickle.dumps((data, columns)) if _cells_in(data) <= MOST_CELLS else None
    except Exception:  # a cell may hold any object at all, and `bind` will say what is wrong with it
        return None


def bind_again(model: ModelLike, data: Any, columns: Mapping[str, Any] | None) -> Bound:
    """As `bind`, with the very same result for the same contents as last time."""
    global _last
    if not isinstance(model, Model) or (contents := _contents(data, columns)) is None:
        return bind(model, data, columns)
    if not ((last := _last) and last[0] is model and last[1] == contents):
        _last = last = model, contents, bind_quietly(model, data, columns)
    warn_of(last[2].doubts.values())
    return last[2]
