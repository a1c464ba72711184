"""The likelihood of deterministic states, which one pass through the rows gives exactly."""

from functools import cached_property

from ppl.likelihoods.batched.filter import BatchFilter
from ppl.runtime.arrays import Floats
from ppl.runtime.interface import Context, Swarm


class SinglePass(BatchFilter):
    @cached_property
    def work(self) -> float:
        return self.problem.steps * self.problem.kernels.costs(None, True).step

    @cached_property
    def _advance(self) -> int:
        return self.problem.kernels.address("advance_carrying")

    def run(self, context: Context, batch: Swarm, out: Floats) -> None:
        from ppl.likelihoods.single_pass.loop import run_pass

        batch.log_weights[:] = 0.0
        run_pass(self._advance, context, batch)
        out[:] = batch.log_weights
