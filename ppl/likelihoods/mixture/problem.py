"""A mixture with its data, and the state of one chain on it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppl.codegen.mixture_kernels import MixtureKernels
from ppl.errors import InferenceError
from ppl.likelihoods.mixture.records import Mixture
from ppl.mcmc import failures
from ppl.mcmc.coordinates import coordinates_for
from ppl.mcmc.problem import BaseProblem, ChainState
from ppl.mcmc.ranges import value_range
from ppl.mcmc.records import Coordinates
from ppl.runtime.arrays import Floats, Indices, Integers, aligned
from ppl.runtime.interface import MixtureContext
from ppl.runtime.streams import new_stream
from ppl.storage import keys

# A count up to this is taken as single draws, whose product is cheaper than a log Gamma function.
FEW_DRAWS = 16
NUMBERS_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class MixtureProblem(BaseProblem):
    kernels: MixtureKernels
    has_first_step = False

    def new_chain(self, seed: np.random.SeedSequence) -> "MixtureChain":
        return MixtureChain(self, seed)

    @property
    def rows(self) -> int:
        return len(self.table)

    @property
    def width(self) -> int:
        """The length of a cluster's vector of sufficient statistics."""
        return int(self.kernels.starts[-1])

    def context(self, seed: np.random.SeedSequence) -> MixtureContext:
        values, scratch = aligned(len(self.program.values)), aligned(self.layout.scratch.end)
        return MixtureContext(
            self.table, values, new_stream(seed), scratch, aligned(self.width + 1), self.kernels.starts
        )

    @cached_property
    def coordinates(self) -> Coordinates:
        return coordinates_for(
            {index: value_range(self, index) for index in range(len(self.program.unknowns))}
        )

    @cached_property
    def signs(self) -> Floats:
        signs = np.ones(self.width)
        signs[self.kernels.starts[1:] - 1] = -1.0
        return signs[self.kernels.statistics :].copy()

    @cached_property
    def counts(self) -> tuple[Integers, Indices, Floats]:
        """The rows' sparse counts: the `bounds`, `slots` and `amounts` of `Mixture`. No parameter affects them."""
        from ppl.likelihoods.mixture import calls

        context, dense = self.context(np.random.SeedSequence(0)), self.kernels.statistics
        parts: list[tuple[Integers, Indices, Floats]] = [
            (np.zeros(1, np.int64), np.zeros(0, np.int32), np.zeros(0))
        ]
        batch = max(1, NUMBERS_AT_ONCE // max(self.width, 1))
        for first in range(0, self.rows, batch):
            summaries = np.zeros((min(batch, self.rows - first), self.width))
            calls.call_for_rows(
                self.kernels.address("summarise"), context, first, summaries, np.zeros(len(summaries))
            )
            rows, slots = np.nonzero(summaries[:, dense:] > 0)
            amounts = summaries[rows, dense + slots]
            single = (amounts <= FEW_DRAWS) & (amounts % 1 == 0)
            runs = 3 * rows + np.where(single, self.signs[slots] < 0, 2)
            entries = np.argsort(runs, kind="stable")
            repeats = np.where(single, amounts, 1).astype(np.int64)[entries]
            earlier = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
            entries = np.repeat(entries, repeats)
            lengths = np.bincount(runs[entries], minlength=3 * len(summaries))
            parts.append(
                (
                    lengths,
                    (dense + slots[entries]).astype(np.int32),
                    np.where(single[entries], earlier, amounts[entries]),
                )
            )
        lengths, slots, amounts = map(np.concatenate, zip(*parts, strict=True))
        return (
            np.cumsum(lengths, dtype=np.int64),
            slots.astype(np.int32, copy=False),
            amounts.astype(np.float64, copy=False),
        )

    def mixture(self, context: MixtureContext) -> Mixture:
        kernels = self.kernels
        log_gain, merge = (kernels.address(name) if kernels.dense else 0 for name in ("log_gain", "merge"))
        statistics = aligned(self.rows, kernels.statistics)
        set_priors, summarise = map(kernels.address, ("set_priors", "summarise"))
        return Mixture(context, set_priors, summarise, log_gain, merge, statistics, *self.counts, self.signs)

    def prior_draws(self, chain: "MixtureChain", given: Mapping[int, float], count: int) -> Floats:
        from ppl.likelihoods.mixture import calls

        draws = np.empty((count, len(chain.values)))
        for row in draws:
            chain.values[:], chain.values[list(given)] = np.nan, list(given.values())
            calls.call(self.kernels.address("set_priors"), chain.mixture.context, 1, np.zeros(1), np.zeros(1))
            row[:] = chain.values
        return draws

    def fault(self, result: float, values: Floats) -> InferenceError:
        """The error for the fault that a kernel's NaN encodes."""
        return failures.fault_error(self, *failures.code_and_step(result), values)

    def checked(self, result: float, values: Floats) -> float:
        if math.isnan(result):
            raise self.fault(result, values)
        return result


class MixtureChain:
    """All that one chain carries from an iteration to the next, its random numbers included."""

    def __init__(self, problem: MixtureProblem, seed: np.random.SeedSequence) -> None:
        for_kernels, for_tuning = seed.spawn(2)
        self.mixture = problem.mixture(problem.context(for_kernels))
        self.random = np.random.default_rng(for_tuning)
        self.values, self.stream = self.mixture.context.values, self.mixture.context.stream
        self.labels = np.ones(problem.rows, np.int32)
        self.estimate = aligned(1)  # the log-likelihood estimate of standard PMMH
        self.widths = np.ones(len(problem.program.unknowns))
        self.uncertainties = aligned(problem.rows)
        self.work = 0.0

    def saved(self) -> ChainState:
        return {key: array.copy() for key, array in keys.MIXTURE_CHAIN.stored(self).items()}

    def load(self, state: ChainState) -> None:
        for name, array in keys.MIXTURE_CHAIN.fields(state).items():
            getattr(self, name)[...] = array

    @property
    def state(self) -> tuple[np.ndarray, ...]:
        return self.values, self.stream, self.labels, self.estimate, self.widths, self.uncertainties
