"""Lets a particle take an observation with heavy tails either as a jump of the state or as an outlier.

A Gaussian site covers one of those two modes. Student's t is a mixture of Normals of many widths, so here the site
gives way to a ladder of them, and each particle picks a rung by its posterior chance. That changes the law of a
step's standard Normals along one direction alone. As with the sites, a poor ladder adds variance but no bias.
"""

import math

from ppl.likelihoods.kalman.records import ALGEBRA, FORK_ARGUMENTS, FORKS, SYSTEM, Algebra, Forks, System
from ppl.likelihoods.kalman.simulation import exponentiate_rows, plans_of
from ppl.likelihoods.kalman.smoother import widening
from ppl.runtime.arrays import Floats
from ppl.runtime.codes import CENTRE, LANES, PEAK_ROWS, PRECISION, SITE_ROWS, SLOPE
from ppl.runtime.interface import call_lane_kernel
from ppl.runtime.jit import MATRIX, entry, inline, internal
from ppl.runtime.lanes import any_positive, everywhere, flat, if_less, lanes, root
from ppl.runtime.vector_math import log_of_normal

RUNGS = 8
# The Gaussian proposal keeps this chance, since the ladder takes the observation's centre to be linear in the state.
UNFORKED = 0.02
# A row forks if the squared width of its peak is below this many variances of the cavity.
BROADEST = 4.0
# A row is stranded if it could have two modes, and the fork's noises give under this share of its cavity's variance.
LEAST_REACH = 1 / 6
# A plan's rows, with the signal measured from its site's centre, in sds of the Gaussian proposal. Its width and the
# cavity, which is that proposal without the site, are variances. The signal's mean is BASE plus a weight for each
# component; those follow, and then the unit vector of the noises that moves it by LEVER.
PEAK, WIDTH, FREEDOM, SITE_SLOPE, SITE_PRECISION, BASE, LEVER, CAVITY, SHARE, PLAN_ROWS = range(10)
# The backward pass carries two other variances: what the later steps add, and the cavity with every noise free.
STILL_TO_COME, WHOLE_CAVITY = LEVER, SHARE
# A ladder's rows. The last ladder is not a signal's, and has the particle's uniform and then its log ratio.
CHANCES, MEANS, VARIANCES, SPARE, LADDER_ROWS = range(0, 5 * RUNGS, RUNGS)


@internal
def _take_logs(row: Floats) -> None:
    for lane in range(LANES):
        row[lane] = log_of_normal(row[lane])


@inline
def _begin_at_row(system: System, algebra: Algebra, forks: Forks, step: int, signal: int) -> None:
    size, sites, own = algebra.vectors.shape[1], lanes(algebra.sites[step]), lanes(forks.ahead[signal])
    at = signal * (size + SITE_ROWS)
    for row in range(PEAK_ROWS):
        own[row] = lanes(forks.peaks)[signal * PEAK_ROWS + row]
    own[SITE_SLOPE], own[SITE_PRECISION] = sites[at + size + SLOPE], sites[at + size + PRECISION]
    own[BASE], own[STILL_TO_COME] = 0.0 - sites[at + size + CENTRE], 0.0
    own[WHOLE_CAVITY] = lanes(algebra.moments[step])[size + 3 * system.reach.size + signal]
    for i in range(size):
        own[PLAN_ROWS + i] = sites[at + i]


@inline
def _is_stranded(carried: Floats) -> bool:
    own = lanes(carried)
    narrow = if_less(own[WIDTH], own[WHOLE_CAVITY], own[WIDTH], 0.0)
    return any_positive(if_less(own[CAVITY], LEAST_REACH * own[WHOLE_CAVITY], narrow, 0.0))


@internal
def _plan_step(system: System, algebra: Algebra, step: int, carried: Floats, out: Floats) -> None:
    """Takes the signal's mean and variance back through one step. SHARE is 1 where the row could have two modes."""
    size, move, gains = algebra.vectors.shape[1], lanes(algebra.move), lanes(algebra.gains)
    ahead, plan, variance = lanes(carried), lanes(out), everywhere(0.0)
    first = system.first_noises + (step - 1) * system.noises if step else 0
    noises, directions = system.noises if step else system.first_noises, PLAN_ROWS + size
    for noise in range(noises - 1, -1, -1):
        load = everywhere(0.0)
        for i in range(size):
            load += ahead[PLAN_ROWS + i] * move[(noise + 1) * size + i]
        plan[directions + noise] = load * root(gains[first + noise, size + 1])
        variance += plan[directions + noise] * plan[directions + noise]
        ahead[BASE] += load * gains[first + noise, size]
        for i in range(size):
            ahead[PLAN_ROWS + i] -= load * gains[first + noise, i]
    total = ahead[STILL_TO_COME] = ahead[STILL_TO_COME] + variance
    unit = 1.0 / root(total)
    plan[PEAK], plan[WIDTH], plan[FREEDOM] = ahead[PEAK] * unit, ahead[WIDTH] / total, ahead[FREEDOM]
    plan[SITE_SLOPE], plan[SITE_PRECISION] = ahead[SITE_SLOPE] / unit, ahead[SITE_PRECISION] * total
    plan[BASE], plan[LEVER] = ahead[BASE] * unit, root(variance / total)
    plan[CAVITY], plan[SHARE] = widening(plan[SITE_PRECISION]), 1.0
    ahead[CAVITY] = total * plan[CAVITY]
    for i in range(size):
        plan[PLAN_ROWS + i] = ahead[PLAN_ROWS + i] * unit
    for noise in range(noises):
        plan[directions + noise] /= root(variance)
    squares = everywhere(0.0)
    for row in range(directions + noises):
        squares += plan[row] * plan[row]
    wanted = if_less(
        1e-30, plan[WIDTH], if_less(plan[WIDTH], BROADEST * plan[CAVITY], squares, math.inf), math.inf
    )
    for row in range(directions + noises):
        plan[row] = if_less(wanted, 1e60, plan[row], 1.0 if row in (WIDTH, CAVITY) else 0.0)

    for i in range(size):
        ahead[BASE] += ahead[PLAN_ROWS + i] * move[i]
        lanes(algebra.vectors[2])[i], ahead[PLAN_ROWS + i] = ahead[PLAN_ROWS + i], 0.0
    first_link = algebra.move.shape[0] - system.links.shape[0]
    for link in range(system.links.shape[0]):
        row, column = system.links[link, 0], system.links[link, 1]
        ahead[PLAN_ROWS + column] += move[first_link + link] * lanes(algebra.vectors[2])[row]


@entry(SYSTEM, MATRIX, ALGEBRA, FORKS)
def plan_forks(system: System, table: Floats, algebra: Algebra, forks: Forks) -> bool:
    """The steps that lead up to a row without any observation of their own share in its jump.

    Returns whether a row is stranded in any lane.
    """
    steps, signals, fixed = table.shape[0], system.reach.size, flat(algebra.fixed)
    stranded = False
    for signal in range(signals):
        lanes(forks.ahead)[signal, WIDTH] = 0.0
    for step in range(steps - 1, -1, -1):
        if system.varying or step == 0 or step == steps - 1:
            call_lane_kernel(system.move, step, table[step], fixed, fixed, flat(algebra.move))
        if forks.observed[step]:
            call_lane_kernel(
                forks.find_peaks, step, table[step], fixed, flat(algebra.moments[step]), flat(forks.peaks)
            )
        plans, count = forks.plans[plans_of(step, signals)], everywhere(0.0)
        for signal in range(signals):
            ahead = forks.ahead[signal]
            if forks.delayed or not forks.observed[step]:
                _plan_step(system, algebra, step, ahead, plans[signal])
            if forks.observed[step]:
                stranded |= _is_stranded(ahead)
                _begin_at_row(system, algebra, forks, step, signal)
                # If it is delayed, only the first step has any use for this plan.
                _plan_step(
                    system,
                    algebra,
                    step,
                    ahead,
                    forks.plans[signals + signal] if forks.delayed else plans[signal],
                )
            stranded |= step == 0 and _is_stranded(ahead)
        for slot in range(plans.shape[0]):
            count += lanes(plans)[slot, SHARE]
        for slot in range(plans.shape[0]):
            lanes(plans)[slot, SHARE] *= (1.0 - UNFORKED) / if_less(count, 1.0, 1.0, count)
        forks.open[step] = any_positive(count)
    return stranded


@inline
def _build_ladder(planned: Floats, state: Floats, out: Floats) -> None:
    """The rungs' precisions fall by equal factors, from above the law's own to below what an outlier would need."""
    plan, ladder = lanes(planned), lanes(out)
    mean, cavity, width, lever = plan[BASE], plan[CAVITY], plan[WIDTH], plan[LEVER]
    for i in range(state.shape[0]):
        mean += plan[PLAN_ROWS + i] * lanes(state)[i]
    peak = plan[PEAK] - mean
    gap = peak - cavity * (plan[SITE_PRECISION] * mean - plan[SITE_SLOPE])
    span = 4.0 * (gap * gap + cavity) / width
    ladder[SPARE] = if_less(span, 400.0, 400.0, if_less(span, 1e100, span, 1e100))
    _take_logs(out[SPARE])
    spacing = ladder[SPARE] / (RUNGS - 2)
    ladder[SPARE] = 0.0 - spacing
    exponentiate_rows(out[SPARE])
    factor, top = ladder[SPARE], everywhere(-math.inf)
    precision = 1.0 / factor
    for rung in range(RUNGS):
        own = width / precision
        inverse = 1.0 / (cavity + own)
        height = 0.5 * (plan[FREEDOM] * (spacing * (1 - rung) - precision) - gap * gap * inverse)
        ladder[CHANCES + rung], ladder[SPARE + rung] = height, root(inverse)
        ladder[MEANS + rung] = lever * (peak - gap * own * inverse)
        rest = 1.0 - lever * lever
        ladder[VARIANCES + rung] = if_less(rest, 0.0, 0.0, rest) + lever * lever * cavity * own * inverse
        top, precision = if_less(top, height, height, top), precision * factor
    for rung in range(RUNGS):
        ladder[CHANCES + rung] -= top
    exponentiate_rows(flat(out[CHANCES : CHANCES + RUNGS]))
    total = everywhere(0.0)
    for rung in range(RUNGS):
        ladder[CHANCES + rung] *= ladder[SPARE + rung]
        total += ladder[CHANCES + rung]
    for rung in range(RUNGS):
        ladder[CHANCES + rung] *= plan[SHARE] / total


@entry(*FORK_ARGUMENTS)
def redirect(plans: Floats, state: Floats, normals: Floats, ladders: Floats) -> None:
    """Given the state before the step's noises. A lane whose uniform is negative keeps its Normals."""
    signals, directions = plans.shape[0], PLAN_ROWS + state.shape[0]
    uniform, drawn = lanes(ladders)[signals, 0], lanes(normals)
    for signal in range(signals):
        plan, ladder = lanes(plans[signal]), lanes(ladders[signal])
        if not any_positive(plan[SHARE]):
            continue
        _build_ladder(plans[signal], state, ladders[signal])
        along, mean, variance = everywhere(0.0), everywhere(0.0), everywhere(1.0)
        for rung in range(RUNGS):
            after = uniform - ladder[CHANCES + rung]
            picked = if_less(uniform, 0.0, 0.0, if_less(after, 0.0, 1.0, 0.0))
            mean = if_less(0.0, picked, ladder[MEANS + rung], mean)
            variance, uniform = if_less(0.0, picked, ladder[VARIANCES + rung], variance), after
        for noise in range(normals.shape[0]):
            along += plan[directions + noise] * drawn[noise]
        shift = mean + (root(variance) - 1.0) * along
        for noise in range(normals.shape[0]):
            drawn[noise] += plan[directions + noise] * shift


@entry(*FORK_ARGUMENTS)
def weigh_fork(plans: Floats, state: Floats, normals: Floats, ladders: Floats) -> None:
    """The log of the density that `redirect` gives these Normals, over their standard one."""
    signals, directions = plans.shape[0], PLAN_ROWS + state.shape[0]
    result, top, unforked = lanes(ladders[signals]), everywhere(0.0), everywhere(1.0)
    for signal in range(signals):
        plan, ladder, along = lanes(plans[signal]), lanes(ladders[signal]), everywhere(0.0)
        unforked -= plan[SHARE]
        for noise in range(normals.shape[0]):
            along += plan[directions + noise] * lanes(normals)[noise]
        for rung in range(RUNGS if any_positive(plan[SHARE]) else 0):
            miss = along - ladder[MEANS + rung]
            height = 0.5 * (along * along - miss * miss / ladder[VARIANCES + rung])
            ladder[SPARE + rung], top = height, if_less(top, height, height, top)
    result[0] = 0.0 - top
    exponentiate_rows(ladders[signals, 0])
    total = unforked * result[0] + 1e-300
    for signal in range(signals):
        if any_positive(lanes(plans)[signal, SHARE]):
            ladder = lanes(ladders[signal])
            for rung in range(RUNGS):
                ladder[SPARE + rung] -= top
            exponentiate_rows(flat(ladders[signal, SPARE:]))
            for rung in range(RUNGS):
                total += ladder[CHANCES + rung] * ladder[SPARE + rung] / root(ladder[VARIANCES + rung])
    result[0] = total
    _take_logs(ladders[signals, 0])
    result[0] += top
