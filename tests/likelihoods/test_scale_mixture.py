"""The scale-mixture proposal, for a precise observation that could be either a jump of the state or an outlier."""

import exact_grids
import numpy as np
import pytest
from exact import NAN, nodes
from helpers import assert_moments, model, problem_and_chain, unjudged
from scipy import stats

import ppl
from ppl.likelihoods.batched.likelihood import BatchLikelihood, moved_roles
from ppl.likelihoods.twisted.filter import TwistedFilter
from ppl.likelihoods.twisted.records import cold_twist

# a + b and c are two independent autoregressions with steps of sd s.
TEXT = """
s ~ Uniform(0.09, 0.11)
a[1] ~ Normal(0, 0.06)
b[1] ~ Normal(0, 0.08)
c[1] ~ Normal(0, 0.1)
a[t] ~ Normal(0.02 + 0.7 * a[t-1], 0.6 * s)
b[t] ~ Normal(0.7 * b[t-1], 0.8 * s)
c[t] ~ Normal(0.02 + 0.7 * c[t-1], s)
observe y[t] ~ StudentT(4, a[t] + b[t], 0.02)
observe w[t] ~ Cauchy(2 * exp(c[t]), 0.02)
"""
# x is such an autoregression too, but each of its noises is drawn a row early.
DELAYED = """
s ~ Uniform(0.09, 0.11)
x[1] ~ Normal(0, 0.1)
v[1] ~ Normal(0.02 + 0.7 * x[1], s)
v[t] ~ Normal(0.02 + 0.7 * v[t-1], s)
x[t] = v[t-1]
observe y[t] ~ StudentT(4, x[t], 0.02)
"""
GRID = np.linspace(-1, 1.4, 1000)
DENSITIES = {
    "y": lambda y: stats.t.pdf(y, 4, GRID, 0.02),
    "w": lambda w: stats.cauchy.pdf(w, 2 * np.exp(GRID), 0.02),
}
DATA = {
    "between rows": {"y": [0.0, 0.05, 0.56, 0.1], "w": [2.0, 2.9, 2.1, NAN]},
    "after a gap": {"y": [NAN, 0.0, *[NAN] * 7, 0.8, NAN], "w": [NAN, 2.0, *[NAN] * 9]},
    "at the first row": {"y": [0.56, NAN, 0.1], "w": [2.0, NAN, -1.0]},
}


def solved(data, column, sd):
    width, rows = (
        GRID[1] - GRID[0],
        [1.0 if np.isnan(value) else DENSITIES[column](value) for value in data[column]],
    )
    move = stats.norm.pdf(GRID, 0.02 + 0.7 * GRID[:, None], sd)
    return exact_grids.smoothed(width * stats.norm.pdf(GRID, 0, 0.1), width * move, rows)


def likelihoods(text, data, count, antithetic=0):
    """At s = 0.1."""
    problem, chain = problem_and_chain(text, data)
    twisted = TwistedFilter(
        problem, twist=cold_twist(30)._replace(defensive_weight=0.1, antithetic=antithetic), particles=count
    )
    with np.errstate(all="ignore"):
        return np.exp(
            BatchLikelihood(twisted, moved_roles(twisted)).scores(chain, np.zeros((60_000, 1))).log_likelihood
        )


@pytest.mark.kernels
@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize(("count", "antithetic"), [(1, 0), (3, 0), (4, 1)])
@pytest.mark.slow
def test_the_likelihood_is_unbiased_and_both_modes_are_found_often(name, count, antithetic):
    data = DATA[name]
    ratios = (
        likelihoods(TEXT, data, count, antithetic) / solved(data, "y", 0.1)[0] / solved(data, "w", 0.1)[0]
    )
    assert stats.sem(ratios) < (0.025 if name == "between rows" else 0.008)
    assert abs(ratios.mean() - 1) < 5 * stats.sem(ratios)


@pytest.mark.kernels
@pytest.mark.parametrize("name", DATA)
def test_a_jump_is_proposed_a_row_early_where_the_noise_is_drawn(name):
    ratios = likelihoods(DELAYED, {"y": DATA[name]["y"]}, 3) / solved(DATA[name], "y", 0.1)[0]
    assert stats.sem(ratios) < 0.005
    assert abs(ratios.mean() - 1) < 5 * stats.sem(ratios)


@pytest.mark.parametrize(("other", "expected"), [(NAN, "twisted"), (2.0, "bootstrap")])
def test_auto_does_not_twist_where_other_observations_leave_a_jump_too_few_noises(other, expected):
    data = {"y": [0.0, *[NAN] * 30, 0.5], "w": [other] * 32}
    assert (
        ppl.particle_filter(model(TEXT.replace("0.7 * ", "")), data, {"s": 0.1}, filter="auto").filter
        == expected
    )


def test_a_default_fit_weighs_the_two_modes_of_a_state_rightly():
    data = {"y": [NAN] * 3, "w": [2.0, 3.0, NAN]}
    posterior = exact_grids.posterior("s", *nodes(0.09, 0.11, 4), GRID, lambda sd: solved(data, "w", sd), "c")
    fit = unjudged(TEXT, data, draws=2500)
    assert fit.plan.filter == "twisted" and fit.plan.particles <= 8
    assert_moments(fit, posterior)
