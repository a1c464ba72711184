"""The table that `forward_backward` reads: a header, the stages, the groups, and then the edges.

A group is the edges with one target and one row density. Its record is those two numbers, and the range of its edges.
An edge's record is its source, and the row of `work` among the `chances` that holds its move.
"""

from typing import NamedTuple


class Header(NamedTuple):
    configurations: int
    stage_count: int
    group_count: int
    constant_count: int
    # The rest are rows of `work`.
    constants: int  # the log probabilities of the moves that are the same at all steps
    chances: int  # scratch for those moves, and then for one step's others
    alphas: int  # in each step's stretch, and in one before the first
    scratch: int  # two rows for each configuration, and one for each row density
    result: int


class Stage(NamedTuple):
    """Steps that have the same edges."""

    begin: int
    end: int
    per_step: int  # 1 if `rows` and `moves` lie in each step's stretch
    rows: int  # where the log densities of the row begin
    row_count: int
    moves: int  # where the log probabilities of the varying moves begin
    move_count: int
    first_group: int
    last_group: int


STAGE_SIZE, GROUP_SIZE = len(Stage._fields), 4
