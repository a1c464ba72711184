import itertools
import json

import numba
import numpy as np
import pytest
from exact_mixtures import (
    GENOTYPES,
    assert_coclustering,
    genotype_posterior,
    log_genotypes,
    log_joints,
    partitions,
    posterior,
)
from helpers import assert_moments, model, unjudged
from hypothesis import given
from hypothesis import strategies as st
from references import discrepancies
from scipy import special, stats

import ppl
from ppl.likelihoods.mixture import optimal_resampling, summaries
from ppl.likelihoods.mixture.problem import MixtureChain, MixtureProblem
from ppl.methods.mixture import sampler as samplers
from ppl.models.binding import bind
from ppl.models.stdlib import bundled_models

STRUCTURE = bundled_models()["population_structure"].read_text()
WITH_FILTERS = [
    # A small subset would hide the bias of a sampler that mishandles it.
    {"scheme": scheme, "sampler": sampler, "particles": particles}
    | ({"subset": 4} if scheme == "pseudo" else {})
    for scheme, sampler, particles in itertools.product(
        ("pseudo", "parameters"), ("pmmh", "gibbs"), (2, 3, 20)
    )
]
COLLAPSED = [{"scheme": "collapsed"}, {"sampler": "pmmh", "particles": 2}]


def named(settings):
    return "-".join(map(str, settings.values()))


@pytest.mark.parametrize(
    "settings", [item for item in WITH_FILTERS if item["particles"] < 20] + COLLAPSED, ids=named
)
def test_every_sampler_matches_enumeration(settings):
    fit = unjudged(STRUCTURE, GENOTYPES, draws=6000, thin=5, **settings)
    moments, together = genotype_posterior()
    assert_moments(fit, moments, most_error=0.02)
    assert_coclustering(fit, together)


@pytest.mark.parametrize("settings", WITH_FILTERS + COLLAPSED[:1], ids=named)
@pytest.mark.slow
def test_every_sampler_matches_the_small_reference(settings, cases):
    folder = cases / "genotypes_small"
    thin = 12 if settings.get("particles", 20) < 20 else 5
    fit = unjudged((folder / "model.ppl").read_text(), folder / "data.str", draws=6000, thin=thin, **settings)
    reference = json.loads((folder / "reference.json").read_text())["posterior"]
    assert_moments(
        fit, {name: (known["mean"], known["sd"]) for name, known in reference.items()}, most_error=0.02
    )
    assert_coclustering(fit, np.loadtxt(folder / "coclustering.csv", delimiter=","), rounding=0.0005)


@pytest.mark.parametrize("scheme", ["pseudo", "auto"])
@pytest.mark.parametrize("case", ["genotypes/data.str", "galaxy/data.csv"])
def test_default_fits_match_the_large_references(case, scheme, cases):
    folder = (cases / case).parent
    fit = ppl.infer(folder / "model.ppl", cases / case, scheme=scheme, seed=1)
    reference = json.loads((folder / "reference.json").read_text())["posterior"]
    assert all(abs(error) < 4 for error, _ in discrepancies(fit, reference).values())
    assert (
        abs(fit.coclustering().to_numpy() - np.loadtxt(folder / "coclustering.csv", delimiter=",")).max()
        < 0.1
    )


def test_the_standard_sampler_warns_when_it_is_stuck(cases):
    with pytest.warns(ppl.ConvergenceWarning, match='stuck.*scheme="pseudo"'):
        ppl.infer(
            model(STRUCTURE),
            cases / "genotypes/data.str",
            scheme="parameters",
            sampler="pmmh",
            particles=20,
            draws=200,
            seed=1,
        )


SHARED_SD = """alpha ~ Gamma(5, rate=10)
s ~ LogNormal(0, 0.5)
x[i] ~ CRP(alpha)
mu[k] ~ Normal(0, sd=2 * s) for k in x
observe y[i] ~ Normal(mu[x[i]], sd=s)"""


@pytest.mark.parametrize("settings", [COLLAPSED[0], WITH_FILTERS[0], WITH_FILTERS[3]], ids=named)
def test_a_parameter_that_reaches_the_rows(settings):
    y = np.array([-2.0, -1.5, 0.3, 2.2, 2.9])

    def log_evidence(members, sd):
        shape = stats.multivariate_normal(np.zeros(len(members)), np.eye(len(members)) + 4)
        return shape.logpdf(y[members] / sd[..., None]) - len(members) * np.log(sd)

    moments, together = posterior(5, stats.gamma(5, scale=0.1), "s", stats.lognorm(0.5), log_evidence)
    fit = unjudged(SHARED_SD, y, draws=6000, thin=3, **settings)
    assert_moments(fit, moments, most_error=0.02)
    assert_coclustering(fit, together)


@pytest.mark.kernels
@pytest.mark.parametrize("particles", [1, 2, 5])
def test_the_likelihood_estimate_is_unbiased(particles):
    exact = special.logsumexp(log_joints(6, 0.7, lambda members: log_genotypes(members, 1.5)))
    runs = (
        ppl.particle_filter(model(STRUCTURE), GENOTYPES, {"alpha": 0.7, "lam": 1.5}, particles, seed)
        for seed in range(500)
    )
    ratios = np.exp([run.log_likelihood - exact for run in runs])
    assert 0 < stats.sem(ratios) < 0.05
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


@numba.njit
def resampled(log_weights, count, reference, uniform):
    log_weights, chosen = log_weights.copy(), np.zeros(count, np.int32)
    scratch = np.zeros((2, len(log_weights)))
    kept = optimal_resampling.resample(log_weights, scratch[0], scratch[1], reference, uniform, chosen)
    return log_weights, chosen[:kept]


@pytest.mark.kernels
@given(
    st.lists(st.floats(-5, 5) | st.floats(-3000, 0), min_size=1, max_size=30),
    st.integers(1, 8),
    st.floats(1e-16, 1 - 1e-16),
    st.data(),
)
def test_resampling_keeps_the_reference_and_the_total_weight(log_weights, count, uniform, data):
    reference = data.draw(st.integers(-1, len(log_weights) - 1))
    after, chosen = resampled(np.array(log_weights), count, reference, uniform)
    assert reference in (-1, *chosen) and len(set(chosen)) == len(chosen) >= min(count, len(log_weights)) - 1
    if len(chosen) == min(count, len(log_weights)):
        assert special.logsumexp(after[chosen]) == pytest.approx(special.logsumexp(log_weights), abs=1e-9)


def test_conditional_resampling_is_the_ordinary_law_given_the_reference():
    log_weights, grid = np.log([0.5, 0.04, 0.15, 0.08, 0.12, 0.02, 0.09]), (np.arange(4000) + 0.5) / 4000

    def kept(reference):
        return np.array([resampled(log_weights, 4, reference, uniform)[0] for uniform in grid])

    ordinary = kept(-1)
    np.testing.assert_allclose(np.exp(ordinary).mean(axis=0), np.exp(log_weights), atol=1e-3)
    for reference in range(7):
        given_it = np.isfinite(ordinary[np.isfinite(ordinary[:, reference])])
        np.testing.assert_allclose(
            np.isfinite(kept(reference)).mean(axis=0), given_it.mean(axis=0), atol=0.005
        )


def test_weights_too_small_for_floats_keep_their_values():
    log_weights = np.array([0.0, -1000, -2000, -3000, -3001])
    np.testing.assert_array_equal(resampled(log_weights, 4, -1, 0.5)[0][:3], log_weights[:3])


FAR_APART = """alpha ~ Gamma(2, rate=0.1)
x[i] ~ CRP(alpha)
mu[k] ~ Normal(0, sd=1e4) for k in x
observe y[i] ~ Normal(mu[x[i]], sd=0.1)"""


@pytest.mark.kernels
@pytest.mark.parametrize("scheme", ["auto", "pseudo", "parameters"])
def test_two_hundred_points_in_two_hundred_clusters(scheme):
    fit = unjudged(FAR_APART, 50.0 * np.arange(200), scheme=scheme, draws=20)
    assert (fit.posterior["clusters"] == 200).all()


@pytest.mark.parametrize("settings", [{}, {"scheme": "pseudo", "sampler": "pmmh", "particles": 30}])
def test_neither_threads_nor_the_workspaces_size_change_the_draws(settings, monkeypatch):
    y = np.repeat(50.0 * np.arange(12), 2) + 0.25 * np.arange(24) % 0.5
    first = unjudged(FAR_APART, y, draws=50, threads=1, **settings)
    monkeypatch.setattr("ppl.likelihoods.mixture.workspace.FIRST_CLUSTERS", 1)
    assert unjudged(FAR_APART, y, draws=50, threads=2, **settings).posterior.equals(first.posterior)


def test_taking_away_an_outlier_is_noticed_to_cost_accuracy():
    bound = bind("normal_mixture", [0.1, 0.5, -0.3, 1e9])
    problem = MixtureProblem(bound.kernels, bound.table)
    chain = MixtureChain(problem, np.random.SeedSequence(1))
    chain.values[:] = 1.0
    pool = samplers.Workspace(problem, 1).hold(chain)
    assert [summaries.absorb(chain.mixture, pool, row, 1, -1) for row in (0, 3)] == [False, True]


def test_data_far_from_zero_lose_no_digits():
    text = (
        "x[i] ~ CRP(1)\ntau[k] ~ Gamma(2, rate=1) for k in x\n"
        "mu[k] ~ Normal(c, precision=tau[k] / 50) for k in x\nconst c = 1e9\n"
    )
    y = np.array([-2.0, -1.5, 0.3, 2.2, 1e10])

    def log_evidence(members):
        return stats.multivariate_t(np.zeros(len(members)), (np.eye(len(members)) + 50) / 2, 4).logpdf(
            y[members]
        )

    weights = special.softmax(log_joints(5, 1.0, log_evidence))
    labels = np.array(partitions(5))
    fit = unjudged(text + "observe y[i] ~ Normal(mu[x[i]], precision=tau[x[i]])", 1e9 + y, draws=6000, thin=2)
    assert_coclustering(fit, np.tensordot(weights, labels[:, :, None] == labels[:, None], 1))
