import threading

import exact
import numpy as np
import pytest
from helpers import assert_moments, model, unjudged
from scipy import stats

import ppl
from ppl.engines import helpers, particle_filter

WALK = "x[1] ~ Normal(0, 1)\nx[t] ~ Normal(0.8 * x[t-1], 1)\nobserve y[t] ~ Normal(x[t], 0.5)"
Y = np.array([1.0, np.nan, 2.5, -1.0, 0.2] * 4)


@pytest.fixture
def small_sections(monkeypatch):
    monkeypatch.setattr(particle_filter, "SECTION", 40)


@pytest.mark.kernels
def test_a_filter_in_sections_matches_kalman(small_sections):
    runs = [ppl.particle_filter(model(WALK), Y, particles=333, seed=seed, threads=1) for seed in range(300)]
    known, means, sds = exact.kalman(Y, 0.8, 1, 0.25, 0, 1)
    ratios = np.exp([run.log_likelihood - known for run in runs])
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.3
    np.testing.assert_allclose(np.mean([run.filtered["x"] for run in runs], axis=0), [means, sds], atol=0.05)


@pytest.mark.parametrize("sampler", ["pmmh", "gibbs"])
def test_a_sampler_on_sections_that_carry_parameters_matches_the_exact_posterior(sampler, small_sections):
    text, data, posterior = exact.autoregression()
    settings = {"scheme": "pseudo", "filter": "bootstrap", "particles": 131, "draws": 3000}
    assert_moments(unjudged(text, data, sampler=sampler, **settings), posterior)


@pytest.mark.kernels
@pytest.mark.parametrize("name", ["stochastic_volatility", "sir"])
def test_helpers_change_nothing_and_leave(name, monkeypatch):
    data, assist, calls = ppl.simulate(name, 60, seed=1), helpers.assist, []
    monkeypatch.setattr(helpers, "assist", lambda *arguments: calls.append(assist(*arguments)))
    one, *more = (
        ppl.particle_filter(name, data, data.attrs["params"], 9001, seed=1, threads=threads)
        for threads in (1, 2, 5)
    )
    for run in more:
        assert run.log_likelihood == one.log_likelihood and run.filtered.identical(one.filtered)
    assert calls and "ppl-helper" not in [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize("sampler", ["pmmh", "gibbs"])
def test_one_chain_gives_the_same_draws_with_helpers(sampler, small_sections):
    text, data, _ = exact.drifting()
    one, four = (
        unjudged(text, data, sampler=sampler, particles=300, chains=1, draws=300, threads=threads)
        for threads in (1, 4)
    )
    assert one.posterior.identical(four.posterior)


def test_a_fault_in_a_later_section_names_its_place(small_sections):
    text = "x[t] ~ Normal(3.3, 1)\nobserve y[t] ~ Normal(sqrt(x[t]), 1)"
    with pytest.raises(ppl.InferenceError, match="line 2 is NaN at row"):
        ppl.particle_filter(model(text), np.ones(30), particles=2000, seed=1)
