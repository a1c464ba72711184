"""Waits that Ctrl-C can interrupt. On Windows it cannot interrupt a wait on a lock, so each wait here is short."""

import concurrent.futures
import threading
from typing import TypeVar

Result = TypeVar("Result")

POLL_SECONDS = 0.1


def wait_for_result(future: concurrent.futures.Future[Result]) -> Result:
    while not future.done():
        concurrent.futures.wait([future], POLL_SECONDS)
    return future.result(timeout=0)


def wait_for_thread(thread: threading.Thread) -> None:
    while thread.is_alive():
        thread.join(POLL_SECONDS)
