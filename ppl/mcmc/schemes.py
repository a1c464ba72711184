"""What a filter conditions on, in terms of each unknown's tightness."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ppl.language.program import Program
from ppl.runtime import codes

# The roles of the unknowns for which PMMH proposes a value or a pseudo-observation.
MOVED = (codes.NOISY, codes.JOINT, codes.EXACT)


@dataclass(frozen=True)
class Conditioning:
    scheme: str
    tightness: tuple[float, ...]
    learns: bool = False
    correlated: bool = False


def tightness_of(program: Program, scheme: str) -> tuple[float, ...]:
    """Each unknown's tightness under a scheme with no pseudo-observation."""
    held = (
        scheme == "initial" or (scheme == "parameters" and item.is_parameter) for item in program.unknowns
    )
    return tuple(0.0 if is_held else math.inf for is_held in held)


def roles_for(tightness: Sequence[float | None]) -> list[int]:
    return [
        codes.EXACT if value == 0 else codes.FREE if value == math.inf else codes.NOISY for value in tightness
    ]


def roles_given(program: Program, given: Collection[int]) -> list[int]:
    return [codes.GIVEN if index in given else codes.FREE for index in range(len(program.unknowns))]
