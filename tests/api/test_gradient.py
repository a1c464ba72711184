"""`LogLikelihood.gradient`, against central differences of a call."""

import math
import pickle

import numpy as np
import pytest
from helpers import model
from hypothesis import given, settings
from hypothesis import strategies as st
from saved.make import LEVEL, MIXTURE, VOLATILITY, Y
from scipy import optimize

import ppl

SEEDS = st.integers(0, 2**32)
PAIRS = np.array([[0.3, 1.2], [np.nan, -0.4], [1.5, 0.9], [-0.7, 0.1], [0.2, np.nan], [2.0, 1.1]])


def assert_differences(loglik, params, changes, step=1e-6):
    """Each change moves the log-likelihood as the gradient says."""
    gradient = loglik.gradient(params)
    assert [*gradient] == [*params]
    for key, value in params.items():
        assert np.shape(gradient[key]) == np.shape(value)
        assert isinstance(gradient[key], np.ndarray if np.shape(value) else float)
    for key, change in changes.items():
        above, below = (loglik(params | {key: params[key] + each * change}) for each in (step, -step))
        assert np.sum(gradient[key] * change) == pytest.approx(
            (above - below) / 2 / step, rel=1e-5, abs=1e-6
        ), key


def shares(random, *shape):
    """Probabilities, and a change that keeps their sums."""
    change = random.normal(size=shape)
    return random.dirichlet([5] * shape[-1], shape[:-1]), change - change.mean(axis=-1, keepdims=True)


def covariance(random):
    root, change = random.normal(size=(2, 2, 2))
    return root @ root.T + np.eye(2), change + change.T


def split(pairs):
    return ({key: pair[place] for key, pair in pairs.items()} for place in (0, 1))


SINGLE = """dim K = 2
a ~ Normal(0, 1)
m[k] ~ Normal(0, sd=a + 5) for k in K
n ~ Poisson(3)
w ~ Dirichlet([1, 1, 1])
S ~ InverseWishart(4, [[1, 0], [0, 1]])
x[0] ~ Normal(0, 1)
x[t] = x[t-1] * w[1] + w[2] * sqrt(2 - a) + n * w[3]
observe y[t] ~ MultivariateNormal(m + x[t], cov=S)"""
AT = {"a": 0.5, "m": [0.1, 0.2], "n": 2, "w": [0.2, 0.3, 0.5], "S": [[2, 0.5], [0.5, 1]], "x[0]": 0.3}


@pytest.fixture(scope="module")
def single():
    return ppl.likelihood(model(SINGLE), {"y": PAIRS})


@settings(max_examples=10)
@given(seed=SEEDS)
def test_a_single_pass_has_derivatives_by_numbers_arrays_shares_matrices_and_first_states(single, seed):
    random = np.random.default_rng(seed)
    params, changes = split(
        {
            "S": covariance(random),
            "a": random.uniform(-1, 1, 2),
            "w": shares(random, 3),
            "m": random.normal(size=(2, 2)),
            "x[0]": random.normal(size=2),
        }
    )
    assert_differences(single, params | {"n": 2}, changes)


def test_the_result_has_the_names_that_were_given_and_each_cell_stands_for_all_that_it_sets(single):
    whole, rest = single.gradient(AT), {key: AT[key] for key in ("a", "n", "w", "x[0]")}
    assert whole["S"][0, 1] == whole["S"][1, 0] and math.isnan(whole["n"])
    found = single.gradient(rest | {"m": 0.1, "m[2]": 0.2, "S[1]": [2, 0.5], "S[2,2]": 1})
    assert (found["m"], found["m[2]"], found["S[2,2]"]) == pytest.approx((*whole["m"], whole["S"][1, 1]))
    assert found["S[1]"] == pytest.approx(whole["S"][0] * [1, 2])
    assert_differences(single, AT | {"m": 0.1}, {"m": 1.0})


def test_fixed_elements_have_no_slope_and_a_pickled_copy_has_the_same_gradient(single):
    loglik = ppl.likelihood(model(SINGLE), {"y": PAIRS}, fixed={"m[1]": 0.1, "n": 2, "x[0]": 0.3})
    params, whole = {key: AT[key] for key in ("a", "m", "w", "S")}, single.gradient(AT)
    for each in (loglik, pickle.loads(pickle.dumps(loglik))):
        found = each.gradient(params)
        assert found["m"].tolist() == [0, whole["m"][1]] and found["a"] == whole["a"]


def test_there_is_no_slope_where_there_is_no_likelihood_and_mistakes_raise_as_in_a_call(single):
    for change in ({"w": [-0.1, 0.6, 0.5]}, {"S": [[1, 2], [2, 1]]}, {"m": [1e200, 0.0]}):
        assert single(AT | change) == -math.inf
        assert all(np.isnan(slope).all() for slope in single.gradient(AT | change).values())
    for a, line in ((3.0, "line 8"), (-6.0, "line 3")):
        single.gradient(AT)
        with pytest.raises(ppl.InferenceError, match=line):
            single.gradient(AT | {"a": a})
    with pytest.raises(ppl.InferenceError, match="params has no value for m"):
        single.gradient({"a": 1.0})


REGIMES = """dim K = 3
P[k] ~ Dirichlet([2 for j in K]) for k in K
mu[k] ~ Normal(k, 1) for k in K
s[1] ~ Stationary()
s[t] ~ Categorical(P[s[t-1]])
observe y[t] ~ Normal(mu[s[t]], 1)"""


@pytest.mark.slow
def test_the_forward_algorithm_has_derivatives_by_the_chances_even_where_they_are_zero():
    loglik = ppl.likelihood(model(REGIMES), Y)

    @settings(max_examples=10)
    @given(SEEDS)
    def check(seed):
        random = np.random.default_rng(seed)
        params, changes = split({"P": shares(random, 3, 3), "mu": random.normal(size=(2, 3))})
        assert_differences(loglik, params, changes)

    check()
    moves = np.array([[0.5, 0.5, 0], [0, 0, 1], [0.2, 0.3, 0.5]])
    params, change = {"P": moves, "mu": np.array([0.0, 1, -1])}, 1 / 3 - moves
    assert_differences(loglik, params, {"mu": np.array([1, 2, -0.5])})
    one_sided = (loglik(params | {"P": moves + 1e-7 * change}) - loglik(params)) / 1e-7
    assert np.sum(loglik.gradient(params)["P"] * change) == pytest.approx(one_sided, rel=1e-4)


FACTORS = """dim K = 2
rho ~ Uniform(-1, 1)
S ~ InverseWishart(4, [[1, 0], [0, 1]])
R ~ LKJ(2, eta=2)
w ~ Dirichlet([1, 1])
x[0, k] ~ Normal(0, 1) for k in K
x[t] ~ MultivariateNormal(rho * x[t-1], cov=S)
observe y[t] ~ MultivariateNormal(w * x[t], cov=R)"""


@pytest.mark.slow
@pytest.mark.parametrize("first", [False, pytest.param(True, marks=pytest.mark.long)])
def test_the_kalman_filter_has_derivatives_by_covariances_correlations_and_given_first_states(first):
    loglik, across = ppl.likelihood(model(FACTORS), {"y": PAIRS}), 1 - np.eye(2)

    @settings(max_examples=10)
    @given(SEEDS)
    def check(seed):
        random = np.random.default_rng(seed)
        pairs = {
            "rho": random.uniform(-0.9, 0.9, 2),
            "S": covariance(random),
            "R": (np.eye(2) + random.uniform(-0.8, 0.8) * across, across),
            "w": shares(random, 2),
        }
        assert_differences(loglik, *split(pairs | ({"x[0]": random.normal(size=(2, 2))} if first else {})))

    check()


@pytest.mark.slow
def test_it_leads_an_optimiser_to_the_maximum():
    loglik = ppl.likelihood(model(LEVEL), Y)
    found = optimize.minimize(
        lambda x: -loglik({"tau": x[0]}),
        [3.0],
        jac=lambda x: -loglik.gradient({"tau": x[0]})["tau"],
        bounds=[(0.01, 9)],
    )
    best = optimize.minimize_scalar(lambda x: -loglik({"tau": x}), bounds=(0.01, 9))
    assert found.x[0] == pytest.approx(best.x, abs=1e-3)


@pytest.mark.long
def test_a_first_state_that_is_a_dirichlet_has_derivatives_beside_regimes():
    text = """a ~ Normal(0, 1)
    w[0] ~ Dirichlet([1, 1, 1])
    s[t] ~ Categorical(w[t-1])
    w[t] = [0.2, 0.3, 0.5] if s[t] == 1 else [expit(a) / 2, expit(-a) / 2, 0.5]
    observe y[t] ~ Normal(a * s[t], 1)"""
    pairs = {"a": (0.4, 1.0), "w[0]": shares(np.random.default_rng(1), 3)}
    assert_differences(ppl.likelihood(model(text), Y), *split(pairs))


WAVE = "a ~ Normal(0, 1)\nx[0] ~ Normal(0, 1)\nx[t] = a * sin(x[t-1])\nobserve y[t] ~ Normal(x[t], 1)"


@pytest.mark.parametrize(
    ("text", "filter", "params", "words"),
    [
        (LEVEL, "bootstrap", {"tau": 1.0}, r'pass filter="exact" to ppl.likelihood\.'),
        (WAVE, "auto", {"a": 1.0}, "give x.0. in params"),
        (REGIMES, "auto", {"P": np.eye(3), "mu": 0.0, "s[1]": 1}, "leave s.1. out of params"),
        (VOLATILITY, "auto", None, "not linear and Gaussian.*Nelder-Mead"),
        (MIXTURE, "auto", None, "Nelder-Mead"),
    ],
    ids=["particles", "first state", "first regime", "volatility", "mixture"],
)
def test_a_noisy_likelihood_says_why_it_has_no_gradient_and_what_would_work(text, filter, params, words):
    loglik = ppl.likelihood(model(text), np.nan_to_num(np.array(Y, float)), filter)
    names = (item.label for item in loglik._bound.program.unknowns if item.is_parameter)
    with pytest.raises(ppl.InferenceError, match=f"noisy.*{words}"):
        loglik.gradient(params or dict.fromkeys(names, 0.5))
