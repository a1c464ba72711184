import itertools
import time

import exact
import numpy as np
import pytest
from helpers import assert_moments, problem_and_chain, unjudged
from scipy import signal, stats

import ppl
from ppl.adaptation.autocorrelation import autocorrelation_times
from ppl.likelihoods.bootstrap.filter import Filter
from ppl.mcmc.schemes import Conditioning
from ppl.methods.particle import selection
from ppl.runtime.codes import JOINT

FLOW = {"beta_x": 7e-4, "beta_y": 7e-5}


@pytest.mark.parametrize(("sampler", "rejuvenate"), [("pmmh", False), ("gibbs", False), ("gibbs", True)])
@pytest.mark.parametrize("case", [exact.regression, exact.autoregression, exact.triangle])
@pytest.mark.slow
def test_a_correlated_pseudo_observation_matches_the_exact_posterior(case, sampler, rejuvenate, monkeypatch):
    def correlated(self):
        conditioning = Conditioning("pseudo", (2.0,) * len(self._problem.pseudos), correlated=True)
        return selection.Choice(conditioning, sampler, 3, 1.0, 1.0)

    monkeypatch.setattr(selection.Selection, "choose", correlated)
    text, data, posterior = case()
    fit = unjudged(text, data, scheme="pseudo", filter="bootstrap", rejuvenate=rejuvenate, draws=4000, thin=8)
    assert fit.plan.correlated
    assert_moments(fit, posterior)


@pytest.mark.kernels
def test_a_correlated_marginal_and_conditional_are_gaussian_in_the_scores():
    problem, chain = problem_and_chain(
        "a ~ Gamma(2, rate=1)\nb ~ Normal(a, 2)\nobserve y[t] ~ Normal(b, 1)", [np.nan]
    )
    noise, chain.z[:] = np.array([[0.5, -0.4], [-0.4, 2.0]]), [1.0, -0.5]
    filter = Filter(problem, [JOINT, JOINT], 50_001, covariance=noise)
    assert filter.run(chain).log_prior == pytest.approx(
        stats.multivariate_normal.logpdf(chain.z, cov=noise + np.eye(2))
    )
    a, b = filter.workspace.values
    scores, covariance = (
        [stats.norm.ppf(stats.gamma.cdf(a, 2)), (b - a) / 2],
        np.linalg.inv(np.eye(2) + np.linalg.inv(noise)),
    )
    np.testing.assert_allclose(
        np.mean(scores, axis=1), covariance @ np.linalg.solve(noise, chain.z), atol=0.02
    )
    np.testing.assert_allclose(np.cov(scores), covariance, atol=0.02)


def test_a_ridge_gets_correlated_noise_and_the_plan_shows_the_comparison():
    data = ppl.simulate("linear_gaussian", 100, {"theta": 0, "x": 0}, seed=1)
    plan = ppl.infer("linear_gaussian", data, sampler="gibbs", seed=1).plan
    assert plan.correlated
    assert plan.compared[0].cost == 1
    assert plan.compared[0].particles == plan.particles
    assert all(contender.method in str(plan) for contender in plan.compared[:5])
    assert next(item.cost for item in plan.compared if item.method == "gibbs, parameters") > 10


@pytest.mark.slow
def test_a_pilot_too_noisy_to_move_is_not_taken_to_show_modes(monkeypatch):
    monkeypatch.setattr("ppl.adaptation.constants.GENEALOGY_BYTES", 16 * 12 * 401)
    monkeypatch.setattr("ppl.adaptation.constants.WORTH_COMPILING", 0)
    data = ppl.simulate("local_level", 400, FLOW, seed=1)
    plan = ppl.infer("local_level", data, filter="bootstrap", seed=1, states=False).plan
    assert plan.sampler == "gibbs" and "had not agreed" in str(plan)


@pytest.mark.slow
def test_a_long_series_gets_particle_gibbs():
    text = "tau ~ Gamma(2, rate=1)\nx[1] = 0\nx[t] ~ Normal(x[t-1] / 2, precision=tau)\n"
    text += "observe y[t] ~ Normal(x[t], 0.7)"
    data = ppl.simulate(ppl.parse(text), 1500, {"tau": 1}, seed=1)
    plan = ppl.infer(ppl.parse(text), data, filter="bootstrap", seed=1, states=False).plan
    assert (plan.sampler, plan.rejuvenate) == ("gibbs", True)
    assert plan.particles <= 64


@pytest.mark.parametrize("sampler", ["pmmh", "gibbs"])
@pytest.mark.parametrize("filter", ["bootstrap", "learning"])
@pytest.mark.parametrize("tightness", [None, 0, np.inf])
@pytest.mark.parametrize("text", ["", "a ~ Normal(0, 1)", "x[1] ~ Normal(0, 1)\nx[t] ~ Normal(x[t-1], 1)"])
def test_there_is_always_something_to_choose(text, tightness, filter, sampler):
    text += "\nobserve y[t] ~ Normal(0, 1)"
    assert (
        unjudged(text, [0, 1], sampler=sampler, filter=filter, tightness=tightness, draws=10).plan.sampler
        == sampler
    )


def test_what_is_given_is_kept():
    data = ppl.simulate("local_level", 50, FLOW, seed=1)
    plan = ppl.infer("local_level", data, particles=77, tightness={"beta_x": 3}, sampler="pmmh", seed=1).plan
    assert (plan.scheme, plan.particles, plan.tightness["beta_x"], plan.correlated) == (
        "pseudo",
        77,
        3,
        False,
    )


@pytest.mark.parametrize(("filter", "samplers"), [("bootstrap", {"pmmh", "gibbs"}), ("auto", {"pmmh"})])
def test_no_choice_reads_the_clock(filter, samplers, monkeypatch, tmp_path):
    data = ppl.simulate("local_level", 50, FLOW, seed=1)
    monkeypatch.setattr("ppl.adaptation.constants.WORTH_COMPILING", 0)
    first = ppl.infer("local_level", data, filter=filter, seed=1, threads=1)
    assert {item.method.split(",")[0] for item in first.plan.compared} == samplers
    readings = itertools.count(0.0, 1000.0)
    for clock in ("monotonic", "time", "perf_counter", "process_time"):
        monkeypatch.setattr(time, clock, lambda: next(readings))
    second = ppl.infer("local_level", data, filter=filter, seed=1, threads=2, checkpoint=tmp_path / "run.nc")
    assert next(readings) > 0
    assert second.plan == first.plan
    assert second.posterior.identical(first.posterior)


def test_short_runs_give_a_long_autocorrelation_time():
    noise = np.random.default_rng(1).normal(size=(64, 2000, 1))
    draws = signal.lfilter([np.sqrt(1 - 0.99**2)], [1, -0.99], noise, axis=1)[:, -64:]
    assert autocorrelation_times(draws, np.ones(1)) == pytest.approx(199, rel=0.3)
