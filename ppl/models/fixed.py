"""The keyword `fixed`: its values by the label of each element, and the settings that clash with it."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ppl.distributions.joint_families import MATRICES
from ppl.errors import InferenceError
from ppl.language.program import Program, Sizes
from ppl.models.bound import Bound
from ppl.models.model import Model, kernels_of
from ppl.models.unknowns import by_unknown, values_for
from ppl.results.assembly import Datasets

MOST_LISTED = 12


def checked_fixed(model: Model, sizes: Sizes, fixed: Any) -> dict[str, float]:
    """The values under labels such as gamma, P[1,2] and x[0], in the model's order."""
    if fixed is None:
        return {}
    values_for(kernels_of(model, sizes).program, "fixed", fixed)
    written, values = model._as_written(sizes), dict[int, float]()
    for key, given in fixed.items():
        if not (own := by_unknown(written, "fixed", {key: given})):
            raise InferenceError(
                f"fixed names {key}, which has no prior: the model computes it. Leave it out."
            )
        for index, value in own.items():
            if values.setdefault(index, float(value)) != value:
                raise InferenceError(f"fixed gives {written.unknowns[index].label} two values. Give it one.")
    values |= _implied_by_symmetry(written, values)
    return {written.unknowns[index].label: values[index] for index in sorted(values)}


def _implied_by_symmetry(written: Program, values: Mapping[int, float]) -> dict[int, float]:
    """A matrix may be given as one triangle, and one of correlations without its diagonal."""
    matrices: dict[Any, dict[tuple[int, ...], int]] = {}
    for index, item in enumerate(written.unknowns):
        if item.definition.distribution.family in MATRICES:
            matrices.setdefault((item.definition, item.at[:-2]), {})[item.at[-2:]] = index
    return {
        index: values.get(cells[column, row], 1.0)
        for cells in matrices.values()
        if not values.keys().isdisjoint(cells.values())
        for (row, column), index in cells.items()
        if index not in values
    }


def with_fixed_starts(datasets: Datasets, bound: Bound) -> Datasets:
    """With the fixed values of states before the first row, in variables such as "x[0]", as random ones are."""
    program, posterior = bound.program, datasets.posterior
    states, starts = {state.name for state in program.states}, dict[str, Any]()
    for label, value in bound.fixed.items():
        name, _, indices = label.removesuffix("]").partition("[")
        if name not in states or name not in posterior:
            continue
        time, *at = map(int, indices.split(","))
        if time < 1:
            if (title := f"{name}[{time}]") not in starts:
                absent = np.full(posterior[name][:, :, 0].shape, np.nan)
                starts[title] = posterior[title].to_numpy().copy() if title in posterior else absent
            starts[title][:, :, *(index - 1 for index in at)] = value
    dimensions = {title: posterior[title.partition("[")[0]][:, :, 0].dims for title in starts}
    variables = {title: (dimensions[title], values) for title, values in starts.items()}
    return replace(datasets, posterior=posterior.assign(variables)) if variables else datasets


def _names(key: str, label: str) -> bool:
    """Whether the key is the element's label, or names an array or a row that it is in."""
    return label == key or label.startswith(f"{key[:-1]}," if key.endswith("]") else f"{key}[")


def refuse_clashes(option: str, given: Any, fixed: Mapping[str, float], free: Iterable[str]) -> None:
    """Raise if a key of the setting names fixed elements, and none of those with the `free` labels."""
    free = list(free)
    for key in given.keys() if fixed and hasattr(given, "keys") else ():
        bare = str(key).replace(" ", "")
        if any(_names(bare, label) for label in fixed) and not any(_names(bare, label) for label in free):
            raise InferenceError(
                f"{option} names {key}, which is fixed. Leave it out of {option}, or of fixed."
            )


def element_labels(program: Program, leaving_out: Iterable[int] = ()) -> list[str]:
    """The unknowns' labels. A hidden unknown has that of its variable's element."""
    skipped = {*leaving_out}
    return [
        item.label.replace(item.name + item.definition.suffix, item.name, 1)
        for index, item in enumerate(program.unknowns)
        if index not in skipped
    ]


def fixed_notes(fixed: Mapping[str, float]) -> list[str]:
    listed = [f"{label} = {value:.6g}" for label, value in list(fixed.items())[:MOST_LISTED]]
    rest = f", and {len(fixed) - MOST_LISTED} more" * (len(fixed) > MOST_LISTED)
    return [f"fixed, and not estimated: {', '.join(listed)}{rest}"] * bool(fixed)
