"""What a contender is told, and what it answers. Each runs in its own environment, so this needs only numpy.

A task has a `job`, a `model`, its data `y`, and `values` of its parameters. The job "filter" times a likelihood at
those values, and "sample" returns draws. PMMH is also handed a `covariance` on the unconstrained scale.
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

FILTER_SECONDS, LEAST_REPEATS = 1.0, 5


def timed_filter(run: Callable[[], float]) -> dict[str, Any]:
    """The first run compiles, and is left out."""
    run()
    seconds, estimates = [], []
    while sum(seconds) < FILTER_SECONDS or len(seconds) < LEAST_REPEATS:
        start = time.perf_counter()
        estimates.append(float(run()))
        seconds.append(time.perf_counter() - start)
    return {"seconds": float(np.median(seconds)), "estimates": estimates}


class JaxCompiling:
    """Adds up the time that JAX reports for lowering and compiling."""

    def __init__(self) -> None:
        import jax

        self.seconds = 0.0
        jax.monitoring.register_event_duration_secs_listener(self._add)

    def _add(self, event: str, seconds: float, **_: Any) -> None:
        if "/compile/" in event and "jaxpr_trace" not in event:
            self.seconds += seconds


def peak_megabytes() -> float:
    """On Linux, getrusage would count the parent's memory too."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1000
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def serve(**jobs: Callable[[dict[str, Any]], Any]) -> None:
    task = json.loads(Path(sys.argv[1]).read_text())
    reply = {
        "answer": jobs[task["job"]](task | {"y": np.array(task["y"], float)}),
        "megabytes": peak_megabytes(),
    }
    Path(sys.argv[2]).write_text(json.dumps(reply, default=lambda array: array.tolist()))
