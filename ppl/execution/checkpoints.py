"""Finds the run that a checkpoint holds, if it is the one being asked for."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ppl.errors import InferenceError
from ppl.execution.run import Run
from ppl.models.bound import Bound
from ppl.storage.outputs import require_writable


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(_same(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return first.dtype.kind == second.dtype.kind and np.array_equal(
            first, second, equal_nan=first.dtype.kind == "f"
        )
    return np.ndim(first) == np.ndim(second) == 0 and bool(first == second)


def _statements(text: str) -> list[str]:
    return [words for line in text.split("\n") if (words := " ".join(line.partition("#")[0].split()))]


def resumed(
    path: Any, bound: Bound, asked: Mapping[str, Any], defaults: Mapping[str, Any], seed: int | None
) -> Run | None:
    """The run in a checkpoint, or None if there is no file yet. With no seed, the file's is taken.

    A keyword that is newer than the file had its default then.
    """
    require_writable(path)
    if not os.path.exists(os.path.expanduser(path)):
        return None
    run, problem = Run.opened(path), bound.stored()
    saved, settings = run.record.problem, {**defaults, **run.record.settings}
    differing = [
        name for name in sorted({*asked, *settings}) if not _same(asked.get(name), settings.get(name))
    ]
    differing += ["extended"] * run.record.extended + ["seed"] * (seed not in (None, run.record.plan.seed))
    differing += ["fixed"] * (not _same(saved["fixed"], problem["fixed"]))
    if _statements(saved["model"]) != _statements(problem["model"]) or not _same(
        saved["constants"], problem["constants"]
    ):
        what = "another model, or other constants"
    elif not all(_same(saved[name], problem[name]) for name in ("data", "times", "rows", "levels", "axes")):
        what = "other data"
    elif differing:
        what = f"other settings ({', '.join(differing)})"
    else:
        run.record = replace(run.record, settings=settings)
        return run
    raise InferenceError(
        f"The checkpoint {path} is of {what}, and has been left as it is. "
        "Give another path, or repeat the call that made it. To add draws, use ppl.open(path).extend(draws)."
    )
