"""Random number streams: one SFC64 generator (Doty-Humphrey's, as in NumPy) in each SIMD lane.

A stream is a (4, WIDTH) array with a generator in each column. The first GENERATORS columns fill arrays, and the
next one serves draws made one at a time.
"""

import math

import numpy as np

from ppl.runtime.arrays import Floats, Stream, aligned
from ppl.runtime.jit import STREAM, as_float, entry, inline, internal, polynomial
from ppl.runtime.vector_math import ONE_BITS, log_of_normal

GENERATORS = 128
WIDTH = GENERATORS + 8
SEEDING_ROUNDS = 12

SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10))
COSINE_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(11))


def new_stream(seed: np.random.SeedSequence) -> Stream:
    stream = aligned(4, WIDTH, dtype=np.uint64)
    stream[:3] = seed.generate_state(3 * WIDTH, np.uint64).reshape(WIDTH, 3).T
    stream[3] = 1
    _discard_first_outputs(stream)
    return stream


@inline
def _advance(stream: Stream, lane: int) -> np.uint64:
    a, b, c, count = stream[0, lane], stream[1, lane], stream[2, lane], stream[3, lane]
    result = a + b + count
    stream[0, lane] = b ^ (b >> np.uint64(11))
    stream[1, lane] = c + (c << np.uint64(3))
    stream[2, lane] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + result
    stream[3, lane] = count + np.uint64(1)
    return result


@entry(STREAM)
def _discard_first_outputs(stream: Stream) -> None:
    for _ in range(SEEDING_ROUNDS):
        for lane in range(WIDTH):
            _advance(stream, lane)


@inline
def _unit(bits: np.uint64) -> float:
    """A uniform from random bits. It is the midpoint of one of 2^52 cells, and so never 0 or 1."""
    return as_float(np.int64(bits >> np.uint64(12)) | ONE_BITS) - (1.0 - 2.0**-53)


@inline
def uniform(stream: Stream) -> float:
    return _unit(_advance(stream, GENERATORS))


@internal
def normal(stream: Stream) -> float:
    """One standard Normal, by Marsaglia's polar method."""
    while True:
        across, up = 2.0 * uniform(stream) - 1.0, 2.0 * uniform(stream) - 1.0
        square = across * across + up * up
        if square < 1.0:
            return across * math.sqrt(-2.0 * math.log(square) / square)


@internal
def branch(stream: Stream, out: Stream) -> None:
    """Seed another stream from this one."""
    for lane in range(WIDTH):
        for row in range(3):
            out[row, lane] = _advance(stream, lane)
        out[3, lane] = 1


@internal
def fill_uniform(stream: Stream, out: Floats) -> None:
    for begin in range(0, out.size, GENERATORS):
        block = out[begin : begin + GENERATORS]
        for lane in range(block.size):
            block[lane] = _unit(_advance(stream, lane))


@internal
def fill_normal(stream: Stream, out: Floats) -> None:
    """Standard Normals by the Box-Muller transform. `out` has an even length."""
    fill_uniform(stream, out)
    first, second = out[: out.size // 2], out[out.size // 2 :]
    for i in range(first.size):
        radius = math.sqrt(-2.0 * log_of_normal(first[i]))
        # The series cover half a turn; the sign of `turn` picks which half.
        turn = 2.0 * second[i] - 1.0
        angle = (abs(turn) - 0.5) * math.pi
        first[i] = radius * angle * polynomial(angle * angle, SINE_SERIES)
        second[i] = math.copysign(radius * polynomial(angle * angle, COSINE_SERIES), turn)
