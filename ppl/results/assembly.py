"""From the chains' arrays to labelled datasets."""

import math
from typing import Any

import numpy as np
import xarray as xr

from ppl.engines.records import Trace
from ppl.language.program import Program
from ppl.results.fit import Fit
from ppl.tuning.plan import Plan

PER_DRAW = ("chain", "draw")


def assemble(program: Program, trace: Trace, plan: Plan, states: bool) -> Fit:
    """`trace` has the chains stacked and, if `states`, holds every step."""
    chains, draws = trace.accepted.shape
    axes = {"chain": np.arange(chains), "draw": np.arange(draws)}
    parameters = sorted(program.parameters, key=lambda definition: definition.span.begin)
    before_data = [item for item in program.first_states if item.random and program.first_index == 0]
    variables: dict[str, Any] = {
        item.label: (PER_DRAW, trace.values[..., program.values.index(item)].copy())
        for item in parameters + (before_data if states else [])
    }
    times = {}
    if states and program.states:
        paths = trace.paths[:, :, 1 - program.first_index :]
        variables |= {
            state.name: ((*PER_DRAW, "time"), paths[..., row]) for row, state in enumerate(program.states)
        }
        times = {"time": np.arange(1, paths.shape[2] + 1)}

    statistics = {"accepted": trace.accepted.astype(bool), "log_likelihood": trace.log_likelihood}
    for index, (label, tightness) in enumerate(plan.tightness.items()):
        if 0 < tightness < math.inf:
            statistics[f"z[{label}]"] = trace.z[..., index].copy()
    return Fit(
        xr.Dataset(variables, coords=axes | times),
        xr.Dataset({name: (PER_DRAW, values) for name, values in statistics.items()}, coords=axes),
        plan,
        tuple(parameter.label for parameter in parameters),
    )
