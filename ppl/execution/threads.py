"""Runs chains on threads, and shows their progress."""

import shutil
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, Self

import numpy as np

from ppl.mcmc.workers import Item, Result
from ppl.runtime.waiting import wait_for_result, wait_for_thread

UNKNOWN_LENGTH = "{desc}: {n_fmt} iterations [{elapsed}]"
KNOWN_LENGTH = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}, {remaining} left]"


def _in_notebook() -> bool:
    """Whether an IPython kernel is running. Plain scripts import ipykernel too, so its import proves nothing."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return getattr(shell, "kernel", None) is not None


def _progress_bar() -> Any:
    """A progress bar on stderr, or None outside a terminal or a notebook."""
    if not (_in_notebook() or (sys.stderr is not None and sys.stderr.isatty())):
        return None
    from tqdm import tqdm

    # tqdm draws nothing on a terminal that reports no size, as some containers' do.
    columns, lines = shutil.get_terminal_size()
    return tqdm(
        desc="starting", leave=False, bar_format=UNKNOWN_LENGTH, ncols=columns, nrows=lines, miniters=1
    )


class Threads:
    def __init__(self, count: int, progress: bool, stopped: threading.Event | None = None) -> None:
        self.count = count
        started: list[threading.Thread] = []
        self._pool = ThreadPoolExecutor(count, "ppl", lambda: started.append(threading.current_thread()))
        self._started = started
        self._bar = _progress_bar() if progress else None
        self._lock = threading.Lock()
        self._stopped, self._outer = False, stopped or threading.Event()
        self.work = 0  # an integer, so that the sum does not depend on the order of the threads

    def __enter__(self) -> Self:
        return self

    @property
    def shown(self) -> bool:
        return self._bar is not None

    def stop(self) -> None:
        """Ask each thread to end at its next tick, without waiting for it."""
        self._stopped = True

    def __exit__(self, kind: object, *_: object) -> None:
        wait, self._stopped = not self._stopped and kind is not KeyboardInterrupt, True
        self._pool.shutdown(wait=False, cancel_futures=True)
        if self._bar is not None:
            self._bar.close()
        for thread in self._started if wait else ():
            wait_for_thread(thread)

    def map(self, task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        # numpy's floating-point settings do not pass to other threads by themselves.
        task = np.errstate(**np.geterr())(task)
        futures = [self._pool.submit(task, item) for item in items]
        try:
            return list(map(wait_for_result, futures))
        finally:
            for future in futures:
                future.cancel()

    def phase(self, name: str, done: int = 0, total: int | None = None) -> None:
        if self._bar is not None:
            self._bar.bar_format = UNKNOWN_LENGTH if total is None else KNOWN_LENGTH
            self._bar.total, self._bar.n, self._bar.last_print_n = total, done, done
            self._bar.set_description_str(name)

    def tick(self, iterations: int, work: float) -> None:
        if self._stopped or self._outer.is_set():
            raise CancelledError
        with self._lock:
            self.work += iterations * int(work)
            if self._bar is not None:
                self._bar.update(iterations)
