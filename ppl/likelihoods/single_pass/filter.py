"""The likelihood of deterministic states: the product of p(y[t] | s[t]) along the one path that they can take."""

from functools import cached_property

import numpy as np

from ppl.language.differential import is_differential
from ppl.likelihoods.batched.filter import BatchFilter
from ppl.likelihoods.interface import FilterState
from ppl.runtime.arrays import Floats, Integers, aligned
from ppl.runtime.codes import LANES
from ppl.runtime.interface import Context, Swarm


class SinglePass(BatchFilter):
    """The exact likelihood, from the bootstrap filter's step with one particle for each lane."""

    @cached_property
    def work(self) -> float:
        return self.problem.steps * self.problem.kernels.step_work(None, True).step

    @cached_property
    def _advance(self) -> int:
        return self.problem.kernels.address("advance_carrying")

    @cached_property
    def _kept_states(self) -> int:
        """How many states a run keeps. Solving differential equations again, one path at a time, would be slow."""
        program = self.problem.program
        solves = self.paths and any(map(is_differential, program.transitions))
        return program.state_count * solves

    @property
    def bytes(self) -> float:
        return 8.0 * LANES * self.problem.steps * self._kept_states

    def _allocate(self) -> Floats:
        return aligned(self.problem.steps, self._kept_states, LANES)

    @cached_property
    def _complete(self) -> int:
        return 0 if self._kept_states else super()._complete

    def _trace(self, wanted: Integers, paths: Floats) -> None:
        paths[..., : self._kept_states] = self.workspace[..., wanted].transpose(2, 0, 1)

    def _pass(self, context: Context, batch: Swarm, first_step: int, out: Floats, history: Floats) -> None:
        from ppl.likelihoods.single_pass.loop import run_pass

        batch.log_weights[:] = 0.0
        run_pass(self._advance, context, batch, first_step, history)
        out[:] = batch.log_weights

    def run(self, context: Context, batch: Swarm, out: Floats) -> None:
        self._pass(context, batch, 0, out, self.workspace)

    def _filter_on(
        self, context: Context, batch: Swarm, out: Floats, start: FilterState
    ) -> dict[str, Floats]:
        end = self.problem.kernels.step(None).own_rows
        windows = batch.carried[end - self.problem.layout.windows.end : end]
        if start.steps:
            batch.before[:], windows[:] = start.arrays["states"], start.arrays["windows"]
        self._pass(context, batch, start.steps, out, np.empty((0, 0, 0)))
        # The two arrays change places at each step.
        states = batch.after if (len(context.table) - start.steps) % 2 else batch.before
        return {"states": states.copy(), "windows": windows.copy()}
