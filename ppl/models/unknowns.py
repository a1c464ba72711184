"""Converts the names and arrays that a caller gives to values for the program's scalar unknowns."""

import itertools
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ppl.arguments import is_number
from ppl.errors import InferenceError, suggestion
from ppl.language.program import Program, Scalar
from ppl.mcmc.schemes import tightness_of
from ppl.models.wholes import Elements, OutOfRange, Whole, element_of, wholes_in
from ppl.runtime.arrays import Floats

# A variable's name, and the time index of a first state.
Variable = tuple[str, str | None]
KEY = re.compile(r"(\w+)(?:\[(-?[0-9]{1,7}(?:,[0-9]{1,7})*)\])?")


def _has_name(unknown: Scalar) -> bool:
    """A hidden unknown has its variable's name only if it is a part of a vector or a matrix."""
    return not unknown.definition.hidden or unknown.definition.written is not None


def names_of(unknowns: Any) -> str:
    """The unknowns' names, as a list for a message. An array is named once."""

    def name(item: Scalar) -> str:
        if not item.subscripts:
            return item.label
        return item.name if item.definition.time is None else f"{item.name}[{item.time}]"

    return ", ".join(dict.fromkeys(map(name, filter(_has_name, unknowns)))) or "none"


def _spread(program: Program, option: str, given: Any) -> dict[Variable, Elements]:
    """The given values by variable and element.

    A key may be a name, a row or an element. A first state's indices start with its time, and with none it is the
    latest.
    """
    if not hasattr(given, "items"):
        raise InferenceError(
            f"{option} must map names to numbers. The names are: {names_of(program.unknowns)}."
        )
    variables = {(item.name, item.time) for item in program.unknowns if _has_name(item)}
    spread: dict[Variable, Elements] = {}
    for key, value in given.items():
        written = KEY.fullmatch(str(key).replace(" ", ""))
        name, indices = (written[1], written[2].split(",") if written[2] else []) if written else ("", [])
        time = None if (name, None) in variables else indices.pop(0) if indices else str(program.first_index)
        shape, at = program.sizes_of(name) if (name, time) in variables else (), tuple(map(int, indices))
        if (
            (name, time) not in variables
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
            spread.setdefault((name, time), {})[*at, *(index + 1 for index in place)] = cells[
                place if cells.shape else ()
            ]
    return spread


def _no_such(program: Program, option: str, key: Any) -> InferenceError:
    hint = suggestion(key, names_of(program.unknowns).split(", "))
    if key in program.constants:
        hint = "Set a constant with constants= when loading the model. "
    elif any(key == item.name for item in program.derived if not item.written):
        hint = "It is derived from the parameters. "
    elif any(key == item.name for item in filter(None, (program.labels, *program.cluster_parameters))):
        hint = "The labels, and the parameters of the clusters, cannot be given. "
    return InferenceError(
        f"{option} names {key}, which is not a parameter or a random first state. {hint}"
        f"The names are: {names_of(program.unknowns)}."
    )


def _own(program: Program, spread: dict[Variable, Elements]) -> dict[int, Any]:
    """What is given for each unknown that is not hidden, by its index."""
    return {
        index: elements[item.subscripts]
        for index, item in enumerate(program.unknowns)
        if not item.definition.hidden
        and item.subscripts in (elements := spread.get((item.name, item.time), {}))
    }


def by_unknown(program: Program, option: str, given: Any) -> dict[int, Any]:
    """A setting's value by the index of each unknown. A hidden one follows its element, or is set by its label."""
    hidden = {item.label: index for index, item in enumerate(program.unknowns) if item.definition.hidden}
    spread = _spread(program, option, {key: value for key, value in given.items() if key not in hidden})
    named = _own(program, spread)
    for index, item in enumerate(program.unknowns):
        if item.definition.hidden and _has_name(item):
            elements = spread.get((item.name, item.time), {})
            for at in filter(elements.__contains__, element_of(program, item)):
                named[index] = elements[at]
    return named | {hidden[key]: value for key, value in given.items() if key in hidden}


def values_for(program: Program, option: str, given: Any) -> dict[int, float]:
    """The given values by the index of each unknown. Each must lie within the range of its prior."""
    spread, values = _spread(program, option, given), {}
    for index, value in _own(program, spread).items():
        unknown = program.unknowns[index]
        if not (is_number(value) and abs(value) < 1e308 and unknown.range.holds(float(value))):
            raise InferenceError(
                f"{option} gives {unknown.label} = {value!r}, but its prior on line {unknown.span.line} "
                f"makes it {unknown.range}."
            )
        values[index] = float(value)
    for whole, elements in wholes_in(program, spread):
        try:
            values |= whole.unknowns(option, elements)
        except OutOfRange as error:
            raise InferenceError(str(error)) from None
    return dict(sorted(values.items()))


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


def require_drawable(program: Program, given: Collection[int]) -> None:
    """Only the Kalman filter can take a Flat first state that is not given."""
    free = (index for index in range(len(program.unknowns)) if index not in given)
    require_proper(program, free, "A particle filter", "give its value in params")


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
    if isinstance(value, np.ndarray):
        return value.shape
    return () if isinstance(value, float) else np.array(value, object).shape


class ValueReader:
    """Reads many mappings that have the names and shapes of a first one, without looking the names up again."""

    def __init__(self, program: Program, params: Any, stand_ins: Floats) -> None:
        _spread(program, "params", params)
        self._shapes = {key: _shape(value) for key, value in params.items()}
        # Passing each cell's index through `_spread` shows which cell holds each unknown's value.
        cells = itertools.count()
        numbered = {
            key: np.fromiter(cells, int, math.prod(shape)).reshape(shape)
            for key, shape in self._shapes.items()
        }
        self.cell_count = next(cells)
        spread = _spread(program, "params", numbered)
        self.places = [
            (index, program.unknowns[index], cell, program.unknowns[index].range)
            for index, cell in _own(program, spread).items()
        ]
        self.wholes: list[tuple[Whole, Elements]] = list(wholes_in(program, spread))
        self.given = sorted(
            [
                *(index for index, *_ in self.places),
                *(index for whole, _ in self.wholes for index in whole.parts),
            ]
        )
        self._values = stand_ins.copy()

    def fits(self, params: Any) -> bool:
        shapes = self._shapes
        return (
            hasattr(params, "items")
            and [*params.keys()] == [*shapes]
            and all(_shape(value) == shapes[key] for key, value in params.items())
        )

    def shaped(self, cells: Floats) -> dict[Any, Any]:
        """A number for each cell, under the names and in the shapes of the mappings that it reads."""
        found, begin = dict[Any, Any](), 0
        for key, shape in self._shapes.items():
            end = begin + math.prod(shape)
            found[key], begin = cells[begin:end].reshape(shape) if shape else float(cells[begin]), end
        return found

    def read(self, params: Any) -> Floats | None:
        """A value for every unknown; or None if one that is given lies outside its prior's range."""
        cells: list[Any] = []
        for _, value in params.items():
            cells += [value] if isinstance(value, float) else np.ravel(value).tolist()
        for index, unknown, cell, bounds in self.places:
            value = cells[cell]
            if not (isinstance(value, float) and bounds.lower < value < bounds.upper and not bounds.whole):
                if not is_number(value):
                    raise InferenceError(f"params gives {unknown.label} = {value!r}, which is not a number.")
                if not bounds.holds(float(value)):
                    return None
            self._values[index] = value
        for whole, places in self.wholes:
            try:
                found = whole.unknowns("params", {at: cells[cell] for at, cell in places.items()})
            except OutOfRange:
                return None
            self._values[list(found)] = list(found.values())
        return self._values
