"""What a method of sampling is. To add one, subclass `Method` and pass an instance to `registry.register`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ppl.errors import InferenceError
from ppl.mcmc.plan import FILTERS, SCHEMES, Plan
from ppl.mcmc.request import Request
from ppl.mcmc.workers import Workers

if TYPE_CHECKING:
    from ppl.adaptation.hidden_mass import Filters
    from ppl.likelihoods.interface import Likelihood
    from ppl.mcmc.problem import ChainState
    from ppl.mcmc.sampler import Sampler
    from ppl.runtime.arrays import Floats

# All that is needed to build a sampler again: text, numbers, arrays, and lists and mappings of them.
Config = Mapping[str, Any]
UNSETTLED = "the pilot's chains had not agreed when it ended, so the tuning may be poor"
TOO_LOW = (
    "The filter's estimate of the likelihood is probably far too low there, which R-hat and ESS cannot show."
)


@dataclass(frozen=True)
class Tuned:
    """What tuning gives. It is plain data, so the first run, a resumed one and a Dask worker take the same path."""

    config: Config
    plan: Plan
    chains: Sequence["ChainState"]
    cost: float  # the predicted work for an effective sample
    autocorrelation_time: float = 1.0  # as predicted, in evaluations of the likelihood
    settled: bool = True  # whether the pilot's chains agreed
    starts: Sequence[Mapping[int, float]] = ()  # at any separate modes, for a later method's search
    provisional: str | None = None  # why any other method whose pilot settles is better, whatever it costs
    separate_modes: int = 1  # that its pilot found


@dataclass(frozen=True)
class Draws:
    """A run as its method sees it."""

    problem: Any
    sampler: Any
    config: Config
    plan: Plan
    trace: Any  # with the chains stacked
    work: float  # of tuning and sampling
    retried: bool  # whether an earlier run failed the check for hidden mass

    @property
    def values(self) -> "Floats":
        """The values of all the chains, by (draws, values)."""
        return self.trace.values.reshape(self.trace.accepted.size, -1)


class Method(ABC):
    """Only `tune` and `build` are required. Importing a method must compile nothing, so it imports its loops late."""

    name: ClassVar[str]  # a saved fit holds it, so it never changes
    samplers: ClassVar[Mapping[str, str]]  # the values of `sampler=` that it offers, each with its full name
    kind: ClassVar[str] = "state-space"  # the models that it takes
    crosses_modes: ClassVar[bool] = True  # if not, it never replaces a method that has found several

    def obstacle(self, problem: Any, request: Request) -> str | None:
        """Why the method does not apply. `tune` may find out later, and then raises Unsuited."""
        return (
            None if request.sampler in ("auto", *self.samplers) else f'it has no sampler="{request.sampler}"'
        )

    def unfit_model(self, problem: Any, request: Request) -> str | None:
        """Why the model rules its sampler out. Another then runs, even if this one was asked for."""
        return None

    def guessed_work(self, problem: Any, request: Request) -> float:
        """Of tuning and sampling together, with nothing tuned. "auto" tries the methods in this order."""
        return math.inf

    @abstractmethod
    def tune(self, problem: Any, request: Request, seed: int, workers: Workers) -> Tuned:
        """Find the posterior, and leave the chains in it. Nothing adapts once this returns."""

    @abstractmethod
    def build(self, problem: Any, config: Config) -> "Sampler": ...

    def schema(self, kernels: Any, steps: int, record: Mapping[str, Any]) -> dict[str, Any]:
        """What a saved `config`, and each of its `chain`s, must hold. Compiled code checks no bounds."""
        return {}

    def passed_over(self, request: Request, reason: str) -> list[str]:
        """The plan's notes on why another method ran."""
        return []

    def describe(self, plan: Plan) -> Iterator[tuple[str, str]]:
        """The first lines of the printed plan, each with its heading."""
        ancestors = ", with ancestor sampling" * plan.rejuvenate
        yield "scheme", f"{plan.scheme}: {SCHEMES[plan.scheme]}"
        yield "sampler", f"{plan.sampler}: {self.samplers[plan.sampler]}{ancestors}"
        yield "filter", f"{plan.filter}: {FILTERS[plan.filter]}"
        if plan.filter != "exact" or plan.particles > 1:
            variance = plan.log_likelihood_variance
            measured = f": the log-likelihood estimate has variance {variance:.2g} at a central value"
            yield "particles", f"{plan.particles}{measured * (not math.isnan(variance))}"
        yield (
            "tightness",
            plan.tightness_text + "; the noise is correlated as the posterior is" * plan.correlated,
        )

    def advice(self, plan: Plan, acceptance: float) -> Iterator[str]:
        """What to change if the chains have not converged. `acceptance` is the worst chain's rate."""
        return iter(())

    def doubts(self, draws: Draws, converged: bool, row_names: Sequence[Any]) -> Iterator[str]:
        """Warnings of what ESS and R-hat cannot see."""
        return iter(())

    def checking_filters(
        self, draws: Draws, seed: np.random.SeedSequence, workers: Workers
    ) -> "Callable[[int], Filters] | None":
        """The filters that look for hidden mass, for each level of effort; or None if there is nothing to check."""
        return None

    def hidden_mass_advice(self, plan: Plan) -> str:
        return f"{TOO_LOW} Use many more particles, or rule that region out with the priors."

    def fallback(self, problem: Any, request: Request, plan: Plan) -> Request | None:
        """What "auto" tries after this plan has failed the check for hidden mass, if anything."""
        return None

    def evidence_likelihood(
        self, draws: Draws, seed: np.random.SeedSequence, workers: Workers
    ) -> "tuple[Likelihood, str | None]":
        """A likelihood of the parameters themselves for the evidence, and any reason to doubt it."""
        raise InferenceError(f'sampler="{draws.plan.sampler}" gives no evidence. Fit with sampler="auto".')
