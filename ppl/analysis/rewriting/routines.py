"""The routines that work out a stationary law from the parameters. `runtime.stationary` has their layouts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from sympy import Expr

from ppl.language.program import Routine


@dataclass(frozen=True, eq=False)
class _FromEntries(Routine):
    entries: tuple[tuple[int, Expr], ...]  # each input that is not zero, and its place in the work array
    size: int

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return tuple(value for _, value in self.entries)

    def map(self, change: Callable[[Expr], Expr]) -> Self:
        return replace(self, entries=tuple((slot, change(value)) for slot, value in self.entries))


@dataclass(frozen=True, eq=False)
class StationaryLaw(_FromEntries):
    """Of linear Gaussian states. It gives their mean, and then the Cholesky factor of their covariance."""

    noises: int

    @property
    def input_size(self) -> int:
        return self.size * (self.size + 1 + self.noises)

    @property
    def work_size(self) -> int:
        return self.size * (6 * self.size + self.noises + 8)

    @property
    def call(self) -> str:
        return f"stationary_law(work, {self.size}, {self.noises})"


@dataclass(frozen=True, eq=False)
class StationaryChances(_FromEntries):
    """Of a finite Markov chain."""

    @property
    def input_size(self) -> int:
        return self.size**2

    @property
    def work_size(self) -> int:
        return self.size * (2 * self.size + 4)

    @property
    def call(self) -> str:
        return f"stationary_chances(work, {self.size})"
