"""Runs on a Dask cluster. A task takes and gives plain data, so one that is lost can be done again anywhere."""

import threading
import uuid
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import ppl
from ppl.errors import InferenceError
from ppl.execution.run import Run
from ppl.execution.sampling import ChainState, Segments
from ppl.execution.scheduler import require_client as require_client
from ppl.execution.scheduler import result_of, submit
from ppl.execution.threads import Threads

KEPT_JOBS = 4

# In a worker: the latest runs' samplers, which it has compiled for its own processor.
_jobs: OrderedDict[str, Any] = OrderedDict()
_lock = threading.Lock()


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


def on_cluster(client: Any, record: Mapping[str, Any], threads: Threads) -> Segments:
    require_client(client)
    # As a task's result, and not as scattered data, it is sent again if its worker is lost.
    setting = submit(
        client, _handed_on, Parcel({name: record[name] for name in ("problem", "recipe", "asked")})
    )
    key = uuid.uuid4().hex

    def segment(states: Sequence[ChainState], draws: int, thin: int) -> list[tuple[Any, ChainState]]:
        futures = [submit(client, _segment, key, setting, Parcel(state), draws, thin) for state in states]
        try:
            results = list(map(result_of, futures))
        finally:
            for future in futures:
                future.release()
        threads.tick(draws * thin * len(states), 0.0)
        return results

    return segment
