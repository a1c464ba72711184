"""Where the quantities of a gradient's kernels lie in the arrays of a `Space`.

An array has a fixed part, and then a stretch of the same length for each step, so no code depends on their number.
Every element is written once in a run, and keeps its value for the reverse pass.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sympy import Expr, Symbol

from ppl.codegen.layout import Layout
from ppl.codegen.printer import Names
from ppl.distributions.arrays import Index, element
from ppl.language.program import Series, plain_symbol

TABLE, CONSTANTS, MESSAGES, POSITION, WORK, FEATURES = (
    "table",
    "constants",
    "messages",
    "position",
    "work",
    "features",
)
# The arrays that depend on the position, and those that hold their slopes.
SLOPES = {POSITION: "gradient", WORK: "slopes"}


@dataclass(frozen=True)
class Place:
    array: str
    first: int
    shape: tuple[int, ...] = ()
    per_step: bool = False
    lag: int = 0
    window: bool = False  # whether the first index is a lag
    temporary: bool = False  # whether each step writes it again
    uniform: bool = False  # whether all lanes hold the same number, so that it is a plain index

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass
class Extent:
    """The rows of an array. Before step 0 there is room for the `earlier` steps that lags reach."""

    fixed: int = 0
    stride: int = 0
    earlier: int = 0

    @property
    def origin(self) -> int:
        return self.fixed + self.earlier * self.stride

    def rows(self, steps: int) -> int:
        return self.origin + steps * self.stride


class Storage(dict[Symbol, Place]):
    """`work` begins with the layout's values, and each step's stretch of it with the layout's states."""

    def __init__(self, layout: Layout, states: bool) -> None:
        """Unless `states`, they have no place, as when a filter integrates them out."""
        program, columns, values = layout.program, layout.columns, layout.values
        self.extents = {name: Extent() for name in (CONSTANTS, MESSAGES, FEATURES)}
        # The states at step 0 are among the unknowns, so a position has no stretch for that step.
        self.extents[POSITION] = Extent(earlier=-1)
        self.extents |= {TABLE: Extent(stride=columns.end), WORK: Extent(values.end)}
        self.integers: list[int] = []
        self.tape_rows: Callable[[int], int] = lambda _: 0  # for this many steps
        self.names = Names()  # of the loops' counters
        self.update(
            {symbol: Place(TABLE, columns[symbol], columns.shapes[symbol], True) for symbol in columns}
        )
        self.update({symbol: Place(WORK, values[symbol], values.shapes[symbol]) for symbol in values})
        for state in program.states if states else ():
            self.add_state(state)

    def add_state(self, state: Series) -> None:
        self[state.now] = now = self._allocated(WORK, state.shape, True)
        self[state.before] = replace(now, lag=1)
        if state.depth:
            self[state.past] = replace(now, shape=(state.depth, *state.shape), window=True)
        self.extents[WORK].earlier = max(self.extents[WORK].earlier, state.depth, 1)

    def _allocated(self, array: str, shape: tuple[int, ...], per_step: bool) -> Place:
        extent = self.extents[array]
        place = Place(array, extent.stride if per_step else extent.fixed, shape, per_step)
        if per_step:
            extent.stride += place.size
        else:
            extent.fixed += place.size
        return place

    def add(
        self,
        symbol: Symbol,
        shape: tuple[int, ...] = (),
        array: str = WORK,
        per_step: bool = False,
        **kind: bool,
    ) -> Symbol:
        """`kind` gives the place's `temporary` or `uniform`."""
        self[symbol] = replace(self._allocated(array, shape, per_step), **kind)  # type: ignore[arg-type]
        return symbol

    def new(self, stem: str, shape: tuple[int, ...] = (), array: str = WORK, **kind: bool) -> Symbol:
        """A new array. `kind` is as for `add`."""
        return self.add(plain_symbol(f"{stem}#{len(self)}"), shape, array, **kind)

    def over(self, stem: str, indices: Sequence[Index], array: str = WORK, **kind: bool) -> Expr:
        """An element of a new array that runs over these indices."""
        return element(self.new(stem, tuple(index.axis.size for index in indices), array, **kind), *indices)

    def table_of(self, integers: Any) -> str:
        """The code for a vector that holds these integers."""
        begin = len(self.integers)
        self.integers += np.ravel(integers).tolist()
        return f"space.integers[{begin}:{len(self.integers)}]"

    def first_row(self, symbol: Symbol) -> str:
        """The code for where an array begins, at the current step if it has a place in each."""
        place = self[symbol]
        return f"{place.array}_at + {place.first}" if place.per_step else str(place.first)

    def rows_of(self, symbol: Symbol, steps: range) -> Any:
        """The rows that hold an array, by (steps, elements); or by (1, elements) if it is the same at all steps."""
        place = self[symbol]
        extent = self.extents[place.array]
        starts = (
            extent.origin + extent.stride * np.array(steps, np.int64) if place.per_step else np.zeros(1, int)
        )
        return starts[:, None] + place.first + np.arange(place.size)

    def varies(self, symbol: Symbol) -> bool:
        """Whether it differs between the lanes."""
        return symbol in self and self[symbol].array in SLOPES

    def moves(self, symbol: Symbol) -> bool:
        """Whether it differs between the steps."""
        return symbol in self and (self[symbol].per_step or self[symbol].temporary)
