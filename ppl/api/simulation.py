"""`simulate`: data from a model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ppl import arguments
from ppl.data.columns import Columns, element_header
from ppl.data.doubts import warn_of
from ppl.data.periods import code_in
from ppl.data.steps import laid_out, read_inputs, row_steps, sizes_in, table_for, wanted_by
from ppl.data.tables import RawTable
from ppl.data.time_columns import unit_of
from ppl.data.times import MOST_STEPS, Times, read_times
from ppl.distributions.functions import EXACT_INTEGERS
from ppl.errors import DataError, InferenceError, suggestion
from ppl.language.constants import LONGEST_AXIS
from ppl.language.program import Program, Sizes, selection
from ppl.models.bound import Simulated
from ppl.models.kinds import kind_of
from ppl.models.model import Model, ModelLike, as_model, kernels_of
from ppl.models.unknowns import require_proper, values_for
from ppl.results.assembly import gathered, parameters_in
from ppl.runtime.arrays import Floats


@dataclass(frozen=True)
class Design:
    """The sizes and times that data would otherwise supply, and the table that a simulation fills in."""

    kernels: Any
    sizes: Sizes
    times: Times | None
    rows: int
    table: Floats
    presample: Mapping[str, Floats]  # the observations in the rows that are not scored

    def simulated(self, given: Mapping[int, float], seed: int) -> Simulated:
        program, table = self.kernels.program, self.table.copy()
        drawn = kind_of(program).simulate(self.kernels, table, given, seed)
        columns = gathered(program, program.columns, self.kernels.layout.columns, table[row_steps(table)])
        for name, values in self.presample.items():
            columns[name][: program.unscored] = values[: program.unscored]
        return replace(drawn, columns=columns)


def design_for(model: Model, steps: Any, inputs: Any, times: Any, sizes: Any) -> Design:
    program = kernels_of(model).program
    rows = arguments.whole(
        "steps", np.size(times) if steps is None and times is not None else steps, most=MOST_STEPS
    )
    columns = _given_columns(program, rows, inputs, times)
    sizes = _sizes(program, columns, {} if sizes is None else sizes)
    kernels = kernels_of(model, sizes)
    table_for(program := kernels.program, columns, rows)
    presample = _presample(program, rows) if program.unscored else {}
    table = laid_out(program, columns.values | presample, columns.times, rows)
    return Design(kernels, sizes, columns.times, rows, table, presample)


def _presample(program: Program, rows: int) -> dict[str, Floats]:
    """The model has no law for these rows, so they hold the value nearest to zero, whatever the parameters are."""
    found = {
        item.name: np.full((rows, *program.sizes_of(item.name)), np.nan) for item in program.observations
    }
    for item in program.observations:
        bounds = item.distribution.range
        candidates = (0.0, 1.0, bounds.lower, bounds.upper, (bounds.lower + bounds.upper) / 2)
        found[item.name][: program.unscored, *selection(item.place)] = next(
            filter(bounds.holds, candidates), 1.0
        )
    return found


def simulate(
    model: ModelLike,
    steps: int | None = None,
    params: Mapping[str, Any] | None = None,
    seed: int | None = None,
    *,
    inputs: Any = None,
    times: Any = None,
    sizes: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """`steps` rows, with a column for each state, observation and input. `infer` takes it as it is.

    Parameters that `params` leaves out are drawn from their priors. All are kept in `.attrs["params"]`, and those
    of a mixture's clusters in `.attrs["clusters"]`. `.attrs["states"]` names the columns that are not data.
    An array y has the columns y1, y2, ... or y1_1, y1_2, ...

    >>> ppl.simulate("stochastic_volatility", 500, {"gamma": 0.97}, seed=1)
    >>> ppl.simulate("population_structure", 40, sizes={"locus": 20, "copy": 2, "y": 6}, seed=1)

    Args:
        inputs: the model's input columns, in any form that `infer` takes data.
        times: the rows' times, if the model has a time statement. By default they are 1 apart.
        sizes: the length of each axis that the data would size, and each column's number of categories.
    """
    design, seed = design_for(as_model(model), steps, inputs, times, sizes), arguments.chosen_seed(seed)
    kernels, program = design.kernels, design.kernels.program
    given = values_for(program, "params", {} if params is None else params)
    free = [index for index in range(len(program.unknowns)) if index not in given]
    require_proper(program, free, "simulate", "give its value in params")
    drawn = design.simulated(given, seed)
    frame = _frame(program, drawn.latent | drawn.columns)
    if program.clock and design.times:
        frame.insert(0, program.clock.column, design.times.labels)
    named = {item.name for item in program.parameters if item.random}
    frame.attrs["params"] = {
        name: value.tolist()
        for name, value in parameters_in(kernels.layout, drawn.values).items()
        if name in named
    }
    frame.attrs |= drawn.attributes
    return frame


def _given_columns(program: Program, steps: int, inputs: Any, times: Any) -> Columns:
    wanted, clock = wanted_by(program, program.inputs), program.clock
    if bool(wanted) != (inputs is not None):
        needed = f"The model reads the inputs {', '.join(wanted)}. Pass them with inputs=."
        raise DataError(needed if wanted else "inputs= is given, and the model has no input. Leave it out.")
    if times is not None and not clock:
        raise DataError(
            "times= is given, and the model has no time statement. Add `time day`, or leave it out."
        )
    columns = read_inputs(program, inputs)
    warn_of(columns.doubts.values())
    if clock:
        table = RawTable("times", (), ())
        if times is None and columns.table.titled(clock.column):
            table = columns.table
            times = table.columns[table.titled(clock.column)[0]]
        elif times is None and isinstance(clock.start, str):
            times = pd.date_range(clock.start, periods=steps + 1)[1:]
        elif times is None and (
            code := code_in(start := np.array([float(clock.start or 0)]), unit_of(clock.column))
        ):
            times = code.beyond(start, 1, steps)
        elif times is None:
            times = np.arange(1.0, steps + 1) + float(clock.start or 0)
        columns.times = read_times(times, table, clock.column)
    lengths = {"The inputs have": len(columns.values[next(iter(wanted))])} if wanted else {}
    for what, given in (lengths | ({"times has": len(columns.times.days)} if columns.times else {})).items():
        if given != steps:
            raise DataError(f"{what} {given} rows, and steps is {steps}. Make them the same.")
    return columns


def _sizes(program: Program, columns: Columns, given: Mapping[str, Any]) -> Sizes:
    known, names = sizes_in(program, columns), [*program.open_axes, *program.coded]
    if not isinstance(given, Mapping):
        raise InferenceError('sizes must map names to numbers, as in {"locus": 10}.')
    if "categories" in given and "categories" not in names:
        given = dict.fromkeys(program.coded, given["categories"]) | {
            key: given[key] for key in given.keys() - {"categories"}
        }
    for name in given.keys() - {*names}:
        listed = ", ".join(names) or "none"
        raise InferenceError(
            f"sizes names {name}, which the data would not size. {suggestion(name, names)}The names are: {listed}."
        )
    if absent := [name for name in names if name not in {*given, *known.axes, *known.categories}]:
        example = ", ".join(f'"{name}": ...' for name in absent)
        counted = "".join(
            f" For {name}, give its number of categories." for name in absent if name in program.coded
        )
        raise InferenceError(
            f"With no data, the model needs sizes={{{example}}} (on the command line, --sizes).{counted}"
        )
    axes = {
        name: arguments.whole(f"The size of {name}", given[name], most=LONGEST_AXIS)
        for name in program.open_axes
        if name in given
    }
    axes, categories = {**known.axes, **axes}, dict(known.categories)
    for name in program.coded.keys() & given.keys():
        shape = tuple(axes.get(axis.name, axis.size) for axis in program.shapes[name][: program.coded[name]])
        counts = np.array(given[name], object)
        if counts.shape not in (shape, ()):
            raise InferenceError(
                f"sizes gives {name} counts of shape {counts.shape}. Give one number, or the shape {shape}."
            )
        checked = [
            arguments.whole(f"A number of categories of {name}", count, most=LONGEST_AXIS)
            for count in counts.flat
        ]
        categories[name] = np.broadcast_to(np.reshape(checked, counts.shape), shape)
    return Sizes(axes, categories)


def _frame(program: Program, variables: Mapping[str, Floats]) -> pd.DataFrame:
    """The variables as a DataFrame, with a column for each element. Discrete variables get integer columns."""
    drawn = (*program.transitions, *program.observations, *filter(None, [program.labels]))
    continuous = {item.name for item in drawn if not (item.random and item.distribution.family.discrete)}
    columns: dict[str, Any] = {}
    for name, values in variables.items():
        whole = name not in continuous and any(item.name == name for item in drawn)
        if whole and (np.abs(values) < EXACT_INTEGERS).all() and (values % 1 == 0).all():
            values = values.astype(np.int64)
        places = [tuple(index + 1 for index in at) for at in np.ndindex(values.shape[1:])]
        headers = [element_header(name, at) for at in places]
        if values.ndim > 1 and not variables.keys().isdisjoint(headers):
            headers = [f"{name}[{','.join(map(str, at))}]" for at in places]
        columns |= dict(zip(headers, values.reshape(len(values), -1).T, strict=True))
    return pd.DataFrame(columns)
