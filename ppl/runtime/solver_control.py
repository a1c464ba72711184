"""Controls the steps of a system of differential equations in each lane: their length, and the method.

The control of error is relative, state by state, so it does not depend on the units.
"""

import math
from typing import Any

from ppl.runtime.arrays import Floats
from ppl.runtime.jit import inline, internal
from ppl.runtime.lanes import any_positive, if_less, root
from ppl.runtime.row_views import in_each_lane
from ppl.runtime.solver_steps import (
    ACCEPTED,
    CLOCK_ERROR,
    ELAPSED,
    ERROR,
    FADED_TOLERANCE,
    FIRST_SLOPE,
    INCREMENT,
    IS_LAST,
    NOISE,
    PATIENCE,
    POINT,
    SMALLEST,
    SPARE,
    STATE,
    STATUS,
    STEP,
    STIFF_STEPS,
    TOLERANCE,
    TRIAL,
    WANTED,
    System,
    allowed_error,
    block,
    clock,
    larger,
    magnitude,
    measure_noise,
    smaller,
    stage_block,
    take_slopes,
)
from ppl.runtime.tableaux import EXPLICIT_STAGES

# A lane's STATUS.
EXPLICIT, STIFF, SOLVED, FAILED = 0.0, 1.0, 2.0, 3.0

# The trial steps that each method may take in one interval.
MOST_STEPS = 20_000
# An interval takes at least this many steps, so that slopes are taken at most a seventh of it apart.
FEWEST_STEPS = 2.0
# How close to a switch, as a fraction of the interval, the steps on either side of it end.
SWITCH_MARGIN = 1e-12
# Most intervals are over within this many steps, and never pay for the tests of stiffness and of noise.
EASY_STEPS = 6
SAFETY, LEAST_FACTOR, GREATEST_FACTOR = 0.85, 0.1, 6.0
# A step that follows a mode of rate r has h r below about 0.7. Longer ones mean that the mode has died out, and
# still holds the step back. The stiff method takes over after several, if enough steps are left to repay it.
STIFF_PRODUCT, STIFF_EVIDENCE, WORTHWHILE_STEPS = 1.5, 4, 30


@inline
def system_over(
    slopes: int, count: int, size: int, row: Floats, work: Floats, own: Any, begin: float, end: float
) -> System:
    span = end - begin
    earliest, latest = (
        begin + max(4e-16 * abs(begin), 1e-30 * span),
        end - max(4e-16 * abs(end), 1e-30 * span),
    )
    return System(slopes, count, size, row, work, own, begin, span, earliest, latest)


@inline
def start_interval(system: System) -> None:
    """Give all lanes to the explicit method. The caller sets STATE."""
    own = system.own
    own[STATUS] = EXPLICIT if 0.0 < system.span < math.inf else FAILED
    own[ELAPSED], own[STIFF_STEPS] = 0.0, 0.0
    own[STEP] = own[WANTED] = system.span / FEWEST_STEPS
    for k in range(system.size):
        own[block(system, NOISE) + k] = own[block(system, SPARE) + k] = 0.0


@inline
def first_slopes(system: System, method: float) -> int:
    """Where a method keeps the slopes at STATE."""
    return stage_block(system, FIRST_SLOPE if method == STIFF else 0)


@inline
def has_status(system: System, status: float) -> Any:
    return if_less(magnitude(system.own[STATUS] - status), 0.5, 1.0, 0.0)


@inline
def set_status(system: System, chosen: Any, status: float) -> None:
    own = system.own
    own[STATUS] = if_less(0.0, chosen, status, own[STATUS])


@inline
def start_step(system: System, method: float, first: int) -> None:
    """Take the slopes at STATE, and fail the lanes where they are not finite."""
    own, state = system.own, block(system, STATE)
    for k in range(system.size):
        own[block(system, POINT) + k] = own[state + k]
    # The row after the slopes is free, and takes the nearness of a switch.
    own[first + system.size] = 0.0
    take_slopes(system, clock(system, own[ELAPSED]), first, system.size + 1)
    zero = in_each_lane(own, 0.0)
    for k in range(system.size):
        zero += 0.0 * own[first + k] + 0.0 * own[state + k]
    set_status(system, if_less(zero, 1.0, 0.0, has_status(system, method)), FAILED)


@inline
def _choose_step(system: System, active: Any, nearness: Any) -> None:
    """Set STEP: what the error suggests, unless the interval ends or the equations switch sooner."""
    own = system.own
    step, left = own[WANTED], system.span - own[ELAPSED]
    # The last two steps share what is left, so that neither is a sliver.
    step = if_less(left, 1.01 * step, left, smaller(step, 0.5 * left))
    if any_positive(nearness):
        # One step stops just short of a switch, and the next is too short for the jump to matter.
        margin = SWITCH_MARGIN * system.span + 2e-15 * (abs(system.begin) + system.span)
        wait = 1.0 / root(root(nearness))
        limit = if_less(wait, 2.0 * margin, 3.0 * margin, wait - margin)
        step = if_less(wait, left - margin, smaller(step, limit), step)
    own[IS_LAST] = if_less(step, left, 0.0, 1.0)
    own[STEP] = if_less(0.0, active, step, own[STEP])


@internal
def _detect_stiffness(system: System) -> None:
    """Estimate the fastest rate from two slopes at the end of the last step (Hairer and Wanner 1996, section IV.2)."""
    own, first, last = system.own, stage_block(system, 0), stage_block(system, EXPLICIT_STAGES - 1)
    slopes = states = in_each_lane(own, 0.0)
    for k in range(system.size):
        scale = 1.0 / allowed_error(system, k)
        slope, state = (own[first + k] - own[last + k]) * scale, own[block(system, INCREMENT) + k] * scale
        slopes += slope * slope
        states += state * state
    vote = if_less(STIFF_PRODUCT**2 * states, own[STEP] * own[STEP] * slopes, 1.0, -0.5)
    own[STIFF_STEPS] = larger(own[STIFF_STEPS] + vote * own[ACCEPTED], 0.0)
    # The stiff method's linear algebra grows faster with the size than an explicit step does.
    worthwhile = (WORTHWHILE_STEPS + 0.1 * system.size**2) * own[WANTED]
    evidence = if_less(worthwhile, system.span - own[ELAPSED], own[STIFF_STEPS], 0.0)
    set_status(system, if_less(evidence, STIFF_EVIDENCE, 0.0, has_status(system, EXPLICIT)), STIFF)


@inline
def prepare_trial(system: System, method: float, attempt: int) -> bool:
    """After `start_step`, set the next trial's length and tolerance. Returns whether the method still has a lane."""
    own, is_hard = system.own, method == EXPLICIT and attempt >= EASY_STEPS
    if is_hard:
        _detect_stiffness(system)
    active = has_status(system, method)
    if not any_positive(active):
        return False
    _choose_step(system, active, own[first_slopes(system, method) + system.size])
    own[FADED_TOLERANCE] = TOLERANCE * max(1.0, attempt / PATIENCE) ** 2
    if is_hard:
        measure_noise(system)
    return True


@inline
def _crosses_zero(system: System, k: int) -> Any:
    """Whether the trial changes the sign of state k, where zero counts as positive."""
    own = system.own
    before, after = own[block(system, STATE) + k], own[block(system, TRIAL) + k]
    return if_less(if_less(before, 0.0, 0.0 - after, after), 0.0, 1.0, 0.0)


@internal
def _reject_false_crossings(system: System, first: int) -> None:
    """Reject a step that takes a state across zero, unless its slope at zero leads across.

    Otherwise a step could jump a narrow bend, as in -x / (K + x) for a small K, and go on smoothly beyond it.
    """
    own, state, spare = system.own, block(system, STATE), block(system, SPARE)
    for k in range(system.size):
        own[block(system, POINT) + k] = (1.0 - _crosses_zero(system, k)) * own[block(system, TRIAL) + k]
    take_slopes(system, clock(system, own[ELAPSED] + own[STEP]), spare, system.size)
    for k in range(system.size):
        outward = if_less(own[state + k], 0.0, own[spare + k], 0.0 - own[spare + k])
        # A state that is lost in noise has no sign to keep.
        lost = if_less(magnitude(own[state + k]), own[block(system, NOISE) + k], 1.0, 0.0)
        false = if_less(0.0, outward, 0.0, _crosses_zero(system, k) - lost)
        # One that is at rest at zero stays there, since a shorter step might go just as wrong.
        resting = if_less(0.0, magnitude(own[state + k]) + magnitude(own[first + k]), 0.0, false)
        own[block(system, TRIAL) + k] = if_less(0.0, resting, 0.0, own[block(system, TRIAL) + k])
        own[ERROR] = if_less(0.0, false - resting, larger(own[ERROR], 100.0), own[ERROR])


@inline
def finish_step(system: System, method: float, first: int) -> Any:
    """Accept or reject each lane's trial, and choose its next step. Returns 1 in the lanes that accepted."""
    own, state, trial = system.own, block(system, STATE), block(system, TRIAL)
    active, crossings = has_status(system, method), in_each_lane(own, 0.0)
    for k in range(system.size):
        crossings += _crosses_zero(system, k)
    if any_positive(if_less(own[ERROR], 1.0, active * crossings, 0.0)):
        # A lane that is already rejected must get the same next step whatever the other lanes do.
        before = own[ERROR]
        _reject_false_crossings(system, first)
        own[ERROR] = if_less(before, 1.0, own[ERROR], before)
    accepted, step = if_less(own[ERROR], 1.0, active, 0.0), own[STEP]
    # A state that is closer to zero than the clock can tell has reached it, as under a slope of -sqrt(x).
    instant = CLOCK_ERROR * own[ELAPSED]
    reach = if_less(step, instant, active * instant, 0.0)
    for k in range(system.size):
        old, new = own[state + k], own[trial + k]
        inward = if_less(old, 0.0, own[first + k], 0.0 - own[first + k])
        kept = if_less(magnitude(old), reach * inward, 0.0, old)
        own[state + k] = if_less(0.0, accepted, if_less(magnitude(new), SMALLEST, 0.0, new), kept)
    own[ELAPSED] += if_less(0.0, accepted, step, 0.0)
    set_status(system, accepted * own[IS_LAST], SOLVED)
    if not any_positive(has_status(system, method)):
        return accepted
    # The error goes as the step's eighth power, or for the stiff method its fifth, for which 16 / 3 stands in.
    excess = root(root(root(own[ERROR])))
    if method == STIFF:
        excess *= root(excess)
    factor = larger(SAFETY / excess, LEAST_FACTOR)
    factor = smaller(factor, if_less(0.0, own[ACCEPTED], GREATEST_FACTOR, 1.0))
    # A step that was cut short says little about how long the next may be.
    wanted = larger(step * factor, if_less(step, 0.5 * own[WANTED], accepted * own[WANTED], 0.0))
    own[WANTED] = if_less(0.0, active, smaller(wanted, system.span / FEWEST_STEPS), own[WANTED])
    own[ACCEPTED] = accepted
    shortest = 2e-16 * own[ELAPSED] + 1e-40 * system.span
    set_status(system, if_less(own[WANTED], shortest, has_status(system, method), 0.0), FAILED)
    return accepted
