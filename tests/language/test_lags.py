"""Lags, presamples, stationary starts and noiseless observations, against dense Gaussian algebra."""

import numpy as np
import pytest
from helpers import assert_moments, model, unjudged
from matplotlib import pyplot
from scipy import linalg, stats

import ppl

pytestmark = pytest.mark.kernels
NAN = np.nan
Y, U = np.array([0.9, -0.4, 1.3, NAN, 0.2, 1.8, -0.7]), np.array([1.0, 0.5, -1.0, 2.0, 0.0, 1.5, -0.5])
LAGGED = """
dim lag = 3
const w = [0.5, -0.3, 0.4]
input u[t]
u[0] = 2
u[-1] = -1
a ~ Normal(0, sd=1)
x[2-k] ~ Normal(k, sd=1) for k in lag
x[-2] = 0.5
let drift[t] = sum(w[k] * x[t-k] for k in lag)
x[t] ~ Normal(a + drift[t], sd=0.8)
observe y[t] ~ Normal(x[t] + 0.5 * x[t-3] + u[t-2], sd=0.7)
"""
ARMA = """
a ~ Normal(0, sd=1)
x[{}] ~ Stationary()
x[t] ~ Normal(0.5 * x[t-1] - 0.3 * x[t-2], sd=0.8)
observe y[t] = a + 2 * x[t] + 0.6 * x[t-1]
"""


class Gaussian:
    """Variables that are linear in independent standard Normals. Each is a vector: its mean, then its loadings."""

    def __init__(self):
        self.one, *self._noises = np.eye(40)

    def noise(self):
        return self._noises.pop()

    def observe(self, rows, y):
        self.rows, self.y = np.array(rows)[~np.isnan(y)], y[~np.isnan(y)]

    def log_likelihood(self):
        return stats.multivariate_normal(self.rows[:, 0], self.rows[:, 1:] @ self.rows[:, 1:].T).logpdf(
            self.y
        )

    def posterior(self, variable):
        loadings = self.rows[:, 1:]
        gain = np.linalg.solve(loadings @ loadings.T, loadings @ variable[1:])
        return variable[0] + gain @ (self.y - self.rows[:, 0]), np.linalg.norm(variable[1:] - gain @ loadings)


def lagged(a=None):
    exact = Gaussian()
    a = exact.noise() if a is None else a * exact.one
    x = {2 - k: k * exact.one + exact.noise() for k in (1, 2, 3)} | {-2: 0.5 * exact.one}
    for t in range(2, 10):
        x[t] = a + 0.5 * x[t - 1] - 0.3 * x[t - 2] + 0.4 * x[t - 3] + 0.8 * exact.noise()
    u = dict(enumerate([-1, 2, *U], -1))
    y = [x[t] + 0.5 * x[t - 3] + u[t - 2] * exact.one + 0.7 * exact.noise() for t in range(1, 10)]
    exact.observe(y[:7], Y)
    return exact, a, x, y


def arma(a=None):
    exact, transition = Gaussian(), np.array([[0.5, -0.3], [1, 0]])
    a = exact.noise() if a is None else a * exact.one
    factor = np.linalg.cholesky(linalg.solve_discrete_lyapunov(transition, np.diag([0.64, 0])))
    x = dict(zip((0, -1), factor @ [exact.noise(), exact.noise()], strict=True))
    for t in range(1, 10):
        x[t] = 0.5 * x[t - 1] - 0.3 * x[t - 2] + 0.8 * exact.noise()
    y = [a + 2 * x[t] + 0.6 * x[t - 1] for t in range(1, 10)]
    exact.observe(y[:7], Y)
    return exact, a, x, y


CASES = {
    "lagged": (LAGGED, {"y": Y, "u": U}, lagged),
    "arma": (ARMA.format(0), Y, arma),
    "arma from 1": (ARMA.format(1), Y, arma),
}


@pytest.mark.parametrize("case", CASES)
def test_the_exact_and_the_bootstrap_filter_give_the_gaussian_likelihood(case):
    text, data, exact = CASES[case]
    expected = exact(0.3)[0].log_likelihood()
    run = ppl.particle_filter(model(text), data, {"a": 0.3}, filter="auto", seed=1)
    assert (run.filter, run.log_likelihood) == ("exact", pytest.approx(expected, abs=1e-9))
    # So many particles run in several sections.
    run = ppl.particle_filter(model(text), data, {"a": 0.3}, particles=200_000, filter="bootstrap", seed=1)
    assert run.log_likelihood == pytest.approx(expected, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "settings"),
    [
        ("lagged", {}),
        ("lagged", {"scheme": "pseudo", "sampler": "gibbs", "particles": 4}),
        ("lagged", {"scheme": "parameters", "sampler": "gibbs", "particles": 3}),
        ("lagged", {"scheme": "pseudo", "sampler": "pmmh", "filter": "learning", "particles": 60}),
        ("arma", {"scheme": "pseudo"}),
        ("arma from 1", {}),
        ("arma from 1", {"scheme": "pseudo", "sampler": "gibbs", "particles": 3}),
    ],
)
def test_the_samplers_match_the_gaussian_posterior_and_its_forecast(case, settings, tmp_path):
    text, data, exact = CASES[case]
    exact, a, x, y = exact()
    unjudged(text, data, ess=3000, **settings).save(tmp_path / "fit.nc")
    fit = ppl.open(tmp_path / "fit.nc")
    assert_moments(fit, {"a": exact.posterior(a)} | {f"x[{t}]": exact.posterior(x[t]) for t in (1, 4, 7)})
    assert "drift" not in fit.posterior
    ahead = fit.forecast(2, seed=1, **({"inputs": {"u": [0, 0]}} if case == "lagged" else {}))
    for draws, variable in ((fit.posterior["x[0]"], x[0]), (ahead["y"][:, :, 1], y[8])):
        mean, sd = exact.posterior(variable)
        assert (draws.mean(), draws.std()) == (pytest.approx(mean, abs=0.1 * sd), pytest.approx(sd, rel=0.08))


def test_a_lag_counts_steps_and_a_forecast_goes_on_from_the_last_of_them():
    text = """
    time day step 0.5 start 0
    a ~ Normal(0, sd=1)
    f[0] = 1
    f[-1] = 0
    f[t] = f[t-1] + f[t-2]
    observe y[t] ~ Normal(a, sd=1)
    """
    data = {"day": [1, 2, 3], "y": [0.1, 0.2, 0.3]}
    assert unjudged(text, data, draws=20).posterior["f"][0, 0].to_numpy().tolist() == [2, 5, 13]
    for states in (True, False):
        ahead = unjudged(text, data, draws=20, states=states).forecast(2, seed=1)
        assert ahead["f"][-1, -1].to_numpy().tolist() == [34, 89]


PRESAMPLE = """
dim lag = 2
presample 3
b[k] ~ Normal(0, sd=0.3) for k in lag
change[t] = y[t-1] - y[t-2]
let mean[t] = b[1] * change[t-1] + b[2] * sum(y[t-3:t-1])
observe y[t] ~ Normal(mean[t], sd=0.1)
"""


def test_the_presample_supplies_lags_and_is_not_scored():
    def means(y):
        return 0.4 * (y[1:-2] - y[:-3]) - 0.2 * (y[2:-1] + y[1:-2] + y[:-3])

    run = ppl.particle_filter(model(PRESAMPLE), U, {"b": [0.4, -0.2]})
    assert run.log_likelihood == pytest.approx(stats.norm(means(U), 0.1).logpdf(U[3:]).sum())
    np.testing.assert_allclose(run.filtered["change"].sel(statistic="mean"), [NAN, NAN, *np.diff(U)[:-1]])
    y = ppl.simulate(model(PRESAMPLE), 2000, {"b": [0.4, -0.2]}, seed=1)["y"].to_numpy()
    assert (y[:3] == 0).all()
    assert np.std(y[3:] - means(y)) == pytest.approx(0.1, rel=0.06)


@pytest.mark.slow
def test_a_conjugate_update_follows_a_state_that_has_no_value_in_the_presample():
    text = """
    presample 3
    a ~ Normal(0, sd=1)
    e[t] ~ Normal(0, sd=1)
    m[t] = a * (y[t-1] - y[t-2])
    observe y[t] ~ Normal(m[t-1] + e[t], sd=1)
    """
    changes = U[1:-2] - U[:-3]
    precision = 1 + changes @ changes / 2
    fit = unjudged(text, U, ess=3000, scheme="parameters", sampler="gibbs", particles=5)
    assert_moments(fit, {"a": (changes @ U[3:] / 2 / precision, precision**-0.5)})


def test_a_presample_needs_its_values_and_some_rows_after_it():
    with pytest.raises(ppl.DataError, match="none would be scored"):
        ppl.particle_filter(model(PRESAMPLE), U[:3], {"b": [0, 0]})
    with pytest.raises(ppl.DataError, match=r"row 1\b.*is missing"):
        ppl.particle_filter(model(PRESAMPLE), [NAN, *U], {"b": [0, 0]})


def test_an_interpolated_input_is_linear_between_its_known_rows():
    text = """
    time day step 1
    input u[t] linear
    total[1] = 0
    total[t] = total[t-1] + u[t]
    last[t] = u[t-1]
    observe y[t] ~ Normal(0, sd=1)
    """
    data = {"day": [0, 2, 3, 6], "u": [10, 20, NAN, 0], "y": np.zeros(4)}
    means = ppl.particle_filter(model(text), data, {}).filtered.sel(statistic="mean")
    assert means["total"].to_numpy().tolist() == [0, 35, 50, 65]
    assert means["last"].to_numpy().tolist()[1:] == [10, 20, 15]


def test_a_first_value_reads_the_parts_that_are_given_and_an_input_up_to_the_first_row():
    text = """
    input u[t]
    u[0] = 10
    x[1] = [1, 2]
    x[0, 2] = 100
    x[t] = x[t-1]
    z[1] = x[0, 2] + sum(u[0:1])
    z[t] = z[t-1]
    observe y[t] ~ Normal(z[t], sd=1)
    """
    assert ppl.likelihood(model(text), {"u": [1], "y": [111]})({}) == pytest.approx(stats.norm.logpdf(0))


def test_parameters_with_no_stationary_law_have_no_likelihood_and_are_never_simulated():
    text = """
    b ~ Normal([0, 0], sd=1)
    x[1] ~ Stationary()
    x[t] ~ Normal(b[1] * x[t-1] + b[2] * x[t-2], sd=1)
    observe y[t] ~ Normal(x[t], sd=1)
    """
    assert ppl.likelihood(model(text), Y)({"b": [0.6, 0.5]}) == -np.inf
    b = np.array([ppl.simulate(model(text), 1, seed=seed).attrs["params"]["b"] for seed in range(30)])
    assert (abs(b[:, 0]) < 1 - b[:, 1]).all() and (b[:, 1] > -1).all()
    with pytest.raises(ppl.InferenceError, match="no stationary law"):
        ppl.simulate(model(text), 1, {"b": [0.6, 0.5]})


def test_a_stationary_law_is_joint_over_arrays_logs_and_the_noise_that_moves_them():
    text = """
    const A = [[0.5, 0.3], [-0.4, 0.6]]
    v[1] ~ Stationary()
    n[1] ~ Stationary()
    e[t] ~ Normal(1, sd=0.5)
    v[t] ~ MultivariateNormal(A @ v[t-1] + [e[t], 0], cov=[[1, 0.3], [0.3, 0.5]])
    n[t] ~ LogNormal(0.4 * log(n[t-1]) + v[t, 2], sd=0.3)
    observe y[t] ~ Normal(v[t, 1] + 2 * e[t] - log(n[t]), sd=0.5)
    """
    # The order is e, v and log n, each as it is drawn.
    within = np.linalg.inv(np.eye(4) - [[0, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0], [0, 0, 1, 0]])
    transition = within @ linalg.block_diag(0, [[0.5, 0.3], [-0.4, 0.6]], 0.4)
    noise = within @ linalg.block_diag(0.25, [[1, 0.3], [0.3, 0.5]], 0.09) @ within.T
    mean, reading = np.linalg.solve(np.eye(4) - transition, within[:, 0]), np.array([2, 1, 0, -1])
    variance = reading @ linalg.solve_discrete_lyapunov(transition, noise) @ reading + 0.25
    expected = stats.norm(reading @ mean, variance**0.5).logpdf(1.0)
    assert ppl.likelihood(model(text), [1.0])({}) == pytest.approx(expected, abs=1e-9)
    bootstrap = ppl.likelihood(model(text), [1.0], filter="bootstrap", particles=200_000, seed=1)
    assert bootstrap({}) == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("start", [0, 1])
def test_a_stationary_law_covers_a_formula_that_no_transition_reads(start):
    text = f"""
    x[{start}] ~ Stationary()
    x[t, 1] ~ Normal(0.5 * x[t-1, 1], sd=1)
    x[t, 2] = x[t-1, 1]
    observe y[t] = x[t, 1] + 0.3 * x[t, 2]
    """
    expected = stats.norm(0, ((1 + 0.3 + 0.09) / 0.75) ** 0.5).logpdf(1.0)
    assert ppl.likelihood(model(text), [1.0])({}) == pytest.approx(expected, abs=1e-9)


def test_a_chain_starts_from_its_stationary_law_with_the_lags_that_the_first_row_reads():
    text = """
    p ~ Beta(1, 1)
    s[1] ~ Stationary()
    s[t] ~ Bernoulli(p if s[t-1] else 0.1)
    observe y[t] ~ Normal(s[t] + 2 * s[t-2], sd=1)
    """
    moves = np.array([[0.9, 0.1], [0.4, 0.6]])
    chances = np.array([0.8, 0.2])[:, None] * (moves @ moves)
    expected = np.log((chances * stats.norm([[0, 1], [2, 3]]).pdf(2.5)).sum())
    bootstrap = ppl.likelihood(model(text), [2.5], filter="bootstrap", particles=200_000, seed=1)
    assert bootstrap({"p": 0.6}) == pytest.approx(expected, abs=0.02)
    assert ppl.likelihood(model(text), [2.5], filter="exact")({"p": 0.6}) == pytest.approx(expected, abs=1e-9)


def test_an_observation_that_no_draw_can_be_solved_for_is_left_to_the_kalman_filter():
    text = """
    s ~ HalfNormal(1)
    x[0] ~ Normal(0, sd=1)
    x[t] ~ Normal(0, sd=s)
    observe y[t] = x[t-1]
    """
    expected = stats.norm(0, [1] + [2] * 6).logpdf(U).sum()
    assert ppl.particle_filter(model(text), U, {"s": 2}).log_likelihood == pytest.approx(expected)
    pyplot.close(unjudged(text, U, draws=50).plot())
    with pytest.raises(ppl.InferenceError, match="no Normal draw of its own step"):
        ppl.infer(model(text), U, sampler="gibbs")
