"""LKJ, Wishart and InverseWishart: their densities, their conjugate draws, and how a caller gives and reads them."""

import numba
import numpy as np
import pytest
from helpers import assert_moments, model, problem_and_chain, unjudged
from scipy import special, stats

import ppl
from ppl.analysis.augmentation.wishart_conditionals import WishartPair
from ppl.language.matrix_laws import FACTOR, PARTIAL, PIVOT, REGRESSION, unknowns_of
from ppl.models.model import kernels_of
from ppl.models.unknowns import by_unknown, values_for
from ppl.results.assembly import parameters_in
from ppl.runtime.codes import FREE
from ppl.runtime.interface import call_path_kernel

SCALE = np.array([[2, 0.9, -0.4, 0.5], [0.9, 1, 0.2, 0.3], [-0.4, 0.2, 0.7, -0.2], [0.5, 0.3, -0.2, 1.5]])
MATRICES = f"""
dim K = 4
dim G = 2
const V = {SCALE.tolist()}
input group[t]
S[g] ~ InverseWishart(5.5, g * V) for g in G
k ~ Uniform(1, 2)
P ~ Wishart(4.5, k * V)
R ~ LKJ(K, eta=1.7)
x[0] = [0, 0, 0, 0]
x[t] ~ MultivariateNormal(1, precision=3 * P)
observe y[t] ~ MultivariateNormal(x[t], cov=S[group[t]] / 2)
"""
GROUPS = np.array([1, 2, 2, 1, 2, 2])
Y = np.random.default_rng(1).normal(size=(6, 4))
Y[3] = np.nan
X = np.random.default_rng(2).normal(size=(6, 4))
STARTS = {"S": [SCALE, SCALE], "P": SCALE, "R": np.eye(4), "k": 1.5}


def context_at(given, y=Y):
    problem, chain = problem_and_chain(MATRICES, {"y": y, "group": GROUPS})
    for index, value in values_for(problem.program, "params", given).items():
        chain.values[index] = value
    chain.path[1:], chain.scratch = X, np.zeros(problem.kernels.conjugate_scratch)
    return problem, chain, chain.context(problem, problem.knowledge([FREE] * len(chain.z)))


@numba.njit
def call(kernel, context, unknown):
    return call_path_kernel(kernel, context, unknown)


def correlations(matrix):
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def lkj_log_density(matrix, eta):
    """Equation 16 of Lewandowski, Kurowicka and Joe (2009)."""
    later = np.arange(1, len(matrix))
    shapes = eta + (later - 1) / 2
    constant = np.sum(later * ((2 * eta - 2 + later) * np.log(2) + special.betaln(shapes, shapes)))
    return (eta - 1) * np.linalg.slogdet(matrix)[1] - constant


def log_jacobian(matrix, *suffixes):
    """Of the map from the free elements to the hidden unknowns, by central differences."""
    slopes = []
    for row, column in zip(*np.triu_indices(4, PARTIAL in suffixes), strict=True):
        step = np.zeros((4, 4))
        step[row, column] = step[column, row] = size = 1e-6 * np.sqrt(
            matrix[row, row] * matrix[column, column]
        )
        above, below = (
            np.concatenate([unknowns_of(matrix + sign * step, suffix) for suffix in suffixes])
            for sign in (1, -1)
        )
        slopes.append((above - below) / (2 * size))
    return np.linalg.slogdet(slopes)[1]


@pytest.mark.parametrize("size", [1e-3, 1.0, 1e3])
def test_matrices_have_scipys_densities(size):
    first, second, precision, other = size * stats.wishart(7, np.eye(4)).rvs(4, random_state=2)
    given = {"S": [first, second], "P": precision, "R": correlations(other), "k": 1.5}
    problem, chain, context = context_at(given)
    exact = stats.wishart(4.5, 1.5 * SCALE).logpdf(precision) - log_jacobian(precision, PIVOT, FACTOR)
    exact += lkj_log_density(given["R"], 1.7) - log_jacobian(given["R"], PARTIAL)
    for group, matrix in enumerate((first, second), 1):
        exact += stats.invwishart(5.5, group * SCALE).logpdf(matrix) - log_jacobian(matrix, PIVOT, REGRESSION)
    for x, y, group in zip(chain.path[1:], Y, GROUPS, strict=True):
        exact += stats.multivariate_normal(np.ones(4), np.linalg.inv(3 * precision)).logpdf(x)
        exact += 0 if np.isnan(y[0]) else stats.multivariate_normal(x, given["S"][group - 1] / 2).logpdf(y)
    assert call(problem.kernels.address("log_joint"), context, 0) == pytest.approx(exact, abs=1e-5, rel=1e-11)

    call(problem.kernels.address("complete"), context, 0)
    for name, matrix in parameters_in(problem.layout, chain.values).items():
        np.testing.assert_allclose(matrix, given[name], rtol=1e-10)
        assert name == "k" or (matrix == matrix.swapaxes(-1, -2)).all()


def assert_wishart(draws, df, scale):
    """Each quadratic form of a Wishart is a chi-squared, and so is one over each of its inverse's."""
    for direction in np.vstack([np.eye(4), np.random.default_rng(1).normal(size=(3, 4))]):
        forms = direction @ draws @ direction / (direction @ scale @ direction)
        inverse = (direction @ np.linalg.inv(scale) @ direction) / (
            direction @ np.linalg.inv(draws) @ direction
        )
        assert stats.kstest(forms, stats.chi2(df).cdf).pvalue > 1e-5
        assert stats.kstest(inverse, stats.chi2(df - 3).cdf).pvalue > 1e-5


@pytest.mark.slow
def test_conjugate_draws_follow_the_wishart_posteriors():
    problem, chain, context = context_at(STARTS)
    draw, complete = map(problem.kernels.address, ("draw_conjugate", "complete"))
    pairs, values = [problem.layout.values[pair.members[0].symbol] for pair in problem.kernels.joint], []
    for _ in range(4000):
        assert all(np.isfinite(call(draw, context, first)) for first in pairs)
        call(complete, context, 0)
        values.append(chain.values.copy())
    drawn, x = parameters_in(problem.layout, np.array(values)), chain.path[1:]
    assert_wishart(drawn["P"], 4.5 + 6, np.linalg.inv(np.linalg.inv(1.5 * SCALE) + 3 * (x - 1).T @ (x - 1)))
    for group in (1, 2):
        residuals = (Y - x)[(group == GROUPS) & ~np.isnan(Y[:, 0])]
        scale = group * SCALE + 2 * residuals.T @ residuals
        assert_wishart(np.linalg.inv(drawn["S"][:, group - 1]), 5.5 + len(residuals), np.linalg.inv(scale))


@pytest.mark.slow
@pytest.mark.parametrize("missing", [0, 3])
def test_a_partly_missing_row_leaves_its_matrix_to_metropolis(missing):
    y = Y.copy()
    y[0, missing] = np.nan
    problem, _, context = context_at(STARTS, y)
    draw = problem.kernels.address("draw_conjugate")
    found = {
        pair.whole.name: call(draw, context, problem.layout.values[pair.members[0].symbol])
        for pair in problem.kernels.joint
    }
    assert np.isnan(found["S"])
    assert np.isfinite(found["P"])


IW = "dim K = 2\nS ~ InverseWishart(4, [[1, 0], [0, 1]])\n"
W = IW.replace("Inverse", "")
SEEN = "observe y[t] ~ MultivariateNormal("


@pytest.mark.parametrize(
    ("text", "conjugate"),
    [
        (IW + "m ~ MultivariateNormal(0, cov=S / 3)\n" + SEEN + "m, cov=S)", True),
        (IW + "input u[t]\nQ = 2 * S\n" + SEEN + "0, cov=Q if u[t] > 0 else [[1, 0], [0, 1]])", True),
        (IW + SEEN + "0, precision=S)", False),
        (W + SEEN + "0, cov=S)", False),
        (IW + SEEN + "S[1], cov=S)", False),
        (IW + SEEN + "0, cov=S + [[1, 0], [0, 1]])", False),
        (IW + SEEN + "0, cov=S * S)", False),
        (IW + SEEN + "0, cov=S * S[1, 1])", False),
        (IW + SEEN + "0, cov=S * [[1, 0], [0, 1]])", False),
        (IW + "x[0] = 0\nx[t] = x[t-1] + S[1, 1]\n" + SEEN + "x[t], cov=S)", False),
        (IW + "T ~ InverseWishart(4, S)\n" + SEEN + "0, cov=T + S)", False),
        (IW + "observe y[t] ~ MultivariateStudentT(4, 0, S)", False),
    ],
)
def test_a_pair_is_claimed_only_where_the_whole_matrix_is_the_spread(text, conjugate):
    pairs = [item for item in kernels_of(model(text)).joint if isinstance(item, WishartPair)]
    assert bool(pairs) == conjugate
    explanation = model(text).explain()
    assert ("Wishart full conditional" in explanation) == conjugate
    assert "z[S.pivot[" in explanation
    assert explanation._repr_markdown_().count("{") == explanation._repr_markdown_().count("}")


@pytest.mark.parametrize(
    "spread", ["cov=S", "precision=S", "cov=[[s[i] * R[i, j] * s[j] for j in K] for i in K]"]
)
def test_a_matrix_prior_keeps_the_kalman_filter(spread):
    text = IW + "R ~ LKJ(K, eta=2)\ns[k] ~ HalfNormal(1) for k in K\nx[0] = [0, 0]\n"
    text += f"x[t] ~ MultivariateNormal(x[t-1], {spread})\n{SEEN}x[t], {spread})"
    assert "the Kalman filter integrates out 2" in model(text).explain()


@pytest.mark.parametrize(
    ("statement", "code", "words"),
    [
        ("A ~ LKJ(2.5, eta=1)", "E105", "must be an axis, or a constant whole number"),
        ("A ~ LKJ(2, 1)", "E104", "LKJ needs eta="),
        ("A ~ LKJ(2, eta=0)", "E105", "must be positive"),
        ("A ~ LKJ(2, eta=[1, 2])", "E401", "must be a single number"),
        ("A ~ Wishart(1, [[1, 0], [0, 1]])", "E105", "must be above 1"),
        ("A ~ Wishart(3, 1)", "E401", "must be a square matrix,"),
        ("A ~ Wishart(3, [[1, 0, 0], [0, 1, 0]])", "E401", "must be a square matrix,"),
        ("A ~ InverseWishart(3, [[1, 1], [1, 1]])", "E105", "must be positive definite"),
        ("A ~ InverseWishart(3, [[1, 0.5], [0, 1]])", "E105", "must be symmetric"),
        ("A ~ MultivariateNormal(0, precision=[[1, 1], [1, 1]])", "E105", "must be positive definite"),
        ("A ~ LKJ(2, eta=1) in (0, 1)", "E005", "cannot be truncated"),
        ("A ~ DirichletMultinomial(3, 1)", "E401", "must be a vector"),
        ("A ~ EulerMultinomial(3, [1, -1], 1)", "E105", "must be zero or more"),
        ("observe A[t] ~ Wishart(3, [[1, 0], [0, 1]])", "E005", "but not an observation"),
    ],
)
def test_a_mistake_in_a_joint_family_has_a_code_and_a_caret(statement, code, words):
    with pytest.raises(ppl.ModelError, match=words) as caught:
        ppl.parse(statement + "\nobserve y[t] ~ Normal(0, 1)")
    assert caught.value.code == code
    assert "^" in str(caught.value)


def test_a_cluster_cannot_have_a_matrix():
    text = "z[i] ~ CRP(1)\nS[k] ~ InverseWishart(3, [[1, 0], [0, 1]]) for k in z\n"
    with pytest.raises(ppl.ModelError, match="cluster's parameter"):
        ppl.parse(text + "observe y[i] ~ MultivariateNormal(0, cov=S[z[i]])")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"P": SCALE + np.triu(SCALE, 1)}, "makes it symmetric"),
        ({"S[2]": SCALE - np.eye(4)}, r"gives S\[2\] = .* makes it positive definite"),
        ({"R": SCALE}, "Put 1 on its diagonal"),
        ({"R[1,2]": 0.3}, "Give all of it"),
        ({"P": np.eye(3)}, "the shape"),
    ],
)
def test_a_given_matrix_is_checked(given, words):
    with pytest.raises(ppl.InferenceError, match=words):
        values_for(kernels_of(model(MATRICES)).program, "init", given)


def test_a_matrix_is_given_by_one_triangle_and_tightened_by_name():
    program, matrix = kernels_of(model(MATRICES)).program, correlations(SCALE)
    triangle = {f"R[{i + 1},{j + 1}]": matrix[i, j] for i, j in zip(*np.triu_indices(4, 1), strict=True)}
    assert values_for(program, "init", triangle) == pytest.approx(values_for(program, "init", {"R": matrix}))
    assert len(by_unknown(program, "tightness", {"S[1]": 1, "R": 2})) == 10 + 6


FITTED = """
dim K = 2
S ~ InverseWishart(9, [[6, 2], [2, 3]])
R ~ LKJ(K, eta=2)
x[t] ~ MultivariateNormal(0, cov=R)
observe y[t] ~ MultivariateNormal(0, cov=S)
observe v[t, k] ~ Normal(x[t, k], 1) for k in K
"""


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pmmh", "gibbs"])
def test_matrices_are_fitted_under_pseudo_observations(sampler, tmp_path):
    y, v = Y[:3, :2], np.array([[2.0, 1.5], [-1.5, -2.5], [0.5, 1.0]])
    fit = unjudged(FITTED, {"y": y, "v": v}, scheme="pseudo", sampler=sampler, draws=3000, chains=2)
    posterior = stats.invwishart(12, np.array([[6, 2], [2, 3]]) + y.T @ y)
    exact = {
        f"S[{i + 1},{j + 1}]": (posterior.mean()[i, j], posterior.var()[i, j] ** 0.5)
        for i, j in ((0, 0), (0, 1), (1, 1))
    }
    grid = np.linspace(-1, 1, 401)
    weights = (1 - grid**2) * [stats.multivariate_normal(cov=[[2, r], [r, 2]]).pdf(v).prod() for r in grid]
    mean = np.average(grid, weights=weights)
    exact["R[1,2]"] = mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert_moments(fit, exact, most_error=0.06)

    fit.save(tmp_path / "fit.nc")
    opened = ppl.open(tmp_path / "fit.nc")
    assert list(opened.summary().index) == list(exact)
    assert opened.posterior["R"].dims[2:] == ("K", "K_2")
    assert (opened.posterior["R"][..., 1, 1] == 1).all()
    assert np.isfinite(opened.forecast(2)["y"]).all()


@pytest.mark.slow
def test_a_partly_missing_row_still_counts_in_particle_gibbs():
    y = np.array([[4.0, np.nan], [0.5, 1.0], [-1.0, 0.3]])
    fit = unjudged(FITTED, {"y": y, "v": np.ones((3, 2))}, sampler="gibbs", draws=3000, chains=2)
    first = stats.invgamma((9 - 1 + 3) / 2, scale=(6 + y[:, 0] @ y[:, 0]) / 2)
    assert_moments(fit, {"S[1,1]": (first.mean(), first.std())}, most_error=0.06)
