"""Starts and stops the helper threads that share the sections of one particle filter."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ppl.likelihoods.bootstrap.records import Kernels
from ppl.likelihoods.bootstrap.sections import CELL, CLAIMS, SECTIONS, THREADS, assist, dismiss
from ppl.runtime.arrays import aligned
from ppl.runtime.resources import cpu_limit
from ppl.runtime.sleeping import LOCK, return_lock, take_lock
from ppl.runtime.waiting import wait_for_thread


@contextmanager
def helped(kernels: Kernels, sections: int, threads: int) -> Iterator[Kernels]:
    """Yield a copy of the kernels with which the calling thread's filters run on up to `threads` threads.

    There are never more threads than whole cores, since one without a core would only hold the others up.
    """
    if min(threads, sections) < 2 or (threads := min(threads, sections, int(cpu_limit()))) < 2:
        yield kernels
        return
    board = aligned(CLAIMS + CELL * (sections + threads), dtype=np.int64)
    locks = [take_lock() for _ in range(threads)]
    board[SECTIONS], board[THREADS] = sections, threads
    board[CLAIMS + CELL * sections + LOCK :: CELL] = locks
    # As daemons, they cannot keep the process alive if Ctrl-C comes just before they are dismissed.
    helpers = [
        threading.Thread(target=assist, args=(board, thread), name="ppl-helper", daemon=True)
        for thread in range(1, threads)
    ]
    try:
        for helper in helpers:
            helper.start()
        yield kernels._replace(board=board)
    finally:
        dismiss(board)
        for helper in helpers:
            wait_for_thread(helper)
        for lock in locks:
            return_lock(lock)
