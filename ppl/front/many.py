"""`infer_many`: one model on many series."""

import inspect
import os
import threading
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from ppl.errors import ConvergenceWarning, DataError, Error, InferenceError, suggestion
from ppl.front import options
from ppl.front.binding import Bound, bind
from ppl.front.cluster import Parcel, require_client, result_of
from ppl.front.inference import Settings, infer, run_inference
from ppl.front.model import ModelLike, as_model, kernels_of
from ppl.front.run import Run
from ppl.front.threads import Threads, available_cores
from ppl.results.fit import Fit, fit_of


def _fit_one(parcel: Parcel, stop: threading.Event | None = None) -> Run:
    problem, settings, seed, checkpoint = parcel.opened()
    with Threads(1, progress=False, stopped=stop) as threads:
        return run_inference(
            problem if isinstance(problem, Bound) else Bound.described(problem),
            settings,
            seed,
            threads,
            checkpoint,
        )


def infer_many(
    model: ModelLike,
    datasets: Sequence[Any] | Mapping[Any, Any],
    *,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    columns: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Any:
    """Fit a model to each of a list or a mapping of data sets, several at once. Gives a list or a dict of fits.

    A data set that fails has its `ppl.Error` in place of its fit, with a warning. The other keywords are those of
    `infer`. Each fit has a seed of its own, made from `seed` and its place; `checkpoint` is a folder.

    >>> ppl.infer_many("local_level", {"nile": nile, "indus": indus}, seed=1)["nile"].summary()
    """
    model = as_model(model)
    if not isinstance(datasets, Mapping | list | tuple | np.ndarray):
        if (
            isinstance(datasets, str | os.PathLike)
            or hasattr(datasets, "columns")
            or not hasattr(datasets, "__iter__")
        ):
            raise DataError("datasets must be a list of data sets, or a mapping of names to them.")
        datasets = list(datasets)
    defaults = {
        name: inspect.signature(infer).parameters[name].default for name in Settings.__dataclass_fields__
    }
    for unknown in settings.keys() - defaults.keys():
        raise InferenceError(
            f"infer_many has no setting {unknown}. {suggestion(unknown, defaults)}It takes those of infer."
        )
    checked = Settings(**defaults | settings).checked(kernels_of(model).program)
    count = options.optional_whole("threads", threads) or available_cores()
    seed = None if seed is None else options.chosen_seed(seed)
    if client is not None:
        require_client(client)
    if checkpoint is not None:
        try:
            Path(checkpoint).expanduser().mkdir(exist_ok=True)
        except (OSError, TypeError) as error:
            raise DataError(
                f"Cannot make the folder {checkpoint} for the checkpoints: {error}. Choose another."
            ) from None

    named: dict[Any, Any] = dict(datasets) if isinstance(datasets, Mapping) else dict(enumerate(datasets))
    outcomes: dict[Any, Any] = {}
    futures: dict[Any, Any] = {}
    pool, stop = ThreadPoolExecutor(count, thread_name_prefix="ppl-series"), threading.Event()
    with Threads(1, progress) as shown:
        try:
            for place, (name, data) in enumerate(named.items()):
                own = (
                    None if seed is None else int(np.random.SeedSequence([seed, place]).generate_state(1)[0])
                )
                file = None if checkpoint is None else Path(checkpoint) / f"{place + 1}.nc"
                try:
                    bound = bind(model, data, columns)
                except Error as error:
                    outcomes[name] = error
                    continue
                parcel = Parcel((bound if client is None else bound.describe(), checked, own, file))
                futures[name] = (
                    pool.submit(_fit_one, parcel, stop)
                    if client is None
                    else client.submit(_fit_one, parcel, pure=False)
                )
            shown.phase("fitting", len(outcomes), len(named))
            for name, future in futures.items():
                outcomes[name] = _outcome(future, client)
                shown.tick(1, 0.0)
        except KeyboardInterrupt:
            stop.set()
            outcomes |= {name: _outcome(future, client) for name, future in futures.items() if future.done()}
        finally:
            stop.set()
            pool.shutdown(wait=False, cancel_futures=True)
    results = {
        name: _reported(name, outcomes.get(name, InferenceError("It was interrupted."))) for name in named
    }
    return results if isinstance(datasets, Mapping) else list(results.values())


def _outcome(future: Any, client: Any) -> Run | Error:
    try:
        return future.result() if client is None else result_of(future)
    except CancelledError:
        return InferenceError("It was interrupted.")
    except Error as error:
        return error
    except Exception as error:  # a fault of ppl's own must not cost the other series either
        failure = InferenceError(f"It failed unexpectedly: {error!r}. Fit it alone to see where.")
        failure.__cause__ = error
        return failure


def _reported(name: Any, outcome: Run | Error) -> Fit | Error:
    for doubt in outcome.doubts if isinstance(outcome, Run) else [f"There is no fit. {outcome}"]:
        warnings.warn(f"Data set {name!r}: {doubt}", ConvergenceWarning, stacklevel=4)
    return fit_of(outcome) if isinstance(outcome, Run) else outcome
