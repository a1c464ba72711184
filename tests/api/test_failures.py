import numpy as np
import pytest
from helpers import assert_moments, model, unjudged

import ppl

ROOT = """a ~ Normal(1, 0.1)
x[0] = 2.5
x[t] = x[t-1] - a
observe y[t] ~ Normal(sqrt(x[t])^2, 1)"""


@pytest.mark.parametrize(
    "run",
    [
        lambda: ppl.particle_filter(model(ROOT), [0] * 5, {"a": 1}, seed=1),
        lambda: ppl.simulate(model(ROOT), 5, {"a": 1}, seed=1),
        lambda: ppl.infer(model(ROOT), [0] * 5, init={"a": 1}, seed=1),
    ],
)
@pytest.mark.kernels
def test_a_nan_names_its_line_row_and_parameters(run):
    with pytest.raises(
        ppl.InferenceError, match=r"(?s)line 4 is NaN at row 3: in sqrt\(x\[t\]\).*were a = 1\."
    ):
        run()


@pytest.mark.parametrize("scheme", ["pseudo", "parameters", "none"])
@pytest.mark.parametrize("sampler", ["pmmh", "gibbs"])
def test_a_negative_sd_is_an_error_and_not_a_sign_flip(scheme, sampler):
    text = "s ~ Normal(0, 1)\nx[1] = 0\nx[t] ~ Normal(x[t-1], sd=s)\nobserve y[t] ~ Normal(x[t], 1)"
    with pytest.raises(ppl.InferenceError, match=r"(?s)line 3 is NaN at row 2: the sd of Normal.*s = -\d"):
        ppl.infer(model(text), [0, 1, 2], scheme=scheme, sampler=sampler, seed=1)


@pytest.mark.parametrize(
    ("mean", "reason"),
    [
        ("u[t] / (u[t] + u[t]^2)", "divides by"),
        ("u[t] * log(u[t])", "is infinite"),
        ("(u[t] - 1)^0.3", "fractional"),
    ],
)
def test_an_undefined_value_is_an_error(mean, reason):
    with pytest.raises(ppl.InferenceError, match=f"NaN at row 2: .*{reason}"):
        ppl.particle_filter(
            model(f"input u[t]\nobserve y[t] ~ Normal({mean}, 1)"), {"u": [1, 0], "y": [0, 0]}
        )


def test_a_particle_with_no_weight_cannot_fail():
    text = """x[t] ~ Normal(0, 1)
    observe w[t] ~ Uniform(0, 1 if x[t] > 0 else 0.1)
    observe y[t] ~ Normal(log(x[t]), 1)"""
    assert np.isfinite(
        ppl.particle_filter(model(text), {"w": [0.5] * 3, "y": [0] * 3}, seed=1).log_likelihood
    )


IMPOSSIBLE = """p ~ Beta(1, 1)
n[0] = 5
n[t] ~ Binomial(n[t-1], p)
observe w[t] ~ Normal(n[t], 1)
observe y[t] ~ Binomial(n[t], 0.5)"""


@pytest.mark.kernels
def test_when_no_start_works_the_error_names_the_observation_and_row():
    with pytest.raises(ppl.InferenceError, match=r"(?s)No start.*the observation y = 9 at row 3\n"):
        ppl.infer(model(IMPOSSIBLE), {"y": [2, 1, 9, 0], "w": [4] * 4}, seed=1)


def test_the_filter_reports_a_likelihood_of_zero():
    result = ppl.particle_filter(model(IMPOSSIBLE), {"y": [2, 9, 0], "w": [4] * 3}, {"p": 0.9}, seed=1)
    assert result.log_likelihood == -np.inf
    assert result.ess[0] > 0 == result.ess[1]


@pytest.mark.parametrize("scheme", ["pseudo", "parameters"])
def test_a_likelihood_of_zero_is_a_rejection_and_a_retry(scheme):
    """Only 1 prior draw in 500 is possible, and the posterior is uniform."""
    text = "a ~ Uniform(-100, 100)\nobserve y[t] ~ Uniform(a - 1, a + 1)"
    fit = unjudged(text, [30.2, 31.0, 31.8], scheme=scheme, particles=2, draws=3000)
    assert_moments(fit, {"a": (31.0, 0.4 / np.sqrt(12))})


def test_overflow_that_may_matter_is_not_silent():
    text = "x[t] ~ Normal(705, 3)\nobserve y[t] ~ Normal(exp(x[t]) / (1 + exp(x[t])), 1)"
    with pytest.warns(ppl.ConvergenceWarning, match="line 2 overflowed"):
        ppl.infer(model(text), [1.0, 1.0], seed=1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scheme": "psuedo"}, "Did you mean pseudo"),
        ({"sampler": 3}, "pmmh, gibbs"),
        ({"particles": 0}, "particles must be a whole number"),
        ({"draws": 2.5}, "draws must be"),
        ({"seed": -1}, "seed must be"),
        ({"ess": np.nan}, "ess must be"),
        ({"tightness": -1}, "from 0 to inf"),
        ({"tightness": {"mew": 1}}, "names mew"),
        ({"tightness": {"n": 1}}, "n is discrete"),
        ({"tightness": 1, "scheme": "initial"}, "belongs to"),
        ({"tightness": np.inf}, "cannot draw mu from its Flat prior"),
        ({"scheme": "none"}, "cannot draw mu from its Flat prior"),
        ({"filter": "learning", "scheme": "parameters"}, "holds them fixed"),
        ({"init": {"n": -1}}, "at least 0"),
        ({"init": [{}]}, "1 starts for 4 chains"),
    ],
)
def test_a_bad_setting_says_what_to_pass(settings, message):
    with pytest.raises(ppl.InferenceError, match=message):
        ppl.infer(model("mu ~ Flat()\nn ~ Poisson(1)\nobserve y[t] ~ Normal(mu + n, 1)"), [1.0], **settings)


def test_too_many_draws_are_refused():
    with pytest.raises(ppl.InferenceError, match="not fit in memory"):
        ppl.infer("local_level", [1000.0], draws=10**15, seed=1)


@pytest.mark.parametrize("prior", ["Flat() in (0, inf)", "Gamma(0.001, rate=0.001)"])
def test_a_posterior_beyond_the_range_of_floats_warns(prior):
    with pytest.warns(ppl.ConvergenceWarning) as caught:
        ppl.infer(
            model(f"a ~ {prior}\nobserve y[t] ~ Normal(a, 1)"), [np.nan], scheme="pseudo", draws=500, seed=1
        )
    assert any("a reaches the limits" in str(warning.message) for warning in caught)


def test_the_filter_needs_every_parameter():
    with pytest.raises(ppl.InferenceError, match="no value for beta_y"):
        ppl.particle_filter("local_level", [1.0], {"beta_x": 1})
