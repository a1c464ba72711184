"""The kernels of a model's exact or twisted filter."""

from collections.abc import Mapping
from functools import cached_property

from ppl.analysis.structure.states import Structure
from ppl.codegen.finite_kernels import FiniteKernels
from ppl.codegen.kalman_kernels import KalmanKernels
from ppl.codegen.layout import Layout
from ppl.codegen.linear_kernels import TwistedKernels
from ppl.codegen.loading import load_kernel, with_constants
from ppl.codegen.local_kernels import ReducedLayout, draw_local


class MarginalKernels:
    """The kernels for one structure of the states.

    Deterministic states need none. They use the bootstrap filter's, with a particle for each value of the
    parameters.
    """

    def __init__(self, layout: Layout, structure: Structure) -> None:
        self._whole, self.structure = layout, structure
        self._layout = ReducedLayout(layout, structure.local) if structure.local else layout

    @cached_property
    def kalman(self) -> KalmanKernels:
        assert self.structure.linear
        return KalmanKernels(self._layout, self.structure.linear)

    @cached_property
    def twisted(self) -> TwistedKernels:
        assert self.structure.linear
        return TwistedKernels(self._layout, self.structure.linear)

    @cached_property
    def finite(self) -> FiniteKernels:
        assert self.structure.finite
        return FiniteKernels(self._layout, self.structure.finite, self._whole)

    @cached_property
    def sources(self) -> dict[str, str]:
        """The kernels of the filter that suits the structure best."""
        kernels = {}
        if linear := self.structure.linear:
            kernels = (self.kalman if linear.gaussian else self.twisted).sources
        if self.structure.finite:
            kernels = self.finite.sources
        if self.structure.local:
            kernels = kernels | {"draw_local": draw_local(self._whole, self.structure.local)}
        return {name: with_constants(self._whole.program, lines) for name, lines in kernels.items()}

    def address(self, name: str) -> int:
        return load_kernel(name, self.sources[name])

    def address_among(self, kernels: Mapping[str, list[str]], name: str) -> int:
        """The address of a kernel of the Kalman or the twisted filter; or 0, if the model has no need of it."""
        return load_kernel(name, with_constants(self._whole.program, kernels[name])) if name in kernels else 0
