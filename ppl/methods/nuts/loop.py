"""Hamiltonian Monte Carlo (Neal 2011), for one walker in each SIMD lane.

All walkers take the same number of leapfrog steps, so no lane waits for another (Hoffman, Radul and Sountsov 2021).
That number and each walker's step size are random and independent of the positions, so a transition is a mixture of
valid ones. The random lengths break resonances, and the occasional short steps pass through narrow regions.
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
# A step size is this share of the tuned one at the least and at the most; or with SHORT_CHANCE, far smaller.
LEAST_SHARE, MOST_SHARE, SHORT_CHANCE, SHORTEST_SHARE = 0.8, 1.2, 0.08, 0.05
MOST_STEPS = 1024


class Dynamics(NamedTuple):
    """The metric is as in `adaptation.metric`, with its directions end to end."""

    address: int
    scales: Floats
    directions: Floats
    variances: Floats
    step_size: float
    duration: float  # of a trajectory, on average
    walls: int  # 1 if the model itself gives some positions no density, so that meeting one is no divergence


class Walkers(NamedTuple):
    position: Floats  # (size, lanes)
    gradient: Floats
    totals: Floats  # as a space has them
    momentum: Floats  # (2 size + directions, lanes): the momentum, the velocity, and scratch
    uniforms: Floats  # (2, lanes)


DYNAMICS = record(Dynamics, INTEGER, VECTOR, VECTOR, VECTOR, FLOAT, FLOAT, INTEGER)
WALKERS = record(Walkers, *[MATRIX] * 5)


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
def _twice_kinetic(momentum: Floats, size: int, velocity: int) -> Any:
    rows, total = narrow(momentum), spread(0.0)
    for i in range(size):
        total += rows[i] * rows[velocity + i]
    return total


@internal
def _note_failures(space: Space, momentum: Floats, failed: Any, walls: int, notes: Floats) -> None:
    """For each lane whose trajectory has just ended badly, say why, and which coordinate moved fastest."""
    for walker in range(CHAIN_LANES):
        log_density = space.totals[0, walker]
        if lane(failed, walker) == 0.0 or (walls and log_density == -math.inf):
            continue
        fastest = 0
        for i in range(space.position.shape[0]):
            fastest = i if abs(momentum[i, walker]) > abs(momentum[fastest, walker]) else fastest
        notes[records.DIVERGING, walker], notes[records.FASTEST, walker] = 1.0, fastest
        if math.isnan(log_density):
            notes[records.FAULT, walker] = faults.code_of(log_density)


@internal
def _transition(dynamics: Dynamics, space: Space, walkers: Walkers, stream: Stream, notes: Floats) -> None:
    size, scales, rows = dynamics.scales.size, dynamics.scales, narrow(walkers.momentum)
    position, gradient, noted = narrow(space.position), narrow(space.gradient), narrow(notes)
    start, start_gradient, totals = narrow(walkers.position), narrow(walkers.gradient), narrow(walkers.totals)

    wanted = (0.5 + uniform(stream)) * dynamics.duration / dynamics.step_size
    steps = int(min(max(wanted + uniform(stream), 1.0), MOST_STEPS))
    fill_uniform(stream, flat(walkers.uniforms))
    chance = narrow(walkers.uniforms)[0]
    short = SHORTEST_SHARE + (LEAST_SHARE - SHORTEST_SHARE) * chance / SHORT_CHANCE
    usual = MOST_SHARE - (MOST_SHARE - LEAST_SHARE) * (1.0 - chance) / (1.0 - SHORT_CHANCE)
    step = dynamics.step_size * select(chance < SHORT_CHANCE, short, usual)

    fill_normal(stream, flat(walkers.momentum[:size]))
    energy = 0.5 * _twice_kinetic(walkers.momentum, size, 0) - totals[0]
    _stretch(dynamics, walkers.momentum, True)
    for i in range(size):
        rows[i] += 0.5 * step * scales[i] * start_gradient[i]
        position[i] = start[i]
    alive = spread(1.0)
    for taken in range(1, steps + 1):
        _stretch(dynamics, walkers.momentum, False)
        for i in range(size):
            position[i] = select(alive > 0.0, position[i] + step * scales[i] * rows[size + i], start[i])
        call_space_kernel(dynamics.address, space)
        noted[records.LEAPFROG_STEPS] += alive
        failed = select(-narrow(space.totals)[0] - energy < DIVERGENT, 0.0, alive)
        if any_positive(failed):
            _note_failures(space, walkers.momentum, failed, dynamics.walls, notes)
            alive -= failed
            if not any_positive(alive):
                break
        kick = alive * step * (0.5 if taken == steps else 1.0)
        for i in range(size):
            rows[i] = select(alive > 0.0, rows[i] + kick * scales[i] * gradient[i], 0.0)
    _stretch(dynamics, walkers.momentum, False)
    error = 0.5 * _twice_kinetic(walkers.momentum, size, size) - narrow(space.totals)[0] - energy
    failed = select(error < DIVERGENT, 0.0, alive)
    _note_failures(space, walkers.momentum, failed, 0, notes)
    acceptance = select(alive > failed, select(error > 0.0, exp(-error), 1.0), 0.0)

    accepted = narrow(walkers.uniforms)[1] < acceptance
    for i in range(size):
        start[i] = select(accepted, position[i], start[i])
        start_gradient[i] = select(accepted, gradient[i], start_gradient[i])
    for row in range(2):
        totals[row] = select(accepted, narrow(space.totals)[row], totals[row])
    noted[records.ACCEPTANCE], noted[records.ENERGY] = acceptance, select(accepted, energy + error, energy)
    noted[records.MOVED] = select(accepted, 1.0, noted[records.MOVED])
    noted[records.LOG_DENSITY], noted[records.OBSERVED] = totals[0], totals[1]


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
    copy(flat(walkers.position), flat(space.position))
    call_space_kernel(dynamics.address, space)
    copy(flat(space.gradient), flat(walkers.gradient))
    copy(flat(space.totals), flat(walkers.totals))
    for draw in range(positions.shape[0]):
        for _ in range(transitions):
            _transition(dynamics, space, walkers, stream, notes[draw])
        copy(flat(walkers.position), flat(positions[draw]))
        if gradients.shape[0]:
            copy(flat(walkers.gradient), flat(gradients[draw]))
