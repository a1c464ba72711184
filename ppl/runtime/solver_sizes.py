"""The room that the solver of differential equations needs. Importing this does not load numba."""

from typing import NamedTuple

# Rows with one number for each lane, blocks with a row for each state, and blocks for the stages of a step.
CONTROL_ROWS, STATE_BLOCKS, STAGE_BLOCKS = 9, 7, 12


def solver_rows(size: int) -> int:
    """The rows of LANES numbers that the solver uses for `size` equations.

    One row lets it align the rest, one holds the time of a trial point, and size^2 hold a Jacobian.
    """
    return 2 + CONTROL_ROWS + (STATE_BLOCKS + STAGE_BLOCKS) * size + size * size


# An interval's record in a gradient's `work`: its two times, the range of its rounds on the tape, and from STARTS on
# the states at its beginning and then whatever is held over it.
BEGIN, END, FIRST_ROUND, LAST_ROUND, STARTS = range(5)
# A round on the tape: each lane's time elapsed and step, whether it accepted, the method, and then the stages' points.
ROUND_ELAPSED, ROUND_STEP, ROUND_ACCEPTED, ROUND_METHOD, ROUND_POINTS = range(5)
# The reverse of a step has two blocks for each stage, and one for the states' adjoints.
REVERSE_BLOCKS = 2 * STAGE_BLOCKS + 1
# The tape takes 4 MB, unless that would hold too few rounds to repay solving an interval again for them.
TAPE_ROWS, FEWEST_ROUNDS = 1 << 16, 256


class Extents(NamedTuple):
    """The sizes of a differentiable system, and the rows at which its parts lie."""

    size: int
    held: int
    record: int  # in a step's stretch of `work`, as is the solution
    solution: int
    scratch: int  # the others count from here: the solver's own rows, and then the reverse's
    frame: (
        int  # what the kernels read and compute. Its slopes follow it, and then slopes that are thrown away.
    )
    frame_rows: int
    tape: int  # a row for the counters, and then the rounds
    rounds: int

    @classmethod
    def of(cls, size: int, held: int, record: int, solution: int, frame_rows: int) -> "Extents":
        frame = solver_rows(size) + REVERSE_BLOCKS * (size + 1)
        rounds = max(TAPE_ROWS // round_rows(size), FEWEST_ROUNDS)
        return cls(size, held, record, solution, 0, frame, frame_rows, frame + 3 * frame_rows, rounds)

    @property
    def scratch_rows(self) -> int:
        return self.tape + 1 + self.rounds * round_rows(self.size)


def round_rows(size: int) -> int:
    return ROUND_POINTS + STAGE_BLOCKS * (size + 1)
