"""Samplers on models with arrays of unknowns, against exact posteriors, with very few particles."""

import functools
import itertools

import numpy as np
import pytest
from exact_arrays import REGRESSION, regression
from helpers import assert_moments, model, unjudged
from scipy import special, stats

import ppl

REGIMES = """dim K = 3
P[k] ~ Dirichlet([1, 2, k]) for k in K
mu[k] ~ Normal(2 * k, 1) for k in K
s[1] ~ Categorical(P[3])
s[t] ~ Categorical(P[s[t-1]])
observe y[t] ~ Normal(mu[s[t]], 1.5)
observe c[t] ~ Multinomial(3, P[1])"""
LEVELS, COUNTS = np.array([2.0, 6.5, 6.0, 3.0]), np.array([[2, 0, 1], *[[np.nan] * 3] * 3])


@functools.cache
def regimes():
    """Given each path, the rows of P are Dirichlet and the means are Normal."""
    log_weights, firsts, seconds = [], [], []
    for path in itertools.product(range(3), repeat=4):
        prior, centres = np.array([[1.0, 2, k] for k in (1, 2, 3)]), np.array([2.0, 4, 6])
        alpha = prior + np.outer([1, 0, 0], COUNTS[0])
        np.add.at(alpha, ((2, *path[:-1]), path), 1)
        design = np.eye(3)[list(path)]
        log_weights.append(
            special.gammaln(alpha).sum()
            - special.gammaln(alpha.sum(axis=1)).sum()
            + stats.multivariate_normal(design @ centres, design @ design.T + 2.25 * np.eye(4)).logpdf(LEVELS)
        )
        variances, totals = 1 / (1 + design.sum(axis=0) / 2.25), alpha.sum(axis=1, keepdims=True)
        means = variances * (centres + LEVELS @ design / 2.25)
        firsts.append([*(alpha / totals).ravel(), *means, path[2] + 1])
        seconds.append(
            [
                *(alpha * (alpha + 1) / totals / (totals + 1)).ravel(),
                *(means**2 + variances),
                (path[2] + 1) ** 2,
            ]
        )
    mean, square = (special.softmax(log_weights) @ moments for moments in (firsts, seconds))
    names = [*(f"P[{j},{k}]" for j in (1, 2, 3) for k in (1, 2, 3)), "mu[1]", "mu[2]", "mu[3]", "s[3]"]
    return {"y": LEVELS, "c": COUNTS}, dict(
        zip(names, zip(mean, np.sqrt(square - mean**2), strict=True), strict=True)
    )


GROUPS = """dim G
time day step 0.5 start -0.5
m ~ Normal(0, 1)
tau ~ Gamma(4, rate=4)
effect[g] ~ Normal(m, 1) for g in G
x[0] = 0
x[t, g] ~ Normal(x[t-1, g] + effect[g] * dt, precision=tau / dt) for g in G
reset x
observe y[t, g] ~ Normal(x[t, g], 1) for g in G"""
TOTALS = np.array([[1.0, np.nan], [3.0, -1.0]])


@functools.cache
def groups():
    taus, gaps = stats.gamma(4, scale=0.25).ppf((np.arange(2000) + 0.5) / 2000), np.array([1.5, 1.5, 1.5])
    y, design = TOTALS[~np.isnan(TOTALS)], gaps[:, None] * [[0, 1, 0], [0, 1, 0], [0, 0, 1]]
    prior = np.ones((3, 3)) + np.diag([0, 1, 1])
    spreads = design @ prior @ design.T + np.eye(3) * (1 + gaps / taus[:, None])[:, None]
    weights = special.softmax([stats.multivariate_normal(cov=spread).logpdf(y) for spread in spreads])
    gains = prior @ design.T @ np.linalg.inv(spreads)
    firsts = np.column_stack([gains @ y, taus])
    variances = np.column_stack([np.diagonal(prior - gains @ design @ prior, 0, 1, 2), 0 * taus])
    mean, square = weights @ firsts, weights @ (firsts**2 + variances)
    moments = zip(mean, np.sqrt(square - mean**2), strict=True)
    return {"day": [1, 2.5], "y": TOTALS}, dict(
        zip(["m", "effect[1]", "effect[2]", "tau"], moments, strict=True)
    )


CASES = {"regression": (REGRESSION, regression), "regimes": (REGIMES, regimes), "groups": (GROUPS, groups)}
SETTINGS = {
    "pmmh": {"sampler": "pmmh", "tightness": 1, "particles": 4},
    "gibbs": {"sampler": "gibbs", "scheme": "parameters", "particles": 2},
    "gibbs on initial": {"sampler": "gibbs", "scheme": "initial", "particles": 3, "rejuvenate": False},
    "pseudo gibbs": {"sampler": "gibbs", "tightness": 2, "particles": 3},
}


@pytest.mark.parametrize("settings", SETTINGS)
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_samplers_match_the_exact_posterior(case, settings):
    text, exact = CASES[case]
    data, moments = exact()
    assert_moments(
        unjudged(text, data, draws=3000, thin=6, filter="bootstrap", **SETTINGS[settings]), moments
    )


@pytest.mark.parametrize("sampler", ["pmmh", "gibbs"])
def test_single_numbers_are_learned_beside_arrays(sampler):
    data, moments = groups()
    fit = unjudged(
        GROUPS, data, draws=3000, thin=4, filter="learning", sampler=sampler, tightness=2, particles=3
    )
    assert_moments(fit, moments)
    assert "particle learning redraws m, tau" in fit.plan.notes


def test_conjugate_blocks_are_found():
    assert "b, a: drawn as one block of 3" in model(REGRESSION).explain()
    assert "Dirichlet full conditional" in model(REGIMES).explain()
    assert (
        "block" not in model("a ~ Normal(0, 1)\nb ~ Normal(0, 1)\nobserve y[t] ~ Normal(a * b, 1)").explain()
    )


def test_a_block_mixes_where_its_coefficients_are_nearly_collinear():
    text = "input u[t]\na ~ Flat()\nb ~ Flat()\nobserve y[t] ~ Normal(a + b * u[t], 1)"
    u, y = 1000 + np.arange(5.0), np.array([1.0, 3, 2, 5, 4])
    design = np.column_stack([np.ones(5), u])
    cov = np.linalg.inv(design.T @ design)
    exact = dict(zip("ab", zip(cov @ design.T @ y, np.sqrt(np.diag(cov)), strict=True), strict=True))
    assert_moments(unjudged(text, {"u": u, "y": y}, sampler="gibbs", scheme="parameters", draws=1000), exact)


@pytest.mark.parametrize(
    ("text", "data", "exact"),
    [
        (
            "p ~ Dirichlet([1, 2, 3])\nobserve y[t] ~ Multinomial(4, p)",
            [[3, np.nan, np.nan]],
            {"p[1]": (0.4, np.sqrt(0.24 / 11))},
        ),
        (
            "dim K = 2\nr[k] ~ Gamma(k, rate=1) for k in K\ninput g[t]\nobserve y[t] ~ Poisson(r[g[t]])",
            {"g": [1, 2, 2], "y": [4, 0, 1]},
            {"r[1]": (2.5, 5**0.5 / 2), "r[2]": (1, 3**0.5 / 3)},
        ),
        (
            "dim K = 2\nm[k] ~ Uniform(m[k-1] if k > 1 else 0, 1) for k in K\nobserve y[t] ~ Normal(0, 1)",
            [0],
            {"m[1]": (0.5, 12**-0.5), "m[2]": (0.75, 7**0.5 / 12)},
        ),
    ],
    ids=["counts that are partly missing", "rates by group", "ordered elements"],
)
@pytest.mark.slow
def test_elements_drawn_one_at_a_time(text, data, exact):
    assert_moments(unjudged(text, data, sampler="gibbs", scheme="parameters", draws=3000), exact)


def test_results_have_the_axes_of_the_model():
    fit = unjudged(
        REGIMES,
        regimes()[0],
        draws=20,
        init={"P[2]": [0.2, 0.3, 0.5], "mu[1]": 2},
        tightness={"P": 0, "mu[2]": 1},
    )
    assert fit.posterior["P"].dims == ("chain", "draw", "K", "P_dim_2")
    assert list(fit.posterior["K"]) == [1, 2, 3]
    assert list(fit.summary().index[:4]) == ["P[1,1]", "P[1,2]", "P[1,3]", "P[2,1]"]
    assert (fit.plan.tightness["P_share[3,2]"], fit.plan.tightness["mu[2]"]) == (0, 1)
    timed = unjudged(GROUPS, groups()[0], draws=20).posterior
    assert timed["x"].dims == ("chain", "draw", "time", "G") and list(timed["time"]) == [1, 2.5]


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"P": np.ones((3, 3))}, "add up to 1"),
        ({"mu": [1, 2]}, r"shape \(2,\)"),
        ({"mu[4]": 1}, "not a parameter"),
        ({"mu": 1}, "no value for P"),
    ],
)
def test_arrays_of_parameters_are_checked(params, message):
    with pytest.raises(ppl.InferenceError, match=message):
        ppl.particle_filter(model(REGIMES), regimes()[0], params)
