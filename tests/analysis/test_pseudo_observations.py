"""Each p(z) and conditional, as the kernels compute them, against numerical integration."""

import numpy as np
import pytest
from helpers import problem_and_chain
from scipy import integrate, stats

from ppl.adaptation.pseudo_noise import observe
from ppl.likelihoods.bootstrap.filter import Filter
from ppl.runtime.codes import FREE, GIVEN, NOISY

VARIANCE, SHAPE, TRIALS = 0.3, 4.0, 7


def plain(theta):
    return stats.norm(theta, np.sqrt(VARIANCE))


def logged(theta):
    return plain(np.log(theta))


def as_rate(theta):
    return stats.gamma(SHAPE, scale=1 / theta)


def as_scale(theta):
    return stats.gamma(SHAPE, scale=theta)


def counted(theta):
    return stats.binom(TRIALS, theta)


SCORED = None  # z is Normal about the normal score
NOISE = {
    plain: VARIANCE,
    logged: VARIANCE,
    SCORED: VARIANCE,
    as_rate: SHAPE,
    as_scale: SHAPE,
    counted: TRIALS,
}
# The prior as written and in scipy, its bounds, the law of z given theta, and a z.
ROWS = [
    ("Normal(1, sd=2)", stats.norm(1, 2), (-np.inf, np.inf), plain, 2.5),
    ("Normal(0.9, var=0.1) in (-1, 1)", stats.norm(0.9, 0.1**0.5), (-1, 1), plain, 1.7),
    ("HalfNormal(2)", stats.norm(0, 2), (0, np.inf), plain, -0.4),
    ("HalfNormal(2) in (1, 3)", stats.norm(0, 2), (1, 3), plain, 0.5),
    ("Uniform(-1, 3)", stats.uniform(-1, 4), (-1, 3), plain, 2.8),
    ("Uniform(-1, 3) in (0, 9)", stats.uniform(-1, 4), (0, 3), plain, 0.1),
    ("Flat() in (0, 2)", stats.uniform(0, 2), (0, 2), plain, 2.2),
    ("Flat()", None, (-np.inf, np.inf), plain, 2.0),
    ("Flat() in (0, inf)", None, (0, np.inf), plain, 0.2),
    ("LogNormal(0.5, sd=1)", stats.lognorm(1, scale=np.exp(0.5)), (0, np.inf), logged, -0.3),
    ("LogNormal(0.5, sd=1) in (1, 4)", stats.lognorm(1, scale=np.exp(0.5)), (1, 4), logged, -0.3),
    ("Gamma(2, rate=3)", stats.gamma(2, scale=1 / 3), (0, np.inf), as_rate, 5.0),
    ("Gamma(0.1, rate=0.1) in (1, 3)", stats.gamma(0.1, scale=10), (1, 3), as_rate, 5.0),
    ("Exponential(scale=2)", stats.expon(scale=2), (0, np.inf), as_rate, 2.0),
    ("InverseGamma(3, scale=2)", stats.invgamma(3, scale=2), (0, np.inf), as_scale, 2.0),
    ("InverseGamma(3, scale=2) in (0, 0.5)", stats.invgamma(3, scale=2), (0, 0.5), as_scale, 2.0),
    ("Beta(2, 3)", stats.beta(2, 3), (0, 1), counted, 5),
    ("Beta(2, 3) in (0.5, 1)", stats.beta(2, 3), (0.5, 1), counted, 0),
    ("StudentT(4, 1, 2)", stats.t(4, 1, 2), (-np.inf, np.inf), SCORED, 0.8),
    ("Cauchy(0, 1) in (-2, 5)", stats.cauchy(), (-2, 5), SCORED, -1.0),
    ("HalfCauchy(1)", stats.cauchy(), (0, np.inf), SCORED, -0.7),
    ("Laplace(1, 0.5)", stats.laplace(1, 0.5), (-np.inf, np.inf), SCORED, 1.2),
]
TEXT = "\n".join(f"p{i} ~ {row[0]}" for i, row in enumerate(ROWS)) + "\nobserve y[t] ~ Normal(0, 1)"
each_row = pytest.mark.parametrize("index", range(len(ROWS)), ids=[row[0] for row in ROWS])


def prior_and_likelihood(index):
    _, law, (lower, upper), likelihood, _ = ROWS[index]
    if law is None:
        return np.ones_like, likelihood
    mass = law.cdf(upper) - law.cdf(lower)

    def scored(theta):
        return plain(stats.norm.ppf(np.clip((law.cdf(theta) - law.cdf(lower)) / mass, 1e-16, 1 - 1e-16)))

    return lambda theta: law.pdf(theta) / mass, likelihood or scored


def set_up(index, particles):
    problem, chain = problem_and_chain(TEXT, [np.nan])
    roles = [NOISY if i == index else GIVEN for i in range(len(ROWS))]
    return Filter(problem, roles, particles, [NOISE[row[3]] for row in ROWS]), chain


@each_row
def test_the_marginal_and_the_conditional_match_integration(index):
    (lower, upper), _, z = ROWS[index][2:]
    prior, likelihood = prior_and_likelihood(index)
    grid = np.sinh(np.linspace(*np.arcsinh(np.clip([lower + 1e-9, upper - 1e-9], -1e4, 1e4)), 400_001))
    law = likelihood(grid)
    joint = prior(grid) * (law.pmf(z) if hasattr(law, "pmf") else law.pdf(z))
    cumulative = integrate.cumulative_trapezoid(joint, grid, initial=0)

    filter, chain = set_up(index, 20_000)
    chain.z[:] = 0.5
    chain.z[index] = z
    assert filter.run(chain).log_prior == pytest.approx(np.log(cumulative[-1]), abs=1e-5)
    shares = np.interp(filter.workspace.values[index], grid, cumulative / cumulative[-1])
    assert stats.kstest(shares, "uniform").pvalue > 1e-4


@each_row
def test_z_is_drawn_from_its_likelihood(index):
    theta = np.clip(ROWS[index][2], -0.3, 1.9).mean()
    filter, chain = set_up(index, 1)
    z = observe(filter, chain, np.full((10_000, len(ROWS)), theta))[1][:, index]
    law = prior_and_likelihood(index)[1](theta)
    shares = law.cdf(z) - (np.random.default_rng(1).random(z.size) * law.pmf(z) if hasattr(law, "pmf") else 0)
    assert stats.kstest(shares, "uniform").pvalue > 1e-4


def test_a_child_weighs_each_particle_by_its_marginal_given_its_parents():
    text = """
    tau ~ Gamma(3, rate=2)
    s[1] ~ Bernoulli(0.3)
    s[t] = s[t-1]
    x[1] ~ Normal(2 * s[1], precision=tau)
    x[t] = x[t-1]
    observe y[t] ~ Normal(x[t], 1)
    """
    problem, chain = problem_and_chain(text, [np.nan])
    assert problem.pseudos[1] is None
    chain.z[:] = 3.0, 0.0, 1.5
    outcome = Filter(problem, [NOISY, FREE, NOISY], 400_000, [SHAPE, 1, VARIANCE]).run(chain)

    def joint(tau):
        child = stats.norm.pdf(1.5, [0, 2], np.sqrt(1 / tau + VARIANCE)) @ [0.7, 0.3]
        return stats.gamma.pdf(tau, 3, scale=0.5) * as_rate(tau).pdf(3.0) * child

    assert outcome.log_prior + outcome.log_likelihood == pytest.approx(
        np.log(integrate.quad(joint, 0, 50)[0]), abs=0.005
    )
