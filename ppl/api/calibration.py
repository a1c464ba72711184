"""Simulation-based calibration (Cook, Gelman and Rubin 2006; Talts and others 2018).

Draw θ from the prior and y given θ, and fit y. The rank of θ among independent draws of p(θ | y) is uniform.
"""

import threading
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppl import arguments
from ppl.api.inference import run_inference, settings_for
from ppl.api.simulation import design_for
from ppl.data.steps import laid_out
from ppl.errors import Error, InferenceError
from ppl.execution.batches import checked_workers, run_all
from ppl.execution.cluster import Parcel
from ppl.execution.threads import Threads
from ppl.language.matrix_laws import repeated_elements
from ppl.models.bound import Bound, Simulated
from ppl.models.kinds import kind_of
from ppl.models.model import ModelLike, as_model, kernels_of
from ppl.models.unknowns import require_proper
from ppl.results.assembly import Labels, elements, parameters_in
from ppl.results.calibration import FEWEST_FITS, Calibration, rank_of

# A fit is thinned to this many draws, so that they are nearly independent.
RANKED_DRAWS = 99


def _quantities(bound: Bound, truth: Simulated, posterior: Any) -> Iterator[tuple[str, float, Any]]:
    """The label, true value and draws of each parameter, and of some latent quantities."""
    program = bound.program
    wanted = {item.name for item in program.parameters if item.random}
    repeated = {*repeated_elements(program)}
    for name, value in parameters_in(bound.kernels.layout, truth.values).items():
        pairs = zip(elements(name, value, 0), elements(name, posterior[name].to_numpy(), 2), strict=True)
        yield from (
            (label, float(own), draws)
            for (label, own), (_, draws) in pairs
            if name in wanted and label not in repeated
        )
    yield from bound.ranked(truth, posterior)


def _simulate_and_rank(
    parcel: Parcel, stop: threading.Event | None = None
) -> tuple[dict[str, float], list[str]]:
    model, design, settings, seeds = parcel.opened()
    design = replace(design, kernels=kernels_of(model, design.sizes))
    program, truth = design.kernels.program, design.simulated({}, seeds[0])
    # The fit has the simulation's own sizes, even where a category happens not to have been drawn.
    table, times = laid_out(program, truth.columns, design.times, design.rows), design.times
    bound = kind_of(program)(
        design.kernels, table, Labels(np.arange(1, design.rows + 1)), truth.columns, times, design.sizes, ()
    )
    with Threads(1, progress=False, stopped=stop) as threads:
        run = run_inference(bound, settings, seeds[1], threads)
    random, ranks = np.random.default_rng(seeds[2]), {}
    for label, value, draws in _quantities(bound, truth, run.datasets.posterior):
        spaced = np.linspace(0, draws.size - 1, min(RANKED_DRAWS, draws.size)).astype(int)
        ranks[label] = rank_of(value, draws.ravel()[spaced], random)
    return ranks, list(run.doubts)


def calibrate(
    model: ModelLike,
    steps: int | None = None,
    *,
    simulations: int = 100,
    inputs: Any = None,
    times: Any = None,
    sizes: Mapping[str, Any] | None = None,
    seed: int | None = None,
    threads: int | None = None,
    progress: bool = True,
    client: Any = None,
    **settings: Any,
) -> Calibration:
    """Check that `infer`, with these settings, gives this model's true posterior.

    Each simulation draws parameters from the priors and `steps` rows from the model, and is then fitted. If the
    posteriors are right, the true values rank uniformly among their draws. `inputs`, `times` and `sizes` are as in
    `simulate`, and the other keywords as in `infer`. Ctrl-C gives the result so far.

    >>> result = ppl.calibrate("local_level", 50, scheme="pseudo", seed=1)
    >>> result.passed, result.summary(), result.plot()
    """
    model = as_model(model)
    design = design_for(model, steps, inputs, times, sizes)
    program = design.kernels.program
    require_proper(
        program, range(len(program.unknowns)), "calibrate", "check a copy of the model that has one"
    )
    checked = settings_for("calibrate", program, settings)
    checked.request(program)
    count = arguments.whole("simulations", simulations, least=FEWEST_FITS)
    workers = checked_workers(threads, client)
    seeds = (
        np.random.SeedSequence(arguments.chosen_seed(seed))
        .generate_state(3 * count)
        .reshape(count, 3)
        .tolist()
    )
    # The inputs travel as numbers, since a worker may not see their file. It makes its own kernels.
    portable = replace(design, kernels=None)
    parcels = {number: Parcel((model, portable, checked, own)) for number, own in enumerate(seeds, 1)}
    outcomes = run_all(_simulate_and_rank, parcels, workers, client, progress)
    failures = {number: str(outcome) for number, outcome in outcomes.items() if isinstance(outcome, Error)}
    fitted = {number: outcome for number, outcome in outcomes.items() if number not in failures}
    if not outcomes:
        raise KeyboardInterrupt
    if not fitted:
        raise InferenceError(
            f"No simulation could be fitted. The first failed as follows.\n{next(iter(failures.values()))}"
        )
    ranks = pd.DataFrame([ranks for ranks, _ in fitted.values()], pd.Index(fitted, name="simulation"))
    return Calibration(ranks, failures, {number: doubts for number, (_, doubts) in fitted.items() if doubts})
