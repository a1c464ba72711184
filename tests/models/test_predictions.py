"""Forecasts, predictive draws and the evidence, against answers computed without particles."""

import functools
import json

import numpy as np
import pandas as pd
import pytest
from exact import kalman, nodes
from helpers import model, unjudged
from scipy import special, stats

import ppl
from ppl.results.diagnostics import diagnose

LEVEL = """
tau ~ Gamma(3, rate=2)
x[1] ~ Normal(0, sd=2)
x[t] ~ Normal(0.8 * x[t-1], precision=tau)
observe y[t] ~ Normal(x[t], sd=0.7)
"""
Y = np.array([2.0, 1.6, np.nan, -0.6, 0.3, 2.4])


@functools.cache
def level_fit():
    return unjudged(LEVEL, pd.Series(Y, pd.date_range("2020-01-31", periods=6, freq="ME")), draws=4000)


def averaged(components):
    """Of (log weight, means, variances): the log of the total weight, and the mixture's means and variances."""
    logs, means, variances = map(np.array, zip(*components, strict=True))
    weights = special.softmax(logs)
    return special.logsumexp(logs), weights @ means, weights @ (variances + means**2) - (weights @ means) ** 2


def level_exactly(ahead):
    components = []
    for tau, weight in zip(*nodes(0, 14), strict=True):
        total, means, sds = kalman([*Y, *[np.nan] * ahead], 0.8, 1 / tau, 0.49, 0, 4)
        prior = np.log(weight) + stats.gamma.logpdf(tau, 3, scale=0.5)
        components.append((total + prior, means[-ahead:], sds[-ahead:] ** 2))
    return averaged(components)


def assert_matches(draws, means, variances):
    standard = (np.asarray(draws) - means) / np.sqrt(variances)
    for residual in (*np.moveaxis(standard, -1, 0), *np.moveaxis(standard**2 - 1, -1, 0)):
        error = diagnose(residual).mcse
        assert error < 0.05 and abs(residual.mean()) < 4.5 * error


def test_a_forecast_carries_the_uncertainty_of_the_parameters():
    future, (_, means, variances) = level_fit().forecast(3), level_exactly(3)
    assert_matches(future["x"], means, variances)
    assert_matches(future["y"], means, variances + 0.49)
    assert future.indexes["time"].strftime("%F").tolist() == ["2020-07-31", "2020-08-31", "2020-09-30"]
    assert future.equals(level_fit().forecast(3)) and not future.equals(level_fit().forecast(3, seed=5))


def test_predictive_draws_scatter_about_their_own_path():
    fit = level_fit()
    assert_matches(fit.posterior_predictive()["y"] - fit.posterior["x"], 0, 0.49)


def test_the_evidence_is_that_of_quadrature():
    found, error = level_fit().log_evidence(error=0.005)
    assert error <= 0.005 and abs(found - level_exactly(1)[0]) < 4 * error


def test_the_evidence_of_a_mixture_is_that_of_enumeration():
    text = "a ~ Gamma(2, rate=1)\nx[i] ~ CRP(a)\nm[k] ~ Normal(0, 2) for k in x\nobserve y[i] ~ Normal(m[x[i]], 1)"
    y, (a, weights) = [0.5, 3.0], nodes(0, 30)
    together, apart = (stats.multivariate_normal(cov=[[5, c], [c, 5]]).pdf(y) for c in (4, 0))
    fit = unjudged(text, y, draws=2000)
    found, error = fit.log_evidence(error=0.005)
    assert (
        abs(found - np.log(weights * stats.gamma.pdf(a, 2) @ ((together + a * apart) / (1 + a)))) < 4 * error
    )
    # A row alone has the posterior mean 4/5 y, and two together have 4/9 of their sum.
    shared = fit.coclustering().iloc[0, 1]
    expected = shared * 4 / 9 * sum(y) + (1 - shared) * 0.8 * np.array(y)
    np.testing.assert_allclose(fit.posterior_predictive()["y"].mean(["chain", "draw"]), expected, atol=0.07)


DRIVEN = """
time day step 0.5 start 0
input u[t]
y[0] = 0
x[0] = 0
x[t] = x[t-1] + u[t] * dt
observe y[t] ~ Normal(x[t] + y[t-1], sd=1e-6)
"""


def test_a_forecast_follows_future_times_inputs_and_its_own_draws():
    fit = unjudged(DRIVEN, {"day": [1, 2], "u": [1, 2], "y": [1, 4]}, draws=5)
    future = fit.forecast(inputs={"u": [10, 100]}, times=[4, 4.5]).mean(["chain", "draw"])
    np.testing.assert_allclose([future["x"], future["y"]], [[23, 73], [27, 100]], atol=1e-4)
    for options, message in [
        ({"steps": 2}, "Pass their next 2 rows"),
        ({"steps": 2, "inputs": {"u": [1]}}, "shape"),
        ({"steps": 1, "inputs": {"u": [None]}}, "missing"),
        ({"inputs": {"u": [1]}, "times": [2]}, "after the last row"),
        ({"steps": 0}, "steps"),
    ]:
        with pytest.raises(ppl.Error, match=message):
            fit.forecast(**options)


def test_a_forecast_needs_no_stored_paths():
    fit = unjudged(LEVEL, Y, draws=4000, states=False)
    assert_matches(fit.forecast(2)["x"], *level_exactly(2)[1:])
    with pytest.raises(ppl.InferenceError, match="states=True"):
        fit.posterior_predictive()


def test_the_filters_ess_dips_at_a_row_that_the_model_cannot_explain():
    ess, _ = unjudged(
        LEVEL.replace("Gamma(3, rate=2)", "Gamma(300, rate=200)"), [0, 0, 6, 4, 3], draws=50
    )._run.filter_ess()
    assert ess.argmin("time") == 2 and ess[2] < ess[1] / 10


def test_forecasts_of_the_nile_are_the_kalman_filters(cases):
    y, components = pd.read_csv(cases / "nile/data.csv")["y"].tolist(), []
    steps, noises = np.geomspace(5e-5, 1e-2, 20), np.geomspace(3e-5, 1.6e-4, 16)
    for step in steps:
        for noise in noises:
            total, means, sds = kalman([*y, *[np.nan] * 5], 1, 1 / step, 1 / noise, 1000, 500**2)
            prior = 2 * np.log(step * noise) - 2000 * step - 20000 * noise
            components.append((total + prior, means[-5:], sds[-5:] ** 2 + 1 / noise))
    fit = ppl.infer(cases / "nile/model.ppl", cases / "nile/data.csv", seed=1)
    assert_matches(fit.forecast(5)["y"], *averaged(components)[1:])


@pytest.mark.long
def test_the_evidence_matches_every_reference(cases):
    references = {path.parent: json.loads(path.read_text()) for path in cases.glob("*/reference.json")}
    checked = [folder for folder, reference in references.items() if reference.get("log_evidence")]
    assert checked
    for folder in sorted(checked):
        fit = ppl.infer(model((folder / "model.ppl").read_text()), next(folder.glob("data.*")), seed=1)
        found, error = fit.log_evidence()
        assert abs(found - references[folder]["log_evidence"]) < min(4 * error, 0.2), folder.name
