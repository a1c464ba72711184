"""Splits each first noise between P and the start δ.

P takes as much of its variance as costs no digits, and δ the rest. Any split gives the same likelihood, so the split has
no slope. A stationary law usually needs no δ at all. And since P has a share even of a Flat noise, an observation with
no noise still has a variance F to divide by.
"""

import math
from typing import Any

from ppl.runtime.jit import internal, select
from ppl.runtime.kalman.algebra import Run, add_slope, anywhere, clear, coefficient, larger, of_phase, read
from ppl.runtime.kalman.layout import (
    COLUMN_ROWS,
    ENTRY,
    INDEX,
    INFORMATION,
    LAST,
    LINE,
    LOADINGS,
    NOISE,
    NOISE_ROWS,
    OBSERVATION,
    OBSERVATIONS,
    OWNER,
    PRIOR,
    SCALE,
    SD,
    SHARE,
    SLOT,
)
from ppl.runtime.lanes import narrow, spread

# P may give an element this many times the variance that a step's noises give it.
HARMLESS = 1e4
# The prior variances of δ where it is Flat, and where P has taken all of it. Each differs from its limit by less than
# rounding.
FLAT_VARIANCE, LEAST_VARIANCE = 1e120, 1e-120


@internal
def find_levels(run: Run, floored: Any) -> None:
    """An element with no noise of its own has that of the others that it follows.

    In the `floored` lanes, one that no noise reaches is given the greatest of any element or observation.
    """
    plan, rows, step = run.plan, narrow(run.tape), min(run.steps - 1, 1)
    clear(run.tape, plan.levels, plan.size)
    for at in range(of_phase(run, 1, LOADINGS), of_phase(run, 1, OBSERVATIONS) if step else 0, ENTRY):
        rows[plan.levels + read(run, at + INDEX)] += coefficient(run, at, 1) * coefficient(run, at, 1)
    for sweep in range(plan.size if step else 0):
        changed = False
        for at in range(plan.links, plan.transposed, ENTRY):
            owner, source = plan.levels + read(run, at + OWNER), plan.levels + read(run, at + INDEX)
            inherited = coefficient(run, at, 1) * coefficient(run, at, 1) * rows[source]
            # Later sweeps only fill gaps, since a cycle of links could raise the levels without end.
            raised = (inherited > rows[owner]) & ((rows[owner] == 0.0) | (sweep == 0)) & (owner != source)
            rows[owner], changed = select(raised, inherited, rows[owner]), changed or anywhere(raised)
        if not changed:
            break
    floor = spread(0.0)
    for observation in range(of_phase(run, step, OBSERVATIONS), of_phase(run, step, LAST), OBSERVATION):
        sd = coefficient(run, read(run, observation + SD), step)
        floor = larger(floor, sd * sd)
    for at in range(plan.levels, plan.levels + plan.size):
        floor = larger(floor, rows[at])
    for at in range(plan.levels, plan.levels + plan.size):
        rows[at] = select(floored & (rows[at] == 0.0), select(floor > 0.0, floor, 1.0) / HARMLESS, rows[at])


@internal
def begin(run: Run, alive: Any) -> int:
    """Set up the filter, and return how many columns A has."""
    plan, rows, count = run.plan, narrow(run.tape), 0
    clear(run.tape, 0, plan.columns + plan.size)
    rows[0] = select(alive, 0.0, -math.inf)
    at, last = of_phase(run, 0, LOADINGS), of_phase(run, 0, OBSERVATIONS)
    for noise in range(plan.noises):
        first, room, peak = at, spread(math.inf), spread(0.0)
        while at < last and read(run, at + OWNER) == noise:
            loading, level = coefficient(run, at, 0), rows[plan.levels + read(run, at + INDEX)]
            own = HARMLESS * level / (loading * loading)
            room, peak = select((level > 0.0) & (own < room), own, room), larger(peak, abs(loading))
            at += ENTRY
        is_flat = read(run, plan.flat + noise) >= 0
        share = select(room < math.inf, room, select(peak > 0.0, 0.0, 1.0))
        share = share if is_flat else select(share < 1.0, share, 1.0)
        shares = plan.shares + NOISE_ROWS * noise
        rows[shares + SHARE], rows[shares + SLOT] = share, 0.0
        if is_flat or anywhere(alive & (share < 1.0)):
            priors, line = plan.priors + COLUMN_ROWS * count, plan.regression + (LINE + plan.noises) * count
            count += 1
            prior = spread(FLAT_VARIANCE) if is_flat else larger(1.0 - share, spread(LEAST_VARIANCE))
            rows[shares + SLOT], rows[priors + NOISE], rows[priors + PRIOR] = count, noise, prior
            rows[priors + SCALE] = select(peak > 0.0, 1.0 / peak, 0.0)
            clear(run.tape, line, LINE + plan.noises)
            rows[line + INFORMATION] = 1.0 / prior
            clear(run.tape, plan.columns + count * plan.size, plan.size)
            for entry in range(first, at, ENTRY):
                rows[plan.columns + count * plan.size + read(run, entry + INDEX)] = coefficient(run, entry, 0)
    return count


@internal
def reverse_begin(run: Run) -> None:
    plan = run.plan
    for at in range(of_phase(run, 0, LOADINGS), of_phase(run, 0, OBSERVATIONS), ENTRY):
        slot = int(run.tape[plan.shares + NOISE_ROWS * read(run, at + OWNER) + SLOT, 0])
        if slot:
            add_slope(
                run, at, 0, narrow(run.tape)[plan.column_slopes + slot * plan.size + read(run, at + INDEX)]
            )
