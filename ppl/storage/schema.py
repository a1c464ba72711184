"""What a saved fit must hold for its model and data. Compiled code checks no bounds, so a file is checked on opening.

A schema has the form of the record: a mapping for a mapping, a list for a list, and a `Field` for a number or an
array. Every array of a config, a chain or a trace has a field. Checking them compiles nothing.
Counts and indices have limits. Real numbers mostly have none, since a run that diverged must still open.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppl.runtime import codes

Schema = dict[str, Any]
LARGEST = float(np.finfo(float).max)
MOST_COUNTED = 2**31 - 1


class Mismatch(Exception):
    """A part of a file that is not what its model needs."""


@dataclass(frozen=True)
class Field:
    """An array or, with no shape, a plain number."""

    dtype: Any
    shape: tuple[int, ...] | None = None
    within: tuple[Any, Any] | None = None  # the least and the most, or arrays of them
    labels: bool = False  # whether the last axis numbers clusters from 1, in the order that they appear

    def check(self, found: Any, place: str) -> None:
        if self.shape is None:
            if not isinstance(found, self.dtype):
                raise Mismatch(f"{place} is not of type {self.dtype.__name__}")
        elif not isinstance(found, np.ndarray) or found.dtype != self.dtype:
            raise Mismatch(f"{place} is not an array of {np.dtype(self.dtype)}")
        elif found.shape != self.shape:
            raise Mismatch(f"{place} has the shape {found.shape}, where {self.shape} is needed")
        if self.within and not np.all((self.within[0] <= found) & (found <= self.within[1])):
            raise Mismatch(f"{place} has a value that is out of range")
        if self.labels and np.diff(np.maximum.accumulate(found, axis=-1), prepend=np.int32(0)).max() > 1:
            raise Mismatch(f"{place} does not number the clusters in order")


@dataclass(frozen=True)
class OrNone:
    """A part that some runs do not have."""

    schema: Any


def check(found: Any, schema: Any, place: str) -> None:
    """Raise a `Mismatch` for the first part that does not fit the schema."""
    if isinstance(schema, OrNone):
        if found is not None:
            check(found, schema.schema, place)
    elif found is None:
        raise Mismatch(f"{place} is missing")
    elif isinstance(schema, Field):
        schema.check(found, place)
    elif isinstance(schema, Mapping):
        for key, part in schema.items():
            check(found.get(key), part, f"{place}.{key}".lstrip("."))
    elif len(found) != len(schema):
        raise Mismatch(f"{place} has {len(found)} entries, where {len(schema)} are needed")
    else:
        for index, (item, part) in enumerate(zip(found, schema, strict=True)):
            check(item, part, f"{place}[{index}]")


def floats(*shape: int, within: tuple[Any, Any] | None = None) -> Field:
    return Field(np.float64, shape, within)


def count(least: int, most: float = MOST_COUNTED) -> Field:
    return Field(int, within=(least, most))


def labels(*shape: int) -> Field:
    return Field(np.int32, shape, (1, shape[-1]), labels=True)


def roles(found: Mapping[str, Any], unknowns: int) -> Schema:
    """The schema of what a filter conditions on."""
    noise = floats(unknowns) if codes.NOISY in found["modes"] else OrNone(floats(unknowns))
    return {"modes": [count(codes.FREE, codes.JOINT)] * unknowns, "noise": noise}


def length(array: Any, axis: int = 0) -> int:
    """The length of an axis that the file is free to choose."""
    return np.shape(array)[axis] if np.ndim(array) > axis else 1


FINITE, POSITIVE, CHANCE = (-LARGEST, LARGEST), (math.ulp(0.0), LARGEST), (0.0, 1.0)
FLAG, STREAM = Field(bool), Field(np.uint64, (4, 136))


def proposal(found: Any, moved: int) -> Schema:
    components = length((found or {}).get("shares"))
    return {
        "step_factor": floats(moved, moved),
        # With no component there is nothing to draw an independent proposal from.
        "independence": Field(float, within=(0, min(components, 1))),
        "shares": floats(components),
        "centres": floats(components, moved),
        "factors": floats(components, moved, moved),
        "freedom": count(1),
    }
