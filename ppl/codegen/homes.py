"""Where generated code finds a symbol."""

import hashlib
from dataclasses import dataclass

from sympy import Symbol

from ppl.distributions.arrays import Numbers

# A constant array with more numbers than this is passed as data. A smaller one is compiled in, and can be folded.
MOST_COMPILED_IN = 1024


@dataclass(frozen=True)
class Home:
    """A symbol's storage: consecutive slots of an array. `template` has a {} for the slot. A scalar has no shape."""

    template: str
    first: int = 0
    shape: tuple[int, ...] = ()
    # For a window, the code for the step. The value at step s lies at s modulo the depth, so no step moves the others.
    turn: str | None = None

    def __str__(self) -> str:
        return self.template.format(self.first)


Homes = dict[Symbol, Home]


def name_of(numbers: Numbers) -> str:
    """A name that stands for the array's content."""
    return f"numbers_{hashlib.sha256(numbers.values.tobytes()).hexdigest()[:12]}"


def home_of(numbers: Numbers) -> Home:
    """Where a constant array is found: in a global of the kernel's module or, if it is large, through a function."""
    call = "()" * (numbers.values.size > MOST_COMPILED_IN)
    return Home(f"{name_of(numbers)}{call}[{{}}]", 0, numbers.values.shape)
