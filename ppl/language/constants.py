"""The values of constants and the lengths of axes."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl.distributions.arrays import Index, sizes
from ppl.distributions.evaluation import evaluate, grid
from ppl.errors import suggestion
from ppl.language.catalogue import Mistake, Source, Span
from ppl.language.declarations import MOST_AXES, Declaration, Declarations, Role
from ppl.language.expressions import Translator
from ppl.language.tensors import Tensor

LONGEST_AXIS = 100_000
MOST_ELEMENTS = 1_000_000


def checked_overrides(source: Source, found: Declarations, overrides: Any) -> dict[str, Any]:
    """Floats, and arrays of them."""
    if not isinstance(overrides, Mapping):
        raise Mistake.CONSTANT.error("constants is not a mapping", 'Write constants={"n": 10}.')
    declared = {item.name: item for item in found.with_role(Role.CONSTANT, Role.AXIS)}
    for name in overrides:
        if name not in declared and name not in found.broken:
            remedy = f"{suggestion(name, declared)}Its constants are: {', '.join(declared) or 'none'}."
            raise Mistake.CONSTANT.error(f"{source.filename} has no constant {name}", remedy)
    return {name: _numbers(declared[name], value) for name, value in overrides.items() if name in declared}


def _numbers(declaration: Declaration, given: Any) -> Any:
    try:
        cells = np.array(given, dtype=object)
        if 0 < cells.size <= MOST_ELEMENTS and all(isinstance(cell, numbers.Real) for cell in cells.flat):
            values = cells.astype(np.float64)
            if not np.isnan(values).any():
                return values if values.ndim else float(values)
    except (ValueError, OverflowError):
        pass
    problem = f"the value given for {declaration.name} is not a number"
    raise Mistake.CONSTANT.error(problem, "Pass an int, a float, or an array of them.", declaration.span)


def no_value(declaration: Declaration) -> Exception:
    name = declaration.name
    remedy = f'Pass constants={{"{name}": ...}} (on the command line, --const {name}=...).'
    return Mistake.CONSTANT.error(f"{name} has no value", remedy, declaration.span)


def values_of(tensor: Tensor, loops: list[Index], translator: Translator, span: Span) -> Any:
    """A constant expression's float or array, with the axes of `loops` first."""
    indices = loops + [translator.shapes.index("j", axis) for axis in tensor.shape]
    value = tensor.at(*indices[len(loops) :]).value
    shape = sizes(tuple(index.axis for index in indices))
    check_elements(shape, span)
    translator.check_length(value, indices, span)
    if not value.free_symbols <= set(indices):
        remedy = "The data give that. Drop const, to make this a derived quantity."
        raise Mistake.OUT_OF_REACH.error(
            "a constant cannot depend on a size that is not known yet", remedy, span
        )
    values = np.broadcast_to(evaluate(value, grid(indices)), shape)
    if np.isnan(values).any():
        remedy = "Check for a division of zero by zero, or a difference of infinities."
        raise Mistake.NOT_A_NUMBER.error("this has no real value", remedy, span)
    return values if shape else float(values)


def check_elements(shape: tuple[int, ...], span: Span) -> None:
    if len(shape) > MOST_AXES:
        raise Mistake.TOO_LARGE.error(f"this has more than {MOST_AXES} axes", "Use fewer.", span)
    if math.prod(shape) > MOST_ELEMENTS:
        problem = f"this has {math.prod(shape):,} elements, and the limit is {MOST_ELEMENTS:,}"
        raise Mistake.TOO_LARGE.error(problem, "Shorten its axes.", span)


def axis_length(value: Any, declaration: Declaration) -> int:
    name = declaration.name
    if np.ndim(value) or not (value >= 1 and (value == math.inf or value == int(value))):
        remedy = f"Write it like `dim {name} = 3`, or `dim {name}` to take it from the data."
        raise Mistake.SHAPE.error(
            f"the length of {name} must be a whole number, 1 or more", remedy, declaration.span
        )
    if value > LONGEST_AXIS:
        problem = f"{name} is {value:,.0f} long, and the limit is {LONGEST_AXIS:,}"
        raise Mistake.TOO_LARGE.error(problem, "Shorten it.", declaration.span)
    return int(value)
