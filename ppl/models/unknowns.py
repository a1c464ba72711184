"""From the names and arrays that a caller gives, to the program's row of unknowns; and back."""

import numbers
import re
from typing import Any

import numpy as np

from ppl.errors import InferenceError, suggestion
from ppl.language.program import Program, Scalar

# A Dirichlet's draw that is given may miss a sum of 1 by this much.
ROUNDING = 1e-6


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value == value


def names_of(unknowns: Any) -> str:
    """An array is named once."""
    labels = (item.name if item.subscripts else item.label for item in unknowns)
    return ", ".join(dict.fromkeys(labels)) or "none"


def _spread(program: Program, option: str, given: Any) -> dict[str, dict[tuple[int, ...], Any]]:
    """By variable and element. A key may be a name, a row or an element; a first state may have its time index."""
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
        cells, rest = (
            np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=object),
            shape[len(at) :],
        )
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
    elif program.labels and any(key == item.name for item in (program.labels, *program.cluster_parameters)):
        hint = "The labels, and the parameters of the clusters, cannot be given. "
    return InferenceError(
        f"{option} names {key}, which is not a parameter or a random first state. {hint}"
        f"The names are: {names_of(program.unknowns)}."
    )


def by_unknown(program: Program, option: str, given: Any) -> dict[int, Any]:
    """For a setting that each unknown has. The shares of a Dirichlet answer to their own labels too."""
    shares = {item.label: index for index, item in enumerate(program.unknowns) if item.definition.hidden}
    spread = _spread(program, option, {key: value for key, value in given.items() if key not in shares})
    named = {
        index: spread[item.name][item.subscripts]
        for index, item in enumerate(program.unknowns)
        if item.subscripts in spread.get(item.name, ())
    }
    return named | {shares[key]: value for key, value in given.items() if key in shares}


def values_for(program: Program, option: str, given: Any) -> dict[int, float]:
    """By the index of the unknown, each within the range of its prior."""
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
