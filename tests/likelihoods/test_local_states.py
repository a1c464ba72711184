"""States that only their own row's observation reads are integrated out, and drawn afterwards."""

import numpy as np
import pytest
from helpers import model, problem_and_chain
from scipy import stats

import ppl
from ppl.likelihoods.batched.likelihood import batch_filter_for, of_parameters
from ppl.likelihoods.twisted.records import cold_twist
from ppl.models.model import kernels_of
from ppl.runtime.codes import LANES

NAN = np.nan
CONJUGATE = """dim K = 2
a ~ Normal(0, 1)
s[1] ~ Bernoulli(0.4)
s[t] ~ Bernoulli(0.2 + 0.6 * s[t-1])
g[t, k] ~ Gamma(2 + s[t], rate=k) for k in K
r[t, j] = exp(a) * g[t, j] for j in K
b[t] ~ Beta(2, 1 + s[t])
n[t] ~ Normal(s[t], 2)
w[t] ~ Gamma(3, rate=2)
v[t] ~ InverseGamma(4, scale=3)
observe counts[t, i] ~ Poisson(r[t, i]) for i in K
observe wins[t] ~ Binomial(5, b[t])
observe level[t] ~ Normal(a + 2 * n[t], 1)
observe wide[t] ~ Normal(s[t], precision=4 * w[t])
observe wider[t] ~ Normal(a, sd=sqrt(v[t]) / 2)"""
ROWS = {
    "counts": np.array([[3, 0], [NAN, 2]]),
    "wins": np.array([4, NAN]),
    "level": np.array([NAN, 3.0]),
    "wide": np.array([-0.4, 2.0]),
    "wider": np.array([1.5, NAN]),
}


def drawn(likelihood, chain, position, batches):
    """Log-likelihoods, values by label, and paths by name with a last axis for the elements."""
    scores, draws = [], []
    for _ in range(batches):
        scores.append(likelihood.scores(chain, np.full((LANES, 1), position)).log_likelihood)
        draws.append(likelihood.draw_latents(chain, np.arange(LANES)))
    (values, paths), problem = map(np.concatenate, zip(*draws, strict=True)), likelihood.problem
    return (
        np.concatenate(scores),
        dict(zip((item.label for item in problem.program.values), values.T, strict=True)),
        {item.name: paths[..., problem.layout.states.span(item.now)] for item in problem.program.states},
    )


def by_quadrature(prior, density):
    """The integral of a row's density over a state's prior, and the state's mean given the row."""
    points = prior.ppf((np.arange(20_000) + 0.5) / 20_000)
    weights = np.nan_to_num(density(points), nan=1.0)
    return weights.mean(), np.average(points, weights=weights)


@pytest.mark.kernels
def test_conjugate_states_beside_regimes_have_the_likelihood_and_the_means_of_quadrature():
    a, found = 0.3, np.empty((2, 2, 6, 2))
    for t, s in np.ndindex(2, 2):
        row = {name: column[t] for name, column in ROWS.items()}
        pairs = [
            (stats.gamma(2 + s), lambda g, row=row: stats.poisson.pmf(row["counts"][0], np.exp(a) * g)),
            (
                stats.gamma(2 + s, scale=0.5),
                lambda g, row=row: stats.poisson.pmf(row["counts"][1], np.exp(a) * g),
            ),
            (stats.beta(2, 1 + s), lambda b, row=row: stats.binom.pmf(row["wins"], 5, b)),
            (stats.norm(s, 2), lambda n, row=row: stats.norm.pdf(row["level"], a + 2 * n)),
            (
                stats.gamma(3, scale=0.5),
                lambda w, row=row, s=s: stats.norm.pdf(row["wide"], s, (4 * w) ** -0.5),
            ),
            (stats.invgamma(4, scale=3), lambda v, row=row: stats.norm.pdf(row["wider"], a, v**0.5 / 2)),
        ]
        found[t, s] = [by_quadrature(*pair) for pair in pairs]
    rows = found[..., 0].prod(axis=2)
    joint = (rows[0] * [0.6, 0.4])[:, None] * [[0.8, 0.2], [0.2, 0.8]] * rows[1]
    means = np.einsum("ts,tse->te", [joint.sum(axis=1), joint.sum(axis=0)], found[..., 1]) / joint.sum()

    problem, chain = problem_and_chain(CONJUGATE, ROWS)
    scores, values, paths = drawn(of_parameters(batch_filter_for(problem, False)), chain, a, 600)
    assert scores[0] == pytest.approx(np.log(joint.sum()), abs=1e-3)
    states = np.concatenate([paths[name] for name in "gbnwv"], axis=2)
    assert (abs(states.mean(axis=0) - means) < 5 * stats.sem(states)).all()
    np.testing.assert_allclose(paths["r"], np.exp(a) * paths["g"])
    assert (values["g[1,2]"] == paths["g"][:, 0, 1]).all() and (values["w[1]"] == paths["w"][:, 0, 0]).all()


WALK = "p ~ Normal(0, 1)\nx[1] ~ Normal(0.5, 1)\nx[t] ~ Normal(0.7 * x[t-1], 0.8)\n"
ZEROS = WALK + "z[t] ~ Bernoulli(expit(p + x[t] / 2))\nobserve y[t] ~ Poisson(z[t] * exp(x[t]))"
OUTLIERS = WALK + "z[t] ~ Bernoulli(expit(p - 2))\nobserve y[t] ~ Normal(x[t], sd=4 if z[t] else 0.7)"
GRID = np.linspace(-8, 8, 801)[:, None]
FINITE = {
    ZEROS: (
        [0, 3, NAN, 0],
        1 / (1 + np.exp(-0.3 - GRID / 2)),
        lambda y, z: stats.poisson.pmf(y, z * np.exp(GRID)),
    ),
    OUTLIERS: ([0.2, 4, NAN, 1], 1 / (1 + np.exp(1.7)), lambda y, z: stats.norm.pdf(y, GRID, 0.7 + 3.3 * z)),
}


@pytest.mark.slow
@pytest.mark.parametrize("text", FINITE, ids=["zeros", "outliers"])
def test_an_indicator_beside_gaussian_states_has_the_likelihood_and_the_means_of_a_grid(text):
    (y, chance, density), z = FINITE[text], np.array([0, 1])
    rows = [stats.bernoulli.pmf(z, chance) * np.nan_to_num(density(each, z), nan=1.0) for each in y]

    def total(place=None):
        alpha = stats.norm.pdf(GRID[:, 0], 0.5) * 0.02
        for t, row in enumerate(rows):
            last = alpha * (row[:, 1] if t == place else row.sum(axis=1))
            alpha = last @ stats.norm.pdf(GRID.T, 0.7 * GRID, 0.8) * 0.02
        return last.sum()

    problem, chain = problem_and_chain(text, y)
    likelihood = of_parameters(batch_filter_for(problem, False, twist=cold_twist(30))).with_particles(8)
    scores, _, paths = drawn(likelihood, chain, 0.3, 600)
    ratios = np.exp(scores) / total()
    assert abs(ratios.mean() - 1) < 5 * stats.sem(ratios) < 0.03
    weighted = ratios[:, None] * paths["z"][..., 0]
    assert (
        abs(weighted.mean(axis=0) - [total(t) / total() for t in range(4)]) < 5 * stats.sem(weighted)
    ).all()


@pytest.mark.kernels
@pytest.mark.parametrize("extra", ["1", "g[t]"])
def test_the_twisted_filter_fills_in_a_state_that_an_observation_with_no_noise_was_solved_for(extra):
    text = WALK + GAMMA * (extra != "1") + "e[t] ~ Normal(0, 1)\nobserve y[t] = x[t] + e[t]\n"
    rows = {"y": [1, NAN, 2], "w": [1, 3, 2]}
    problem, chain = problem_and_chain(text + f"observe w[t] ~ Poisson({extra} * exp(x[t]))", rows)
    likelihood = of_parameters(batch_filter_for(problem, False, twist=cold_twist(30))).with_particles(8)
    paths = drawn(likelihood, chain, 0.3, 30)[2]
    np.testing.assert_allclose((paths["x"] + paths["e"])[:, ::2, 0] - [1, 2], 0, atol=1e-12)
    assert paths["e"][:, 1].std() == pytest.approx(1, abs=0.15)


ALONE = "k ~ Gamma(2, rate=1)\ninput u[t]\nlam[t] ~ Gamma(k, rate=u[t] - 1)\nobserve y[t] ~ Poisson(lam[t])"


@pytest.mark.slow
def test_a_lone_conjugate_state_is_exact_and_keeps_its_moments_and_its_faults():
    run = ppl.particle_filter(
        model(ALONE), {"y": [1, 4], "u": [2, 3]}, {"k": 2}, seed=1, filter="auto", particles=20_000
    )
    assert run.filter == "exact"
    assert run.log_likelihood == pytest.approx(stats.nbinom.logpmf([1, 4], 2, [1 / 2, 2 / 3]).sum())
    np.testing.assert_allclose(run.filtered["lam"][0], [3 / 2, 6 / 3], rtol=0.05)
    with pytest.raises(ppl.InferenceError, match=r"line 3 .* row 2"):
        ppl.particle_filter(model(ALONE), {"y": [1, NAN], "u": [2, 0]}, {"k": 2}, seed=1, filter="exact")


GAMMA = "g[t] ~ Gamma(2, rate=2)\n"


@pytest.mark.parametrize(
    ("text", "filter", "words"),
    [
        (ZEROS, "twisted", "z[t] is summed out of y[t]; a Laplace"),
        (ALONE, "exact", "lam[t] is integrated out of y[t]; no other transition is random"),
        (WALK + GAMMA + "observe y[t] ~ Poisson(g[t] * exp(x[t]))", "twisted", "g[t] is integrated out"),
        (WALK + GAMMA + "observe y[t] ~ Normal(x[t], precision=g[t])", "twisted", "g[t] is integrated out"),
        (
            WALK + GAMMA + "z[t] ~ Bernoulli(0.5)\nobserve y[t] ~ Poisson(z[t] * g[t] * exp(x[t]))",
            *("twisted", "g[t] is integrated out of y[t], and z[t] is summed out of y[t]"),
        ),
        (
            WALK + "e[t] ~ Normal(0, 1)\nobserve y[t] ~ Normal(x[t] + e[t], 1)",
            "exact",
            "2 linear Gaussian states",
        ),
        (WALK + GAMMA + "observe y[t] ~ Poisson(g[t] + exp(x[t]))", None, "g[t] is not Normal"),
        (WALK + GAMMA + "observe y[t] ~ Normal(g[t] + x[t], precision=g[t])", None, "g[t] is not Normal"),
        (WALK + GAMMA + "g[1] ~ Gamma(1, rate=1)\nobserve y[t] ~ Poisson(g[t])", None, "not Normal"),
        (GAMMA + "observe y[t] ~ Poisson(g[t])\nobserve w[t] ~ Poisson(g[t])", None, "not Normal"),
        (GAMMA + "c[1] = 0\nc[t] = g[t-1]\nobserve y[t] ~ Poisson(g[t] * (1 + c[t]))", None, "not Normal"),
        (GAMMA + "dim K = 2\nobserve y[t, k] ~ Poisson(g[t]) for k in K", None, "not Normal"),
        (
            "dim K = 2\ng[t, k] ~ Gamma(2, rate=2) for k in K\nobserve y[t, k] ~ Poisson(g[t, 1]) for k in K",
            None,
            "not",
        ),
    ],
)
def test_a_state_is_taken_out_only_where_that_is_valid_and_needed(text, filter, words):
    assert kernels_of(model(text)).structure(False).filter == filter
    assert words in " ".join(model(text).explain().split())


def test_a_first_value_that_is_given_is_not_integrated_out():
    assert kernels_of(model(ALONE)).structure(True).filter is None
