"""The kernels of a model's exact or twisted filter."""

from functools import cached_property

from ppl.analysis.structure.states import Structure
from ppl.codegen.finite_kernels import weigh_move, weigh_row
from ppl.codegen.layout import Layout
from ppl.codegen.linear_kernels import LinearKernels
from ppl.codegen.loading import load_kernel, with_constants
from ppl.codegen.step import Step


class MarginalKernels:
    """The kernels for one structure of the states.

    Deterministic states need none. They use the bootstrap filter's, with a particle for each value of the
    parameters.
    """

    def __init__(self, layout: Layout, structure: Structure) -> None:
        self._layout, self.structure = layout, structure

    @cached_property
    def linear(self) -> LinearKernels:
        assert self.structure.linear
        return LinearKernels(self._layout, self.structure.linear)

    @cached_property
    def sources(self) -> dict[str, str]:
        kernels = self.linear.sources if self.structure.linear else {}
        if finite := self.structure.finite:
            kernels = {write.__name__: write(Step(self._layout), finite) for write in (weigh_move, weigh_row)}
        return {name: with_constants(self._layout.program, lines) for name, lines in kernels.items()}

    def address(self, name: str) -> int:
        return load_kernel(name, self.sources[name])
