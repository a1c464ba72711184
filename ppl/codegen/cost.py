"""A model of what generated code costs, so that tuning can compare samplers without reading a clock.

The unit is about a nanosecond of one core. Only ratios matter.
"""

from dataclasses import dataclass

import sympy

from ppl.codegen.blocks import Line
from ppl.codegen.step import Step
from ppl.distributions import functions

WEIGHING = 1.6  # normalising the weights, and resampling now and then
NOISE, STATE_ROW, CARRIED_ROW = 1.1, 0.4, 0.22
SCALAR_DRAW, VECTOR_DRAW = 30.0, 7.0
# Of a function in a vector loop, and of the few that keep a loop from vectorising.
FUNCTIONS = (
    ((sympy.exp, sympy.log, functions.expit), 0.8),
    ((functions.log1p, functions.expm1, functions.tanh, functions.softplus), 1.5),
    ((functions.log_gamma, functions.log_rising), 3.0),
    ((functions.sin, functions.cos, functions.power), 20.0),
    (functions.OfLaw, 100.0),
)


@dataclass(frozen=True)
class Costs:
    """For one particle."""

    step: float
    redraw: float


def _of_lines(lines: list[Line], varying: set[sympy.Symbol]) -> float:
    calls = {call for line in lines for formula in line.formulas for call in formula.atoms(sympy.Function)}
    moving = [call for call in calls if not varying.isdisjoint(call.free_symbols)]
    draws = sum(line.template.startswith("draw(") for line in lines)
    return SCALAR_DRAW * draws + sum(
        cost for call in moving for kind, cost in FUNCTIONS if isinstance(call, kind)
    )


def costs_of(step: Step, carrying: bool) -> Costs:
    own = {
        *step.sources(carrying)[0],
        *(symbol for state in step.program.states for symbol in (state.now, state.before)),
    }
    cost = WEIGHING + NOISE * len(step.noise) + STATE_ROW * len(step.program.states)
    cost += sum(_of_lines(lines, own) for lines in [*step.moves, *step.scores.values()])
    if carrying:
        cost += CARRIED_ROW * (2 * step.own_rows - len(step.fixed))
    redraws = len(step.learning.redraws) if step.learning else 0
    return Costs(cost, VECTOR_DRAW * redraws + _of_lines(step.stores(), step.parameters) if redraws else 0.0)
