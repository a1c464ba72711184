"""One default fit by whichever version of ppl is on the path, in a process of its own.

Usage: python timed_fit.py TASK ANSWER
"""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numba.core import event
from protocol import peak_megabytes

import ppl

# A fit that spends more of its time in the compiler runs again, so that little has to be subtracted.
MOST_COMPILING = 0.05


def first_that_parses(texts: list[str]) -> ppl.Model:
    for text in texts[:-1]:
        try:
            return ppl.parse(text)
        except ppl.ModelError:
            continue
    return ppl.parse(texts[-1])


def timed(model: ppl.Model, data: Any, **settings: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """What is to be told of a fit, and its parameters' draws."""
    compiling: list[float] = []
    with (
        warnings.catch_warnings(record=True) as caught,
        event.install_timer("numba:compiler_lock", compiling.append),
    ):
        start = time.perf_counter()
        fit = ppl.infer(model, data, progress=False, **settings)
        seconds = time.perf_counter() - start
    seconds -= sum(compiling)
    answer = {
        "seconds": seconds,
        "compiling": sum(compiling),
        "tuning": fit.plan.tuning_share * seconds,
        "method": f"{fit.plan.sampler}, {fit.plan.filter}",
        "megabytes": peak_megabytes(),
        "remarks": [str(warning.message) for warning in caught],
    }
    variables = fit.posterior.data_vars.items()
    return answer, {name: draws.to_numpy() for name, draws in variables if "time" not in draws.dims}


def main() -> None:
    task = json.loads(Path(sys.argv[1]).read_text())
    assert Path(ppl.__file__).is_relative_to(task["source"]), "another version of ppl was imported"
    model, path = first_that_parses(task["texts"]), task["data"]
    data = dict(np.load(path)) if path.endswith(".npz") else path
    answer, draws = timed(model, data, **task["settings"])
    if answer["compiling"] > MOST_COMPILING * answer["seconds"]:
        answer, draws = timed(model, data, **task["settings"])
    np.savez(task["draws"], **draws)
    Path(sys.argv[2]).write_text(json.dumps(answer))


if __name__ == "__main__":
    main()
