"""Solves a system of ordinary differential equations in each lane, with its own adaptive steps.

Every lane starts with an explicit method. Those that prove stiff wait, and then finish together with a Rosenbrock
method. The control of error is relative, state by state, so it does not depend on the units.
"""

import math
from typing import Any

from ppl.runtime.arrays import Floats
from ppl.runtime.codes import LANES
from ppl.runtime.jit import FLOAT, INTEGER, VECTOR, entry, inline, internal, linked
from ppl.runtime.lanes import any_positive, broadcast, if_less, lanes, load, root, store
from ppl.runtime.row_views import aligned_rows
from ppl.runtime.solver_sizes import STAGE_BLOCKS, solver_rows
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
    try_explicit_step,
    try_stiff_step,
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

_solver_rows = inline(solver_rows)


@inline
def _has_status(system: System, status: float) -> Any:
    return if_less(magnitude(lanes(system.own)[STATUS] - status), 0.5, 1.0, 0.0)


@inline
def _set_status(system: System, chosen: Any, status: float) -> None:
    own = lanes(system.own)
    own[STATUS] = if_less(0.0, chosen, status, own[STATUS])


@inline
def _start_step(system: System, method: float, first: int) -> None:
    """Take the slopes at STATE, and fail the lanes where they are not finite."""
    own, state = lanes(system.own), block(system, STATE)
    for k in range(system.size):
        own[block(system, POINT) + k] = own[state + k]
    # The row after the slopes is free, and takes the nearness of a switch.
    own[first + system.size] = 0.0
    take_slopes(system, clock(system, own[ELAPSED]), first, system.size + 1)
    zero = broadcast(0.0)
    for k in range(system.size):
        zero += 0.0 * own[first + k] + 0.0 * own[state + k]
    _set_status(system, if_less(zero, 1.0, 0.0, _has_status(system, method)), FAILED)


@inline
def _choose_step(system: System, active: Any, nearness: Any) -> None:
    """Set STEP: what the error suggests, unless the interval ends or the equations switch sooner."""
    own = lanes(system.own)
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
    own, first, last = lanes(system.own), stage_block(system, 0), stage_block(system, EXPLICIT_STAGES - 1)
    slopes = states = broadcast(0.0)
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
    _set_status(system, if_less(evidence, STIFF_EVIDENCE, 0.0, _has_status(system, EXPLICIT)), STIFF)


@inline
def _crosses_zero(system: System, k: int) -> Any:
    """Whether the trial changes the sign of state k, where zero counts as positive."""
    own = lanes(system.own)
    before, after = own[block(system, STATE) + k], own[block(system, TRIAL) + k]
    return if_less(if_less(before, 0.0, 0.0 - after, after), 0.0, 1.0, 0.0)


@internal
def _reject_false_crossings(system: System, first: int) -> None:
    """Reject a step that takes a state across zero, unless its slope at zero leads across.

    Otherwise a step could jump a narrow bend, as in -x / (K + x) for a small K, and go on smoothly beyond it.
    """
    own, state, spare = lanes(system.own), block(system, STATE), block(system, SPARE)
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
def _finish_step(system: System, method: float, first: int) -> None:
    """Accept or reject each lane's trial, and choose its next step."""
    own, state, trial = lanes(system.own), block(system, STATE), block(system, TRIAL)
    active, crossings = _has_status(system, method), broadcast(0.0)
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
    _set_status(system, accepted * own[IS_LAST], SOLVED)
    if not any_positive(_has_status(system, method)):
        return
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
    _set_status(system, if_less(own[WANTED], shortest, _has_status(system, method), 0.0), FAILED)


@internal
def _integrate(system: System, method: float) -> None:
    """Step the lanes that this method has, until it has none."""
    own = lanes(system.own)
    first = stage_block(system, FIRST_SLOPE if method == STIFF else 0)
    own[ACCEPTED] = 1.0
    for attempt in range(MOST_STEPS):
        if not any_positive(_has_status(system, method)):
            return
        _start_step(system, method, first)
        if method == EXPLICIT and attempt >= EASY_STEPS:
            _detect_stiffness(system)
        active = _has_status(system, method)
        if not any_positive(active):
            return
        _choose_step(system, active, own[first + system.size])
        own[FADED_TOLERANCE] = TOLERANCE * max(1.0, attempt / PATIENCE) ** 2
        if method == STIFF:
            try_stiff_step(system)
        else:
            if attempt >= EASY_STEPS:
                measure_noise(system)
            try_explicit_step(system)
        _finish_step(system, method, first)
    _set_status(system, _has_status(system, method), FAILED)


@entry(INTEGER, VECTOR, VECTOR, INTEGER, INTEGER, FLOAT, FLOAT)
def solve(slopes: int, row: Floats, work: Floats, size: int, count: int, begin: float, end: float) -> None:
    """Take the states of the first `count` lanes from the time `begin` to `end`. A lane that fails gets NaN.

    `work` is rows of LANES numbers: the `size` states, `solver_rows(size)` for the solver, and then the caller's own.
    `slopes` is the address of a lane kernel, called with (count, row, work, given, out). `given` has a row for each
    state and then one of times, and `out` takes the derivatives. If `out` has a row more, the kernel may write there
    the sum of wait^-4 over the times ahead at which the equations switch. No step then passes over one.
    """
    span = end - begin
    if span == 0.0:
        return
    earliest, latest = (
        begin + max(4e-16 * abs(begin), 1e-30 * span),
        end - max(4e-16 * abs(end), 1e-30 * span),
    )
    rows = aligned_rows(work, size, _solver_rows(size))
    system = System(slopes, count, size, row, work, rows, begin, span, earliest, latest)
    own, state = lanes(rows), block(system, STATE)
    own[STATUS], own[ELAPSED], own[STIFF_STEPS] = FAILED, 0.0, 0.0
    own[STEP] = own[WANTED] = span / FEWEST_STEPS
    if 0.0 < span < math.inf:
        for lane in range(count):
            rows[STATUS, lane] = EXPLICIT
    if count < LANES:
        # The kernel leaves the other lanes alone, and subnormal numbers left in them would be slow.
        for k in range(stage_block(system, 0), stage_block(system, STAGE_BLOCKS)):
            own[k] = 0.0
    for k in range(size):
        own[state + k] = load(work[: LANES * k + count], LANES * k)
        own[block(system, NOISE) + k] = own[block(system, SPARE) + k] = 0.0
    _integrate(system, EXPLICIT)
    _integrate(system, STIFF)
    solved = _has_status(system, SOLVED)
    for k in range(size):
        store(work[: LANES * k + count], LANES * k, if_less(0.0, solved, own[state + k], math.nan))


solve_equations = linked(solve)
