"""The forward algorithm as Python sees it: its workspace and its cost."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ppl.codegen.cost import cost_of_block
from ppl.likelihoods.batched.filter import BatchFilter
from ppl.runtime.arrays import Floats, Integers, aligned
from ppl.runtime.codes import LANES
from ppl.runtime.interface import Context, Swarm

# In the units of `codegen.cost`, for one lane: a term of a sum in logs.
SUMMAND = 1.5


@dataclass(frozen=True, eq=False)
class ForwardFilter(BatchFilter):
    moments: bool = False

    @cached_property
    def work(self) -> float:
        finite, step = self.kernels.structure.finite, self.problem.kernels.step(None)
        assert finite
        count, own = len(finite.configurations), {*step.homes(carrying=True)[0]}
        row = 2.0 + sum(cost_of_block(batch, own) for blocks in step.scores.values() for batch in blocks)
        pair = SUMMAND + 3.0 * finite.varying + row * finite.lagging
        return self.problem.steps * count * (count * pair + row + SUMMAND)

    @property
    def bytes(self) -> float:
        assert self.kernels.structure.finite
        return 4.0 * LANES * self.problem.steps * len(self.kernels.structure.finite.configurations)

    def _allocate(self) -> Any:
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
            aligned(steps + 1 if self.paths else 1, count, LANES, dtype=np.int32),
            aligned(steps * self.moments, count),
        )

    def run(self, context: Context, batch: Swarm, out: Floats) -> None:
        from ppl.likelihoods.forward.loop import run_forward

        assert self.kernels.structure.finite
        run_forward(self.workspace, context, batch, out)
        np.subtract(out, math.log(self.kernels.structure.finite.copies), out, where=~np.isnan(out))

    def _trace(self, wanted: Integers, paths: Floats) -> None:
        from ppl.likelihoods.forward.loop import trace_values

        trace_values(self.workspace, wanted, paths)
