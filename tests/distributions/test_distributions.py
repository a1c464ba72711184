"""Each family, written in the language and run through its kernels, against scipy."""

import functools

import numpy as np
import pytest
from helpers import model
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import ppl
from ppl.distributions.registry import BY_CODE, FAMILIES
from ppl.runtime import codes, streams, tails, variates
from ppl.runtime.vector_variates import draw_row

INF = np.inf
# The text, scipy's distribution, and bounds for a truncated variant.
LAWS = [
    ("Normal(1, 2)", stats.norm(1, 2), (9, 12)),
    ("Normal(-1, precision=4)", stats.norm(-1, 0.5), (-INF, -1.2)),
    ("LogNormal(0.3, var=0.25)", stats.lognorm(0.5, scale=np.exp(0.3)), (2, 5)),
    ("HalfNormal(3)", stats.halfnorm(scale=3), (-1, 1)),
    ("Gamma(2.5, rate=2)", stats.gamma(2.5, scale=0.5), (4, INF)),
    ("Gamma(0.1, scale=3)", stats.gamma(0.1, scale=3), (1, 2)),
    ("Exponential(scale=2)", stats.expon(scale=2), (3, 4)),
    ("InverseGamma(3, scale=2)", stats.invgamma(3, scale=2), (0, 0.3)),
    ("Beta(0.5, 3)", stats.beta(0.5, 3), (0.6, 0.9)),
    ("Uniform(-1, 3)", stats.uniform(-1, 4), (2.5, 7)),
    ("StudentT(3, 1, 2)", stats.t(3, 1, 2), (-INF, -6)),
    ("Cauchy(1, 2)", stats.cauchy(1, 2), (10, 50)),
    ("HalfCauchy(2)", stats.halfcauchy(scale=2), (0.1, 0.5)),
    ("Laplace(1, 2)", stats.laplace(1, 2), (0.5, 2)),
    ("Weibull(1.7, 2)", stats.weibull_min(1.7, scale=2), (5, 9)),
    ("Weibull(0.4, scale=3)", stats.weibull_min(0.4, scale=3), (0, 0.01)),
    ("Geometric(0.2)", stats.geom(0.2, loc=-1), (12, 30)),
    ("Bernoulli(0.3)", stats.bernoulli(0.3), (0, 5)),
    ("Binomial(12, 0.7)", stats.binom(12, 0.7), (2, 6)),
    ("Binomial(100, 0.11)", stats.binom(100, 0.11), (14.5, 30)),
    ("Binomial(1e9, 0.6)", stats.binom(10**9, 0.6), (6.0001e8, INF)),
    ("Poisson(2.5)", stats.poisson(2.5), (1, INF)),
    ("Poisson(11)", stats.poisson(11), (0, 6)),
    ("Poisson(1e8)", stats.poisson(1e8), (0, 1e8)),
    ("NegativeBinomial(6, size=1.5)", stats.nbinom(1.5, 0.2), (15, 40)),
    ("BetaBinomial(10, 2, 0.7)", stats.betabinom(10, 2, 0.7), (1, 4)),
]
VARIANTS = [(text, law, -INF, INF) for text, law, _ in LAWS]
VARIANTS += [(f"{text} in ({lower}, {upper})", law, lower, upper) for text, law, (lower, upper) in LAWS]
OBSERVED = "\n".join(f"observe y{i}[t] ~ {variant[0]}" for i, variant in enumerate(VARIANTS))
each_variant = pytest.mark.parametrize(
    "index", range(len(VARIANTS)), ids=[variant[0] for variant in VARIANTS]
)


@functools.cache
def simulated():
    states = "\n".join(f"x{i}[0] = 0\nx{i}[t] ~ {variant[0]}" for i, variant in enumerate(VARIANTS))
    return ppl.simulate(model(states + "\nobserve y[t] ~ Normal(0, 1)"), 40_000, seed=1)


def below_and_mass(law, lower, upper):
    below = law.cdf(np.ceil(lower) - 1 if hasattr(law, "pmf") else lower)
    return below, law.cdf(upper) - below


ELSEWHERE = ("VonMises", "WrappedCauchy", "ZeroInflated", "Mixture", "Rounded")
ELSEWHERE += ("DirichletMultinomial", "EulerMultinomial", "MultivariateStudentT")
ELSEWHERE += ("LKJ", "Wishart", "InverseWishart")
ELSEWHERE += ("Categorical", "Multinomial", "Dirichlet", "MultivariateNormal", "CRP")


def test_every_proper_family_is_covered():
    assert {text.partition("(")[0] for text, *_ in LAWS} == set(FAMILIES) - {"Flat", *ELSEWHERE}


@each_variant
@pytest.mark.slow
def test_draws_follow_the_law(index):
    _, law, lower, upper = VARIANTS[index]
    x = simulated()[f"x{index}"].to_numpy()
    below, mass = below_and_mass(law, lower, upper)
    shares = law.cdf(x)
    if hasattr(law, "pmf"):
        shares -= np.random.default_rng(1).random(x.size) * law.pmf(x)
    assert lower <= x.min() <= x.max() <= upper
    assert stats.kstest((shares - below) / mass, "uniform").pvalue > 1e-4


@each_variant
def test_the_density_is_scipys(index):
    _, law, lower, upper = VARIANTS[index]
    x = simulated()[f"x{index}"].to_numpy()[:20]
    data = {f"y{i}": x if i == index else np.full(x.size, np.nan) for i in range(len(VARIANTS))}
    expected = (law.logpmf if hasattr(law, "pmf") else law.logpdf)(x) - np.log(
        below_and_mass(law, lower, upper)[1]
    )
    found = ppl.particle_filter(model(OBSERVED), data, particles=1, seed=1).log_likelihood
    assert found == pytest.approx(expected.sum(), abs=1e-7 + 1e-12 * abs(x).max() * hasattr(law, "pmf"))


@pytest.mark.parametrize(
    ("observation", "u", "y", "expected"),
    [
        ("Poisson(u[t])", 0, 0, 0),
        ("Poisson(u[t])", 0, 1, -INF),
        ("Binomial(5, u[t])", 1, 5, 0),
        ("Binomial(5, u[t])", 0, 0, 0),
        ("Binomial(5, u[t])", 1, 4, -INF),
        ("Binomial(u[t] + 1, 0.5)", 2, 4, -INF),
        ("Bernoulli(expit(u[t]))", 800, 0, -800),
        ("NegativeBinomial(u[t], 3)", 0, 0, 0),
        ("NegativeBinomial(2, u[t])", 1e15, 3, stats.poisson.logpmf(3, 2)),
        ("StudentT(u[t], 0, 1)", 1e15, 2, stats.norm.logpdf(2)),
        ("Normal(0, sd=u[t])", 0, 1, -INF),
        ("Normal(u[t], 1) in (0, 1)", 60, 0.99, stats.truncnorm.logpdf(0.99, -60, -59, 60)),
    ],
)
def test_densities_at_the_edges(observation, u, y, expected):
    found = ppl.particle_filter(
        model(f"input u[t]\nobserve y[t] ~ {observation}"), {"u": [u], "y": [y]}, particles=9
    )
    assert found.log_likelihood == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        ((codes.GAMMA, 900.0, 1.0, 0.0, 0.0, 20.0), stats.gamma(900)),
        ((codes.GAMMA, 2.5, 1.0, 0.0, 900.0, 990.0), stats.gamma(2.5)),
        ((codes.BETA, 900.0, 3.0, 0.0, 0.0, 0.2), stats.beta(900, 3)),
        ((codes.NORMAL, 0.0, 1.0, 0.0, 50.0, 51.0), stats.norm()),
        ((codes.WEIBULL, 2.0, 1.0, 0.0, 40.0, 40.5), stats.weibull_min(2)),
        ((codes.WEIBULL, 40.0, 1.0, 0.0, 0.001, 0.002), stats.weibull_min(40)),
        ((codes.VON_MISES, 1.0, 900.0, 0.0, 3.0, 3.2), stats.vonmises(900, 1)),
        ((codes.VON_MISES, 1.0, 4.0, 0.0, -2.0, 1.5), stats.vonmises(4, 1)),
        ((codes.WRAPPED_CAUCHY, 0.0, 0.9, 0.0, 0.5, 3.1), stats.wrapcauchy(0.9)),
    ],
)
def test_masses_and_quantiles_survive_underflow(law, reference):
    lower, upper = law[4:]
    top = reference.logpdf([lower, upper]).max()

    def log_mass(end):
        return top + np.log(
            integrate.quad(lambda x: np.exp(reference.logpdf(x) - top), lower, end, limit=500)[0]
        )

    assert tails.log_mass(*law) == pytest.approx(log_mass(upper), abs=1e-7)
    assert log_mass(tails.from_normal_score(*law, 0.0)) == pytest.approx(
        log_mass(upper) + np.log(0.5), abs=1e-6
    )


def test_a_count_mass_survives_underflow():
    expected = special.logsumexp(stats.poisson.logpmf(range(6), 1000))
    assert tails.log_mass(codes.POISSON, 1000.0, 0.0, 0.0, 0.0, 5.0) == pytest.approx(expected, rel=1e-12)


@given(
    st.sampled_from(range(codes.FIRST_DISCRETE)),
    st.floats(0.5, 3),
    st.floats(3.5, 9),
    st.floats(-4, 4),
    st.booleans(),
)
def test_the_normal_score_inverts(code, a, b, score, truncated):
    b = b / 10 if code == codes.WRAPPED_CAUCHY else b
    law = (code, a, b, 2.0, *((0.1, 0.9 if code == codes.BETA else 3.2) if truncated else (-INF, INF)))
    assert tails.normal_score(*law, tails.from_normal_score(*law, score)) == pytest.approx(score, abs=1e-5)


def test_a_family_is_discrete_just_if_its_code_is():
    assert all(family.discrete == (code >= codes.FIRST_DISCRETE) for code, family in BY_CODE.items())


@pytest.mark.parametrize("code", [-1, max(BY_CODE) + 1])
def test_a_law_with_no_branch_is_never_taken_for_another(code):
    stream, law = streams.new_stream(np.random.SeedSequence(1)), (code, 3.0, 0.5, 0.5, 0.25, 2.0)
    for function, *arguments in [
        (variates.draw, stream, *law),
        (tails.log_mass, *law),
        (tails.normal_score, *law, 1.0),
        (tails.quantile, code, 3.0, 0.5, 0.5, -INF, INF, -0.7, -0.7),
        (draw_row, stream, code, np.full((codes.SCRATCH_ROWS, 8), 2.0), 8, False),
    ]:
        with pytest.raises(NotImplementedError, match="no branch"):
            function(*arguments)
