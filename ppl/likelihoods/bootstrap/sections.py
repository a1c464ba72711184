"""A particle filter's step in parallel: the particles are split into sections, which threads claim one at a time.

The sections depend on the number of particles alone, and each has its own random numbers. So the draws are the same
with any number of threads. The filter's own thread claims sections too, and never waits for a helper to wake.
"""

import math

from numba import types

from ppl.likelihoods.bootstrap.records import KERNELS, PARTICLES, Kernels, Particles
from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.assistants import fill, is_row
from ppl.runtime.interface import CONTEXT, Context, Swarm, call_swarm_kernel
from ppl.runtime.jit import INTEGER, INTEGERS, entry, inline, internal, linked, select, summing
from ppl.runtime.resampling import exponentiate, gather, largest
from ppl.runtime.sharing import atomic_advance, atomic_increment, atomic_read, fetcher, from_column
from ppl.runtime.sleeping import wait_until, wake
from ppl.runtime.streams import fill_normal, fill_uniform

GATHER, ADVANCE, SUMMARISE = range(3)
# A section's `findings` are its greatest log weight and, relative to that, the sum of its weights and of their
# squares. Each state's weighted mean and sum of squared deviations follow.
TOP, TOTAL, SQUARES, MOMENTS = range(4)
# The board is the array that the threads share. Its cells lie on separate cache lines, and hold the task, the count
# of sections done, each section's last round, and each thread's sleeper. Thread 0 is the filter's own.
CELL = 16
ROUND, JOB, STEP, PINNED, TASK, FINISHED, SECTIONS, THREADS = range(8)
DONE, CLAIMS = CELL, 2 * CELL

_fetch = fetcher(types.Tuple((KERNELS, CONTEXT, PARTICLES)))


@summing
def _weighted_moments(states: Floats, weights: Floats, total: float, out: Floats) -> None:
    for row in range(states.shape[0]):
        mean = spread = 0.0
        for i in range(weights.size):
            mean += select(weights[i] > 0.0, weights[i] * states[row, i], 0.0)
        mean = select(total > 0.0, mean / total, 0.0)
        for i in range(weights.size):
            spread += select(weights[i] > 0.0, weights[i] * (states[row, i] - mean) ** 2, 0.0)
        out[2 * row], out[2 * row + 1] = mean, spread


@inline
def is_weighed(table: Floats, step: int) -> bool:
    """Whether the weights must be recomputed at this step. Between two rows of data, only a fault can change one."""
    return step == 0 or is_row(table, step)


@entry(*[INTEGER] * 5)
def do_section(job: int, section: int, step: int, pinned: int, task: int) -> None:
    """Do one task for one section. `job` is the address of the filter's kernels, context and particles."""
    kernels, context, particles = _fetch(job)
    begin, depth = section * kernels.section, particles.resampled.size
    end, slot = min(begin + kernels.section, particles.weights.size), step % depth
    log_weights, after = particles.log_weights[begin:end], from_column(particles.states[slot], begin)
    before = particles.states[slot - 1]
    if task == GATHER:
        ancestors = particles.ancestors[slot, begin:end]
        for row in range(before.shape[0]):
            gather(before[row], ancestors, particles.parents[row, begin:end])
        for row in range(kernels.shared, kernels.carried):
            gather(particles.carried[row], ancestors, particles.inherited[row, begin:end])
        fill(log_weights, 0.0)
        return
    if task == ADVANCE:
        if section:
            own = context[:8] + (particles.streams[section - 1], particles.scratches[section - 1])  # noqa: RUF005
            context = Context(*own)
        randoms = from_column(particles.randoms, begin)
        for row in range(randoms.shape[0] if step else 0):
            noise = randoms[row, : log_weights.size + log_weights.size % 2]
            if row < kernels.normals:
                fill_normal(context.stream, noise)
            else:
                fill_uniform(context.stream, noise)
        swarm = Swarm(
            from_column(particles.parents if step and particles.resampled[slot] else before, begin),
            after,
            from_column(particles.carried, begin),
            particles.values,
            randoms,
            from_column(particles.scratch, begin),
            log_weights,
            pinned - begin,
        )
        call_swarm_kernel(kernels.advance, context, swarm, step)
    findings, weights = particles.findings[section], particles.weights[begin:end]
    findings[TOP] = largest(log_weights)
    if is_weighed(context.table, step):
        findings[TOTAL], findings[SQUARES] = exponentiate(log_weights, findings[TOP], weights)
        if particles.moments.shape[0]:
            _weighted_moments(after, weights, findings[TOTAL], findings[MOMENTS:])


_do_section = linked(do_section)


@inline
def _sleeper_cell(board: Integers, thread: int) -> int:
    return CLAIMS + CELL * (board[SECTIONS] + thread)


@internal
def _start_round(board: Integers) -> int:
    turn = atomic_increment(board, ROUND) + 1
    for thread in range(1, board[THREADS]):
        wake(board[_sleeper_cell(board, thread) :])
    return turn


@internal
def _claim_and_do(board: Integers, first: int, turn: int) -> None:
    """Do each section that this thread can claim in round `turn`, starting from `first`.

    A claim succeeds only while its round is under way, so the task that is read after it belongs to that round.
    """
    sections = board[SECTIONS]
    for offset in range(sections):
        section = (first + offset) % sections
        cell = CLAIMS + CELL * section
        if atomic_read(board, cell) == turn - 1 and atomic_advance(board, cell, turn - 1):
            _do_section(board[JOB], section, board[STEP], board[PINNED], board[TASK])
            if atomic_increment(board, DONE) + 1 == turn * sections:
                wake(board[_sleeper_cell(board, 0) :])


@inline
def do_all(board: Integers, sections: int, job: int, step: int, pinned: int, task: int) -> None:
    if board.size == 0:
        for section in range(sections):
            _do_section(job, section, step, pinned, task)
        return
    board[JOB], board[STEP], board[PINNED], board[TASK] = job, step, pinned, task
    turn = _start_round(board)
    _claim_and_do(board, 0, turn)
    # To yield here would cost the filter its core for a whole time slice.
    wait_until(board[DONE:], turn * sections, board[_sleeper_cell(board, 0) :], False)


@entry(INTEGERS, INTEGER)
def assist(board: Integers, thread: int) -> None:
    """Take sections in each round until `dismiss` is called. Each thread starts at a different section."""
    turn = 0
    while True:
        wait_until(board[ROUND:], turn + 1, board[_sleeper_cell(board, thread) :], True)
        turn = atomic_read(board, ROUND)
        if atomic_read(board, FINISHED):
            return
        _claim_and_do(board, thread * board[SECTIONS] // board[THREADS], turn)


@entry(INTEGERS)
def dismiss(board: Integers) -> None:
    """Make every call of `assist` return."""
    atomic_increment(board, FINISHED)
    _start_round(board)


@inline
def greatest(findings: Floats) -> float:
    """The greatest log weight in any section, or the first fault."""
    top = -math.inf
    for section in range(findings.shape[0]):
        top = select(math.isnan(top) | (findings[section, TOP] <= top), top, findings[section, TOP])
    return top


@inline
def share_of(findings: Floats, section: int, top: float) -> float:
    """The factor that makes a section's weights relative to the log weight `top`."""
    return 1.0 if findings[section, TOP] == top else math.exp(findings[section, TOP] - top)


@internal
def pool_moments(findings: Floats, top: float, total: float, out: Floats) -> None:
    """Combine the sections' moments into each state's weighted mean and sd."""
    for cell in range(0, out.size, 2):
        mean = spread = 0.0
        for section in range(findings.shape[0]):
            mean += (
                share_of(findings, section, top)
                * findings[section, TOTAL]
                / total
                * findings[section, MOMENTS + cell]
            )
        for section in range(findings.shape[0]):
            between = findings[section, TOTAL] * (findings[section, MOMENTS + cell] - mean) ** 2
            spread += share_of(findings, section, top) * (findings[section, MOMENTS + cell + 1] + between)
        out[cell], out[cell + 1] = mean, math.sqrt(spread / total)


@inline
def align_weights(kernels: Kernels, particles: Particles, top: float) -> None:
    """Rescale each section's weights, so that all are relative to the greatest log weight `top`."""
    for section in range(particles.findings.shape[0]):
        share, weights = (
            share_of(particles.findings, section, top),
            particles.weights[section * kernels.section :],
        )
        for i in range(min(weights.size, kernels.section) if share != 1.0 else 0):
            weights[i] *= share
