"""Hamiltonian Monte Carlo (Neal 2011), for one walker in each SIMD lane.

All walkers take the same number of leapfrog steps, so no lane waits for another (Hoffman, Radul and Sountsov 2021).
That number and each walker's step size are random and independent of the positions, so a transition is a mixture of
valid ones. The random lengths break resonances.

A trajectory whose energy error is large is run again with shorter steps, which pass through a narrow region. This is
delayed rejection (Modi, Barnett and Carpenter 2024). The retry is reversible only if the longer steps would also have
failed from its end, so those trajectories are run too.
"""

import math
from typing import Any, NamedTuple

from ppl.mcmc import records
from ppl.runtime import faults
from ppl.runtime.arrays import Floats, Stream
from ppl.runtime.codes import CHAIN_LANES
from ppl.runtime.design import design_product, design_transposed
from ppl.runtime.interface import SPACE, Space, call_space_kernel
from ppl.runtime.jit import CUBE, FLOAT, INTEGER, MATRIX, STREAM, VECTOR, entry, internal, record, select
from ppl.runtime.lanes import any_positive, flat, narrow, spread
from ppl.runtime.packed import lane
from ppl.runtime.resampling import copy
from ppl.runtime.streams import fill_normal, fill_uniform, uniform
from ppl.runtime.vector_math import exp

# An energy error above this is a divergence, as in Stan.
DIVERGENT = 1000.0
# An error of this size, either way, gets a retry whose steps are this many times shorter.
INACCURATE, REFINEMENT = 10.0, 4
# A walker's step size is this share of the tuned one at the least and at the most.
LEAST_SHARE, MOST_SHARE = 0.7, 1.2
MOST_STEPS, MOST_RETRIED_STEPS = 1024, 4096


class Dynamics(NamedTuple):
    """The metric is as in `adaptation.metric`, with its directions end to end."""

    address: int
    scales: Floats
    directions: Floats
    variances: Floats
    step_size: float
    duration: float  # of a trajectory, on average
    walls: int  # 1 if the model itself gives some positions no density, so that meeting one is no divergence
    retries: int


class Point(NamedTuple):
    """A point of phase space in each lane."""

    position: Floats  # (size, lanes)
    gradient: Floats
    momentum: Floats
    totals: Floats  # as a space has them


class Walkers(NamedTuple):
    current: Point
    candidate: Point
    moving: Floats  # (2 size + directions, lanes): a trajectory's momentum, its velocity, and scratch
    uniforms: Floats  # (2, lanes)


DYNAMICS = record(Dynamics, INTEGER, VECTOR, VECTOR, VECTOR, FLOAT, FLOAT, INTEGER, INTEGER)
POINT = record(Point, *[MATRIX] * 4)
WALKERS = record(Walkers, POINT, POINT, MATRIX, MATRIX)


@internal
def _stretch(dynamics: Dynamics, momentum: Floats, to_momentum: bool) -> None:
    """Write the velocity of the momentum; or turn standard Normals into a momentum, in their place."""
    size, rank, rows = dynamics.scales.size, dynamics.variances.size, narrow(momentum)
    design_product(dynamics.directions, 0, size, momentum, 0, size, 2 * size, 1, rank)
    for k in range(rank):
        variance = dynamics.variances[k]
        rows[2 * size + k] *= (1.0 / math.sqrt(variance) if to_momentum else variance) - 1.0
    for i in range(0 if to_momentum else size):
        rows[size + i] = rows[i]
    design_transposed(
        dynamics.directions, 0, size, momentum, 0 if to_momentum else size, size, 2 * size, 1, rank
    )


@internal
def _kinetic(dynamics: Dynamics, moving: Floats) -> Any:
    _stretch(dynamics, moving, False)
    rows, size, total = narrow(moving), dynamics.scales.size, spread(0.0)
    for i in range(size):
        total += rows[i] * rows[size + i]
    return 0.5 * total


@internal
def _note_failures(space: Space, moving: Floats, failed: Any, notes: Floats) -> None:
    """For each lane whose trajectory has just failed, note any fault, and which coordinate moved fastest."""
    for walker in range(CHAIN_LANES):
        if lane(failed, walker) > 0.0 and not notes[records.DIVERGING, walker]:
            fastest, log_density = 0, space.totals[0, walker]
            for i in range(space.position.shape[0]):
                fastest = i if abs(moving[i, walker]) > abs(moving[fastest, walker]) else fastest
            notes[records.FASTEST, walker] = fastest
            if math.isnan(log_density):
                notes[records.FAULT, walker] = faults.code_of(log_density)


@internal
def _leapfrog(
    dynamics: Dynamics,
    space: Space,
    start: Point,
    moving: Floats,
    energy: Any,
    step: Any,
    steps: int,
    alive: Any,
    notes: Floats,
) -> Any:
    """Follow the dynamics in the lanes where `alive` is 1. Returns the error in the energy; inf if it diverged; or NaN
    at a wall. The end is left in the space and in `moving`.
    """
    size, scales, rows = dynamics.scales.size, dynamics.scales, narrow(moving)
    position, gradient, origin = narrow(space.position), narrow(space.gradient), narrow(start.position)
    for i in range(size):
        rows[i] = narrow(start.momentum)[i] + 0.5 * step * scales[i] * narrow(start.gradient)[i]
        position[i] = origin[i]
    error = spread(math.inf)
    for taken in range(1, steps + 1):
        _stretch(dynamics, moving, False)
        for i in range(size):
            position[i] = select(alive > 0.0, position[i] + step * scales[i] * rows[size + i], origin[i])
        call_space_kernel(dynamics.address, space)
        narrow(notes)[records.LEAPFROG_STEPS] += alive
        log_density = narrow(space.totals)[0]
        failed = select(-log_density - energy < DIVERGENT, 0.0, alive)
        if any_positive(failed):
            _note_failures(space, moving, failed, notes)
            error = select((failed * dynamics.walls > 0.0) & (log_density == -math.inf), math.nan, error)
            alive -= failed
            if not any_positive(alive):
                return error
        kick = step * (0.5 if taken == steps else 1.0)
        for i in range(size):
            rows[i] = select(alive > 0.0, rows[i] + kick * scales[i] * gradient[i], 0.0)
    found = _kinetic(dynamics, moving) - narrow(space.totals)[0] - energy
    failed = select(found < DIVERGENT, 0.0, alive)
    _note_failures(space, moving, failed, notes)
    return select(alive > failed, found, error)


@internal
def _take(source: Point, out: Point, chosen: Any) -> None:
    """Copy the lanes where `chosen` is 1, with the momentum reversed."""
    for i in range(out.position.shape[0]):
        narrow(out.position)[i] = select(chosen > 0.0, narrow(source.position)[i], narrow(out.position)[i])
        narrow(out.gradient)[i] = select(chosen > 0.0, narrow(source.gradient)[i], narrow(out.gradient)[i])
        narrow(out.momentum)[i] = select(chosen > 0.0, -narrow(source.momentum)[i], narrow(out.momentum)[i])
    for row in range(2):
        narrow(out.totals)[row] = select(chosen > 0.0, narrow(source.totals)[row], narrow(out.totals)[row])


@internal
def _transition(dynamics: Dynamics, space: Space, walkers: Walkers, stream: Stream, notes: Floats) -> None:
    (current, candidate, moving, uniforms), noted, size = walkers, narrow(notes), dynamics.scales.size
    wanted = (0.5 + uniform(stream)) * dynamics.duration / dynamics.step_size
    steps = int(min(max(wanted + uniform(stream), 1.0), MOST_STEPS))
    fill_uniform(stream, flat(uniforms))
    step = dynamics.step_size * (LEAST_SHARE + (MOST_SHARE - LEAST_SHARE) * narrow(uniforms)[0])
    fill_normal(stream, flat(moving[:size]))
    _stretch(dynamics, moving, True)
    copy(flat(moving[:size]), flat(current.momentum))
    energy = _kinetic(dynamics, moving) - narrow(current.totals)[0]
    noted[records.ENERGY], pending, finer = energy, spread(1.0), 1

    for retry in range(dynamics.retries + 1):
        error = _leapfrog(
            dynamics, space, current, moving, energy, step / finer, steps * finer, pending, notes
        )
        chance = select(error > 0.0, exp(-error), select(error <= 0.0, 1.0, 0.0))
        if retry == 0:
            noted[records.ACCEPTANCE] = chance
        is_last = retry == dynamics.retries or steps * finer * REFINEMENT > MOST_RETRIED_STEPS
        again = select((abs(error) > INACCURATE) & (not is_last), pending, 0.0)
        accepted = select(narrow(uniforms)[1] < chance, pending - again, 0.0)
        noted[records.DIVERGING] = select(
            (error == math.inf) & (pending > again), 1.0, noted[records.DIVERGING]
        )
        end, coarser = Point(space.position, space.gradient, moving, space.totals), finer
        if retry:
            _take(current, candidate, spread(1.0))
            _take(end, candidate, accepted)
            end = candidate
        while coarser > 1 and any_positive(accepted):
            coarser //= REFINEMENT
            back = _leapfrog(
                dynamics, space, end, moving, energy + error, step / coarser, steps * coarser, accepted, notes
            )
            accepted = select(abs(back) > INACCURATE, accepted, 0.0)
        _take(end, current, accepted)
        noted[records.MOVED] = select(accepted > 0.0, 1.0, noted[records.MOVED])
        noted[records.ENERGY] = select(accepted > 0.0, energy + error, noted[records.ENERGY])
        noted[records.RETRIES] += again
        pending, finer = again, finer * REFINEMENT
        if not any_positive(pending):
            break
    noted[records.FAULT] = select(noted[records.DIVERGING] > 0.0, noted[records.FAULT], faults.NONE)
    noted[records.LOG_DENSITY], noted[records.OBSERVED] = narrow(current.totals)[0], narrow(current.totals)[1]


@entry(DYNAMICS, SPACE, WALKERS, STREAM, INTEGER, CUBE, CUBE, CUBE)
def run_walkers(
    dynamics: Dynamics,
    space: Space,
    walkers: Walkers,
    stream: Stream,
    transitions: int,
    positions: Floats,
    gradients: Floats,
    notes: Floats,
) -> None:
    """For each of the outputs' first axis, make that many transitions. `gradients` may be empty.

    `notes` comes as zeros, with faults.NONE for the faults.
    """
    current = walkers.current
    copy(flat(current.position), flat(space.position))
    call_space_kernel(dynamics.address, space)
    copy(flat(space.gradient), flat(current.gradient))
    copy(flat(space.totals), flat(current.totals))
    for draw in range(positions.shape[0]):
        for _ in range(transitions):
            _transition(dynamics, space, walkers, stream, notes[draw])
        copy(flat(current.position), flat(positions[draw]))
        if gradients.shape[0]:
            copy(flat(current.gradient), flat(gradients[draw]))
