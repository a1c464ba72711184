"""What every way of scoring parameters offers."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class FilterState(NamedTuple):
    """All that a filter needs to go on after the steps that it has seen. It is plain data, and holds its own copies."""

    steps: int
    arrays: Mapping[str, Any]
