"""Censored, rounded and zero-inflated observations keep the better filters, which agree with sums over a grid."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_moments, model, unjudged
from scipy import special, stats

import ppl

norm, poisson = stats.norm, stats.poisson


def forward(first, move, rows):
    chances, total = first, 0.0
    for row in rows:
        chances = chances * row
        total, chances = total + np.log(chances.sum()), chances / chances.sum() @ move
    return total


def test_gaussian_states_keep_the_twisted_filter_with_good_sites():
    text = """
    x[1] ~ Normal(0, sd=1)
    x[t] ~ Normal(0.8 * x[t-1], sd=0.6)
    observe a[t] ~ Normal(x[t], sd=0.3) censored (0, inf)
    observe b[t] ~ ZeroInflated(0.3, Poisson(exp(2 + x[t])))
    observe c[t] ~ Rounded(Normal(x[t], sd=0.3))
    """
    data = ppl.simulate(model(text), 60, seed=1)[["a", "b", "c"]]
    x, width = np.linspace(-6, 6, 601, retstep=True)
    rows = (
        (norm.pdf(a, x, 0.3) if a else norm.cdf(0, x, 0.3))
        * (0.3 * (b == 0) + 0.7 * poisson.pmf(b, np.exp(2 + x)))
        * (norm.cdf(c + 0.5, x, 0.3) - norm.cdf(c - 0.5, x, 0.3))
        for a, b, c in data.to_numpy()
    )
    exact = forward(norm.pdf(x) * width, norm.pdf(x, 0.8 * x[:, None], 0.6) * width, rows)
    assert ppl.particle_filter(model(text), data, particles=16, filter="auto", seed=1).filter == "twisted"
    likelihood = ppl.likelihood(model(text), data, particles=16, seed=1)
    ratios = np.exp([likelihood({}) - exact for _ in range(400)])
    assert ratios.std() < 0.6
    assert ratios.mean() == pytest.approx(1, abs=5 * ratios.std() / 20)


def test_finite_states_keep_the_forward_algorithm_and_each_kind_of_cell_has_its_tail():
    text = """
    dim site = 2
    s[1] ~ Bernoulli(0.5)
    s[t] ~ Bernoulli(0.2 + 0.6 * s[t-1])
    observe n[t, j] ~ ZeroInflated(0.3, Poisson(j + 3 * s[t])) for j in site
    observe y[t] ~ LogNormal(s[t], sd=1) censored (0, 9)
    observe r[t] ~ Rounded(Normal(s[t], sd=1), to=0.5)
    """
    cells = {
        "n1": ["<2", "<=2", "0", ">0"],
        "n2": [">3", ">=3", "<2.5", "4"],
        "y": ["<0.5", "2", ">12", "11"],
        "r": ["<0.5", "<=0.5", ">0.6", "1"],
    }
    s = np.arange(2)
    one, two, y, r = poisson(1 + 3 * s), poisson(2 + 3 * s), stats.lognorm(1, scale=np.exp(s)), norm(s)
    rows = np.prod(
        [
            [0.3 + 0.7 * one.cdf(1), 0.3 + 0.7 * one.cdf(2), 0.3 + 0.7 * one.pmf(0), 0.7 * one.sf(0)],
            [0.7 * two.sf(3), 0.7 * two.sf(2), 0.3 + 0.7 * two.cdf(2), 0.7 * two.pmf(4)],
            [y.cdf(0.5), y.pdf(2), y.sf(12), y.sf(9)],
            [r.cdf(0.25), r.cdf(0.75), r.sf(0.75), r.cdf(1.25) - r.cdf(0.75)],
        ],
        axis=0,
    )
    found = ppl.particle_filter(model(text), pd.DataFrame(cells), filter="auto", seed=1)
    assert found.filter == "exact"
    assert found.log_likelihood == pytest.approx(forward(0.5, np.array([[0.8, 0.2], [0.2, 0.8]]), rows))


@pytest.mark.parametrize(
    ("law", "several"),
    [
        ("Mixture([0.5, 0.5], [Normal(x[t], 1), Normal(x[t] + 1, 1)])", False),
        ("Mixture([0.5, 0.5], [Normal(x[t], 1), Normal(x[t] + 5, 1)])", True),
        ("VonMises(x[t], 2)", True),
        ("Normal(x[t], 1) censored (0, inf)", False),
    ],
)
def test_no_compound_is_taken_for_its_inner_law(law, several):
    explained = model(f"x[1] ~ Normal(0, 1)\nx[t] ~ Normal(x[t-1], 1)\nobserve y[t] ~ {law}").explain()
    assert ("several modes" in explained) == several
    assert "y[t] is not linear and Gaussian" in explained
    assert "no observation is conjugate to a transition" in explained


def test_a_cluster_is_refused_unless_its_compound_is_conjugate():
    text = "x[i] ~ CRP(1)\nrate[k] ~ Gamma(1, rate=1) for k in x\nobserve y[i] ~ ZeroInflated(0.2, {})"
    assert "conjugate to ZeroInflated" in model(text.format("Exponential(rate=rate[x[i]])")).explain()
    with pytest.raises(ppl.ModelError, match="through a sum over components"):
        model(text.format("Poisson(rate[x[i]])"))


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pmmh", "gibbs"])
def test_pseudo_observations_of_an_angle_and_a_mixture_give_the_posterior(sampler):
    text = """
    heading ~ VonMises(3, 1)
    mu ~ Mixture([0.3, 0.7], [Normal(-1, sd=0.5), Normal(1, sd=1)])
    p ~ Beta(2, 2)
    x[0] = 0
    x[t] ~ ZeroInflated(p, Normal(mu, sd=1))
    observe y[t] ~ Normal(x[t], sd=0.7) censored (-1, 2)
    observe angle[t] ~ WrappedCauchy(heading, 0.5)
    """
    y, angle = np.array([0.1, 2, -1, 1.4, 0.3]), np.array([-3, 2.5, 3.6, -2, 3])
    heading, mu, p = (
        np.linspace(3 - np.pi, 3 + np.pi, 999),
        np.linspace(-6, 7, 499)[:, None],
        np.linspace(0, 1, 299),
    )

    def seen(value, law):
        return law.cdf(-1) if value == -1 else law.sf(2) if value == 2 else law.pdf(value)

    def moments(grid, weights):
        mean = (grid * weights).sum() / weights.sum()
        return mean, np.sqrt(((grid - mean) ** 2 * weights).sum() / weights.sum())

    joint = (0.3 * norm.pdf(mu, -1, 0.5) + 0.7 * norm.pdf(mu, 1)) * p * (1 - p)
    for value in y:
        joint = joint * (p * seen(value, norm(0, 0.7)) + (1 - p) * seen(value, norm(mu, np.hypot(1, 0.7))))
    turns = stats.wrapcauchy(0.5).logpdf((angle[:, None] - heading) % (2 * np.pi)).sum(axis=0)
    exact = {
        "heading": moments(heading, special.softmax(turns + np.cos(heading - 3))),
        "mu": moments(mu, joint),
        "p": moments(p, joint),
    }
    data = {"y": y, "angle": angle}
    fit = unjudged(text, data, scheme="pseudo", sampler=sampler, particles=8, draws=2000, tightness=1.0)
    assert_moments(fit, exact)
