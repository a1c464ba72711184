"""The one place that tells the kinds of model apart."""

from typing import TYPE_CHECKING

from ppl.analysis.rewriting.passes import rewritten
from ppl.codegen.kernels import ModelKernels
from ppl.codegen.mixture_kernels import MixtureKernels
from ppl.language.program import Program

if TYPE_CHECKING:
    from ppl.models.bound import Bound


def kernels_for(program: Program) -> ModelKernels | MixtureKernels:
    return MixtureKernels(program) if program.labels else ModelKernels(rewritten(program))


def kind_of(program: Program) -> "type[Bound]":
    # These load pandas and xarray, which a model alone does not need.
    from ppl.models.mixture import BoundMixture
    from ppl.models.state_space import BoundStateSpace

    return BoundMixture if program.labels else BoundStateSpace
