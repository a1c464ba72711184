"""Where a Gaussian approximation must not be believed, and where rounding could grow."""

import numpy as np
import pytest
from helpers import model, unjudged
from scipy import stats

import ppl

WALK = "s ~ Uniform(0.05, 0.5)\nx[1] ~ Normal(0, 1)\nx[t] ~ Normal(x[t-1], s)\nobserve y[t] ~ "
CEILING, OUTBREAK = WALK + "Normal(min(x[t], 1), 0.2)", WALK + "Poisson(5 + exp(6 * x[t] - 20))"
NOISE = np.random.default_rng(1).normal(0, 0.2, 12)


@pytest.mark.kernels
@pytest.mark.parametrize(
    ("text", "y", "expected"),
    [
        (CEILING, 0.7 + NOISE, "bootstrap"),
        (CEILING, -3 + NOISE, "twisted"),
        (OUTBREAK, [5, np.nan, 35, 4], "bootstrap"),
        (WALK + "Normal(0.3 * exp(x[t]), exp(x[t] / 2))", 5 * NOISE, "twisted"),
    ],
    ids=["near a ceiling", "far from it", "an outbreak", "volatility in the mean"],
)
def test_auto_twists_only_where_no_plateau_or_second_peak_is_in_reach(text, y, expected):
    run = ppl.particle_filter(model(text), y, {"s": 0.2}, seed=1, filter="auto")
    assert run.filter == expected
    assert any("several modes" in note for note in run.notes) == (expected == "bootstrap")


@pytest.mark.parametrize("level", [0.85, 1.0])
def test_a_run_at_a_ceiling_agrees_with_the_bootstrap_filter(level):
    automatic, large = (
        ppl.particle_filter(model(CEILING), level + NOISE, {"s": 0.2}, count, seed=1, filter=filter)
        for filter, count in (("auto", 4000), ("bootstrap", 100_000))
    )
    assert automatic.log_likelihood == pytest.approx(large.log_likelihood, abs=0.7)


def test_a_fit_near_a_ceiling_is_left_to_the_bootstrap_filter():
    plan = unjudged(CEILING, 0.85 + NOISE, draws=5).plan
    assert plan.filter == "bootstrap" and "several modes" in plan.notes[0]


def test_a_twisted_filter_that_is_named_there_comes_with_a_doubt():
    assert (
        "several modes" in ppl.particle_filter(model(CEILING), [0.7], {"s": 0.2}, filter="twisted").notes[0]
    )
    with pytest.warns(ppl.ConvergenceWarning, match="several modes"):
        fit = unjudged(CEILING, [0.7, 0.5], filter="twisted", draws=5)
    assert fit.plan.filter == "twisted"


def test_a_path_far_from_its_prior_is_reached():
    text = (
        "s ~ HalfNormal(1)\nx[1] ~ Normal(0, 10)\nx[t] ~ Normal(x[t-1], s)\nobserve y[t] ~ Poisson(exp(x[t]))"
    )
    y = np.round(1e9 * np.exp(NOISE))
    fit = unjudged(text, y, draws=5, filter="twisted")
    assert fit.plan.filter == "twisted"
    np.testing.assert_allclose(fit.posterior["x"][0, -1], np.log(y), atol=1e-3)


@pytest.mark.parametrize(("root", "rows"), [(1.02, 1000), (1.1, 300)])
def test_an_explosive_pair_of_states_has_its_kalman_likelihood(root, rows):
    text = f"""a[1] ~ Normal(0, 1)
    b[1] ~ Normal(0, 1)
    a[t] ~ Normal({root} * a[t-1] + 0.3 * b[t-1], 0.5)
    b[t] ~ Normal({root} * b[t-1] - 0.2 * a[t-1], 0.4)
    observe y[t] ~ Normal(a[t] + 0.5 * b[t], 1)"""
    y, move, loading = (
        np.random.default_rng(1).normal(size=rows),
        np.array([[root, 0.3], [-0.2, root]]),
        np.array([1, 0.5]),
    )
    mean, covariance, expected = np.zeros(2), np.eye(2), 0.0
    for value in y:
        variance = loading @ covariance @ loading + 1
        expected += stats.norm.logpdf(value, loading @ mean, np.sqrt(variance))
        gain = covariance @ loading / variance
        mean, covariance = (
            mean + gain * (value - loading @ mean),
            covariance - np.outer(gain, gain) * variance,
        )
        mean, covariance = (
            move @ mean,
            move @ (covariance + covariance.T) @ move.T / 2 + np.diag([0.25, 0.16]),
        )
    run = ppl.particle_filter(model(text), y, seed=1, filter="exact")
    assert run.filter == "exact" and run.log_likelihood == pytest.approx(expected, abs=1e-6)


def test_the_zeros_of_a_zero_inflated_count_keep_the_twisted_filter():
    text = "x[t] ~ Normal(0, sd=1)\nobserve y[t] ~ ZeroInflated(0.3, Poisson(exp(x[t])))"
    x, weights = np.polynomial.hermite_e.hermegauss(80)
    zero = 0.3 + 0.7 * np.average(np.exp(-np.exp(x)), weights=weights)
    run = ppl.particle_filter(model(text), [0, 0, 0], {}, particles=20_000, filter="auto", seed=1)
    assert (run.filter, run.log_likelihood) == ("twisted", pytest.approx(3 * np.log(zero), abs=0.03))
