import exact
import numpy as np
import pytest
from helpers import assert_moments, model, unjudged
from scipy import special, stats

import ppl
from ppl.likelihoods.bootstrap import filter as particle_filter
from ppl.models.model import kernels_of
from ppl.runtime import codes, streams
from ppl.runtime.vector_variates import draw_row

LEARNED = [exact.regression, exact.autoregression, exact.switching, exact.drifting, exact.second_order]


@pytest.mark.parametrize("sampler", ["pmmh", "gibbs"])
@pytest.mark.parametrize("case", LEARNED)
@pytest.mark.parametrize(
    ("scheme", "particles", "threshold"), [("pseudo", 2, 2.0), ("pseudo", 4, 0.5), ("none", 3, 2.0)]
)
@pytest.mark.slow
def test_learning_with_very_few_particles_matches_the_exact_posterior(
    case, sampler, scheme, particles, threshold, monkeypatch
):
    monkeypatch.setattr(particle_filter, "RESAMPLE_BELOW", threshold)
    text, data, posterior = case()
    settings = {"scheme": scheme, "tightness": 4 if scheme == "pseudo" else None, "particles": particles}
    fit = unjudged(
        text, data, sampler=sampler, filter="learning", rejuvenate=False, draws=6000, thin=12, **settings
    )
    assert fit.plan.filter == "learning"
    assert_moments(fit, posterior, most_error=0.05)


@pytest.mark.kernels
@pytest.mark.parametrize("sampler", ["pmmh", "gibbs"])
def test_deterministic_states_follow_the_redrawn_parameters(sampler):
    text, data, _ = exact.regression()
    draws = unjudged(text, data, sampler=sampler, filter="learning", particles=5, draws=50).posterior
    expected = draws["a"].values[..., None] + draws["b"].values[..., None] * data["u"]
    np.testing.assert_allclose(draws["fitted"], expected, rtol=1e-12)


def test_a_rejection_still_draws_afresh_from_the_accepted_particles():
    text, data, _ = exact.regression()
    fit = unjudged(text, data, sampler="pmmh", filter="learning", tightness=4, particles=40, draws=500)
    rejected = ~fit.sample_stats["accepted"].values[:, 1:]
    assert (np.diff(fit.sample_stats["z[tau]"])[rejected] == 0).all()
    assert (np.diff(fit.posterior["tau"])[rejected] != 0).mean() > 0.8


def test_the_learning_filter_estimates_the_evidence_far_from_zero():
    """About zero, these sums of squares would cancel to nothing."""
    text = "mu ~ Normal(1e9, sd=2)\ntau ~ Gamma(3, rate=2)\nobserve y[t] ~ Normal(mu, precision=tau)"
    offsets = np.random.default_rng(1).normal(1, 1, 12)
    tau, weights = exact.nodes(0, 12, 80)
    given = [stats.multivariate_normal.logpdf(offsets, cov=4 + np.eye(12) / value) for value in tau]
    evidence = special.logsumexp(given + stats.gamma.logpdf(tau, 3, scale=0.5), b=weights)
    estimates = [
        ppl.particle_filter(
            model(text), 1e9 + offsets, particles=50, seed=seed, filter="learning"
        ).log_likelihood
        for seed in range(400)
    ]
    ratios = np.exp(np.array(estimates) - evidence)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.15


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("p ~ Cauchy(0, 1)\nobserve y[t] ~ Normal(p, 1)", "not conjugate"),
        ("p ~ Normal(0, 1)\nx[0] = 0\nx[t] = x[t-1] + p\nobserve y[t] ~ Normal(x[t], 1)", "remembers"),
        ("p ~ Uniform(0, 1)\nobserve y[t] ~ Bernoulli(p)", "different families"),
        (
            "p ~ InverseGamma(2, scale=1)\nq ~ Laplace(0, p)\nobserve y[t] ~ Normal(q, 1)",
            "pseudo-observation of q",
        ),
    ],
)
def test_what_cannot_be_learned_stays_fixed_and_the_plan_says_why(text, reason):
    kernels = kernels_of(model(text))
    assert not kernels.learning([codes.NOISY] * len(kernels.program.unknowns)).redraws
    plan = unjudged(text, [1, 0], scheme="pseudo", filter="learning", draws=10).plan
    assert plan.filter == "bootstrap"
    assert any(note.startswith("p stays fixed") and reason in note for note in plan.notes)


@pytest.mark.kernels
@pytest.mark.parametrize(
    ("code", "a", "b", "law", "lower", "upper"),
    [
        (codes.NORMAL, 1, 2, stats.norm(1, 2), -1, 2),
        (codes.NORMAL, 1, 2, stats.norm(1, 2), -np.inf, -20),
        (codes.GAMMA, 1.1, 2, stats.gamma(1.1, scale=0.5), -np.inf, np.inf),
        (codes.GAMMA, 0.3, 2, stats.gamma(0.3, scale=0.5), -np.inf, np.inf),
        (codes.GAMMA, 500, 2, stats.gamma(500, scale=0.5), 240, 270),
        (codes.INVERSE_GAMMA, 3, 2, stats.invgamma(3, scale=2), -np.inf, np.inf),
        (codes.BETA, 1.5, 4, stats.beta(1.5, 4), -np.inf, np.inf),
        (codes.BETA, 3, 0.6, stats.beta(3, 0.6), 0.2, 0.9),
    ],
)
def test_vector_draws_follow_their_law(code, a, b, law, lower, upper):
    count = 100_001
    scratch = np.zeros((codes.SCRATCH_ROWS, count + 1))
    scratch[:4] = np.array([[a], [b], [lower], [upper]])
    draw_row(streams.new_stream(np.random.SeedSequence(1)), code, scratch, count, True)
    shares = (law.cdf(scratch[codes.DRAWN_ROW, :count]) - law.cdf(lower)) / (law.cdf(upper) - law.cdf(lower))
    assert stats.kstest(shares, "uniform").pvalue > 1e-4
