"""The exact filter for states with finitely many values: its workspace, its work and its saved state."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ppl.codegen.work import work_of_block
from ppl.likelihoods.batched.filter import BatchFilter
from ppl.likelihoods.interface import FilterState
from ppl.runtime.arrays import Floats, Integers, aligned
from ppl.runtime.codes import LANES
from ppl.runtime.interface import Context, Swarm

# The work of one term of a sum in logs, for one lane, in the units of `codegen.work`.
SUMMAND = 1.5


class ForwardFilter(BatchFilter):
    """The exact likelihood and an exact path, by forward filtering with backward sampling."""

    @cached_property
    def work(self) -> float:
        finite, step = self.kernels.structure.finite, self.problem.kernels.step(None)
        assert finite
        count, own = len(finite.configurations), {*step.homes(carrying=True)[0]}
        row = 2.0 + sum(work_of_block(block, own) for blocks in step.scores.values() for block in blocks)
        pair = SUMMAND + 3.0 * finite.varying + row * finite.lagging
        return self.problem.steps * count * (count * pair + row + SUMMAND)

    @property
    def bytes(self) -> float:
        assert self.kernels.structure.finite
        return 4.0 * LANES * self.problem.steps * len(self.kernels.structure.finite.configurations)

    def _allocate(self) -> Any:
        return self._trellis(self.paths, self.moments)

    def _trellis(self, paths: bool, moments: bool) -> Any:
        from ppl.likelihoods.forward.loop import Trellis

        finite, states, steps = self.kernels.structure.finite, self.problem.layout.states, self.problem.steps
        assert finite
        count = len(finite.configurations)
        configurations = np.full((count, states.end), np.nan)
        columns = [index for item in finite.random for index in range(states.end)[states.span(item.symbol)]]
        configurations[:, columns] = finite.configurations
        return Trellis(
            self.kernels.address("weigh_move"),
            self.kernels.address("weigh_row"),
            int(finite.varying),
            int(finite.lagging),
            configurations,
            aligned(count, count, LANES),
            aligned(3, count, LANES),
            aligned(5, LANES),
            aligned(steps + 1 if paths else 1, count, LANES, dtype=np.int32),
            aligned(steps * moments, count),
        )

    def _forward(self, trellis: Any, context: Context, batch: Swarm, first_step: int, out: Floats) -> None:
        from ppl.likelihoods.forward.loop import run_forward

        assert self.kernels.structure.finite
        run_forward(trellis, context, batch, first_step, out)
        if first_step == 0:
            # That step counts each configuration once for every value of the states that have none there.
            np.subtract(out, math.log(self.kernels.structure.finite.copies), out, where=~np.isnan(out))

    def run(self, context: Context, batch: Swarm, out: Floats) -> None:
        self._forward(self.workspace, context, batch, 0, out)

    def _filter_on(
        self, context: Context, batch: Swarm, out: Floats, start: FilterState
    ) -> dict[str, Floats]:
        trellis = self._trellis(paths=False, moments=False)
        if start.steps:
            trellis.log_alpha[(start.steps - 1) % 2] = start.arrays["log_probabilities"]
        # No path is wanted, so the caller's random numbers are left as they are.
        self._forward(trellis, context._replace(stream=context.stream.copy()), batch, start.steps, out)
        last = trellis.log_alpha[(len(context.table) - 1) % 2]
        return {"log_probabilities": last - np.nan_to_num(np.logaddexp.reduce(last), neginf=0.0)}

    def _filtered_moments(self) -> dict[int, Floats]:
        log_alpha, found = self.workspace.filtered, {}
        probabilities = np.exp(log_alpha - np.logaddexp.reduce(log_alpha, axis=1, keepdims=True))
        for column, values in enumerate(self.workspace.configurations.T):
            if self.moments and not np.isnan(values).any():
                mean = probabilities @ values
                variance = (probabilities * (values - mean[:, None]) ** 2).sum(axis=1)
                found[column] = np.column_stack([mean, np.sqrt(variance)])
        return found

    def _trace(self, wanted: Integers, paths: Floats) -> None:
        from ppl.likelihoods.forward.loop import sample_backward

        sample_backward(self.workspace, wanted, paths)
