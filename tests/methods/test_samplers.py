import exact
import numpy as np
import pytest
from helpers import assert_moments, problem_and_chain, unjudged
from scipy import special, stats

from ppl.likelihoods.bootstrap import filter as particle_filter
from ppl.likelihoods.bootstrap.filter import Filter
from ppl.runtime.codes import FREE

SCHEMES = ["parameters", "initial", "none", "pseudo"]
SAMPLERS = ["pmmh", "gibbs"]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("case", exact.CASES)
@pytest.mark.parametrize(("particles", "threshold"), [(2, 2.0), (4, 0.5)])
@pytest.mark.slow
def test_a_sampler_with_very_few_particles_matches_the_exact_posterior(
    case, sampler, scheme, particles, threshold, monkeypatch
):
    monkeypatch.setattr(particle_filter, "RESAMPLE_BELOW", threshold)
    text, data, posterior = case()
    fit = unjudged(
        text,
        data,
        scheme=scheme,
        sampler=sampler,
        filter="bootstrap",
        rejuvenate=False,
        particles=particles,
        draws=4000,
        thin=16,
    )
    assert (fit.plan.scheme, fit.plan.sampler, fit.plan.particles) == (scheme, sampler, particles)
    assert_moments(fit, posterior)


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize(
    "tightness", [0.05, 5.0, {"phi": 0, "tau": np.inf, "x": 2}, {"mu": np.inf, "x[1]": 0}]
)
@pytest.mark.slow
def test_any_tightness_gives_the_same_posterior(sampler, tightness):
    text, data, posterior = exact.autoregression()
    fit = unjudged(
        text, data, scheme="pseudo", sampler=sampler, particles=3, tightness=tightness, draws=4000, thin=12
    )
    assert_moments(fit, posterior)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.slow
def test_with_no_data_a_sampler_returns_the_prior(sampler, scheme):
    text = """
    a ~ Gamma(0.1, rate=0.1)
    b ~ StudentT(8, 1, 2) in (0, 9)
    c ~ LogNormal(0.2, sd=0.4)
    d ~ Beta(0.7, 2)
    n ~ Poisson(3)
    x[1] ~ Normal(d, sd=1)
    x[t] ~ Normal(x[t-1], sd=c)
    observe y[t] ~ Normal(x[t] + b + n, precision=a)
    """
    fit = unjudged(text, [np.nan] * 2, scheme=scheme, sampler=sampler, particles=3, draws=4000, thin=6)
    b = stats.truncate(stats.make_distribution(stats.t)(df=8) * 2 + 1, 0, 9)
    d = stats.beta(0.7, 2)
    prior = {
        "log(a)": (special.digamma(0.1) - np.log(0.1), np.sqrt(special.polygamma(1, 0.1))),
        "b": (b.mean(), b.standard_deviation()),
        "log(c)": (0.2, 0.4),
        "d": (d.mean(), d.std()),
        "n": (3, np.sqrt(3)),
        "x[2]": (d.mean(), np.sqrt(d.var() + 1 + np.exp(0.4 + 0.32))),
    }
    assert_moments(fit, prior)
    assert "every value of y is missing" in str(fit.plan)


@pytest.mark.kernels
def test_a_conditional_filter_with_one_particle_returns_the_reference():
    problem, chain = problem_and_chain(*exact.drifting()[:2])
    filter = Filter(problem, [FREE] * len(chain.z), 1, threshold=2.0)
    filter.run(chain)
    filter.draw_path(chain)
    values, path = chain.values.copy(), chain.path.copy()
    filter.run(chain, conditional=True)
    filter.draw_path(chain)
    np.testing.assert_array_equal(chain.values, values)
    np.testing.assert_array_equal(chain.path, path)


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.kernels
def test_each_path_belongs_with_its_own_parameters(sampler):
    text, data, _ = exact.drifting()
    draws = unjudged(text, data, scheme="pseudo", sampler=sampler, particles=8, draws=50).posterior
    expected = 0.9 * draws["level[0]"] + draws["drift"] * data["u"][0] + draws["shock"].sel(time=1)
    np.testing.assert_allclose(draws["level"].sel(time=1), expected, atol=1e-12)


def test_pmmh_keeps_its_estimate_until_it_accepts():
    fit = unjudged(*exact.autoregression()[:2], scheme="parameters", sampler="pmmh", particles=3, draws=300)
    changed = np.diff(fit.sample_stats["log_likelihood"], axis=1) != 0
    np.testing.assert_array_equal(changed, fit.sample_stats["accepted"][:, 1:])
