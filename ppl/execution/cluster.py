"""Runs on a Dask cluster. A task takes and gives plain data, so one that is lost can be done again anywhere."""

import threading
import uuid
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import numpy as np

import ppl
from ppl.errors import InferenceError
from ppl.execution.record import Record
from ppl.execution.sampling import Job, Segments
from ppl.execution.scheduler import require_client, result_of, submit
from ppl.execution.threads import Threads
from ppl.mcmc.problem import ChainState
from ppl.methods.registry import METHODS
from ppl.models.binding import from_stored

KEPT_JOBS = 4

# In a worker: the latest runs' samplers, which it has compiled for its own processor.
_jobs: OrderedDict[str, Job] = OrderedDict()
_lock = threading.Lock()


class Parcel:
    """Keeps Dask from looking for tasks inside its content, and takes the client's methods to the worker."""

    def __init__(self, content: Any) -> None:
        self.content, self.version, self.methods = content, ppl.__version__, dict(METHODS)

    def opened(self) -> Any:
        if self.version != ppl.__version__:
            raise InferenceError(
                f"A worker has ppl {ppl.__version__}, and the client {self.version}. Install the same on both."
            )
        METHODS.update(self.methods)
        return self.content


def _handed_on(parcel: Parcel) -> Parcel:
    return parcel


def _segment(key: str, setting: Parcel, state: Parcel, draws: int, thin: int) -> tuple[Any, ChainState]:
    with _lock:
        if key not in _jobs:
            problem, method, config, states = setting.opened()
            bound = from_stored(problem)
            _jobs[key] = Job(bound, METHODS[method].build(bound.problem, config), states)
            while len(_jobs) > KEPT_JOBS:
                _jobs.popitem(last=False)
        job = _jobs[key]
    with np.errstate(all="ignore"):
        return job.segment(job.restored(state.opened()), draws, lambda *_: None, thin)


def on_cluster(client: Any, record: Record, threads: Threads) -> Segments:
    require_client(client)
    # As a task's result, and not as scattered data, it is sent again if its worker is lost.
    setting = submit(
        client, _handed_on, Parcel((record.problem, record.method, record.config, record.settings["states"]))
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
