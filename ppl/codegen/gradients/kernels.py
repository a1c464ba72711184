"""The kernels of one differentiable density.

prepare      fills in the constants, once for the data.
log_density  writes the log density and its gradient, with the values and any path.
locate       writes the position at which the values and the path in `work` lie, and the messages' features.
"""

from collections.abc import Sequence
from functools import cached_property

from ppl.codegen.blocks import Line
from ppl.codegen.gradients.density import Density
from ppl.codegen.gradients.hoisting import Hoister
from ppl.codegen.gradients.passes import kernel
from ppl.codegen.gradients.statements import (
    Assign,
    Call,
    Cases,
    Compound,
    Loop,
    Statement,
    Steps,
    Term,
    formula_of,
    walk,
)
from ppl.codegen.loading import load_kernel, with_constants
from ppl.codegen.work import work_of_lines
from ppl.runtime.arrays import Floats

# For one lane, in the units of `codegen.work`: a statement's loads and arithmetic. Its reverse doubles all its work.
STATEMENT_WORK, REVERSE = 0.4, 2.0


class GradientKernels:
    def __init__(self, density: Density) -> None:
        self.density, self.storage, self.sites = density, density.storage, density.sites
        hoister = Hoister(self.storage)
        self._statements = hoister.statements(density.statements)
        self._bodies = {
            "prepare": hoister.preparation,
            "log_density": self._statements,
            "locate": density.inverse,
        }

    @cached_property
    def sources(self) -> dict[str, str]:
        program, slopes = self.density.program, self.density.differentiated
        return {
            name: with_constants(
                program,
                kernel(name, body, self.storage, slopes and name == "log_density"),
                [formula for formula in map(formula_of, walk(body)) if formula is not None],
            )
            for name, body in self._bodies.items()
        }

    def address(self, name: str) -> int:
        return load_kernel(name, self.sources[name])

    def work(self, table: Floats) -> float:
        """The predicted work of `log_density`, for one lane."""
        varying, steps = set(filter(self.storage.varies, self.storage)), len(table)

        def work_of(statements: Sequence[Statement]) -> float:
            total = 0.0
            for item in statements:
                if isinstance(item, Call):
                    total += item.work + steps * item.work_per_step + item.work_of_data(table)
                elif isinstance(item, Assign | Term):
                    total += REVERSE * (
                        STATEMENT_WORK + work_of_lines([Line("", (formula_of(item),))], varying)
                    )
                elif isinstance(item, Compound):
                    rounds = (
                        steps
                        if isinstance(item, Steps)
                        else item.index.axis.size
                        if isinstance(item, Loop | Cases)
                        else 1
                    )
                    total += rounds * work_of(item.body)
            return total

        return work_of(self._statements)
