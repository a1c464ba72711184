"""What tuning needs from whoever runs the chains."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Workers(Protocol):
    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """In order. A task uses only its own chain's random numbers, so the schedule cannot matter."""

    def phase(self, name: str) -> None:
        """Say what is being done."""

    def tick(self, iterations: int, work: float) -> None:
        """Count iterations, each of this much work, from any thread. Raises if the run has been stopped."""
