"""Runs on a Dask cluster. A task takes and gives plain data, so one that is lost can be done again anywhere."""

import threading
import uuid
from collections import OrderedDict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

import ppl
from ppl.errors import InferenceError
from ppl.front.run import Run
from ppl.front.sampling import ChainState, Segments
from ppl.front.threads import Threads

KEPT_JOBS = 4
CONNECT_SECONDS = 10

# In a worker: the latest runs' samplers, which it has compiled for its own processor.
_jobs: OrderedDict[str, Any] = OrderedDict()
_lock = threading.Lock()


def require_client(client: Any) -> None:
    if not all(hasattr(client, name) for name in ("submit", "gather", "cancel")):
        raise InferenceError(
            f"client must be a Dask client, and is {client!r}. Make one with distributed.Client(address)."
        )


@contextmanager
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
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InferenceError(
            f"Cannot reach a Dask scheduler at {address}: {error}. Check the address."
        ) from None
    with client:
        yield client


class Parcel:
    """Keeps Dask from looking for tasks inside what it holds."""

    def __init__(self, content: Any) -> None:
        self.content, self.version = content, ppl.__version__

    def opened(self) -> Any:
        if self.version != ppl.__version__:
            raise InferenceError(
                f"A worker has ppl {ppl.__version__}, and the client {self.version}. Install the same on both."
            )
        return self.content


def _handed_on(parcel: Parcel) -> Parcel:
    return parcel


def _segment(key: str, setting: Parcel, state: Parcel, draws: int, thin: int) -> tuple[Any, ChainState]:
    with _lock:
        if key not in _jobs:
            _jobs[key] = Run(setting.opened()).job
            while len(_jobs) > KEPT_JOBS:
                _jobs.popitem(last=False)
        job = _jobs[key]
    with np.errstate(all="ignore"):
        chain = job.restore(state.opened())
        return job.sample(chain, draws, lambda *_: None, thin), job.export(chain)


def result_of(future: Any) -> Any:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker as error:
        raise InferenceError(
            f"Every worker that took a task died, perhaps for want of memory. Give them more. ({error})"
        ) from None
    except ImportError as error:
        raise InferenceError(f"A worker cannot run ppl ({error}). Install it on every worker.") from None


def on_cluster(client: Any, record: Mapping[str, Any], threads: Threads) -> Segments:
    # As a task's result, and not as scattered data, it is sent again if its worker is lost.
    setting = client.submit(
        _handed_on, Parcel({name: record[name] for name in ("problem", "recipe", "asked")}), pure=False
    )
    key = uuid.uuid4().hex

    def segment(states: Sequence[ChainState], draws: int, thin: int) -> list[tuple[Any, ChainState]]:
        futures = [
            client.submit(_segment, key, setting, Parcel(state), draws, thin, pure=False) for state in states
        ]
        results = list(map(result_of, futures))
        threads.tick(draws * thin * len(states), 0.0)
        return results

    return segment
