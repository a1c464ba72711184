"""The families of vectors, against scipy."""

import itertools

import numpy as np
import pytest
from helpers import model
from scipy import special, stats

import ppl

SCALE = np.array([[2.0, 0.9, -0.4], [0.9, 1.0, 0.2], [-0.4, 0.2, 0.7]])
LOCATION, ALPHA = np.array([1.0, -2.0, 0.5]), np.array([0.3, 2.0, 1.5])
# The rates and the concentrations are scaled by a parameter, so that one set of kernels serves every test.
VECTORS = f"""
const S = {SCALE.tolist()}
k ~ Uniform(0, 1e6)
observe a[t] ~ MultivariateStudentT(3.5, {LOCATION.tolist()}, S)
observe b[t] ~ MultivariateNormal({LOCATION.tolist()}, precision=S)
observe c[t] ~ DirichletMultinomial(12, k * {ALPHA.tolist()})
observe d[t] ~ EulerMultinomial(12, k * [0.5, 0, 1.5], 0.25)
"""


def log_density(name, row, k=1.0):
    """Of one row of one observation. A cell of a with a known density keeps the data from being empty."""
    data = {other: np.full((2, 3), np.nan) for other in "abcd"}
    data[name][0], data["a"][1, 0] = row, LOCATION[0]
    data["b"][1, 0], data["c"][1, 0], data["d"][1, 1] = LOCATION[0], 0, 0
    known = stats.t.logpdf(0, 3.5, scale=SCALE[0, 0] ** 0.5)
    known += stats.norm.logpdf(0, scale=np.linalg.inv(SCALE)[0, 0] ** 0.5)
    known += stats.betabinom.logpmf(0, 12, k * ALPHA[0], k * ALPHA[1:].sum())
    return ppl.likelihood(model(VECTORS), data, "bootstrap", 2)({"k": k}) - known


def patterns():
    return [list(kept) for count in (1, 2, 3) for kept in itertools.combinations(range(3), count)]


def only(row, kept):
    return np.where(np.isin(range(3), kept), row, np.nan)


@pytest.mark.parametrize("distance", [1.0, 1e3, 1e60])
def test_continuous_vectors_have_the_density_of_what_is_not_missing(distance):
    row = LOCATION + distance * np.array([0.3, -1.1, 0.8])
    for kept in patterns():
        part = np.ix_(kept, kept)
        student = stats.multivariate_t(LOCATION[kept], SCALE[part], 3.5)
        normal = stats.multivariate_normal(LOCATION[kept], np.linalg.inv(SCALE)[part])
        assert log_density("a", only(row, kept)) == pytest.approx(student.logpdf(row[kept]), rel=1e-10)
        assert log_density("b", only(row, kept)) == pytest.approx(normal.logpdf(row[kept]), rel=1e-10)


@pytest.mark.parametrize("k", [1e-8, 1.0, 1e4])
def test_a_dirichlet_multinomial_pools_its_missing_categories(k):
    for row, kept in itertools.product(np.array([[2, 7, 3], [0, 0, 12], [12, 0, 0]]), patterns()):
        counts, alpha = list(row[kept]), list(k * ALPHA[kept])
        if len(kept) < 3:
            counts, alpha = [*counts, 12 - sum(counts)], [*alpha, k * np.delete(ALPHA, kept).sum()]
        exact = stats.dirichlet_multinomial.logpmf(counts, alpha, 12)
        assert log_density("c", only(row, kept), k) == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("k", [1e-12, 1.0, 1000.0])
def test_an_euler_multinomial_is_a_multinomial_over_its_routes_and_staying(k):
    row, leaving = np.array([2, 0, 3]), -np.expm1(-k / 2) * np.array([0.25, 0, 0.75])
    for kept in patterns():
        counts = np.array([*row[kept], 12 - row[kept].sum()])
        chances = [*leaving[kept], np.delete(leaving, kept).sum() + np.exp(-k / 2)]
        exact = special.gammaln(13) + np.sum(special.xlogy(counts, chances) - special.gammaln(counts + 1))
        assert log_density("d", only(row, kept), k) == pytest.approx(exact, rel=1e-9, abs=1e-9)
    assert log_density("d", [2, 1, 3], k) == -np.inf


def assert_counts(drawn, law):
    assert (
        stats.binomtest(int((drawn <= law.median()).sum()), len(drawn), law.cdf(law.median())).pvalue > 1e-4
    )
    assert abs(drawn.mean() - law.mean()) < 4.5 * law.std() / len(drawn) ** 0.5


def test_draws_of_vectors_follow_their_laws():
    frame = ppl.simulate(model(VECTORS), 20_000, {"k": 1.0}, seed=1)
    a, b, c, d = (frame[[f"{name}{at}" for at in (1, 2, 3)]].to_numpy() for name in "abcd")
    for drawn, precision, law in (
        (a, np.linalg.inv(SCALE), stats.f(3, 3.5, scale=3)),
        (b, SCALE, stats.chi2(3)),
    ):
        distances = np.einsum("ni,ij,nj->n", drawn - LOCATION, precision, drawn - LOCATION)
        assert stats.kstest(distances, law.cdf).pvalue > 1e-4
    assert (c.sum(axis=1) == 12).all()
    assert not d[:, 1].any()
    for at in range(3):
        assert_counts(c[:, at], stats.betabinom(12, ALPHA[at], ALPHA.sum() - ALPHA[at]))
    assert_counts(d[:, 2], stats.binom(12, -0.75 * np.expm1(-0.5)))
    assert_counts(d.sum(axis=1), stats.binom(12, -np.expm1(-0.5)))


@pytest.mark.slow
def test_exits_are_drawn_a_row_at_a_time_and_take_rates_of_zero():
    text = """
    on[t] ~ Bernoulli(0.5)
    out[t] ~ EulerMultinomial(40, on[t] * [0.2, 0.6], 1)
    split[t] ~ DirichletMultinomial(5, [on[t], 2, 1 - on[t]])
    observe y[t] ~ Poisson(1 + sum(out[t]) + split[t, 1])
    """
    assert "draw_many(" in model(text).source()
    frame = ppl.simulate(model(text), 4000, seed=1)
    on, off = frame[frame["on"] == 1], frame[frame["on"] == 0]
    assert not off[["out1", "out2", "split1"]].to_numpy().any()
    assert not on["split3"].any()
    assert (frame["split1"] + frame["split2"] + frame["split3"] == 5).all()
    assert_counts(on["out2"], stats.binom(40, -0.75 * np.expm1(-0.8)))
