"""`infer_many`: one model on many series."""

import os
import threading
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppl import arguments
from ppl.api.inference import run_inference, settings_for
from ppl.data.doubts import warn_of
from ppl.errors import ConvergenceWarning, DataError, Error, InferenceError
from ppl.execution.batches import INTERRUPTED, checked_workers, run_all
from ppl.execution.cluster import Parcel
from ppl.execution.run import Run
from ppl.execution.threads import Threads
from ppl.language.program import Sizes
from ppl.models.binding import bind_quietly, from_stored
from ppl.models.bound import Bound
from ppl.models.fixed import checked_fixed
from ppl.models.model import ModelLike, as_model, kernels_of
from ppl.results.fit import Fit, fit_of

MOST_LISTED = 10


def _fit_one(parcel: Parcel, stop: threading.Event | None = None) -> Run:
    problem, settings, seed, checkpoint = parcel.opened()
    with Threads(1, progress=False, stopped=stop) as threads:
        return run_inference(
            problem if isinstance(problem, Bound) else from_stored(problem),
            settings,
            seed,
            threads,
            checkpoint,
        )


def infer_many(
    model: ModelLike,
    datasets: Sequence[Any] | Mapping[Any, Any] | Any,
    *,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    columns: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Any:
    """Fit a model to each of a list or a mapping of data sets, several at once. Gives a list or a dict of fits.

    A groupby of pandas or xarray is a mapping of its groups.

    A data set that fails has its `ppl.Error` in place of its fit, with a warning. The other keywords are those of
    `infer`. Each fit has a seed of its own, made from `seed` and its place; `checkpoint` is a folder.

    >>> ppl.infer_many("local_level", {"nile": nile, "indus": indus}, seed=1)["nile"].summary()
    """
    model = as_model(model)
    if type(datasets).__name__.endswith("GroupBy"):
        datasets = _groups(datasets)
    if not isinstance(datasets, Mapping | list | tuple | np.ndarray):
        if (
            isinstance(datasets, str | os.PathLike)
            or hasattr(datasets, "columns")
            or not hasattr(datasets, "__iter__")
        ):
            raise DataError(
                "datasets must be a list of data sets, a mapping of names to them, or a groupby such as "
                'frame.groupby("site").'
            )
        datasets = list(datasets)
    program = kernels_of(model).program
    checked = settings_for("infer_many", program, settings)
    if not (program.open_axes or program.coded):  # otherwise each data set gives the arrays their shapes
        checked_fixed(model, Sizes(), fixed)
    count = checked_workers(threads, client)
    seed = None if seed is None else arguments.chosen_seed(seed)
    if checkpoint is not None:
        try:
            # A worker may have another working directory, and another home.
            checkpoint = Path(checkpoint).expanduser().absolute()
            checkpoint.mkdir(exist_ok=True)
        except (OSError, TypeError) as error:
            raise DataError(
                f"Cannot make the folder {checkpoint} for the checkpoints: {error}. Choose another."
            ) from None

    named: dict[Any, Any] = dict(datasets) if isinstance(datasets, Mapping) else dict(enumerate(datasets))
    outcomes: dict[Any, Any] = {}
    parcels = {}
    doubts: dict[str, dict[Any, str]] = {}
    for place, (name, data) in enumerate(named.items()):
        own = None if seed is None else int(np.random.SeedSequence([seed, place]).generate_state(1)[0])
        file = None if checkpoint is None else Path(checkpoint) / f"{place + 1}.nc"
        try:
            bound = bind_quietly(model, data, columns, fixed)
            for kind, doubt in bound.doubts.items():
                doubts.setdefault(kind, {})[name] = doubt
            parcels[name] = Parcel((bound if client is None else bound.stored(), checked, own, file))
        except Error as error:
            outcomes[name] = error
    warn_of(map(_summarised, doubts.values()))
    outcomes |= run_all(_fit_one, parcels, count, client, progress)
    results = {name: _reported(name, outcomes.get(name, InferenceError(INTERRUPTED))) for name in named}
    return results if isinstance(datasets, Mapping) else list(results.values())


def _groups(grouped: Any) -> dict[Any, Any]:
    if type(grouped).__module__.startswith("polars"):
        # Its groups come in no fixed order, and a fit's seed depends on its position.
        pairs = sorted(grouped, key=lambda pair: str(pair[0]))
        return {key[0] if len(key) == 1 else key: group for key, group in pairs}
    groups = {key: group for key, group in grouped if len(group)}
    # The numbers of a long table's rows are not the times of its series.
    if (
        isinstance(index := getattr(getattr(grouped, "obj", None), "index", None), pd.RangeIndex)
        and not index.name
    ):
        return {key: group.reset_index(drop=True) for key, group in groups.items()}
    return groups


def _summarised(doubts: Mapping[Any, str]) -> str:
    """One warning for all the data sets that have the same kind of warning."""
    (name, doubt), *others = doubts.items()
    listed = ", ".join(repr(other) for other, _ in others[:MOST_LISTED]) + ", ..." * (
        len(others) > MOST_LISTED
    )
    return (
        f"Data set {name!r}: {doubt}"
        + f" The plans of {len(others)} more have such a note: {listed}." * bool(others)
    )


def _reported(name: Any, outcome: Run | Error) -> Fit | Error:
    for doubt in outcome.doubts if isinstance(outcome, Run) else [f"There is no fit. {outcome}"]:
        warnings.warn(f"Data set {name!r}: {doubt}", ConvergenceWarning, stacklevel=4)
    return fit_of(outcome) if isinstance(outcome, Run) else outcome
