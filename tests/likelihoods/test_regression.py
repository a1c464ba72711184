"""A regression's compressed form, against dense Gaussian algebra and against the density that keeps every row."""

from unittest.mock import Mock

import numpy as np
import pytest
from scipy import stats

import ppl
from ppl.analysis.structure.algebra import Unsuited
from ppl.codegen.gradients import kernels
from ppl.codegen.gradients.forms import KALMAN, PATH, REGRESSION
from ppl.likelihoods.gradients.choice import cheapest_form, target_for
from ppl.models.binding import bind_quietly

ROWS = 300
# Every way to spell a term, in one model. The group that tau scales has 3 + 4 + 1 elements.
RICH = """
dim K = 3
dim G = 4
input x[t, k] for k in K
input g[t]
input w[t]
presample 1
mu ~ Normal(1, sd=2)
tau ~ HalfNormal(1)
s ~ HalfNormal(1)
b[k] ~ Normal(mu * k, sd=tau * k) for k in K
c[j] ~ Normal(0.5, sd=[1, 2, 3, 4][j]) for j in G
e ~ Normal(0, sd=2 * tau)
r[j] ~ Laplace(0, scale=1) for j in G
d[j] = mu + tau * c[j] for j in G
size = sum(b[k]^2 for k in K)
m[t] = b @ x[t] + d[g[t]]
observe y[t] ~ Normal(m[t] + (e / w[t] if w[t] > 1 else b[2] * w[t-1]) + exp(r[g[t]]) * w[t], var=s / w[t])
observe z[t, k] ~ LogNormal(b[k] * x[t, k] - e + 3, sd=k * sqrt(s)) for k in K
"""
PLAIN = """
dim K
input x[t, k] for k in K
s ~ HalfNormal(1)
b[k] ~ Normal(0, sd=1) for k in K
observe y[t] ~ Normal(b @ x[t], sd=s)
"""


def problem_of(text, data, fixed=None):
    return bind_quietly(ppl.parse(text), data, fixed=fixed).problem


def rich_data(rows=ROWS):
    random = np.random.default_rng(1)
    data = {
        "x": random.normal(size=(rows, 3)),
        "g": random.integers(1, 5, rows),
        "w": random.uniform(0.5, 2, rows),
    }
    data |= {"y": random.normal(size=rows), "z": random.lognormal(size=(rows, 3))}
    data["y"][3] = data["z"][2, 1] = np.nan
    return data


class Given:
    """Stands for a generator, to give chosen numbers as its standard Normals."""

    def __init__(self, normals):
        self.standard_normal = lambda _: normals


def conditional(target, position):
    """The values at their conditional mean, and their covariance where they are linear in the coefficients."""
    count = target.regression.integrated
    normals = np.vstack([np.zeros(count), np.eye(count)])
    values, paths = target.latents(np.tile(position, (count + 1, 1)), Given(normals))
    return values, paths, (values[1:] - values[0]).T @ (values[1:] - values[0])


def dense(design, response, sds, prior_mean, prior_sds):
    """The log marginal likelihood, and the coefficients' conditional mean and covariance."""
    cross = design * prior_sds**2
    joint = cross @ design.T + np.diag(np.broadcast_to(sds, len(response)) ** 2)
    gain = np.linalg.solve(joint, cross).T
    log_density = stats.multivariate_normal(design @ prior_mean, joint).logpdf(response)
    return (
        log_density,
        prior_mean + gain @ (response - design @ prior_mean),
        np.diag(prior_sds**2) - gain @ cross,
    )


def observed_part(target, position):
    return next(target.batches(position[None]))[2].totals[1, 0]


def places(target, *names):
    return [
        at for name in names for at, item in enumerate(target.problem.program.values) if item.name == name
    ]


def assert_gradient_is_right(target):
    position = np.random.default_rng(2).normal(size=target.size) * 0.4
    steps = 1e-5 * np.eye(target.size)
    differences = (target(position + steps).log_density - target(position - steps).log_density) / 2e-5
    np.testing.assert_allclose(target(position[None]).gradient[0], differences, rtol=1e-6, atol=1e-5)


@pytest.fixture(scope="module")
def rich():
    return target_for(problem_of(RICH, rich_data()), REGRESSION)


def test_the_largest_group_with_one_spread_is_integrated_out(rich):
    assert {item.name for item in rich.regression.coefficients} == {"b", "c", "e"}
    assert sorted(item.name for item in rich.owners) == ["mu", "r", "r", "r", "r", "s", "tau"]
    assert rich.size == rich.unknowns == 7


def test_the_marginal_density_and_the_draws_agree_with_dense_algebra(rich):
    data, position = rich_data(), np.random.default_rng(3).normal(size=rich.size) * 0.5
    values, paths, covariance = conditional(rich, position)
    (mu,), (tau,), (s,), r = (values[0, places(rich, name)] for name in ("mu", "tau", "s", "r"))
    x, g, w, y, z = (data[name][1:] for name in "xgwyz")
    of_y = np.column_stack([x, tau * np.eye(4)[g - 1], (w > 1) / w])
    of_y[:, 1] += (w <= 1) * data["w"][:-1]
    of_z = np.column_stack(
        [(x[:, :, None] * np.eye(3)).reshape(-1, 3), np.zeros((z.size, 4)), -np.ones(z.size)]
    )
    response = np.concatenate([y - mu - np.exp(r[g - 1]) * w, np.log(z).ravel() - 3])
    sds, kept = np.sqrt(s) * np.concatenate([w**-0.5, np.tile([1, 2, 3], len(z))]), ~np.isnan(response)
    prior = (
        np.array([mu, 2 * mu, 3 * mu, 0.5, 0.5, 0.5, 0.5, 0]),
        np.array([tau, 2 * tau, 3 * tau, 1, 2, 3, 4, 2 * tau]),
    )
    log_likelihood, mean, exact = dense(np.vstack([of_y, of_z])[kept], response[kept], sds[kept], *prior)
    log_likelihood -= np.nansum(np.log(z))
    log_prior = stats.norm(1, 2).logpdf(mu) + stats.laplace.logpdf(r).sum()
    log_prior += (stats.halfnorm.logpdf([tau, s]) + np.log([tau, s])).sum()

    assert observed_part(rich, position) == pytest.approx(log_likelihood, abs=1e-6)
    assert rich(position[None]).log_density[0] == pytest.approx(log_likelihood + log_prior, abs=1e-6)
    own = places(rich, "b", "c", "e")
    np.testing.assert_allclose(values[0, own], mean, atol=1e-8)
    np.testing.assert_allclose(covariance[np.ix_(own, own)], exact, atol=1e-9)
    b, d = values[:, places(rich, "b")], mu + tau * values[:, places(rich, "c")]
    np.testing.assert_allclose(values[:, places(rich, "d", "size")], np.column_stack([d, (b**2).sum(1)]))
    np.testing.assert_allclose(paths[:, 1:, 0], b @ x.T + d[:, g - 1])


def test_the_gradient_agrees_with_central_differences(rich):
    assert_gradient_is_right(rich)


def test_a_draw_is_located_at_the_position_that_it_came_from(rich):
    positions = np.random.default_rng(4).normal(size=(11, rich.size))
    np.testing.assert_allclose(rich.located(*rich.latents(positions, np.random.default_rng(5))), positions)


def test_draws_do_not_depend_on_how_they_are_batched(rich):
    positions, random = np.random.default_rng(4).normal(size=(11, rich.size)), np.random.default_rng(5)
    apart = np.vstack([rich.latents(part, random)[0] for part in (positions[:3], positions[3:])])
    np.testing.assert_array_equal(apart, rich.latents(positions, np.random.default_rng(5))[0])


def test_the_code_and_its_work_do_not_depend_on_the_rows(rich):
    short = target_for(problem_of(RICH, rich_data(20)), REGRESSION)
    assert (short.kernels.sources, short.work, short.bytes) == (rich.kernels.sources, rich.work, rich.bytes)


def plain_data(rows, columns=20):
    random = np.random.default_rng(rows)
    return {"x": random.normal(size=(rows, columns)), "y": random.normal(size=rows)}


@pytest.mark.parametrize("rows", [1, 7, 20, 200])
@pytest.mark.parametrize("collinear", [False, True])
def test_any_rank_of_design_is_right(rows, collinear):
    data = plain_data(rows)
    if collinear:
        data["x"][:, 3], data["x"][:, 4], data["x"][:, 9] = data["x"][:, 0], 0.0, data["x"][:, 1:3].sum(1)
    target, position = target_for(problem_of(PLAIN, data), REGRESSION), np.array([-0.7])
    log_likelihood, mean, exact = dense(data["x"], data["y"], np.exp(-0.7), np.zeros(20), np.ones(20))
    values, _, covariance = conditional(target, position)
    assert observed_part(target, position) == pytest.approx(log_likelihood, abs=1e-8)
    np.testing.assert_allclose(values[0, 1:], mean, atol=1e-10)
    np.testing.assert_allclose(covariance[1:, 1:], exact, atol=1e-10)


def test_columns_of_very_different_sizes_keep_their_digits():
    data, scales = plain_data(60), 10.0 ** np.random.default_rng(6).integers(-20, 40, 20)
    design = data["x"] + 1
    target = target_for(problem_of(PLAIN, data | {"x": design * scales}), REGRESSION)
    # In terms of each coefficient times its scale, the precision is well conditioned once its diagonal is 1.
    precision = design.T @ design + np.diag(scales**-2)
    sds = np.diag(precision) ** -0.5
    exact = np.linalg.inv(precision * np.outer(sds, sds))
    values, _, covariance = conditional(target, np.zeros(1))
    units = scales / sds
    np.testing.assert_allclose(values[0, 1:] * units, exact @ (sds * (design.T @ data["y"])), atol=1e-9)
    np.testing.assert_allclose(covariance[1:, 1:] * np.outer(units, units), exact, atol=1e-9)


def test_with_every_parameter_integrated_out_the_density_is_the_evidence():
    text = """
        dim lag = 3
        presample 3
        a ~ Normal(1, sd=10)
        s ~ HalfNormal(1)
        b[k] ~ Normal(0, sd=0.5) for k in lag
        observe y[t] ~ Normal(a + sum(b[k] * y[t-k] for k in lag), sd=s)
    """
    y = np.random.default_rng(7).normal(size=40)
    target = target_for(problem_of(text, {"y": y}, {"s": 0.8, "b[2]": 0.3}), REGRESSION)
    design, prior = (
        np.column_stack([np.ones(37), y[2:-1], y[:-3]]),
        (np.array([1, 0, 0]), np.array([10, 0.5, 0.5])),
    )
    log_evidence, mean, _ = dense(design, y[3:] - 0.3 * y[1:-2], 0.8, *prior)
    assert (target.size, target.owners) == (0, ())
    assert target(np.empty((1, 0))).log_density[0] == pytest.approx(log_evidence)
    values = conditional(target, np.empty(0))[0]
    np.testing.assert_allclose(values[0, places(target, "a", "b")], [*mean, mean[1], 0.3, mean[2]])
    assert target.located(values).shape == (4, 0)


@pytest.mark.slow
def test_with_no_coefficient_to_integrate_out_the_density_is_that_of_every_row():
    text = PLAIN.replace("Normal(0, sd=1)", "Laplace(0, scale=s)").replace("sd=s)", "sd=s - 0.5)")
    problem, random = problem_of(text, plain_data(50)), np.random.default_rng(8)
    compressed, whole = (target_for(problem, form) for form in (REGRESSION, PATH))
    messages, positions = random.uniform(size=whole.rows("messages")), random.normal(size=(16, 21))
    compressed, whole = compressed.with_messages(messages), whole.with_messages(messages)
    found, exact = compressed(positions), whole(positions)
    faulty = np.isnan(exact.log_density)
    assert 0 < faulty.sum() < 16
    np.testing.assert_array_equal(found.log_density[faulty].view(int), exact.log_density[faulty].view(int))
    np.testing.assert_allclose(found.log_density, exact.log_density)
    np.testing.assert_allclose(found.gradient[~faulty], exact.gradient[~faulty])
    np.testing.assert_allclose(compressed.latents(positions, random)[0], whole.latents(positions, random)[0])


def small_problem(lines, mean="a + b * x[t]", law="Normal({}, sd=s)", **columns):
    text = "input x[t]\na ~ Normal(0, sd=1)\nb ~ Normal(0, sd=1)\ns ~ HalfNormal(1)\n"
    data = {"x": np.linspace(1, 2, ROWS), "y": np.linspace(1, 3, ROWS) ** 2} | columns
    return problem_of(f"{text}{lines}\nobserve y[t] ~ {law.format(mean)}", data)


@pytest.mark.parametrize(
    ("lines", "mean", "law", "integrated"),
    [
        ("", "(a + b * x[t]) / 3 - t * b", "Normal({}, precision=s)", "ab"),
        ("", "a + exp(b) * x[t]", "Normal({}, sd=s)", "a"),
        ("", "a + b^2 * x[t]", "Normal({}, sd=s)", "a"),
        ("", "a * b * x[t]", "Normal({}, sd=s)", "a"),
        ("", "a + b * x[t]", "Normal({}, sd=s * exp(b))", "a"),
        ("", "a + b * (x[t] + s)", "Normal({}, sd=s)", "a"),
        ("", "a + (b if b > 0 else 0) * x[t]", "Normal({}, sd=s)", "a"),
        ("c = 2 * b\nd ~ Laplace(c, scale=1)", "a + b * x[t] + d", "Normal({}, sd=s)", "a"),
        ("c = sqrt(b + 9)", "a + b * x[t]", "Normal({}, sd=s)", "a"),
        ("c ~ Normal(0, sd=1) in (0, inf)", "a + b * x[t] + c * t", "Normal({}, sd=s)", "ab"),
        ("c[1] = 0\nc[t] = c[t-1] + b", "a + b * x[t]", "Normal({}, sd=s)", "ab"),
    ],
)
def test_a_coefficient_stays_sampled_unless_only_the_mean_reads_it_and_linearly(lines, mean, law, integrated):
    target = target_for(small_problem(lines, mean, law), REGRESSION)
    assert "".join(item.name for item in target.regression.coefficients) == integrated


@pytest.mark.parametrize(
    "change",
    [
        {"mean": "a + exp(b * x[t])"},
        {"mean": "a + b * sqrt(x[t] - 1.5)"},
        {"mean": "a + b / (x[t] - 1)"},
        {"law": "Normal({}, sd=s + x[t])"},
        {"law": "Normal({}, sd=s * (x[t] - 1.5))"},
        {"law": "Normal({}, sd=s) in (0, inf)"},
        {"law": "StudentT(4, loc={}, scale=s)"},
        {"lines": "c[1] = 0\nc[t] = c[t-1] + b * x[t]", "mean": "a + c[t]"},
        {"lines": "c[t] = sqrt(b + x[t])"},
        {"y": ["<1", *map(str, range(1, ROWS))]},
    ],
    ids=lambda change: str(change)[:50],
)
def test_the_form_says_when_it_does_not_apply(change):
    problem = small_problem(**{"lines": ""} | change)
    assert cheapest_form(problem, False) == PATH
    with pytest.raises(Unsuited):
        target_for(problem, REGRESSION)


def test_a_first_row_with_a_formula_of_its_own_gets_its_own_row_of_the_design():
    problem = small_problem("m[1] = 5 * a\nm[t] = a + b * x[t]", "m[t]")
    design = np.column_stack([np.ones(ROWS), np.linspace(1, 2, ROWS)])
    design[0] = 5, 0
    singular = target_for(problem, REGRESSION).design().compression.singular
    np.testing.assert_allclose(np.sort(singular), np.sort(np.linalg.svd(design, compute_uv=False)))


def test_the_choice_weighs_the_compression_against_the_gradients_and_compiles_nothing(monkeypatch):
    monkeypatch.setattr(kernels, "load_kernel", Mock(side_effect=AssertionError))
    assert cheapest_form(problem_of(PLAIN, plain_data(ROWS)), False) == REGRESSION
    assert cheapest_form(problem_of(PLAIN, plain_data(10, 1500)), False) == PATH
    assert (
        cheapest_form(small_problem("c[1] = 0\nc[t] ~ Normal(c[t-1], sd=1)", "a + b + c[t]"), False) == KALMAN
    )
