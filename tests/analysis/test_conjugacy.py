import numba
import numpy as np
import pytest
from helpers import model, problem_and_chain
from scipy import integrate, stats

import ppl
from ppl.analysis.augmentation.conjugacy import NotConjugate, full_conditionals
from ppl.likelihoods.bootstrap.filter import Filter
from ppl.models.model import kernels_of
from ppl.runtime.codes import FREE, GIVEN
from ppl.runtime.interface import call_path_kernel

WALK = "x[1] ~ Normal(0, 1)\nx[t] ~ Normal(x[t-1], 1)\n"
NORMAL, GAMMA, BETA = "p ~ Normal(0.3, 1)\n", "p ~ Gamma(3, rate=2)\n", "p ~ Beta(2, 3)\n"
SEEN = "\nobserve y[t] ~ Normal(x[t], 1)"

CONJUGATE = [
    ("Normal", NORMAL + WALK + "observe y[t] ~ Normal(2 - (p + 1) * x[t] / 3, sd=exp(x[t] / 4))"),
    (
        "Normal",
        "p ~ Normal(0.9, 1) in (-1, 1)\nx[1] ~ Normal(p, 1)\nx[t] ~ Normal(p + 0.5 * (x[t-1] - p), 2)" + SEEN,
    ),
    ("Normal", "p ~ Uniform(0, 1)\nq ~ LogNormal(p, 1)\nx[0] = p\nx[t] ~ Normal(x[t-1], 1)" + SEEN),
    (
        "Normal",
        "p ~ HalfNormal(1)\nd = 2 * p\nx[1] = d\nx[t] = 0.9 * x[t-1] + d + e[t]\ne[t] ~ Normal(0, 1)" + SEEN,
    ),
    ("Normal", NORMAL + WALK + "observe y[t] ~ Normal(p if x[t] > 0 else 1 - 2 * p, 1)"),
    ("Gamma", GAMMA + WALK + "observe y[t] ~ Normal(0, sd=exp(x[t]) / sqrt(p))"),
    (
        "Gamma",
        GAMMA
        + WALK
        + "sigma = p^-0.5\nh[t] = sigma * (2 if x[t] > 0 else 1)\nobserve y[t] ~ Normal(0, h[t])",
    ),
    ("Gamma", "p ~ Exponential(rate=1) in (0.5, 2)\n" + WALK + "observe y[t] ~ Poisson(p * x[t]^2)"),
    ("Gamma", GAMMA + WALK + "q ~ Gamma(2, rate=p)\nobserve y[t] ~ Exponential(scale=exp(x[t]) / p)"),
    (
        "InverseGamma",
        "p ~ InverseGamma(3, scale=2)\nx[1] ~ Normal(0, var=p / 0.19)\nx[t] ~ Normal(x[t-1], sqrt(p))" + SEEN,
    ),
    ("Beta", BETA + "x[1] ~ Poisson(3)\nx[t] ~ Poisson(x[t-1] + 1)\nobserve y[t] ~ Binomial(x[t], p)"),
    (
        "Beta",
        "p ~ Uniform(0, 1)\nx[1] ~ Bernoulli(0.5)\nx[t] ~ Bernoulli(p if x[t-1] == 1 else 1 - p)" + SEEN,
    ),
]
NOT_CONJUGATE = [
    NORMAL + WALK + "observe y[t] ~ Normal(p * p, 1)",
    NORMAL + WALK + "observe y[t] ~ Normal(p, sd=abs(p))",
    GAMMA + WALK + "observe y[t] ~ Normal(p, sd=p)",
    GAMMA + WALK + "observe y[t] ~ Normal(x[t], sd=p)",
    GAMMA + WALK + "observe y[t] ~ Normal(x[t], var=p)",
    GAMMA + WALK + "observe y[t] ~ Poisson(p + 1)",
    GAMMA + WALK + "observe y[t] ~ Poisson(p) in (1, inf)",
    GAMMA + WALK + "observe y[t] ~ Gamma(p, rate=1)",
    GAMMA + WALK + "observe y[t] ~ Uniform(0, 1 / p)",
    NORMAL + WALK + "observe y[t] ~ Normal(p, 1) in (0, inf)",
    NORMAL + WALK + "observe y[t] ~ Normal(1 if p > 0 else 0, 1)",
    NORMAL + WALK + "observe y[t] ~ StudentT(4, p, 1)",
    NORMAL + WALK + "q ~ Normal(p, 1) in (0, 1)\nobserve y[t] ~ Normal(p, 1)",
    NORMAL + "x[1] ~ Normal(0, var=1 / (1 - p^2))\nx[t] ~ Normal(p * x[t-1], 1)" + SEEN,
    NORMAL + "x[1] = 1\nx[t] = p * x[t-1] + e[t]\ne[t] ~ Normal(0, 1)" + SEEN,
    NORMAL + "x[1] = p\nx[t] ~ Normal(p * x[t-1], 1)" + SEEN,
    NORMAL + "a[0] = p\na[t] = 0\nb[0] = 0\nb[t] = exp(a[t-1])\nx[t] ~ Normal(b[t-1], 1)" + SEEN,
    BETA + WALK + "observe y[t] ~ Bernoulli(p / 2)",
    BETA + WALK + "observe y[t] ~ Bernoulli(p^2)",
    "p ~ Cauchy(0, 1)\n" + WALK + "observe y[t] ~ Normal(p, 1)",
    "p ~ Poisson(3)\n" + WALK + "observe y[t] ~ Normal(p, 1)",
]


def found_for(text):
    return full_conditionals(kernels_of(model(text)).program)[0]


@numba.njit
def over_values(kernel, context, values):
    out = np.empty(values.size)
    for i in range(values.size):
        context.values[0] = values[i]
        out[i] = call_path_kernel(kernel, context, 0)
    return out


@pytest.mark.parametrize(("family", "text"), CONJUGATE)
@pytest.mark.slow
def test_conjugate_draws_follow_the_joint_density(family, text):
    found = found_for(text)
    assert found.form.family.name == family
    y = ppl.simulate(model(text), 6, {"p": 0.7}, seed=1)["y"].to_numpy(float, copy=True)
    y[3] = np.nan
    problem, chain = problem_and_chain(text, y)
    filter = Filter(problem, [GIVEN] + [FREE] * (len(chain.z) - 1), 500)
    chain.z[0] = 0.7
    filter.run(chain)
    filter.draw_path(chain)

    context, address, bounds = filter.context(chain), problem.kernels.address, found.target.distribution.range
    draws = over_values(address("draw_conjugate"), context, np.full(10_000, 0.7))
    grid = np.sinh(
        np.linspace(*np.arcsinh(np.clip([bounds.lower + 1e-9, bounds.upper - 1e-9], -200, 200)), 100_001)
    )
    log_joint = over_values(address("log_joint"), context, grid)
    cumulative = integrate.cumulative_trapezoid(np.exp(log_joint - log_joint.max()), grid, initial=0)
    assert stats.kstest(np.interp(draws, grid, cumulative / cumulative[-1]), "uniform").pvalue > 1e-4


@pytest.mark.parametrize("text", NOT_CONJUGATE)
def test_what_is_not_proved_is_not_claimed(text):
    found = found_for(text)
    assert isinstance(found, NotConjugate)
    assert f"not conjugate, so it gets a Metropolis step: {found.reason}" in model(text).explain()


def test_definitions_that_double_at_every_line_do_not_hang_the_analysis():
    chain = "".join(f"d{i + 1} = sin(d{i}) + cos(d{i})\n" for i in range(60))
    assert isinstance(found_for(NORMAL + "d0 = p\n" + chain + "observe y[t] ~ Normal(d60, 1)"), NotConjugate)


def test_explain_shows_every_part():
    explanation = ppl.load("stochastic_volatility").explain()
    for part in (
        "z[gamma] ~ Normal(gamma, var=tau2[gamma])",
        "beta_x | z ~ Gamma(n[beta_x] + 1, rate=z[beta_x] + 0.01)",
        "rate[beta_y] = 1 + sum over y[t] of (y[t]^2*exp(-2*x[t])/2)",
        "z[x[1]] ~ Normal(x[1], var=tau2[x[1]])",
    ):
        assert part in explanation
    assert explanation.count("log p(z) =") == 4
    assert r"$\mathrm{Gamma}(" in explanation._repr_markdown_()


@pytest.mark.parametrize("text", [text for _, text in CONJUGATE] + NOT_CONJUGATE)
def test_every_explanation_can_be_typeset(text):
    markdown = model(text).explain()._repr_markdown_()
    assert markdown.count("$") % 2 == 0
    assert markdown.count("{") == markdown.count("}") > 0
