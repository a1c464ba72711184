"""The differentiable densities that a model can have."""

from collections.abc import Callable

from ppl.analysis.structure.algebra import Unsuited
from ppl.analysis.structure.states import Structure
from ppl.codegen.gradients.density import Density, along_path
from ppl.codegen.gradients.finite import summed_over_states
from ppl.codegen.gradients.kalman import integrated_over_states
from ppl.codegen.gradients.regression import conditional_draws, marginal_density
from ppl.codegen.layout import Layout

PATH, KALMAN, FORWARD = "path", "kalman", "forward"
# As PATH, for data with no missing cell.
COMPLETE_PATH = "complete path"
# These two need constants that only `likelihoods.gradients.regression` supplies.
REGRESSION, REGRESSION_DRAWS = "regression", "regression draws"


def _along_path(layout: Layout, _: Structure, priors: bool) -> Density:
    return along_path(layout, priors)


# A form's name is in saved fits, so it never changes. Each takes the layout, the structure and whether to add priors.
FORMS: dict[str, Callable[[Layout, Structure, bool], Density]] = {
    PATH: _along_path,
    COMPLETE_PATH: lambda layout, _, priors: along_path(layout, priors, complete=True),
    KALMAN: integrated_over_states,
    FORWARD: summed_over_states,
}
FORMS |= {REGRESSION: marginal_density, REGRESSION_DRAWS: conditional_draws}


def form_of(structure: Structure) -> str:
    """The exact filter that integrates the states out; or if there is none, the joint density with the path."""
    if structure.filter == "exact" and (structure.linear or structure.finite):
        return KALMAN if structure.linear else FORWARD
    return PATH


def density_of(layout: Layout, structure: Structure, form: str, priors: bool) -> Density:
    if form not in FORMS:
        raise Unsuited(f"the {form} filter has no derivative")
    return FORMS[form](layout, structure, priors)
