"""A model with its data, and the state of one chain on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppl.augmentation.pseudo import PseudoObservation, pseudo_observations
from ppl.codegen.kernels import ModelKernels
from ppl.codegen.layout import Layout
from ppl.engines.records import Particles
from ppl.language.program import Program
from ppl.runtime.arrays import Floats, aligned
from ppl.runtime.streams import new_stream


@dataclass(frozen=True, eq=False)
class Problem:
    kernels: ModelKernels
    table: Floats

    @property
    def program(self) -> Program:
        return self.kernels.program

    @property
    def layout(self) -> Layout:
        return self.kernels.layout

    @property
    def steps(self) -> int:
        return len(self.table)

    @cached_property
    def pseudos(self) -> tuple[PseudoObservation | None, ...]:
        by_prior = pseudo_observations(self.program)
        return tuple(by_prior[unknown.definition] for unknown in self.program.unknowns)


class Chain:
    """All that one chain carries from an iteration to the next, its random numbers included."""

    def __init__(self, problem: Problem, seed: np.random.SeedSequence) -> None:
        program = problem.program
        for_kernels, for_tuning = seed.spawn(2)
        self.stream = new_stream(for_kernels)
        self.random = np.random.default_rng(for_tuning)
        self.z = aligned(len(program.unknowns))
        self.values = aligned(len(program.values))
        self.path = aligned(problem.steps, program.state_count)
        self.work = aligned(problem.kernels.layout.work.end)
        # PMMH's place with its estimate and particles there, and the step sizes of particle Gibbs.
        self.position = aligned(0)
        self.estimate = aligned(5)
        self.accepted: Particles | None = None
        self.origin = self.stream.copy()  # the stream as it was before the filter that made that estimate
        self.scales = aligned(0)

    def move_to(self, position: Floats) -> None:
        self.position = aligned(len(position))
        self.position[:] = position
