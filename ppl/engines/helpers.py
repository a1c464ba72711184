"""Threads that help one filter with its sections."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ppl.engines.records import Kernels
from ppl.engines.sections import CELL, CLAIMS, FINISHED, assist
from ppl.runtime.arrays import aligned

NAP_SECONDS = 5e-5


@contextmanager
def helped(kernels: Kernels, sections: int, threads: int) -> Iterator[Kernels]:
    """Filters that the calling thread runs with the kernels that it is given will have that many threads."""
    if (threads := min(threads, sections)) < 2:
        yield kernels
        return
    board = aligned(CLAIMS + CELL * sections, dtype=np.int64)

    def help_from(first: int) -> None:
        assist(board, first)
        while not board[FINISHED]:
            time.sleep(NAP_SECONDS)
            assist(board, first)

    firsts = (helper * sections // threads for helper in range(1, threads))
    helpers = [threading.Thread(target=help_from, args=(first,), name="ppl-helper") for first in firsts]
    try:
        for helper in helpers:
            helper.start()
        yield kernels._replace(board=board)
    finally:
        board[FINISHED] = 1
        for helper in filter(threading.Thread.is_alive, helpers):
            helper.join()
