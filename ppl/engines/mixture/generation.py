"""Draws a mixture from its prior."""

import math
from collections.abc import Mapping

import numpy as np

from ppl.engines.mixture import calls
from ppl.engines.mixture.problem import MixtureProblem
from ppl.errors import InferenceError
from ppl.runtime.arrays import Floats, Integers


def generate(
    problem: MixtureProblem, given: Mapping[int, float], seed: int
) -> tuple[Floats, Integers, Floats]:
    """Fills in the table. Returns the values, the labels, and the parameters by cluster."""
    for_kernels, for_labels = np.random.SeedSequence(seed).spawn(2)
    kernels, context, empty = problem.kernels, problem.context(for_kernels), np.zeros(max(problem.width, 1))
    context.values[:] = np.nan
    context.values[list(given)] = list(given.values())
    if (
        problem.checked(
            calls.call(kernels.address("set_priors"), context, 1, np.zeros(1), empty), context.values
        )
        == -math.inf
    ):
        raise InferenceError(
            "The priors give no weight to these params. Check the bounds that depend on other parameters."
        )

    # A row opens a cluster, or else copies the label of an earlier row.
    labels, count = np.zeros(problem.rows, np.int64), 0
    places = np.random.default_rng(for_labels).random(problem.rows) * (
        np.arange(problem.rows) + context.prior[-1]
    )
    for row, place in enumerate(places):
        count += place >= row
        labels[row] = count if place >= row else labels[int(place)]
    parameters = np.zeros((count, kernels.cluster_slots.end))
    for own in parameters:
        calls.call(kernels.address("draw_cluster"), context, 0, empty, own)
    # A row is whole, so what asks whether an element is missing must find a number there.
    for item in problem.program.observations:
        problem.table[:, problem.layout.columns.span(item.symbol)] = 0.0
    draw_row = kernels.address("draw_row")
    for row, label in enumerate(labels):
        problem.checked(calls.call(draw_row, context, row, parameters[label - 1], empty), context.values)
    return context.values, labels, parameters
