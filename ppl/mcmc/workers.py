"""The interface through which tuning runs chains and reports progress."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Workers(Protocol):
    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Run the task on each item, and return the results in order.

        A task uses only its own chain's random numbers, so the scheduling cannot change a result.
        """

    def phase(self, name: str) -> None:
        """Name the current phase in the progress display."""

    def tick(self, iterations: int, work: float) -> None:
        """Count iterations, each of this much work, from any thread. Raises if the run has been stopped."""
