"""Where generated code finds a symbol."""

import hashlib
from dataclasses import dataclass

from sympy import Symbol

from ppl.distributions.arrays import Numbers


@dataclass(frozen=True)
class Home:
    """Consecutive slots of an array. `template` has a {} for the slot. A single number has no shape."""

    template: str
    first: int = 0
    shape: tuple[int, ...] = ()

    def __str__(self) -> str:
        return self.template.format(self.first)


Homes = dict[Symbol, Home]


def home_of(numbers: Numbers) -> Home:
    """A constant of the kernel's module, named by its content."""
    return Home(
        f"numbers_{hashlib.sha256(numbers.values.tobytes()).hexdigest()[:12]}[{{}}]", 0, numbers.values.shape
    )
