"""Holds numpy's linear algebra to one thread while ppl tunes.

Its own threads would compete with ours, and how it rounds, and so the draws of a seed, would depend on their number.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_lock, _limits, _holders = threading.Lock(), ExitStack(), [0]


@contextmanager
def on_one_thread() -> Iterator[None]:
    """The limit is the whole process's, so it lasts until the last of any concurrent fits lets go."""
    from threadpoolctl import threadpool_limits

    with _lock:
        if not _holders[0]:
            _limits.enter_context(threadpool_limits(1, user_api="blas"))
        _holders[0] += 1
    try:
        yield
    finally:
        with _lock:
            _holders[0] -= 1
            if not _holders[0]:
                _limits.close()
