"""Converts the names and arrays that a caller gives to values for the program's scalar unknowns."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ppl.arguments import is_number
from ppl.errors import InferenceError, suggestion
from ppl.language.program import Program, Scalar
from ppl.mcmc.schemes import tightness_of
from ppl.runtime.arrays import Floats

# The probabilities given for a Dirichlet may miss a sum of 1 by this much.
ROUNDING = 1e-6


def names_of(unknowns: Any) -> str:
    """The unknowns' names, as a list for a message. An array is named once."""
    labels = (item.name if item.subscripts else item.label for item in unknowns)
    return ", ".join(dict.fromkeys(labels)) or "none"


def _spread(program: Program, option: str, given: Any) -> dict[str, dict[tuple[int, ...], Any]]:
    """The given values by variable and element.

    A key may be a name, a row or an element; a first state may have its time index.
    """
    if not hasattr(given, "items"):
        raise InferenceError(
            f"{option} must map names to numbers. The names are: {names_of(program.unknowns)}."
        )
    times = {item.name: item.time for item in program.unknowns}
    spread: dict[str, dict[tuple[int, ...], Any]] = {}
    for key, value in given.items():
        written = re.fullmatch(r"(\w+)(?:\[([0-9]{1,7}(?:,[0-9]{1,7})*)\])?", str(key).replace(" ", ""))
        name, indices = (written[1], written[2].split(",") if written[2] else []) if written else ("", [])
        if indices and times.get(name) and indices.pop(0) != times[name]:
            name = ""
        shape, at = program.sizes_of(name) if name in times else (), tuple(map(int, indices))
        if (
            name not in times
            or len(at) > len(shape)
            or not all(1 <= index <= size for index, size in zip(at, shape, strict=False))
        ):
            raise _no_such(program, option, key)
        cells = np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=object)
        rest = shape[len(at) :]
        if cells.shape not in (rest, ()):
            raise InferenceError(
                f"{option} gives {key} the shape {cells.shape}, and the model gives it {rest or 'one number'}."
            )
        for place in np.ndindex(rest):
            spread.setdefault(name, {})[*at, *(index + 1 for index in place)] = cells[
                place if cells.shape else ()
            ]
    return spread


def _no_such(program: Program, option: str, key: Any) -> InferenceError:
    hint = suggestion(key, names_of(program.unknowns).split(", "))
    if key in program.constants:
        hint = "Set a constant with constants= when loading the model. "
    elif any(key == item.name for item in program.derived):
        hint = "It is derived from the parameters. "
    elif any(key == item.name for item in filter(None, (program.labels, *program.cluster_parameters))):
        hint = "The labels, and the parameters of the clusters, cannot be given. "
    return InferenceError(
        f"{option} names {key}, which is not a parameter or a random first state. {hint}"
        f"The names are: {names_of(program.unknowns)}."
    )


def by_unknown(program: Program, option: str, given: Any) -> dict[int, Any]:
    """A setting's value by the index of each unknown. A Dirichlet's stick-breaking fractions can be named too."""
    shares = {item.label: index for index, item in enumerate(program.unknowns) if item.definition.hidden}
    spread = _spread(program, option, {key: value for key, value in given.items() if key not in shares})
    named = {
        index: spread[item.name][item.subscripts]
        for index, item in enumerate(program.unknowns)
        if item.subscripts in spread.get(item.name, ())
    }
    return named | {shares[key]: value for key, value in given.items() if key in shares}


def values_for(program: Program, option: str, given: Any) -> dict[int, float]:
    """The given values by the index of each unknown. Each must lie within the range of its prior."""
    spread, values = _spread(program, option, given), {}
    for index, unknown in enumerate(program.unknowns):
        if unknown.subscripts not in (elements := spread.get(unknown.name, {})):
            continue
        value = elements[unknown.subscripts]
        if unknown.definition.hidden:
            value = _share(program, option, unknown, elements)
        elif not (is_number(value) and abs(value) < 1e308 and unknown.range.holds(float(value))):
            raise InferenceError(
                f"{option} gives {unknown.label} = {value!r}, but its prior on line {unknown.span.line} "
                f"makes it {unknown.range}."
            )
        values[index] = float(value)
    return values


def _share(program: Program, option: str, unknown: Scalar, elements: dict[tuple[int, ...], Any]) -> float:
    *lead, own = unknown.subscripts
    row: list[Any] = [
        elements.get((*lead, category + 1)) for category in range(program.sizes_of(unknown.name)[-1])
    ]
    if not all(is_number(value) and 0 <= value <= 1 for value in row) or abs(sum(row) - 1) > ROUNDING:
        where = f"{unknown.name}[{','.join(map(str, lead))}]" if lead else unknown.name
        raise InferenceError(
            f"{option} gives {where} = {row}, but its Dirichlet prior on line {unknown.span.line} makes it "
            "probabilities that add up to 1. Give all of them."
        )
    return row[own - 1] / left if (left := sum(row[own - 1 :])) else 0.5


def starts_for(program: Program, init: Any, chains: int) -> list[dict[int, float]]:
    if init is None:
        return []
    if not isinstance(init, Sequence) or isinstance(init, str):
        return [values_for(program, "init", init)]
    if len(init) != chains:
        raise InferenceError(
            f"init has {len(init)} starts for {chains} chains. Give one mapping, or one for each chain."
        )
    return [values_for(program, "init", start) for start in init]


def require_proper(program: Program, drawn: Iterable[int], who: str, remedy: str) -> None:
    for unknown in (program.unknowns[index] for index in drawn):
        if not unknown.proper:
            raise InferenceError(
                f"{who} cannot draw {unknown.label} from its Flat prior, on line {unknown.span.line}. "
                f"Give it a proper prior, or {remedy}."
            )


def tightness_for(program: Program, scheme: str, tightness: Any) -> list[float | None]:
    """Each unknown's tightness: 0 to condition on it exactly, inf to leave it free, and None to have it tuned."""
    unknowns = program.unknowns
    chosen: list[float | None]
    if scheme in ("auto", "pseudo"):
        chosen = [math.inf if unknown.range.whole else None for unknown in unknowns]
    elif tightness is not None:
        raise InferenceError(f'tightness belongs to scheme="pseudo". Leave it out for scheme="{scheme}".')
    else:
        chosen = list(tightness_of(program, scheme))

    by_name = isinstance(tightness, Mapping)
    given = (
        by_unknown(program, "tightness", tightness)
        if by_name
        else dict.fromkeys(range(len(unknowns)), tightness)
    )
    for index, value in given.items():
        if value is None:
            continue
        if not (is_number(value) and value >= 0):
            raise InferenceError(
                f"tightness must be a number from 0 to inf, or one for each name, and is {value!r}."
            )
        if value in (0, math.inf) or not unknowns[index].range.whole:
            chosen[index] = float(value)
        elif by_name:
            raise InferenceError(
                f"{unknowns[index].label} is discrete, so its tightness can only be 0 or inf."
            )
    who = "tightness=inf" if scheme == "pseudo" else f'scheme="{scheme}"'
    free = [index for index, value in enumerate(chosen) if value == math.inf]
    require_proper(program, free, who, 'use scheme="pseudo" with a finite tightness')
    return chosen


def _shape(value: Any) -> tuple[int, ...]:
    return () if isinstance(value, float) else np.array(value, object).shape


class ValueReader:
    """Reads many mappings that have the names and shapes of a first one, without looking the names up again."""

    def __init__(self, program: Program, params: Any, stand_ins: Floats) -> None:
        _spread(program, "params", params)
        self._program, self._shapes = program, {key: _shape(value) for key, value in params.items()}
        # Passing each cell's index through `_spread` shows which cell holds each unknown's value.
        cells = itertools.count()
        numbered = {
            key: np.fromiter(cells, int, math.prod(shape)).reshape(shape)
            for key, shape in self._shapes.items()
        }
        self._cells = _spread(program, "params", numbered)
        self._places = [
            (index, item, self._cells[item.name][item.subscripts], item.range)
            for index, item in enumerate(program.unknowns)
            if item.subscripts in self._cells.get(item.name, ())
        ]
        self.given = [index for index, *_ in self._places]
        self._values = stand_ins.copy()

    def fits(self, params: Any) -> bool:
        shapes = self._shapes
        return (
            hasattr(params, "items")
            and [*params.keys()] == [*shapes]
            and all(_shape(value) == shapes[key] for key, value in params.items())
        )

    def read(self, params: Any) -> Floats | None:
        """A value for every unknown; or None if one that is given lies outside its prior's range."""
        cells: list[Any] = []
        for _, value in params.items():
            cells += [value] if isinstance(value, float) else np.ravel(value).tolist()
        for index, unknown, cell, bounds in self._places:
            value = cells[cell]
            if unknown.definition.hidden:
                elements = {at: cells[own] for at, own in self._cells[unknown.name].items()}
                if any(is_number(element) and not 0 <= element <= 1 for element in elements.values()):
                    return None
                value = _share(self._program, "params", unknown, elements)
            elif not (isinstance(value, float) and bounds.lower < value < bounds.upper and not bounds.whole):
                if not is_number(value):
                    raise InferenceError(f"params gives {unknown.label} = {value!r}, which is not a number.")
                if not bounds.holds(float(value)):
                    return None
            self._values[index] = value
        return self._values
