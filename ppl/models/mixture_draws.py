"""Prior and posterior predictive draws from a Dirichlet process mixture."""

import math
from collections.abc import Mapping

import numpy as np

from ppl.codegen.mixture_kernels import MixtureKernels
from ppl.errors import InferenceError
from ppl.likelihoods.mixture import calls
from ppl.likelihoods.mixture.problem import MixtureChain, MixtureProblem
from ppl.likelihoods.mixture.workspace import Workspace
from ppl.runtime.arrays import Floats, Indices, Integers


def generate(
    kernels: MixtureKernels, table: Floats, given: Mapping[int, float], seed: int
) -> tuple[Floats, Integers, Floats]:
    """Fill in the table with a prior predictive draw. Return the values, the labels and each cluster's parameters."""
    for_kernels, for_labels = np.random.SeedSequence(seed).spawn(2)
    problem = MixtureProblem(kernels, table)
    context, empty = problem.context(for_kernels), np.zeros(max(problem.width, 1))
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

    # In the Chinese restaurant process, a row opens a cluster or else copies the label of an earlier row.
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
    _clear_observations(problem, problem.table)
    draw_row = kernels.address("draw_row")
    for row, label in enumerate(labels):
        problem.checked(calls.call(draw_row, context, row, parameters[label - 1], empty), context.values)
    return context.values, labels, parameters


def replicate_rows(
    problem: MixtureProblem, values: Floats, labels: Indices, seed: np.random.SeedSequence
) -> Floats:
    """A posterior predictive table for each draw, given its parameters and its partition of the observed rows."""
    chain, workspace, kernels = MixtureChain(problem, seed), Workspace(problem, 1), problem.kernels
    tables = np.empty((*values.shape[:-1], *problem.table.shape))
    for at in np.ndindex(values.shape[:-1]):
        chain.values[:], chain.labels[:], tables[at] = values[at], labels[at], problem.table
        pool, context = workspace.hold(chain), chain.mixture.context._replace(table=tables[at])
        parameters = np.zeros((chain.labels.max(), kernels.cluster_slots.end))
        for slot, own in enumerate(parameters, 1):
            calls.call(kernels.address("draw_cluster"), context, 0, pool.summaries[slot], own)
        _clear_observations(problem, tables[at])
        calls.call_for_rows(
            kernels.address("draw_row"), context, 0, parameters[chain.labels - 1], np.empty(problem.rows)
        )
    return tables


def _clear_observations(problem: MixtureProblem, table: Floats) -> None:
    """Set the observations to zero, so that the kernels treat no element of a simulated row as missing."""
    for item in problem.program.observations:
        table[:, problem.layout.columns.span(item.symbol)] = 0.0
