"""Assembles the chains' arrays into labelled xarray datasets."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from ppl.codegen.layout import Layout, Slots
from ppl.language.differential import is_differential
from ppl.language.program import Definition, Program, Series, selection
from ppl.mcmc import records
from ppl.runtime.arrays import Floats, Integers

PER_DRAW = ("chain", "draw")
GAP = -1


@dataclass(frozen=True)
class Labels:
    """The data's labels for rows, axes and categories."""

    rows: Any  # each row's time, or in a mixture its name
    axes: Mapping[str, Any] = field(default_factory=dict)
    levels: Mapping[str, Any] = field(default_factory=dict)  # the categories of each coded column


@dataclass(frozen=True)
class Datasets:
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    parameters: tuple[str, ...]  # the variables that a summary has


def as_slice(indices: Integers) -> Any:
    """An index that picks the same. It is a slice where it can be, which copies nothing."""
    step = int(indices[1] - indices[0]) if len(indices) > 1 else 1
    if len(indices) and step > 0 and (np.diff(indices) == step).all():
        return slice(int(indices[0]), int(indices[-1]) + 1, step)
    return indices


def gathered(
    program: Program, pieces: Iterable[Definition | Series], slots: Slots, flat: Floats
) -> dict[str, Floats]:
    """Assemble each variable from its pieces, with the leading axes of `flat` and then its own. Gaps are NaN.

    A variable whose elements lie in order in `flat` is a view of it.
    """
    columns: dict[str, Integers] = {}
    for piece in pieces:
        span = slots.span(piece.symbol if isinstance(piece, Definition) else piece.now)
        own = np.arange(span.start, span.stop).reshape(piece.shape)
        if piece.place:
            columns.setdefault(piece.name, np.full(program.sizes_of(piece.name), GAP))[
                selection(piece.place)
            ] = own
        else:
            columns[piece.name] = own
    variables = {}
    for name, own in columns.items():
        gaps = own.ravel() == GAP
        picked = own.ravel() if gaps.any() else as_slice(own.ravel())
        values = flat[..., picked]
        if gaps.any():
            values[..., gaps] = np.nan
        variables[name] = values.reshape((*flat.shape[:-1], *own.shape))
    return variables


def parameters_in(layout: Layout, values: Floats) -> dict[str, Floats]:
    """The parameters by name, in the order in which the model declares them."""
    shown = sorted(
        (item for item in layout.program.parameters if not (item.hidden or item.positions)),
        key=lambda item: item.span.begin,
    )
    return gathered(layout.program, shown, layout.values, values.copy())


def states_in(layout: Layout, paths: Floats, slots: Slots | None = None) -> dict[str, Floats]:
    program = layout.program
    shown = (
        state for state, item in zip(program.states, program.transitions, strict=True) if not item.hidden
    )
    return gathered(program, shown, slots or layout.states, paths)


def states_by_row(layout: Layout, paths: Floats, slots: Slots | None = None) -> dict[str, Floats]:
    """The states, from (..., rows, columns). Where one has no value yet, its stand-in is overwritten with NaN."""
    for item in (item for item in layout.program.transitions if item.first_row and not item.hidden):
        paths[..., : item.first_row - 1, (slots or layout.states).span(item.symbol)] = np.nan
    return states_in(layout, paths, slots)


def earlier_in(layout: Layout, values: Floats) -> dict[str, Floats]:
    """The random values before each state's first, under names such as x[-1]."""
    program = layout.program
    found: dict[str, Floats] = {}
    for place, item in enumerate(program.unknowns):
        if item.time not in (None, str(program.first_index)) and not item.definition.hidden:
            if (title := f"{item.name}[{item.time}]") not in found:
                found[title] = np.full((*values.shape[:-1], *program.sizes_of(item.name)), np.nan)
            found[title][..., *selection(item.subscripts)] = values[..., place]
    return found


def dataset(
    program: Program,
    variables: Mapping[str, tuple[tuple[str, ...], Floats]],
    coordinates: Mapping[str, Any],
    labels: Labels,
) -> xr.Dataset:
    """A Dataset of `variables`, which maps each name to its leading dimensions and its values.

    The other dimensions are named for the variable's axes, and count from 1 unless the data label them.
    """
    arrays, coordinates = {}, dict(coordinates)
    for name, (lead, values) in variables.items():
        stem, dimensions = name.partition("[")[0], list(lead)
        for place, axis in enumerate(program.shapes.get(stem, ())):
            title = axis.name if axis.name.isidentifier() else f"{stem}_dim_{place + 1}"
            while (
                title in (*dimensions, *variables)
                or len(coordinates.get(title, range(axis.size))) != axis.size
            ):
                title += "_2"
            dimensions.append(title)
            known = labels.axes.get(axis.name, ())
            coordinates[title] = known if len(known) == axis.size else np.arange(1, axis.size + 1)
        arrays[name] = (dimensions, values)
    return xr.Dataset(arrays, coords=coordinates)


def draw_axes(accepted: Any) -> dict[str, Any]:
    return {name: np.arange(size) for name, size in zip(PER_DRAW, accepted.shape, strict=True)}


def sample_stats(trace: Any, **more: Floats) -> xr.Dataset:
    statistics = {"accepted": trace.accepted.astype(bool), "log_likelihood": trace.log_likelihood, **more}
    return xr.Dataset(
        {name: (PER_DRAW, values) for name, values in statistics.items()}, draw_axes(trace.accepted)
    )


def _of_trajectories(notes: Floats) -> dict[str, Any]:
    """A Hamiltonian sampler's statistics, under ArviZ's names. The depth is that of a tree with as many steps."""
    if not notes.shape[-1]:
        return {}
    steps = notes[..., records.LEAPFROG_STEPS].astype(np.int64)
    return {
        "diverging": notes[..., records.DIVERGING] > 0,
        "energy": notes[..., records.ENERGY].copy(),
        "tree_depth": np.ceil(np.log2(steps + 1)).astype(np.int64),
        "n_steps": steps,
        "acceptance_rate": notes[..., records.ACCEPTANCE].copy(),
        "lp": notes[..., records.LOG_DENSITY].copy(),
        "walker": notes[..., records.WALKER].astype(np.int64),
    }


def assemble(
    layout: Layout, trace: Any, tightness: Mapping[str, float], labels: Labels, at_rows: Any
) -> Datasets:
    """The datasets of a trace with stacked chains. `at_rows` picks the rows of its paths, unless it is None."""
    program, coordinates = layout.program, draw_axes(trace.accepted)
    parameters = parameters_in(layout, trace.values)
    variables: dict[str, Any] = {name: (PER_DRAW, values) for name, values in parameters.items()}
    if at_rows is not None and program.states:
        first = states_in(layout, trace.paths[:, :, 0], layout.kept_states)
        for name in (
            item.name
            for item in program.first_states
            if item.random and not program.first_index and item.name in first
        ):
            variables[f"{name}[0]"] = (PER_DRAW, first[name].copy())
        variables |= {name: (PER_DRAW, values) for name, values in earlier_in(layout, trace.values).items()}
        paths = states_by_row(layout, trace.paths[:, :, at_rows], layout.kept_states)
        variables |= {name: ((*PER_DRAW, "time"), path) for name, path in paths.items()}
        coordinates["time"] = labels.rows
    noisy = {
        f"z[{label}]": trace.z[..., index].copy()
        for index, (label, value) in enumerate(tightness.items())
        if 0 < value < math.inf
    }
    failures = (
        {"failed_solves": trace.failed_solves} if any(map(is_differential, program.transitions)) else {}
    )
    return Datasets(
        dataset(program, variables, coordinates, labels),
        sample_stats(trace, **noisy, **failures, **_of_trajectories(trace.trajectories)),
        tuple(parameters),
    )


def elements(name: str, values: Any, lead: int) -> Iterator[tuple[str, Any]]:
    """Each element's label and draws. The variable's own axes follow the first `lead`."""
    for at in np.ndindex(values.shape[lead:]):
        yield f"{name}[{','.join(str(index + 1) for index in at)}]" if at else name, values[..., *at]
