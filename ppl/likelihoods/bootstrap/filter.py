"""The bootstrap filter as a likelihood: what it conditions on, its cost, and its workspace in each thread."""

import math
import threading
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ppl.analysis.augmentation.learning import Learning
from ppl.analysis.rewriting.noiseless import needs_kalman
from ppl.codegen.work import start_work
from ppl.errors import InferenceError
from ppl.likelihoods.bootstrap import loop
from ppl.likelihoods.bootstrap.correlated import joint_matrices
from ppl.likelihoods.bootstrap.helpers import helped
from ppl.likelihoods.bootstrap.records import Kernels, Particles
from ppl.likelihoods.interface import FilterState, Likelihood, Scores
from ppl.mcmc import failures
from ppl.mcmc.problem import Chain, Knowledge, Problem
from ppl.mcmc.ranges import moved_by_pmmh
from ppl.mcmc.records import Coordinates, Outcome
from ppl.runtime import codes, faults
from ppl.runtime.arrays import Floats, Integers, aligned
from ppl.runtime.interface import Context
from ppl.runtime.streams import WIDTH

RESAMPLE_BELOW = 0.5
# Ancestors are drawn only where the filter resamples, so with them it resamples sooner.
RESAMPLE_BELOW_WITH_ANCESTORS = 0.8
# If a state affects all later steps, an ancestor's weight takes a pass over all of them. Ancestor sampling is then
# tried at no more than about this many steps of a sweep.
LONG_ANCESTOR_DRAWS = 6
REDRAW_INTERVAL = 32
# Threads share the particles in sections. A section smaller than this is not worth a thread.
SECTION, MOST_SECTIONS = 1024, 128
# The fixed work of a step and of a run, in the units of `codegen.work`.
STEP_OVERHEAD, RUN_OVERHEAD = 170.0, 2000.0


@dataclass(frozen=True, eq=False)
class Filter(Likelihood):
    problem: Problem
    roles: Sequence[int]
    particles: int
    noise: Floats | None = None
    centre: Floats | None = None
    covariance: Floats | None = None  # of the noise of the JOINT unknowns
    learns: bool = False
    ancestors: bool = False  # whether conditional SMC uses ancestor sampling, which needs shared parameters
    kernel: str | None = None  # overrides the kernel that the roles select
    threshold: float | None = None
    paths: bool = True  # whether to store the genealogy, whose memory grows with the steps
    moments: bool = False  # whether to record the filtering moments of each step
    _local: threading.local = field(default_factory=threading.local, init=False, repr=False)

    def __post_init__(self) -> None:
        if self.kernel != "simulate" and (reason := needs_kalman(self.problem.program)):
            raise InferenceError(
                f'No particle filter can run this model: {reason}. Leave filter and sampler at "auto".'
            )

    @property
    def name(self) -> str:
        return (
            "learning"
            if self.learns
            else "bootstrap"
            if self.problem.kernels.adaptation is None
            else "adapted"
        )

    @cached_property
    def coordinates(self) -> Coordinates:
        return moved_by_pmmh(self.problem, self.roles, self.noise)

    @cached_property
    def carrying(self) -> bool:
        return self.problem.carrying(self.roles)

    @property
    def learning(self) -> Learning | None:
        return self.problem.kernels.learning(self.roles) if self.learns else None

    @cached_property
    def _schedule(self) -> Integers:
        """The steps at which parameters are redrawn: often at first, while a few rows can change their posterior."""
        schedule, step = np.zeros(self.problem.steps, np.int64), 1
        while self.learns and step < len(schedule):
            schedule[step] = 1
            step += min(step, REDRAW_INTERVAL)
        return schedule

    @cached_property
    def _section(self) -> int:
        """The size of a section. Particle learning shares some sufficient statistics, so it has only one section."""
        sections = 1 if self.learns else min(max(self.particles // SECTION, 1), MOST_SECTIONS)
        return 64 * math.ceil(self.particles / sections / 64)

    @property
    def sections(self) -> int:
        return math.ceil(self.particles / self._section)

    def helped(self, threads: int) -> AbstractContextManager[Kernels]:
        return helped(self.kernels, self.sections, threads)

    @cached_property
    def joint(self) -> Floats:
        joint = [index for index, role in enumerate(self.roles) if role == codes.JOINT]
        return joint_matrices(self.covariance, joint, len(self.roles))

    @cached_property
    def kernels(self) -> Kernels:
        model, learning, steps = self.problem.kernels, self.learning, self.problem.steps
        step, horizon = model.step(learning), model.memory.steps if self.ancestors else 0
        usual = RESAMPLE_BELOW_WITH_ANCESTORS if self.ancestors and horizon is not None else RESAMPLE_BELOW
        return Kernels(
            start=model.address("start", learning),
            advance=model.address(
                self.kernel or ("advance_carrying" if self.carrying else "advance"), learning
            ),
            normals=step.normals,
            shared=0 if self.carrying else step.carried.end,
            carried=step.own_rows,
            threshold=float(usual if self.threshold is None else self.threshold),
            joint=self.joint,
            redraw=model.address("redraw", learning) if learning else 0,
            complete=model.address("complete") if learning else 0,
            schedule=self._schedule,
            parameter_rows=step.parameter_rows,
            fixed=step.carried.end,
            follow=model.address("follow") if self.ancestors else 0,
            horizon=steps if horizon is None else horizon,
            ancestor_chance=LONG_ANCESTOR_DRAWS / steps if horizon is None else 1.0,
            section=self._section,
            board=np.empty(0, np.int64),
        )

    @cached_property
    def work(self) -> float:
        problem = self.problem
        each_step = problem.kernels.step_work(self.learning, self.carrying)
        starts = zip(problem.program.unknowns, problem.pseudos, self.roles, strict=True)
        start = sum(
            start_work(*each) / (self.particles if each[0].is_parameter and not self.carrying else 1)
            for each in starts
        )
        steps = problem.steps * (STEP_OVERHEAD + self.particles * each_step.step)
        if self.ancestors:
            steps *= 1.0 + 0.5 * (problem.kernels.memory.steps or 2)
        redraws = int(self._schedule.sum()) * (3 * STEP_OVERHEAD + self.particles * each_step.redraw)
        return RUN_OVERHEAD + self.particles * start + steps + redraws

    @cached_property
    def _knowledge(self) -> Knowledge:
        return self.problem.knowledge(self.roles, self.noise, self.centre)

    def context(self, chain: Chain) -> Context:
        return chain.context(self.problem, self._knowledge)

    @property
    def workspace(self) -> Particles:
        if getattr(self._local, "particles", None) is None:
            try:
                self._local.particles = self._allocate()
            except (MemoryError, ValueError):
                raise InferenceError(
                    f"{self.particles:,} particles over {self.problem.steps:,} steps do not fit in memory. "
                    "Use fewer particles."
                ) from None
        return self._local.particles

    def exchange(self, other: Particles | None) -> Particles:
        """Return this thread's workspace, and replace it with `other`. With None, a new one is allocated later."""
        own, self._local.particles = self.workspace, other
        return own

    def _allocate(self) -> Particles:
        program, step, count = self.problem.program, self.problem.kernels.step(self.learning), self.particles
        states, depth = program.state_count, self.problem.steps if self.paths else 2
        # Rows start on a cache line, and never a whole number of pages apart, which causes cache conflicts.
        width = (-(-count // 8) | 1) * 8 if count > 8 else count
        return Particles(
            states=aligned(depth, states, width),
            ancestors=aligned(depth, count, dtype=np.int32),
            resampled=aligned(depth, dtype=np.int64),
            parents=aligned(states, width),
            carried=aligned(step.rows, width),
            values=aligned(len(program.values), count),
            randoms=aligned(step.noise.end, count + count % 2),
            log_weights=aligned(count),
            weights=aligned(count),
            marks=aligned(count + 1, dtype=np.int32),
            moments=aligned(self.problem.steps if self.moments else 0, 1 + 2 * states),
            scratch=aligned(step.scratch_rows, width + width % 2),
            ahead=aligned(2, states, width),
            history=aligned(int(self._schedule.sum()) + 1, step.rows),
            inherited=aligned(step.own_rows, count),
            findings=aligned(self.sections, 16 * (1 + (3 + 2 * states) // 16)),
            streams=aligned(self.sections - 1, 4, WIDTH, dtype=np.uint64),
            scratches=aligned(self.sections - 1, self.problem.layout.scratch.end + 8),
        )

    def run(self, chain: Chain, conditional: bool = False, threads: int = 1) -> Outcome:
        """Run the filter given the chain's z. The caller decides what a fault means."""
        if threads == 1:
            return loop.run_filter(self.kernels, self.context(chain), self.workspace, conditional)
        with self.helped(threads) as kernels:
            return loop.run_filter(kernels, self.context(chain), self.workspace, conditional)

    def evaluate(self, chain: Chain, position: Floats) -> tuple[float, Outcome]:
        """An estimate of the log posterior density. It changes the chain's z and stream, and nothing else."""
        from ppl.likelihoods.bootstrap.evaluation import evaluate

        return evaluate(self.kernels, self.context(chain), self.workspace, self.coordinates, position)

    def scores(self, chain: Chain, positions: Floats) -> Scores:
        from ppl.likelihoods.bootstrap.evaluation import evaluate_all

        found, values = np.empty((5, len(positions))), np.empty((len(positions), len(chain.values)))
        own = self.kernels, self.context(chain), self.workspace, self.coordinates
        evaluate_all(*own, np.ascontiguousarray(positions), self.paths, found, values)
        return Scores._make([*found[:3], *found[3:].astype(np.int64), values])

    def draw_latents(self, chain: Chain, chosen: Integers) -> tuple[Floats, Floats]:
        self.draw_path(chain)
        return chain.values[None].copy(), chain.path[None].copy()

    def log_likelihood(self, chain: Chain, values: Floats) -> float:
        chain.z[:] = values
        return self.check(chain, self.run(chain)).log_likelihood

    def filter_on(self, chain: Chain, values: Floats, start: FilterState | None) -> tuple[float, FilterState]:
        """Filter on from `start`, and return the log-likelihood estimate and the new state.

        The state is the particles of the last step, with their weights scaled to a mean of 1.
        """
        chain.z[:], own = values, self.workspace

        def arrays_after(steps: int) -> dict[str, Floats]:
            particles = {"states": own.states[(steps - 1) % len(own.states)], "log_weights": own.log_weights}
            return particles | {"carried": own.carried, "values": own.values, "scratch": chain.scratch}

        for name, array in arrays_after(start.steps).items() if start else ():
            array[:] = start.arrays[name]  # type: ignore[union-attr]
        seen = start.steps if start else 0
        outcome = self.check(chain, loop.filter_steps(self.kernels, self.context(chain), own, False, seen))
        arrays = {name: array.copy() for name, array in arrays_after(self.problem.steps).items()}
        if outcome.log_likelihood > -math.inf:
            arrays["log_weights"] -= np.logaddexp.reduce(own.log_weights) - math.log(self.particles)
        return outcome.log_likelihood, FilterState(self.problem.steps, arrays)

    def draw_path(self, chain: Chain) -> None:
        """Draw the chain's values and path from this thread's last run, which must have finished."""
        assert self.paths
        loop.draw_path(self.kernels, self.context(chain), self.workspace)

    def check(self, chain: Chain, outcome: Outcome) -> Outcome:
        """Raise the model's fault, if this thread's last run found one."""
        if outcome.fault != faults.NONE:
            values = chain.values if outcome.particle < 0 else self.workspace.values[:, outcome.particle]
            raise failures.fault_error(self.problem, outcome.fault, outcome.step, values)
        return outcome

    def dead_end(self, chain: Chain, outcome: Outcome, context: str) -> InferenceError:
        """The error for a run, given the chain's z, in which every weight became zero."""
        program, layout = self.problem.program, self.problem.kernels.layout
        row = self.problem.table[max(outcome.step, 0)]
        present = [
            item for item in program.observations if not np.isnan(row[layout.columns.span(item.symbol)]).all()
        ]
        values = self.workspace.values[:, 0].copy()

        def impossible_alone(kept: int) -> bool:
            table = self.problem.table[: outcome.step + 1].copy()
            for other in present[:kept] + present[kept + 1 :]:
                if other.symbol not in present[kept].reads:
                    table[-1, layout.columns.span(other.symbol)] = np.nan
            shortened = self.context(chain)._replace(table=table)
            return loop.run_filter(self.kernels, shortened, self.workspace, False).step == outcome.step

        culprits = [
            item for index, item in enumerate(present) if len(present) > 1 and impossible_alone(index)
        ]
        return failures.dead_end_error(self.problem, outcome, culprits or present, values, context)
