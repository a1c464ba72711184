"""What a filter conditions on, in terms of each unknown's tightness."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ppl.language.program import Program
from ppl.runtime import codes


@dataclass(frozen=True)
class Conditioning:
    scheme: str
    tightness: tuple[float, ...]
    learns: bool = False
    correlated: bool = False


def tightness_of(program: Program, scheme: str) -> tuple[float, ...]:
    """For a scheme with no pseudo-observation."""
    held = {"none": (), "parameters": program.parameters, "initial": program.unknowns}[scheme]
    return tuple(0.0 if unknown in held else math.inf for unknown in program.unknowns)


def modes_for(tightness: Sequence[float | None]) -> list[int]:
    return [
        codes.EXACT if value == 0 else codes.FREE if value == math.inf else codes.NOISY for value in tightness
    ]
