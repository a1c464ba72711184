"""Summaries of a mixture's posterior that are invariant to label switching."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppl.data.columns import read_columns
from ppl.data.steps import table_for, wanted_by
from ppl.errors import DataError, InferenceError
from ppl.likelihoods.mixture import calls, summaries
from ppl.likelihoods.mixture.pairs import sample_of_rows, spaced, together
from ppl.likelihoods.mixture.problem import MixtureChain, MixtureProblem
from ppl.likelihoods.mixture.workspace import Workspace
from ppl.methods.mixture.sampler import MixtureSampler
from ppl.results.assembly import Labels, dataset, gathered
from ppl.runtime.arrays import Floats, Indices

CANDIDATES, SCORED_ROWS = 1000, 512
USUAL_DRAWS, PARAMETER_BYTES = 1000, 200_000_000
DENSITY_DRAWS, GRID_POINTS = 1000, 200


@dataclass(frozen=True, eq=False)
class Clustering:
    problem: MixtureProblem
    labels: Indices  # (draws, rows)
    values: Floats  # (draws, values)
    names: Labels
    seed: int

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.names.rows, name="row")

    def coclustering(self) -> pd.DataFrame:
        try:
            return pd.DataFrame(together(self.labels), self._index, self._index, copy=False)
        except MemoryError:
            raise InferenceError(
                f"A table of all pairs of {self.problem.rows:,} rows does not fit in memory. Use partition()."
            ) from None

    @cached_property
    def _representative(self) -> int:
        """The draw with the least expected Binder loss, which counts the pairs wrongly joined or parted (Dahl 2006)."""
        labels = self.labels[:, sample_of_rows(self.problem.rows, SCORED_ROWS)]
        costs, candidates = 1 - 2 * together(labels), spaced(len(labels), CANDIDATES)
        return int(min(candidates, key=lambda draw: costs[labels[draw, :, None] == labels[draw]].sum()))

    def partition(self) -> pd.Series:
        labels = self.labels[self._representative] - 1
        ranks = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))
        return pd.Series(ranks[labels] + 1, self._index, name="cluster")

    def parameters(self, draws: Any) -> xr.Dataset:
        problem, kernels, partition = self.problem, self.problem.kernels, self.partition().to_numpy()
        count, size = int(partition.max()), kernels.cluster_slots.end
        if draws is None:
            draws = max(1, min(USUAL_DRAWS, PARAMETER_BYTES // (8 * count * max(size, 1))))
        if not (isinstance(draws, int | np.integer) and draws >= 1):
            raise InferenceError(f"draws must be a whole number, at least 1, and is {draws!r}.")
        chain = MixtureChain(problem, np.random.SeedSequence([self.seed, 1]))
        chain.values[:], chain.labels[:] = self.values[self._representative], partition
        # This sampler never moves the partition, so it draws the shared parameters given the partition.
        sampler = MixtureSampler(problem, work=100.0 * problem.width + 1e4)
        replace(sampler, adaptation=0.1).sample(chain, 100, lambda *_: None)
        slots = chain.labels[np.unique(partition, return_index=True)[1]]
        drawn = np.zeros((int(draws), count, size))
        for own in drawn:
            sampler.sample(chain, 1, lambda *_: None)
            pool = sampler.workspace.hold(chain)
            for slot, out in zip(slots, own, strict=True):
                calls.call(
                    kernels.address("draw_cluster"), chain.mixture.context, 0, pool.summaries[slot], out
                )
        variables = gathered(
            problem.program, problem.program.cluster_parameters, kernels.cluster_slots, drawn
        )
        for group in (group for group in kernels.counted if not group.form and not group.members[0].place):
            member = group.members[0]
            variables[member.name][:, :, np.arange(member.shape[-1]) >= kernels.lengths(group)[..., None]] = (
                np.nan
            )
        axes = {
            "draw": np.arange(len(drawn)),
            "cluster": np.arange(1, count + 1),
            "size": ("cluster", np.bincount(partition)[1:]),
        }
        named = {name: (("draw", "cluster"), values) for name, values in variables.items()}
        return self._with_levels(dataset(problem.program, named, axes, self.names))

    def _with_levels(self, parameters: xr.Dataset) -> xr.Dataset:
        """The value in the data that each category stands for, as a coordinate named for its column."""
        for name, levels in self.names.levels.items():
            axes = [axis.name for axis in self.problem.program.shapes[name][: levels.ndim]]
            length = max(1, *map(len, levels.flat))
            if parameters.sizes.get("category") == length and {*axes} <= {*parameters.dims}:
                padded = np.array([[*own, *[None] * (length - len(own))] for own in levels.flat], object)
                values = (
                    padded
                    if any(isinstance(value, str) for value in padded.flat)
                    else padded.astype(np.float64)
                )
                parameters.coords[name] = ((*axes, "category"), values.reshape(*levels.shape, length))
        return parameters

    def density(self, values: Any, inputs: Any) -> pd.DataFrame:
        program = self.problem.program
        observation, *others = program.observations
        if others or program.shapes[observation.name]:
            raise InferenceError(
                "A predictive density is for a mixture of one number a row. Use cluster_parameters()."
            )
        values, codes = self._grid(values)
        possible = observation.distribution.range.holds(codes)
        draws = spaced(len(self.labels), DENSITY_DRAWS)
        densities = np.zeros((len(draws), len(values)))
        if possible.any():
            densities[:, possible] = self._densities(self._table(codes[possible], inputs), draws)
        bands = np.quantile(densities, [0.05, 0.95], axis=0)
        columns = {"mean": densities.mean(axis=0), "q05": bands[0], "q95": bands[1]}
        return pd.DataFrame(columns, pd.Index(values, name=observation.name))

    def _grid(self, values: Any) -> tuple[Any, Floats]:
        """The values at which to evaluate the density, as the caller writes them and as the kernels code them."""
        observation = self.problem.program.observations[0]
        if observation.name in self.names.levels:
            levels = self.names.levels[observation.name][()]
            values = levels if values is None else list(np.ravel(values))
            return values, np.array(
                [levels.index(value) + 1 if value in levels else np.nan for value in values]
            )
        if values is None:
            seen = self.problem.table[:, self.problem.layout.columns[observation.symbol]]
            bounds = observation.distribution.range
            low, high = (np.nanmin(seen), np.nanmax(seen)) if not np.isnan(seen).all() else (0.0, 1.0)
            margin = 0.2 * (high - low) or 1.0
            values = np.linspace(
                max(low - margin, bounds.lower), min(high + margin, bounds.upper), GRID_POINTS
            )
            values = np.unique(values.round() + 0.0) if bounds.whole else values
        try:
            values = np.asarray(values, np.float64).ravel()
        except (TypeError, ValueError):
            raise DataError("values must be numbers. Pass a list or an array of them.") from None
        return values, values

    def _table(self, codes: Floats, inputs: Any) -> Floats:
        program = self.problem.program
        wanted = wanted_by(program, program.inputs)
        if wanted and not (hasattr(inputs, "keys") and {*wanted} <= {*inputs.keys()}):
            raise DataError(
                f"The density depends on {', '.join(wanted)}. Give one value of each: "
                f'inputs={{"{next(iter(wanted))}": 1}}.'
            )
        name = program.observations[0].name
        data = {name: codes} | {own: [inputs[own]] * len(codes) for own in wanted}
        columns = read_columns(
            data,
            {own: replace(item, coded=None) for own, item in wanted_by(program, program.columns).items()},
        )
        return table_for(program, columns, rows=len(codes))

    def _densities(self, table: Floats, draws: Any) -> Floats:
        """The predictive density of each row of `table` under each draw.

        The new rows are appended to the data so that they get sufficient statistics, but they join no cluster.
        """
        rows, kernels = self.problem.rows, self.problem.kernels
        extended = MixtureProblem(kernels, np.concatenate([self.problem.table, table]))
        chain, workspace = MixtureChain(extended, np.random.SeedSequence(0)), Workspace(extended, 1)
        densities, remainders = np.empty((len(draws), len(table))), np.empty(len(table))
        for draw, out in zip(draws, densities, strict=True):
            chain.values[:], chain.labels = self.values[draw], self.labels[draw].copy()
            pool = workspace.hold(chain)
            slots = pool.slots[: pool.used[0] + 1]
            weights, gains = pool.sizes[slots], np.empty((len(table), len(slots)))
            weights[0] = chain.mixture.context.prior[-1]
            summaries.predict_rows(chain.mixture, pool, rows, slots, gains)
            scratch = np.zeros((len(table), kernels.statistics))
            calls.call_for_rows(
                kernels.address("summarise"), chain.mixture.context, rows, scratch, remainders
            )
            out[:] = np.exp(gains + remainders[:, None]) @ weights / weights.sum()
        return densities
