import json

import exact
import numpy as np
import pytest
from helpers import model, problem_and_chain
from scipy import special, stats

import ppl
from ppl.likelihoods.bootstrap.filter import Filter
from ppl.runtime.codes import FREE, GIVEN

TEXT = """
a ~ Uniform(0, 1)
x[1] ~ Normal(1, var=2)
x[t] ~ Normal(a * x[t-1], var=0.5)
observe y[t] ~ Normal(x[t], var=1.5)
"""
Y = np.array([0.5, 2.5, np.nan, -1.0, 0.2, 1.9, np.nan])
LOG_LIKELIHOOD, MEANS, SDS = exact.kalman(Y, 0.8, 0.5, 1.5, 1, 2)


@pytest.mark.parametrize("threshold", [2.0, 0.0, 0.7], ids=["always", "never", "adaptive"])
@pytest.mark.parametrize("particles", [2, 5, 37])
def test_the_mean_likelihood_is_kalmans(threshold, particles):
    problem, chain = problem_and_chain(TEXT, Y)
    filter = Filter(problem, [GIVEN, FREE], particles, threshold=threshold)
    chain.z[0] = 0.8
    runs = [(filter.run(chain).log_likelihood, filter.workspace.resampled[1:].mean()) for _ in range(30_000)]
    estimates, resampled = np.transpose(runs)
    ratios = np.exp(estimates - LOG_LIKELIHOOD)
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.08
    assert (
        resampled.mean() == 1
        if threshold > 1
        else resampled.mean() == 0
        if not threshold
        else 0.1 < resampled.mean() < 0.9
    )


@pytest.mark.kernels
def test_filtered_moments_are_kalmans():
    result = ppl.particle_filter(model(TEXT), Y, {"a": 0.8}, particles=200_000, seed=1)
    assert result.log_likelihood == pytest.approx(LOG_LIKELIHOOD, abs=0.02)
    np.testing.assert_allclose(result.filtered["x"].sel(statistic="mean"), MEANS, atol=0.02)
    np.testing.assert_allclose(result.filtered["x"].sel(statistic="sd"), SDS, atol=0.02)
    assert result.ess.shape == Y.shape
    assert 10_000 < result.ess.min() <= result.ess.max() <= 200_000


def test_two_sensors_with_alternating_gaps_act_as_one():
    text = TEXT + "observe w[t] ~ Normal(x[t], var=1.5)"
    odd = np.arange(len(Y)) % 2 == 1
    data = {"y": np.where(odd, Y, np.nan), "w": np.where(odd, np.nan, Y)}
    result = ppl.particle_filter(model(text), data, {"a": 0.8}, particles=100_000, seed=1)
    assert result.log_likelihood == pytest.approx(LOG_LIKELIHOOD, abs=0.03)


@pytest.mark.kernels
def test_a_transition_reads_the_old_value_of_a_state_that_has_already_moved():
    text = """
    a[1] = 1
    b[1] = 1
    a[t] = a[t-1] + b[t-1]
    b[t] = a[t-1]
    gain[t] = a[t] - a[t-1]
    row_number[t] = t
    observe y[t] ~ Normal(a[t], 1)
    """
    frame = ppl.simulate(model(text), 5, seed=1)
    assert frame["a"].tolist() == [1, 2, 3, 5, 8]
    assert frame["row_number"].tolist() == [1, 2, 3, 4, 5]
    np.testing.assert_array_equal(frame["gain"], [np.nan, 1, 1, 2, 3])


def test_expressions_compute_what_python_does():
    formulas = {
        "-u[t]^2 + 2^-1^2 - 2**t": lambda u, t: -(u**2) + 0.5 - 2.0**t,
        "floor((t - 1) / 7) + (t / 49 == 1)": lambda u, t: (t - 1) // 7 + (t == 49),
        "log(u[t]) if u[t] > 0 else -1 if u[t] < -1 else 7": lambda u, t: np.where(
            u > 0, np.log(abs(u)), np.where(u < -1, -1, 7)
        ),
        "(0 < u[t] <= 1) + 2 * (not t != 3 or u[t] >= 1 and t > 9)": lambda u, t: (
            ((u > 0) & (u <= 1)) + 2 * ((t == 3) | (u >= 1) & (t > 9))
        ),
        "min(u[t], 0.5, t) - max(u[t], -1) / abs(u[t]) / 3": lambda u, t: (
            np.minimum(u, 0.5) - np.maximum(u, -1) / abs(u) / 3
        ),
        "logit(expit(u[t])) + tanh(u[t]) * sin(pi * u[t]) / cos(1 / t)": lambda u, t: (
            u + np.tanh(u) * np.sin(np.pi * u) / np.cos(1 / t)
        ),
        "log1p(u[t]^2) - expm1(-u[t]) + sqrt(t)^-3 + abs(u[t])^0.3 * dt": lambda u, t: (
            np.log1p(u**2) - np.expm1(-u) + t**-1.5 + abs(u) ** 0.3
        ),
        "u[t]^t / 1e20 + sqrt(u[t]^2) - -u[t]": lambda u, t: u**t / 1e20 + abs(u) + u,
    }
    text = "input u[t]\nobserve y[t] ~ Normal(0, 1)\n" + "\n".join(
        f"f{i}[t] = {f}" for i, f in enumerate(formulas)
    )
    u = np.random.default_rng(1).normal(size=60)
    frame = ppl.simulate(model(text), 60, inputs={"u": u}, seed=1)
    for index, (formula, compute) in enumerate(formulas.items()):
        np.testing.assert_allclose(
            frame[f"f{index}"], compute(u, np.arange(1, 61)), rtol=1e-11, atol=1e-13, err_msg=formula
        )


@pytest.mark.kernels
def test_simulated_observations_feed_back():
    frame = ppl.simulate(model("y[0] = 8\nobserve y[t] ~ Normal(y[t-1] / 2, sd=1e-9)"), 3, seed=1)
    np.testing.assert_allclose(frame["y"], [4, 2, 1], atol=1e-7)


def test_simulation_uses_given_parameters_and_draws_the_rest():
    frame = ppl.simulate("local_level", 20_000, {"beta_x": 4.0}, seed=1)
    assert frame.equals(ppl.simulate("local_level", 20_000, {"beta_x": 4.0}, seed=1))
    assert frame["x"].diff().std() == pytest.approx(0.5, rel=0.02)
    assert (frame["y"] - frame["x"]).var() == pytest.approx(1 / frame.attrs["params"]["beta_y"], rel=0.04)


@pytest.mark.parametrize("case", ["nile", "nile_gaps", "sv_gbp", "sv_paper", "garch11"])
def test_the_likelihood_matches_the_reference(case, cases):
    point = json.loads((cases / case / "reference.json").read_text())["loglik_at"]
    loaded = ppl.load(cases / case / "model.ppl")
    estimates = [
        ppl.particle_filter(loaded, cases / case / "data.csv", point["params"], 10_000, seed).log_likelihood
        for seed in range(10)
    ]
    assert special.logsumexp(estimates) - np.log(10) == pytest.approx(
        point["value"], abs=4 * stats.sem(estimates) + 1e-5
    )
