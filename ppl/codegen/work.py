"""The predicted work of generated code, so that tuning can compare samplers without reading a clock.

The unit is about a nanosecond of one core. Only ratios matter.
"""

import math
from dataclasses import dataclass

import sympy

from ppl.analysis.augmentation.pseudo import PseudoObservation
from ppl.codegen.blocks import Line
from ppl.codegen.loops import DRAW_FOR_ALL
from ppl.codegen.statements import Block
from ppl.codegen.step import Step
from ppl.distributions import functions
from ppl.distributions.arrays import Binder
from ppl.language.differential import Equations
from ppl.language.program import Scalar
from ppl.runtime import codes

WEIGHING = 3.0  # normalising the weights, and resampling now and then
NOISE, STATE_ROW, CARRIED_ROW = 1.5, 0.7, 0.2
SCALAR_DRAW, VECTOR_DRAW, COUNT_DRAW, TERM_OF_SUM = 30.0, 7.0, 16.0, 0.25
KNOWN_VALUE, CLOSED_QUANTILE, ITERATED_QUANTILE = 6.0, 200.0, 1000.0
EQUATION = 200.0  # to solve one over a step, in one of the lanes
ITERATED = (codes.GAMMA, codes.INVERSE_GAMMA, codes.BETA, codes.STUDENT, codes.VON_MISES)
# The work of one call in a SIMD loop. The last two kinds of function keep a loop from vectorising.
FUNCTIONS = (
    ((sympy.exp, sympy.log, functions.expit), 0.8),
    ((functions.log1p, functions.expm1, functions.tanh, functions.softplus, functions.haversine), 1.5),
    ((functions.Phi, functions.log_Phi, functions.logaddexp, functions.log_scaled_bessel), 2.5),
    (functions.log_normal_mass, 7.0),
    ((functions.log_gamma, functions.log_rising), 3.0),
    ((functions.digamma, functions.trigamma, functions.digamma_rising, functions.scaled_bessel_slope), 3.0),
    ((functions.sin, functions.cos, functions.atan2, functions.power, functions.erf), 20.0),
    (functions.OfLaw, 100.0),
)


@dataclass(frozen=True)
class StepWork:
    """The work for one particle of a filter's step, and of a redraw of its parameters in particle learning."""

    step: float
    redraw: float


def work_of_lines(lines: list[Line], varying: set[sympy.Symbol]) -> float:
    calls = {call for line in lines for formula in line.formulas for call in formula.atoms(sympy.Function)}
    moving = [call for call in calls if not varying.isdisjoint(call.free_symbols)]
    draws = sum(line.template.startswith("draw(") for line in lines)
    work = SCALAR_DRAW * draws + COUNT_DRAW * sum(line.template.startswith(DRAW_FOR_ALL) for line in lines)
    for loop in (call for call in moving if isinstance(call, Binder)):
        work += loop.args[1].axis.size * (TERM_OF_SUM + work_of_lines([Line("", loop.args[:1])], varying))
    return work + sum(work for call in moving for kind, work in FUNCTIONS if isinstance(call, kind))


def work_of_block(block: Block, varying: set[sympy.Symbol]) -> float:
    if block.helper and isinstance(block.helper.routine, Equations):
        return EQUATION * block.helper.routine.size
    return math.prod(index.axis.size for index in block.indices) * work_of_lines(block.lines, varying)


def start_work(unknown: Scalar, pseudo: PseudoObservation | None, role: int) -> float:
    """The work of drawing or setting one unknown for one particle."""
    prior = unknown.definition.distribution
    if role in (codes.EXACT, codes.GIVEN) or (role == codes.JOINT and prior.has_plain_score):
        return KNOWN_VALUE
    if role == codes.JOINT or (role == codes.NOISY and pseudo and pseudo.latent != pseudo.target.target):
        if prior.compound:
            return ITERATED_QUANTILE * len(prior.leaves)
        return ITERATED_QUANTILE if prior.general.family.code in ITERATED else CLOSED_QUANTILE
    return SCALAR_DRAW


def work_of_step(step: Step, carrying: bool) -> StepWork:
    own = {
        *step.homes(carrying)[0],
        *(symbol for state in step.program.states for symbol in (state.now, state.before)),
    }
    work = WEIGHING + NOISE * step.noise.end + STATE_ROW * step.program.state_count
    work += sum(
        work_of_block(block, own) for blocks in [step.moves, *step.scores.values()] for block in blocks
    )
    if carrying:
        work += CARRIED_ROW * (2 * step.own_rows - step.carried.end)
    redraws = len(step.learning.redraws) if step.learning else 0
    return StepWork(
        work, VECTOR_DRAW * redraws + work_of_lines(step.stores(), step.parameters) if redraws else 0.0
    )
