"""Models as papers write them have the log-likelihoods, and the smoothed states, that statsmodels gives."""

import numpy as np
import pytest
from helpers import model, problem_and_chain
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import ppl
from ppl.adaptation.constants import WORKSPACE_BYTES
from ppl.likelihoods.batched.likelihood import BatchLikelihood, batch_filter_for
from ppl.runtime import codes
from ppl.runtime.codes import LANES

ARMA = """phi ~ Uniform(-1, 1)
theta ~ Normal(0, 1)
e[0] ~ Stationary()
x[0] ~ Stationary()
e[t] ~ Normal(0, 1.3)
x[t] = phi * x[t-1] + 0.2 * x[t-2] + e[t] + theta * e[t-1]
observe y[t] = x[t]"""
SEASONAL_ARMA = """phi ~ Uniform(-1, 1)
theta ~ Normal(0, 1)
x[0] ~ Stationary()
x[t] ~ Normal(phi * x[t-1] + 0.6 * x[t-12] - 0.6 * phi * x[t-13], 1.3)
observe y[t] = x[t] + theta * x[t-1] - 0.4 * x[t-12] - 0.4 * theta * x[t-13]"""
STRUCTURAL = """dim lag = {}
noise ~ HalfNormal(1)
step ~ HalfNormal(1)
level[1] ~ Flat()
slope[1] ~ Flat()
season[2-k] ~ Flat() for k in lag
slope[t] ~ Normal(slope[t-1], 0.05)
level[t] ~ Normal(level[t-1] + slope[t-1], step)
season[t] ~ Normal(-sum(season[t-k] for k in lag), 0.1)
observe y[t] ~ Normal(level[t] + season[t], noise)"""
FACTOR = """dim N = {}
loading[j] ~ Normal(0, 1) for j in N
rho[j] ~ Uniform(-1, 1) for j in N
f[0] ~ Stationary()
f[t] ~ Normal(0.5 * f[t-1] + 0.3 * f[t-2], 1)
e[0, j] ~ Stationary() for j in N
e[t, j] ~ Normal(rho[j] * e[t-1, j], 0.5) for j in N
observe y[t, j] = loading[j] * f[t] + e[t, j] for j in N"""


def series(*shape):
    random = np.random.default_rng(1)
    return np.where(random.random(shape) < 0.1, np.nan, random.normal(size=shape))


def run(text, y, parameters):
    """The log-likelihood, and a function that draws the values and the paths."""
    problem, chain = problem_and_chain(text, {"y": y})
    likelihood = BatchLikelihood(batch_filter_for(problem, False), [codes.GIVEN] * len(problem.stand_ins))
    values = np.concatenate([parameters, problem.stand_ins[len(parameters) :]])
    assert likelihood.filter.bytes < WORKSPACE_BYTES
    return likelihood.log_likelihood(chain, values), lambda: likelihood.draw_latents(chain, np.arange(LANES))


def states_of(text, y, paths, name):
    problem = problem_and_chain(text, {"y": y})[0]
    (state,) = (item for item in problem.program.states if item.name == name and not item.place)
    return paths[:, -len(y) :, problem.layout.states[state.now]]


def assert_smoothed(draws, means, variances):
    sds = np.sqrt(np.maximum(variances, 1e-12))
    standard, random = (draws - means) / sds, sds > 1e-5
    assert abs(standard.mean(axis=0)).max() < 5 / np.sqrt(len(draws))
    assert abs(standard.var(axis=0)[random] - 1).max() < 8 / np.sqrt(len(draws))


@pytest.mark.parametrize("theta", [0.4, -1.0, 2.5])
def test_an_arma_model_is_sarimax_whether_it_is_invertible_or_not(theta):
    y = series(300)
    known = SARIMAX(y, order=(2, 0, 1), enforce_invertibility=False, tolerance=0).smooth(
        [0.5, 0.2, theta, 1.69]
    )
    found, draw = run(ARMA, y, [0.5, theta])
    assert found == pytest.approx(known.llf, abs=1e-6)
    draws = states_of(ARMA, y, np.concatenate([draw()[1] for _ in range(40)]), "x")
    smoothed = known.smoother_results
    assert_smoothed(draws, smoothed.smoothed_forecasts[0], smoothed.smoothed_forecasts_error_cov[0, 0])


@pytest.mark.slow
def test_a_seasonal_arma_model_is_sarimax():
    y = series(200)
    known = SARIMAX(y, order=(1, 0, 1), seasonal_order=(1, 0, 1, 12), tolerance=0)
    found = ppl.likelihood(model(SEASONAL_ARMA), y)({"phi": 0.5, "theta": 0.3})
    assert found == pytest.approx(known.loglike([0.5, 0.3, 0.6, -0.4, 1.69]), abs=1e-6)


@pytest.mark.parametrize(("period", "rows"), [(4, 60), pytest.param(52, 500, marks=pytest.mark.slow)])
def test_a_trend_and_a_season_with_flat_starts_are_unobserved_components(period, rows):
    y, text = series(rows) + 1000 + 0.3 * np.arange(rows), STRUCTURAL.format(period - 1)
    reference = UnobservedComponents(y, "lltrend", seasonal=period, use_exact_diffuse=True, tolerance=0)
    known = reference.smooth(np.array([0.8, 0.3, 0.05, 0.1]) ** 2)
    found, draw = run(text, y, [0.8, 0.3])
    assert found == pytest.approx(known.llf, abs=1e-6)
    values, paths = map(np.concatenate, zip(*(draw() for _ in range(20)), strict=True))
    for index, name in enumerate(("level", "slope", "season")):
        moments = known.smoothed_state[index], known.smoothed_state_cov[index, index]
        assert_smoothed(states_of(text, y, paths, name), *moments)
    labels = [item.label for item in problem_and_chain(text, {"y": y})[0].program.values]
    earlier = values[:, [labels.index(f"season[{1 - lag}]") for lag in range(period - 1)]]
    assert_smoothed(earlier, known.smoothed_state[2:, 0], known.smoothed_state_cov[..., 0].diagonal()[2:])


@pytest.mark.slow
def test_a_factor_with_autoregressive_errors_is_dynamic_factor():
    y, loadings, rho = series(100, 4), [0.9, -0.5, 0.0, 1.4], [0.3, 0.8, -0.6, 0.0]
    known = DynamicFactor(y, k_factors=1, factor_order=2, error_order=1, tolerance=0)
    found = ppl.likelihood(model(FACTOR.format(4)), {"y": y})({"loading": loadings, "rho": rho})
    assert found == pytest.approx(known.loglike([*loadings, *[0.25] * 4, 0.5, 0.3, *rho]), abs=1e-6)
