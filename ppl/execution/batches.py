"""Runs whole fits side by side, on threads or on Dask. A fit that fails does not stop the others."""

import contextlib
import queue
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

from ppl import arguments
from ppl.errors import Error, InferenceError, LostSchedulerError
from ppl.execution.cluster import Parcel
from ppl.execution.scheduler import Watchdog, require_client, result_of, submit
from ppl.execution.threads import Threads
from ppl.runtime.resources import available_cores
from ppl.runtime.waiting import POLL_SECONDS

INTERRUPTED = "It was interrupted."
# A task takes its parcel and, on a thread, an event that asks it to stop.
Task = Callable[..., Any]


def checked_workers(threads: Any, client: Any) -> int:
    if client is not None:
        require_client(client)
    return arguments.optional_whole("threads", threads) or available_cores()


def run_all(
    task: Task, parcels: Mapping[Any, Parcel], threads: int, client: Any, progress: bool
) -> dict[Any, Any]:
    """Run the task on each parcel, and return each result or Error. After Ctrl-C, unfinished tasks are left out."""
    outcomes: dict[Any, Any] = {}
    futures: dict[Any, Any] = {}
    pool, stop = ThreadPoolExecutor(threads, thread_name_prefix="ppl-series"), threading.Event()
    with Threads(1, progress) as shown:
        try:
            for name, parcel in parcels.items():
                futures[name] = (
                    pool.submit(task, parcel, stop) if client is None else submit(client, task, parcel)
                )
            shown.phase("fitting", 0, len(futures))
            # Each result is fetched at once, since losing the scheduler loses all that have not been.
            for name in _as_completed(futures, client):
                outcomes[name] = _outcome(futures[name], client)
                shown.tick(1, 0.0)
        except LostSchedulerError as error:
            outcomes |= {name: LostSchedulerError(str(error)) for name in parcels if name not in outcomes}
        except KeyboardInterrupt:
            with contextlib.suppress(LostSchedulerError, KeyboardInterrupt):
                for name in [name for name in futures if name not in outcomes and futures[name].done()]:
                    outcomes[name] = _outcome(futures[name], client)
        finally:
            stop.set()
            pool.shutdown(wait=False, cancel_futures=True)
            for future in () if client is None else futures.values():
                future.release()
    return {name: outcomes[name] for name in parcels if name in outcomes}


def _as_completed(futures: Mapping[Any, Any], client: Any) -> Iterator[Any]:
    """The names of the futures, in the order in which they end."""
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for name, future in futures.items():
        future.add_done_callback(lambda _, name=name: ended.put(name))
    watchdog, left = None if client is None else Watchdog(client), len(futures)
    while left:
        try:
            yield ended.get(timeout=POLL_SECONDS)
            left -= 1
        except queue.Empty:
            if watchdog:
                watchdog.check()


def _outcome(future: Any, client: Any) -> Any:
    try:
        return future.result(timeout=0) if client is None else result_of(future)
    except CancelledError:
        return InferenceError(INTERRUPTED)
    except LostSchedulerError:
        raise
    except Error as error:
        return error
    except Exception as error:  # a bug in ppl must not lose the other fits either
        failure = InferenceError(f"It failed unexpectedly: {error!r}. Fit it alone to see where.")
        failure.__cause__ = error
        return failure
