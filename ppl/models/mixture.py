"""A Dirichlet process mixture with its data. Compiled loops are imported late, since the first import compiles them."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ppl.arguments import is_number
from ppl.data.columns import Columns
from ppl.errors import InferenceError
from ppl.mcmc.effective_size import Mapper
from ppl.mcmc.memory import require_bytes
from ppl.mcmc.records import MixtureTrace
from ppl.models.bound import Bound, Filtered, Simulated
from ppl.results.assembly import PER_DRAW, Datasets, dataset, draw_axes, gathered, parameters_in, sample_stats
from ppl.results.convergence import Verdict, Watched, judge, watched_values
from ppl.runtime.arrays import Floats
from ppl.storage import keys, schema
from ppl.storage.schema import STREAM, Field, Schema, floats

if TYPE_CHECKING:
    from ppl.likelihoods.mixture.filter import DiscreteFilter
    from ppl.likelihoods.mixture.problem import MixtureProblem

# The worst of thousands of noisy errors is about this much too large.
WORST_OF_MANY = 1.5
DRAWS_FOR_PAIRS = 8  # for each effective sample wanted


class BoundMixture(Bound):
    kind, along = "mixture", "row"

    @staticmethod
    def checked_scheme(
        scheme: str, sampler: str, filter: str, particles: Any, tightness: Any, subset: Any
    ) -> str:
        """The first label is always 1, so "initial" means "parameters". "bootstrap" means the discrete filter."""
        if filter in ("exact", "twisted", "adapted"):
            raise InferenceError(
                f'filter="{filter}" is for state-space models. Leave it at "auto" for a mixture.'
            )
        if scheme == "none" or filter == "learning" or tightness is not None:
            raise InferenceError(
                'The filter of a mixture conditions on its parameters exactly, so scheme="none", filter="learning" and '
                'tightness do not apply. Use scheme="pseudo", and subset= to set how much z tells.'
            )
        if subset is not None and not (is_number(subset) and 0 <= subset < math.inf):
            raise InferenceError(f"subset must be a number of rows, 0 or more, and is {subset!r}.")
        if subset is not None and scheme not in ("auto", "pseudo"):
            raise InferenceError(f'subset belongs to scheme="pseudo". Leave it out for scheme="{scheme}".')
        if scheme == "collapsed" and (sampler == "pmmh" or filter != "auto" or particles is not None):
            raise InferenceError('scheme="collapsed" has no filter. Leave out sampler, filter and particles.')
        return "pseudo" if subset is not None else "parameters" if scheme == "initial" else scheme

    @staticmethod
    def row_names(columns: Columns) -> Any:
        return columns.table.row_names

    @staticmethod
    def simulate(kernels: Any, table: Floats, given: Mapping[int, float], seed: int) -> Simulated:
        from ppl.models.mixture_draws import generate

        program = kernels.program
        values, labels, parameters = generate(kernels, table, given, seed)
        clusters = gathered(program, program.cluster_parameters, kernels.cluster_slots, parameters)
        listed = {name: value.tolist() for name, value in clusters.items()}
        return Simulated(values, {program.labels.name: labels.astype(np.float64)}, {"clusters": listed})

    @property
    def _name(self) -> str:
        """The model's name for the labels."""
        return self.kernels.program.labels.name

    def ranked(self, truth: Simulated, posterior: xr.Dataset) -> Iterator[tuple[str, float, Any]]:
        yield "clusters", len(np.unique(truth.latent[self._name])), posterior["clusters"].to_numpy()

    @cached_property
    def problem(self) -> "MixtureProblem":
        from ppl.likelihoods.mixture.problem import MixtureProblem

        return MixtureProblem(self.kernels, self.table)

    def likelihood(
        self, filter: str, given: Collection[int], particles: int
    ) -> "tuple[DiscreteFilter, list[str]]":
        from ppl.likelihoods.mixture.filter import DiscreteFilter

        return DiscreteFilter(self.problem, particles), []

    def run_filter(
        self, filter: str, given: Mapping[int, float], particles: int, seed: int, threads: int
    ) -> Filtered:
        own = replace(self.likelihood(filter, given, particles)[0], moments=True)
        chain = self.problem.new_chain(np.random.SeedSequence(seed))
        log_likelihood = own.log_likelihood(chain, np.array([given[index] for index in sorted(given)]))
        ess, moments = own.workspace.cloud.moments[:, 0], own.workspace.cloud.moments[:, 1:].T
        return Filtered(log_likelihood, ess, own.name, (), {"clusters": np.where(ess > 0, moments, np.nan)})

    def draw_bytes(self, states: bool) -> int:
        return self.particle_bytes

    @property
    def particle_bytes(self) -> int:
        return 4 * len(self.table)

    def judge(
        self, trace: MixtureTrace, states: bool, ess: float, tails: bool, mapper: Mapper = map
    ) -> Verdict:
        """Each co-clustering probability must also be as precise as `ess` tosses of a fair coin would make it."""
        from ppl.likelihoods.mixture.pairs import sample_of_rows, spaced, together_with_error

        features = {"clusters": trace.clusters, "the share of pairs in one cluster": trace.paired_share}
        watched = [Watched(name, draws.astype(float), False) for name, draws in features.items()]
        verdict = judge(watched_values(self.program, trace.values) + watched, ess, tails, mapper)
        (chains, draws) = trace.clusters.shape
        errors = together_with_error(trace.labels[:, spaced(draws, int(DRAWS_FOR_PAIRS * ess / chains) + 8)])[
            1
        ]
        worth = (0.5 * WORST_OF_MANY / max(errors.max(), 1e-9)) ** 2
        if worth >= ess:
            return verdict
        worst = np.unravel_index(errors.argmax(), errors.shape)
        first, second = self.labels.rows[sample_of_rows(len(self.table))[list(worst)]]
        shortfall = f"the probability that rows {first} and {second} share a cluster has an error of {errors.max():.2f}"
        return Verdict(min(verdict.ess, worth), verdict.r_hat, (*verdict.shortfalls, shortfall))

    def datasets(self, trace: MixtureTrace, tightness: Mapping[str, float], states: bool) -> Datasets:
        coordinates = draw_axes(trace.accepted)
        parameters = parameters_in(self.kernels.layout, trace.values) | {"clusters": trace.clusters}
        variables: dict[str, Any] = {name: (PER_DRAW, values) for name, values in parameters.items()}
        if states:
            variables[self._name], coordinates["row"] = ((*PER_DRAW, "row"), trace.labels), self.labels.rows
        return Datasets(
            dataset(self.program, variables, coordinates, self.labels), sample_stats(trace), tuple(parameters)
        )

    def stored_trace(self, trace: MixtureTrace, states: bool) -> dict[str, Any]:
        return keys.MIXTURE_TRACE.stored(trace) | ({"labels": None} if states else {})

    def whole_trace(
        self, stored: Mapping[str, Any], posterior: xr.Dataset, states: bool, only_ends: bool
    ) -> MixtureTrace:
        trace = MixtureTrace(**keys.MIXTURE_TRACE.fields(stored))
        return trace._replace(labels=posterior[self._name].to_numpy()) if states else trace

    def schema(self, record: Mapping[str, Any], lead: tuple[int, int]) -> Schema:
        unknowns, values, rows = len(self.program.unknowns), len(self.program.values), len(self.table)
        chain = {
            "values": floats(values),
            "stream": STREAM,
            "labels": schema.labels(rows),
            "estimate": floats(1, within=(-math.inf, math.inf)),  # A NaN would be taken for a fault's code.
            "widths": floats(unknowns),
        }
        trace = {
            "values": floats(*lead, values),
            "positions": floats(*lead, unknowns),
            "clusters": Field(np.int64, lead, (1, rows)),
            "togetherness": floats(*lead),
        }
        if record["settings"]["states"]:
            return {"chain": chain, "trace": trace, "posterior": {self._name: schema.labels(*lead, rows)}}
        return {"chain": chain, "trace": trace | {"labels": schema.labels(*lead, rows)}}

    def replicate(self, trace: MixtureTrace, states: bool, seed: np.random.SeedSequence) -> dict[str, Floats]:
        from ppl.models.mixture_draws import replicate_rows

        require_bytes(16 * trace.accepted.size * self.table.size, "Ask for fewer draws.")
        program, tables = self.program, replicate_rows(self.problem, trace.values, trace.labels, seed)
        variables = gathered(
            program, program.columns[: len(program.observations)], self.kernels.layout.columns, tables
        )
        return {name: self.decoded(name, codes) for name, codes in variables.items()}

    def forecast(
        self, trace: Any, seed: np.random.SeedSequence, steps: Any, inputs: Any, times: Any
    ) -> xr.Dataset:
        raise InferenceError(
            "The rows of a mixture have no future. Use predictive_density() or posterior_predictive()."
        )

    def clustering(self, trace: MixtureTrace, seed: int) -> Any:
        from ppl.results.clustering import Clustering

        labels, values = np.concatenate(trace.labels), np.concatenate(trace.values)
        return Clustering(self.problem, labels, values, self.labels, seed)
