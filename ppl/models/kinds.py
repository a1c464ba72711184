"""The one place that tells the kinds of model apart."""

from ppl.language.program import Program
from ppl.models.bound import Bound
from ppl.models.mixture import BoundMixture
from ppl.models.state_space import BoundStateSpace


def kind_of(program: Program) -> type[Bound]:
    return BoundMixture if program.labels else BoundStateSpace
