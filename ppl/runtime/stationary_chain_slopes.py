"""A Markov chain's stationary law in each lane, and its reverse.

For slopes g by the law π, that by the chance of a move from i to j is π[i] (h[j] - h[i]), where h solves Poisson's
equation: the sum over j of P[i,j] (h[i] - h[j]) is g[i] - π·g (Schweitzer 1968). The elimination that gave the law
solves that too. A state's chance of staying is taken as what the others leave, so its slope is zero.

Both functions take the size, the rows of `work` where the distinct chances, the law and the scratch begin, and then a
pair for each move: its place in the matrix, and which chance it has. Each lane has `room` numbers of the scratch.
"""

from ppl.runtime.arrays import Floats, Integers
from ppl.runtime.codes import CHAIN_LANES
from ppl.runtime.jit import INTEGER, INTEGERS, MATRIX, entry, linked
from ppl.runtime.lanes import flat
from ppl.runtime.stationary import stationary_chances

ARGUMENTS = (MATRIX, MATRIX, INTEGER, INTEGER, INTEGER, INTEGER, INTEGER, INTEGERS)


@entry(*ARGUMENTS)
def find_laws(
    work: Floats, slopes: Floats, size: int, chances: int, law: int, scratch: int, room: int, moves: Integers
) -> None:
    """The row after the law is 1 where there is one."""
    for lane in range(CHAIN_LANES):
        own = flat(work)[CHAIN_LANES * scratch + room * lane :][:room]
        for place in range(size * size):
            own[place] = 0.0
        for move in range(0, moves.size, 2):
            own[moves[move]] = work[chances + moves[move + 1], lane]
        work[law + size, lane] = stationary_chances(own, size)
        for state in range(size):
            work[law + state, lane] = own[state]


@entry(*ARGUMENTS)
def reverse_laws(
    work: Floats, slopes: Floats, size: int, chances: int, law: int, scratch: int, room: int, moves: Integers
) -> None:
    for lane in range(CHAIN_LANES):
        if not work[law + size, lane]:
            continue
        # The states are in the order of elimination. The law has overwritten only the first row, which is not needed.
        matrix = flat(work)[CHAIN_LANES * scratch + room * lane :]
        order, exits = matrix[size * size :], matrix[size * (size + 1) :]
        ordered, solution = matrix[size * (size + 2) :], matrix[size * (size + 3) :]
        mean = 0.0
        for state in range(size):
            mean += work[law + state, lane] * slopes[law + state, lane]
        for i in range(size):
            ordered[i] = slopes[law + int(order[i]), lane] - mean
        for last in range(size - 1, 0, -1):
            ordered[last] /= exits[last]
            for i in range(1, last):
                ordered[i] += matrix[i * size + last] * ordered[last]
        ordered[0] = 0.0
        for i in range(size):
            for j in range(1, i):
                ordered[i] += matrix[i * size + j] * ordered[j]
            solution[int(order[i])] = ordered[i]
        for move in range(0, moves.size, 2):
            source, target = moves[move] // size, moves[move] % size
            gain = solution[target] - solution[source]
            slopes[chances + moves[move + 1], lane] += work[law + source, lane] * gain


chain_laws, chain_laws_reversed = linked(find_laws), linked(reverse_laws)
