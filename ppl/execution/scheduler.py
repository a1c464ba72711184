"""Calls to a Dask scheduler. Ctrl-C can always interrupt them, and a lost or silent scheduler cannot hang them."""

import asyncio
import concurrent.futures
import contextlib
import logging
import threading
from collections.abc import Callable, Iterator, Sized
from typing import Any

from ppl.errors import ClusterError, InferenceError, LostSchedulerError
from ppl.runtime.waiting import POLL_SECONDS, wait_for_result

CONNECT_SECONDS, CLOSE_SECONDS, PING_SECONDS = 10, 2, 1.0
QUIET_PINGS = 10
CANCELLED = (concurrent.futures.CancelledError, asyncio.CancelledError)


def _in_background(call: Callable[[], Any]) -> concurrent.futures.Future[Any]:
    """Make a call on a daemon thread, which can be abandoned. Dask's calls can block for seconds, or for ever."""
    outcome: concurrent.futures.Future[Any] = concurrent.futures.Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="ppl-dask", daemon=True).start()
    return outcome


def _lost(cause: str) -> LostSchedulerError:
    return LostSchedulerError(f"The Dask scheduler was lost: {cause}. Check that it runs, and connect again.")


def _require_connection(client: Any) -> None:
    if (status := getattr(client, "status", "running")) != "running":
        raise _lost("the connection broke" if status == "connecting" else "the client is closed")


def require_client(client: Any) -> None:
    if not all(hasattr(client, name) for name in ("submit", "gather", "cancel")):
        raise InferenceError(
            f"client must be a Dask client, and is {client!r}. Make one with distributed.Client(address)."
        )
    _require_connection(client)


@contextlib.contextmanager
def connected(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InferenceError(
            'A scheduler needs Dask. Install ppl with its extra: pip install ".[cluster]".'
        ) from None
    # Dask logs a traceback for each message that it cannot deliver, and ppl reports the loss once.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = wait_for_result(
            _in_background(lambda: Client(address, timeout=CONNECT_SECONDS, set_as_default=False))
        )
    except (OSError, ValueError) as error:
        raise InferenceError(
            f"Cannot reach a Dask scheduler at {address}: {error}. Check the address."
        ) from None
    try:
        yield client
    finally:
        closing = _in_background(client.close)
        for _ in range(round(CLOSE_SECONDS / POLL_SECONDS)):
            concurrent.futures.wait([closing], POLL_SECONDS)


def _timeout_seconds() -> float:
    import dask.config
    import dask.utils

    return dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.tcp", "30s"))


class Watchdog:
    """Notices a scheduler that has gone, or that has not answered for as long as Dask allows a connection.

    It counts polls and does not read the clock, so a pause of this process is not held against the scheduler.
    """

    def __init__(self, client: Any) -> None:
        self._client, self._silence, self._pings_without_workers = client, 0.0, 0
        self._patience = _timeout_seconds()
        self._ping: concurrent.futures.Future[Any] | None = None

    def check(self) -> None:
        """Call this after each poll that brought nothing."""
        _require_connection(self._client)
        self._silence += POLL_SECONDS
        if self._ping is not None and self._ping.done():
            if self._ping.exception(timeout=0) is None:
                self._silence = 0.0
                self._note_workers(self._ping.result(timeout=0))
            self._ping = None
        if self._silence > PING_SECONDS + self._patience:
            raise _lost(f"it has not answered for {self._patience:g} seconds")
        if self._ping is None and self._silence > PING_SECONDS:
            self._ping = _in_background(lambda: self._client.nthreads())

    def _note_workers(self, workers: Sized) -> None:
        """Warn if the scheduler stays without workers. That is no error, since they may be in a batch queue."""
        self._pings_without_workers = 0 if len(workers) else self._pings_without_workers + 1
        if self._pings_without_workers == QUIET_PINGS:
            logging.getLogger("ppl").warning("The Dask scheduler has no workers. ppl is waiting for one.")


def submit(client: Any, task: Callable[..., Any], *arguments: Any) -> Any:
    """Submit a task, and return its future. The caller releases that, which also cancels an unfinished task."""
    _require_connection(client)
    try:
        return client.submit(task, *arguments, pure=False)
    except CANCELLED:
        raise _cancelled(client) from None
    except Exception:
        _require_connection(client)
        raise


def _cancelled(client: Any) -> ClusterError:
    _require_connection(client)
    return ClusterError("The Dask scheduler dropped a task, as it does when it is restarted. Try again.")


def result_of(future: Any) -> Any:
    from distributed import KilledWorker

    fetching, watchdog = _in_background(future.result), Watchdog(future.client)
    while not concurrent.futures.wait([fetching], POLL_SECONDS).done:
        watchdog.check()
    try:
        return fetching.result(timeout=0)
    except CANCELLED:
        raise _cancelled(future.client) from None
    except KilledWorker as error:
        raise ClusterError(
            f"Every worker that took a task died, perhaps for want of memory. Give them more. ({error})"
        ) from None
    except ImportError as error:
        raise ClusterError(f"A worker cannot run ppl ({error}). Install it on every worker.") from None
    except Exception as error:
        if future.status == "error":  # the task itself raised it
            raise
        _require_connection(future.client)
        if isinstance(error, OSError):
            raise _lost(f"a result could not be fetched ({error})") from None
        raise
