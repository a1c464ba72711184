"""The room that the solver of differential equations needs. Importing this does not load numba."""

# Rows with one number for each lane, blocks with a row for each state, and blocks for the stages of a step.
CONTROL_ROWS, STATE_BLOCKS, STAGE_BLOCKS = 9, 7, 12


def solver_rows(size: int) -> int:
    """The rows of LANES numbers that the solver uses for `size` equations.

    One row lets it align the rest, one holds the time of a trial point, and size^2 hold a Jacobian.
    """
    return 2 + CONTROL_ROWS + (STATE_BLOCKS + STAGE_BLOCKS) * size + size * size
