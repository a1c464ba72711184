"""The keyword `fixed`: its values by the label of each element, and the settings that clash with it."""

from collections.abc import Iterable, Mapping
from typing import Any

from ppl.errors import InferenceError
from ppl.language.program import Program, Sizes
from ppl.models.model import Model, kernels_of
from ppl.models.unknowns import by_unknown, values_for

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
    return {written.unknowns[index].label: values[index] for index in sorted(values)}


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
