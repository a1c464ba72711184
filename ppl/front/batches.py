"""Runs whole fits side by side, on threads or on Dask. One that fails does not cost the others."""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

from ppl.errors import Error, InferenceError
from ppl.front import options
from ppl.front.cluster import Parcel, require_client, result_of
from ppl.front.threads import Threads, available_cores

INTERRUPTED = "It was interrupted."
# It takes its parcel and, on a thread, an event that asks it to stop.
Task = Callable[..., Any]


def checked_workers(threads: Any, client: Any) -> int:
    if client is not None:
        require_client(client)
    return options.optional_whole("threads", threads) or available_cores()


def run_all(
    task: Task, parcels: Mapping[Any, Parcel], threads: int, client: Any, progress: bool
) -> dict[Any, Any]:
    """Each one's result or its Error. After Ctrl-C, those that had not ended are left out."""
    outcomes: dict[Any, Any] = {}
    futures: dict[Any, Any] = {}
    pool, stop = ThreadPoolExecutor(threads, thread_name_prefix="ppl-series"), threading.Event()
    with Threads(1, progress) as shown:
        try:
            for name, parcel in parcels.items():
                futures[name] = (
                    pool.submit(task, parcel, stop)
                    if client is None
                    else client.submit(task, parcel, pure=False)
                )
            shown.phase("fitting", 0, len(futures))
            for name, future in futures.items():
                outcomes[name] = _outcome(future, client)
                shown.tick(1, 0.0)
        except KeyboardInterrupt:
            outcomes |= {name: _outcome(future, client) for name, future in futures.items() if future.done()}
        finally:
            stop.set()
            pool.shutdown(wait=False, cancel_futures=True)
    return outcomes


def _outcome(future: Any, client: Any) -> Any:
    try:
        return future.result() if client is None else result_of(future)
    except CancelledError:
        return InferenceError(INTERRUPTED)
    except Error as error:
        return error
    except Exception as error:  # a fault of ppl's own must not cost the other series either
        failure = InferenceError(f"It failed unexpectedly: {error!r}. Fit it alone to see where.")
        failure.__cause__ = error
        return failure
