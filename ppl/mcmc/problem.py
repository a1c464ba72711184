"""A model with its data, and the state of one chain on it. numba is imported late, as opening a fit needs none."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ppl.analysis.augmentation.pseudo import PseudoObservation, pseudo_observations
from ppl.codegen.kernels import ModelKernels
from ppl.codegen.layout import Layout
from ppl.language.program import Program
from ppl.mcmc.schemes import roles_given
from ppl.runtime import codes
from ppl.runtime.arrays import Floats, Integers, aligned
from ppl.storage import keys

if TYPE_CHECKING:
    from ppl.runtime.interface import Context, Swarm

# The fields of a `Context` from its roles to its centre.
Knowledge = tuple[Integers, Integers, Floats, Floats]
# A chain as plain data, under the keys that a file has.
ChainState = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class BaseProblem(ABC):
    """A model's kernels with its data."""

    kernels: Any
    table: Floats

    has_first_step: ClassVar[bool] = True  # whether step 0 holds first states, and no transition

    @property
    def program(self) -> Program:
        return self.kernels.program

    @property
    def layout(self) -> Layout:
        return self.kernels.layout

    @cached_property
    def stand_ins(self) -> Floats:
        """A value in each unknown's range, for those that a filter is given and does not read."""
        return np.array([min(max(1.0, item.range.lower), item.range.upper) for item in self.program.unknowns])

    @abstractmethod
    def new_chain(self, seed: np.random.SeedSequence) -> Any: ...

    @abstractmethod
    def prior_draws(self, chain: Any, given: Mapping[int, float], count: int) -> Floats:
        """Draw (count, values) from the priors, but for the `given` unknowns. A value that fails is NaN."""

    def by_label(self, items: Iterable[Any]) -> dict[str, Any]:
        """The items, of which there is one for each unknown, under the unknowns' labels."""
        return dict(zip((unknown.label for unknown in self.program.unknowns), items, strict=True))


@dataclass(frozen=True, eq=False)
class Problem(BaseProblem):
    """A state-space model's kernels with its data."""

    kernels: ModelKernels

    def new_chain(self, seed: np.random.SeedSequence) -> "Chain":
        return Chain(self, seed)

    @property
    def steps(self) -> int:
        return len(self.table)

    @cached_property
    def pseudos(self) -> tuple[PseudoObservation | None, ...]:
        by_prior = pseudo_observations(self.program)
        return tuple(by_prior[unknown.definition] for unknown in self.program.unknowns)

    def swarm(self, count: int) -> "Swarm":
        """Room for the kernels to start that many particles."""
        from ppl.runtime.interface import Swarm

        step, states = self.kernels.step(None), self.program.state_count
        rows = (states, states, step.rows, len(self.program.values), 0, step.scratch_rows)
        return Swarm._make([*(aligned(size, count) for size in rows), aligned(count), -1])

    def prior_draws(self, chain: "Chain", given: Mapping[int, float], count: int) -> Floats:
        from ppl.mcmc.priors import run_start

        chain.z[list(given)], swarm = list(given.values()), self.swarm(count)
        run_start(
            self.kernels.address("start"),
            chain.context(self, self.knowledge(roles_given(self.program, given))),
            swarm,
        )
        return swarm.values.T.copy()

    def carrying(self, roles: Sequence[int]) -> bool:
        """Whether particles differ in their parameters."""
        pairs = zip(self.program.unknowns, roles, strict=True)
        return any(role not in (codes.EXACT, codes.GIVEN) for item, role in pairs if item.is_parameter)

    def knowledge(
        self, roles: Sequence[int], noise: Floats | None = None, centre: Floats | None = None
    ) -> Knowledge:
        program, slots = self.program, self.layout.values
        given = [role in (codes.EXACT, codes.GIVEN) for role in roles]
        known = {prior: all(given[slots.span(prior.symbol)]) for prior in program.priors}
        parents_fixed = {prior: all(known[parent] for parent in program.parents(prior)) for prior in known}
        return (
            np.array(roles, np.int64),
            np.array([parents_fixed[item.definition] for item in program.unknowns], np.int64),
            np.ones(len(roles)) if noise is None else np.array(noise, np.float64),
            np.zeros(len(roles)) if centre is None else np.array(centre, np.float64),
        )


class Chain:
    """All that one chain carries from an iteration to the next, its random numbers included."""

    def __init__(self, problem: Problem, seed: np.random.SeedSequence) -> None:
        from ppl.runtime.streams import new_stream

        program = problem.program
        for_kernels, for_tuning = seed.spawn(2)
        self.stream = new_stream(for_kernels)
        self.random = np.random.default_rng(for_tuning)
        self.z = aligned(len(program.unknowns))
        self.values = aligned(len(program.values))
        self.path = aligned(problem.steps, program.state_count)
        self.scratch = aligned(problem.kernels.layout.scratch.end)
        # PMMH keeps its position, with the estimate and the particles there. Particle Gibbs keeps its step sizes.
        self.position = aligned(0)
        self.estimate = aligned(5)
        self.accepted: Any = None
        self.origin = self.stream.copy()  # the stream as it was before the filter that made that estimate
        self.scales = aligned(0)
        self.walkers = aligned(0, codes.CHAIN_LANES)  # the positions of a Hamiltonian sampler

    def context(self, problem: Problem, knowledge: Knowledge) -> "Context":
        from ppl.runtime.interface import Context

        return Context(problem.table, *knowledge, self.z, self.values, self.path, self.stream, self.scratch)

    def saved(self) -> ChainState:
        return {key: array.copy() for key, array in keys.CHAIN.stored(self).items()}

    def load(self, state: ChainState) -> None:
        for name, array in keys.CHAIN.fields(state).items():
            setattr(self, name, aligned(*array.shape, dtype=array.dtype))
            getattr(self, name)[...] = array

    def move_to(self, position: Floats) -> None:
        self.position = aligned(len(position))
        self.position[:] = position
