"""Threads that help one filter with its sections."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ppl.engines.records import Kernels
from ppl.engines.sections import CELL, CLAIMS, assist
from ppl.runtime.arrays import aligned

NAP_SECONDS = 5e-5


@contextmanager
def helped(kernels: Kernels, sections: int, threads: int) -> Iterator[Kernels]:
    """Filters that the calling thread runs with the kernels that it is given will have that many threads."""
    if (threads := min(threads, sections)) < 2:
        yield kernels
        return
    board, finished = aligned(CLAIMS + CELL * sections, dtype=np.int64), threading.Event()

    def help_from(first: int) -> None:
        while not finished.is_set():
            assist(board, first)
            time.sleep(NAP_SECONDS)

    for helper in range(1, threads):
        threading.Thread(
            target=help_from, args=(helper * sections // threads,), name="ppl-helper", daemon=True
        ).start()
    try:
        yield kernels._replace(board=board)
    finally:
        finished.set()
