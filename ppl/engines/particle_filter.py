"""A filter set up for one problem: what it conditions on, and its workspace in each thread."""

import threading
from collections.abc import Sequence

import numpy as np

from ppl.engines import bootstrap, failures
from ppl.engines.problem import Chain, Problem
from ppl.engines.records import Kernels, Outcome, Particles
from ppl.errors import InferenceError
from ppl.runtime import codes, faults
from ppl.runtime.arrays import Floats, aligned
from ppl.runtime.interface import Context

RESAMPLE_BELOW = 0.5
# A step's fixed cost and a run's, in particle-steps.
STEP_OVERHEAD, RUN_OVERHEAD = 24, 200


class Filter:
    def __init__(
        self,
        problem: Problem,
        modes: Sequence[int],
        particles: int,
        noise: Floats | None = None,
        *,
        kernel: str | None = None,
        threshold: float | None = None,
        paths: bool = True,
        moments: bool = False,
    ) -> None:
        """Without `paths`, its memory does not grow with the steps. With `moments`, it notes those of each."""
        program, rows = problem.program, problem.kernels.rows
        self.problem, self.particles = problem, particles
        self._paths, self._moments = paths, moments
        self.modes = np.array(modes, np.int64)
        self.noise = np.ones(len(modes)) if noise is None else np.array(noise, np.float64)
        known = {
            item: mode in (codes.EXACT, codes.GIVEN)
            for item, mode in zip(program.unknowns, modes, strict=True)
        }
        self._settled = np.array(
            [all(known[parent] for parent in program.parents(item)) for item in known], np.int64
        )
        carrying = not all(known[parameter] for parameter in program.parameters if parameter.random)
        self.kernel = kernel or ("advance_carrying" if carrying else "advance")
        self.kernels = Kernels(
            problem.kernels.address("start"),
            problem.kernels.address(self.kernel),
            rows.normals,
            rows.carried if carrying else 0,
            float(RESAMPLE_BELOW if threshold is None else threshold),
        )
        self._local = threading.local()

    @property
    def work(self) -> int:
        """The cost of a run, in particle-steps. Choices rest on this and never on the clock."""
        return (self.particles + STEP_OVERHEAD) * self.problem.steps + RUN_OVERHEAD

    def context(self, chain: Chain) -> Context:
        table = self.problem.table
        return Context(
            table, self.modes, self._settled, self.noise, chain.z, chain.values, chain.path, chain.stream
        )

    @property
    def workspace(self) -> Particles:
        if not hasattr(self._local, "particles"):
            try:
                self._local.particles = self._allocate()
            except (MemoryError, ValueError):
                raise InferenceError(
                    f"{self.particles:,} particles over {self.problem.steps:,} steps do not fit in memory. "
                    "Use fewer particles."
                ) from None
        return self._local.particles

    def _allocate(self) -> Particles:
        program, rows, count = self.problem.program, self.problem.kernels.rows, self.particles
        states, depth = len(program.states), self.problem.steps if self._paths else 2
        # Rows start on a cache line, and never a whole number of pages apart, which would make them collide.
        width = (-(-count // 8) | 1) * 8 if count > 8 else count
        return Particles(
            states=aligned(depth, states, width),
            ancestors=aligned(depth, count, dtype=np.int32),
            resampled=aligned(depth, dtype=np.int64),
            parents=aligned(states, width),
            carried=aligned(rows.carried, width),
            values=aligned(len(program.values), count),
            randoms=aligned(rows.randoms, count + count % 2),
            log_weights=aligned(count),
            weights=aligned(count),
            marks=aligned(count + 1, dtype=np.int32),
            moments=aligned(self.problem.steps if self._moments else 0, 1 + 2 * states),
        )

    def run(self, chain: Chain, conditional: bool = False) -> Outcome:
        """Given the chain's z. The caller decides what a fault means."""
        return bootstrap.run_filter(self.kernels, self.context(chain), self.workspace, conditional)

    def draw_path(self, chain: Chain) -> None:
        """From the last run in this thread, which must have finished."""
        assert self._paths
        bootstrap.draw_path(self.context(chain), self.workspace)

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
        present = [item for item in program.observations if not np.isnan(row[layout.columns[item.symbol]])]
        values = self.workspace.values[:, 0].copy()

        def impossible_alone(kept: int) -> bool:
            table = self.problem.table[: outcome.step + 1].copy()
            for other in present[:kept] + present[kept + 1 :]:
                if other.symbol not in present[kept].reads:
                    table[-1, layout.columns[other.symbol]] = np.nan
            shortened = self.context(chain)._replace(table=table)
            return bootstrap.run_filter(self.kernels, shortened, self.workspace, False).step == outcome.step

        culprits = [
            item for index, item in enumerate(present) if len(present) > 1 and impossible_alone(index)
        ]
        return failures.dead_end_error(self.problem, outcome, culprits or present, values, context)
