"""Angles, mixtures, and rounded and censored laws, written in the language and run through kernels, against scipy."""

import functools

import numpy as np
import pytest
from helpers import model, problem_and_chain
from scipy import special, stats

import ppl
from ppl.likelihoods.bootstrap.filter import Filter
from ppl.models.model import kernels_of
from ppl.runtime.codes import FREE, NOISY

INF, NAN, PI = np.inf, np.nan, np.pi
norm, poisson, lognorm, gamma = stats.norm, stats.poisson, stats.lognorm(0.5), stats.gamma(2)
counts = poisson(3)


def mixed(weights, *logs):
    return special.logsumexp(logs, b=weights)


def wrapped_cauchy(angle):
    return stats.wrapcauchy(0.7).logpdf((angle - 3) % (2 * PI))


def log_between(law, lower, upper):
    return np.log(law.cdf(upper) - law.cdf(lower))


# The law as written, with m = 1 as a parameter and u[t] = 2 as an input; and log densities at some values.
DENSITIES = {
    "VonMises(3 * m, 2)": {y: stats.vonmises(2, 3).logpdf(y) for y in (-3, 0.1, 6, 400)},
    "VonMises(0, 1e6 * m)": {y: stats.vonmises(1e6).logpdf(y) for y in (1e-4, 3)},
    "WrappedCauchy(3, 0.7 * m)": {y: wrapped_cauchy(y) for y in (-3, 0.1, 6)},
    "Weibull(3, m)": {y: stats.weibull_min(3).logpdf(y) for y in (1e-100, 50)},
    "Geometric(1e-9 * m)": {1e12: stats.geom(1e-9).logpmf(1e12 + 1)},
    "ZeroInflated(0.3 * m, Poisson(3))": {
        0: np.log(0.3 + 0.7 * counts.pmf(0)),
        400: np.log(0.7) + counts.logpmf(400),
    },
    "ZeroInflated(0.3, LogNormal(0, m / 2))": {0: np.log(0.3), 2: np.log(0.7) + lognorm.logpdf(2)},
    "ZeroInflated(0.3, Normal(m, 1))": {0: np.log(0.3), -1: np.log(0.7) + norm.logpdf(-2)},
    "ZeroInflated(0.3, Poisson(3 * m) in (1, inf))": {
        0: np.log(0.3),
        2: np.log(0.7 * counts.pmf(2) / counts.sf(0)),
    },
    "Mixture(w, [Normal(m * k, sd=s[k]) for k in K])": {
        y: mixed([0.2, 0.3, 0.5], *norm([1, 2, 3], [1, 2, 0.5]).logpdf(y)) for y in (2.5, -900)
    },
    "Mixture([0.4, 0.6], [Gamma(2, rate=m), Normal(0, 1)]) in (-1, 2)": {
        y: np.log(
            (0.4 * gamma.pdf(y) + 0.6 * norm.pdf(y))
            / (0.4 * gamma.cdf(2) + 0.6 * (norm.cdf(2) - norm.cdf(-1)))
        )
        for y in (-0.5, 1)
    },
    "Mixture([0.4, 0.6], [Poisson(3), ZeroInflated(0.5, Normal(0, m))])": {
        0: np.log(0.4 * counts.pmf(0) + 0.3),
        2: np.log(0.4 * counts.pmf(2)),
        2.5: np.log(0.3 * norm.pdf(2.5)),
        -2: np.log(0.3 * norm.pdf(2)),
    },
    "Rounded(Normal(0, m))": {0: log_between(norm, -0.5, 0.5), 60: norm.logsf(59.5), -60: norm.logsf(59.5)},
    "Rounded(Gamma(2, rate=m), to=0.1)": {0: gamma.logcdf(0.05), 0.3: log_between(gamma, 0.25, 0.35)},
    "Rounded(Poisson(3 * m), to=u[t]) in (1, inf)": {
        2: np.log(counts.pmf([1, 2]).sum() / counts.sf(0)),
        3: -INF,
    },
    "Rounded(ZeroInflated(0.3, LogNormal(0, m / 2)))": {0: np.log(0.3 + 0.7 * lognorm.cdf(0.5))},
    "Normal(50 * m, 1) censored (0, 52)": {
        0: norm.logcdf(-50),
        -3: norm.logcdf(-50),
        51: norm.logpdf(1),
        99: norm.logsf(2),
    },
    "LogNormal(0, m / 2) censored (u[t], inf)": {
        0: lognorm.logcdf(2),
        2: lognorm.logcdf(2),
        3: lognorm.logpdf(3),
    },
    "Poisson(3 * m) censored (1, 5)": {
        0: counts.logcdf(1),
        1: counts.logcdf(1),
        4: counts.logpmf(4),
        5: counts.logsf(4),
    },
    "Poisson(3 * m) censored (0.5, inf)": {0.5: counts.logpmf(0), 1: counts.logpmf(1), 1.5: -INF},
    "Geometric(0.2 * m) censored (1, 4000)": {1: np.log(0.36), 4000: 4000 * np.log(0.8)},
    "Weibull(3, m) censored (1e-20, 30)": {0: 3 * np.log(1e-20), 30: -27000},
    "Gamma(2, rate=m) in (1, 6) censored (2, 5)": {
        y: value - log_between(gamma, 1, 6)
        for y, value in {2: log_between(gamma, 1, 2), 3: gamma.logpdf(3), 7: log_between(gamma, 5, 6)}.items()
    },
    "ZeroInflated(0.3, LogNormal(0, m / 2)) censored (0.5, 2)": {
        0: np.log(0.3 + 0.7 * lognorm.cdf(0.5)),
        2: np.log(0.7 * lognorm.sf(2)),
    },
    "Rounded(Normal(0, m), to=0.1) censored (-0.3, 0.7)": {-0.3: norm.logcdf(-0.25), 0.7: norm.logsf(0.65)},
}
HEADER = "dim K = 3\nconst w = [0.2, 0.3, 0.5]\nconst s = [1, 2, 0.5]\nm ~ Uniform(0, 1.2)\ninput u[t]\n"
OBSERVED = HEADER + "\n".join(f"observe y{i}[t] ~ {law}" for i, law in enumerate(DENSITIES))


@pytest.mark.parametrize("law", DENSITIES)
def test_the_density_is_scipys(law):
    for y, expected in DENSITIES[law].items():
        data = {f"y{i}": [y if other == law else NAN] for i, other in enumerate(DENSITIES)} | {"u": [2.0]}
        found = ppl.particle_filter(model(OBSERVED), data, {"m": 1}, particles=9, seed=1).log_likelihood
        assert found == pytest.approx(expected, rel=1e-11, abs=1e-11), y


def step(at):
    return lambda x: 1.0 * (x >= at)


def mixture_cdf(weights, *cdfs):
    return lambda x: sum(weight * cdf(x) for weight, cdf in zip(weights, cdfs, strict=True))


def within(cdf, below, upper):
    return lambda x: np.clip((cdf(x) - cdf(below)) / (cdf(upper) - cdf(below)), 0, 1)


def on_a_turn(cdf):
    """From the CDF of the distance from a mean of 3, taken from 0 to 2π, to that of an angle from -π to π."""
    return lambda x: (cdf((x - 3) % (2 * PI)) - cdf(PI - 3)) % 1


CDFS = {
    "VonMises(3, 2)": on_a_turn(lambda x: stats.vonmises(2).cdf(x) - 0.5),
    "WrappedCauchy(3, 0.7)": on_a_turn(stats.wrapcauchy(0.7).cdf),
    "ZeroInflated(0.3, Gamma(2, rate=1))": mixture_cdf([0.3, 0.7], step(0), gamma.cdf),
    "ZeroInflated(0.3, Poisson(3) in (1, inf))": mixture_cdf([0.3, 0.7], step(0), within(counts.cdf, 0, INF)),
    "Mixture(w, [Normal(k, sd=s[k]) for k in K]) in (0, 3)": within(
        mixture_cdf([0.2, 0.3, 0.5], norm(1, 1).cdf, norm(2, 2).cdf, norm(3, 0.5).cdf), 0, 3
    ),
    "Mixture([0.4, 0.6], [Poisson(3), ZeroInflated(0.5, Normal(0, 1))]) in (0, 2)": within(
        mixture_cdf([0.4, 0.3, 0.3], counts.cdf, step(0), norm.cdf), -1e-12, 2
    ),
    "Rounded(Normal(0, 1), to=0.1) in (0.3, 2)": within(
        lambda x: norm.cdf(np.floor(10 * x + 1e-12) / 10 + 0.05), 0.2, 2
    ),
    "Rounded(Poisson(3), to=2) in (2, 4)": within(lambda x: counts.cdf(2 * np.floor(x / 2)), 0, 4),
}
CENSORED = {"Normal(0, 1) censored (-0.5, 1)": lambda x: np.where(x >= 1, 1, norm.cdf(x) * (x >= -0.5))}


@functools.cache
def simulated():
    lines = [f"x{i}[0] = 0\nx{i}[t] ~ {law}" for i, law in enumerate(CDFS)]
    lines += [f"observe x{len(CDFS)}[t] ~ {law}" for law in CENSORED]
    return ppl.simulate(model(HEADER.partition("m ~")[0] + "\n".join(lines)), 20_000, seed=1)


@pytest.mark.parametrize(("index", "law"), [*enumerate(CDFS | CENSORED)])
def test_draws_follow_the_law(index, law):
    x, cdf = simulated()[f"x{index}"].to_numpy(), (CDFS | CENSORED)[law]
    shares = cdf(x) - np.random.default_rng(1).random(x.size) * (cdf(x) - cdf(x - 1e-9))
    assert stats.kstest(shares, "uniform").pvalue > 1e-4


PRIORS = {
    "VonMises(3, 2)": stats.vonmises(2, 3).cdf,
    "WrappedCauchy(3, 0.7)": lambda x: (stats.wrapcauchy(0.7).cdf((x - 3) % (2 * PI)) + 0.5) % 1,
    "Weibull(1.7, 2)": stats.weibull_min(1.7, scale=2).cdf,
    "Mixture([0.3, 0.7], [Normal(-4, 0.5), Mixture([0.5, 0.5], [HalfNormal(1), Gamma(2, rate=1)]) in (0, 3)])": (
        mixture_cdf(
            [0.3, 0.7],
            norm(-4, 0.5).cdf,
            within(mixture_cdf([0.5, 0.5], stats.halfnorm.cdf, gamma.cdf), 0, 3),
        )
    ),
}


@pytest.mark.parametrize(("index", "law"), [*enumerate(PRIORS)])
def test_a_prior_has_a_pseudo_observation_of_its_normal_score(index, law):
    text = "\n".join(f"p{i} ~ {prior}" for i, prior in enumerate(PRIORS)) + "\nobserve y[t] ~ Normal(0, 1)"
    problem, chain = problem_and_chain(text, [NAN])
    chain.z[:] = -0.4
    roles = [NOISY if i == index else FREE for i in range(len(PRIORS))]
    (filter := Filter(problem, roles, 4000, [1.0] * len(PRIORS))).run(chain)
    for i, cdf in enumerate(PRIORS.values()):
        expected = norm(-0.2, 0.5**0.5) if i == index else norm
        assert stats.kstest(norm.ppf(cdf(filter.workspace.values[i])), expected.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("statement", "code", "words"),
    [
        ("a ~ ZeroInflated(0.5, Normal(0, 1))", "E005", "point mass and a density"),
        ("a ~ Rounded(Normal(0, 1), to=0.1)", "E005", "whole numbers"),
        ("a ~ VonMises(0, 1) in (0, 1)", "E005", "angles cannot be truncated"),
        ("a ~ Mixture([0.5, 0.5], [Flat(), Normal(0, 1)])", "E005", "Flat cannot be part"),
        ("a ~ Mixture([0.5, 0.5], [Normal(0, 1)])", "E401", "2 weights and 1 components"),
        ("a ~ Mixture([0.5, 0.6], [Normal(0, 1), Normal(1, 1)])", "E105", "add up to 1"),
        ("a ~ Mixture([0.5, 0.5], Normal(0, 1))", "E103", "one list"),
        ("a ~ ZeroInflated(0.5, 3)", "E103", "3 is not a distribution"),
        ("a ~ ZeroInflated(0.5, Poison(3))", "E101", "Poisson"),
        ("a ~ WrappedCauchy(0, 1)", "E105", "below 1"),
        ("a ~ Geometric(0)", "E105", "above 0"),
        ("a ~ Binomial(2.5, 0.5)", "E105", "round(2.5)"),
        ("a ~ Normal(0, 1) censored (0, 1)", "E110", "only an observation"),
        ("observe z[t] ~ Normal(0, 1) clipped (0, 1)", "E002", "censored (lo, hi)"),
        ("observe z[t] ~ Normal(0, 1) censored (1, 0)", "E110", "lower bound first"),
        ("observe z[t] ~ VonMises(0, 1) censored (0, 1)", "E110", "VonMises cannot be censored"),
        ("observe z[t] ~ Categorical([0.5, 0.5]) censored (1, 2)", "E110", "Categorical cannot be censored"),
        (
            "a ~ Normal(0, 1)\nb = 2 * a\nobserve z[t] ~ Normal(0, 1) censored (b, inf)",
            "E110",
            "rests on an unknown",
        ),
        ("a ~ HalfNormal(1)\nobserve z[t] ~ Rounded(Normal(0, 1), to=a)", "E005", "rests on an unknown"),
    ],
)
def test_a_mistake_is_named(statement, code, words):
    with pytest.raises(ppl.ModelError) as raised:
        ppl.parse(f"{statement}\nobserve y[t] ~ Normal(0, 1)")
    assert raised.value.code == code
    assert words in str(raised.value)
    assert "^" in str(raised.value)


@pytest.mark.parametrize(
    ("law", "value", "words"),
    [
        ("Rounded(Normal(0, 1), to=0.1)", 0.25, "a multiple of 0.1"),
        ("ZeroInflated(0.5, LogNormal(0, 1))", -1, "at least 0"),
        ("Poisson(1) censored (-inf, 5)", 1.5, "a whole number"),
        ("LogNormal(0, 1) censored (0, 5)", 0, "above 0"),
    ],
)
def test_a_value_that_the_law_cannot_give_is_refused(law, value, words):
    with pytest.raises(ppl.DataError, match=words):
        ppl.particle_filter(ppl.parse(f"observe y[t] ~ {law}"), [value])


def test_a_zero_inflated_state_is_not_taken_to_be_positive():
    text = "x[0] = 1\nx[t] ~ ZeroInflated(0.5, LogNormal(0, 1))\nobserve y[t] ~ Normal(x[t] == 0, 1)"
    assert not kernels_of(model(text)).program.transitions[0].symbol.is_positive
