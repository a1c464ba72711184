"""The evidence and the check for hidden mass, with hundreds of coordinates."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import problem_and_chain
from scipy import signal, stats

from ppl.adaptation.hidden_mass import Filters, find_hidden_mass
from ppl.execution.threads import Threads
from ppl.likelihoods.posterior import Posterior
from ppl.mcmc.coordinates import coordinates_for
from ppl.results.evidence import log_evidence

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def posterior_of(size, log_densities, exact=True):
    problem = SimpleNamespace(program=SimpleNamespace(unknowns=[]))
    return SimpleNamespace(
        coordinates=coordinates_for(dict.fromkeys(range(size), (-math.inf, math.inf, False))),
        likelihood=SimpleNamespace(exact=exact, work=1e6, problem=problem),
        log_densities=log_densities,
    )


def chain_of_normals(random, draws, size):
    """Standard Normals whose ESS is about half their number."""
    return signal.lfilter([math.sqrt(0.91)], [1, -0.3], random.normal(size=(draws + 20, size)), axis=0)[20:]


def correlated(random, draws, size):
    """Draws of a Normal with unequal scales and dense correlations, and its normalised log density."""
    design = random.normal(size=(size * 3 // 2, size)) * np.exp(random.normal(size=size))
    root = np.linalg.cholesky(design.T @ design)
    constant = np.log(np.diag(root)).sum() - size / 2 * math.log(2 * math.pi)
    values = chain_of_normals(random, draws, size) @ np.linalg.inv(root)
    return values, lambda x: constant - 0.5 * ((x @ root) ** 2).sum(axis=-1)


def test_the_evidence_errs_as_much_as_it_says():
    random, errors = np.random.default_rng(1), []
    for _ in range(40):
        values, density = correlated(random, 400, 50)
        estimate, error, doubt = log_evidence(posterior_of(50, density), values, 0.02, random)
        assert doubt is None and error <= 0.02
        errors.append(estimate / error)
    assert abs(np.mean(errors)) < 0.5 and 0.7 < np.std(errors) < 1.3


def test_the_evidence_from_a_noisy_likelihood_needs_no_curvature():
    random = np.random.default_rng(2)
    values, density = correlated(random, 8000, 100)
    noisy = posterior_of(100, lambda x: density(x) + random.normal(-0.125, 0.5, x.shape[:-1]), exact=False)
    estimate, error, doubt = log_evidence(noisy, values, 0.02, random)
    assert doubt is None and abs(estimate) < 3 * error < 0.1


def test_the_evidence_of_a_funnel_is_doubted():
    random, size, slope = np.random.default_rng(3), 100, 0.25
    values = chain_of_normals(random, 4000, size)
    values[:, 1:] *= np.exp(slope * values[:, :1])

    def density(x):
        log_sd = slope * x[:, 0]
        return -0.5 * (x[:, 0] ** 2 + (x[:, 1:] ** 2).sum(axis=1) * np.exp(-2 * log_sd)) - (size - 1) * log_sd

    assert "its proposal misses" in log_evidence(posterior_of(size, density), values, 0.02, random)[2]


@pytest.mark.slow
def test_the_evidence_of_a_regression_on_200_inputs_is_the_exact_one():
    from ppl.likelihoods.batched.likelihood import batch_filter_for, of_parameters

    random = np.random.default_rng(4)
    x = random.normal(size=(300, 200)) + random.normal(size=(300, 1))
    y = x @ random.normal(size=200) + random.normal(size=300)
    text = (
        "dim K\ninput x[t, k] for k in K\nb[k] ~ Normal(0, 1) for k in K\nobserve y[t] ~ Normal(b @ x[t], 1)"
    )
    problem, _ = problem_and_chain(text, {"x": x, "y": y})
    covariance = np.linalg.inv(x.T @ x + np.eye(200))
    values = random.multivariate_normal(covariance @ x.T @ y, covariance, 800)
    with Threads(1, False) as threads:
        likelihood = of_parameters(batch_filter_for(problem, False))
        posterior = Posterior.of(likelihood, np.random.SeedSequence(1), threads)
        estimate, error, doubt = log_evidence(posterior, values, 0.02, random)
    known = stats.multivariate_normal(cov=x @ x.T + np.eye(300)).logpdf(y)
    assert doubt is None and abs(estimate - known) < 3 * error <= 0.06


def test_one_cut_tail_is_found_among_hundreds_and_sound_draws_pass():
    random = np.random.default_rng(5)
    values, density = correlated(random, 2000, 250)

    def found(draws):
        return find_hidden_mass(draws, 1000, lambda _: Filters(posterior_of(250, density)), random)

    assert found(values) is None
    hidden = found(values[values[:, 240] > np.quantile(values[:, 240], 0.06)])
    assert (hidden.unknown, hidden.sign) == (240, -1) and 0.03 < hidden.share < 0.1
