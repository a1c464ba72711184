"""The mode search and the pilot, which every method shares."""

import numpy as np
import pytest
from helpers import model, unjudged
from saved.make import LEVEL, Y
from scipy import stats

import ppl

SPIKE = "a ~ Normal(0, 1)\nobserve y[t] ~ Normal(10 * exp(-100 * (a - 8)^2), 1)"


@pytest.mark.parametrize("filter", ["exact", "bootstrap"])
@pytest.mark.parametrize(("chains", "lucky"), [(20, 4), (40, 37)])
def test_every_chain_s_start_is_tried(chains, lucky, filter):
    init = [{"a": 8.0 * (chain == lucky)} for chain in range(chains)]
    fit = unjudged(SPIKE, [10.0] * 4, filter=filter, scheme="parameters", chains=chains, init=init, draws=10)
    np.testing.assert_allclose(fit.posterior["a"], 8, atol=0.2)


def test_auto_takes_no_scheme_whose_particles_miss_the_pilot_s_mode():
    fit = ppl.infer(model(SPIKE), [10.0] * 2, filter="bootstrap", init={"a": 8.0}, seed=1)
    np.testing.assert_allclose(fit.posterior["a"], 8, atol=0.2)


def test_a_tightness_that_loses_the_pilot_s_mode_warns():
    with pytest.warns(ppl.ConvergenceWarning, match="far from where the pilot"):
        ppl.infer(
            model(SPIKE), [10.0] * 2, tightness=1e7, particles=32, sampler="pmmh", init={"a": 8.0}, seed=1
        )


def test_data_that_no_draw_from_the_priors_makes_possible_are_reached():
    text = "a ~ Exponential(rate=1)\nobserve y[t] ~ Uniform(0, a)"
    fit = unjudged(text, np.arange(1.0, 401), filter="bootstrap", scheme="parameters", draws=50)
    assert fit.posterior["a"].min() > 400 and fit.posterior["a"].mean() < 402


@pytest.mark.filterwarnings("ignore:Do not trust")
def test_a_mixture_s_parameter_may_be_large():
    text = "mu ~ Normal(5000, 10)\nx[i] ~ CRP(1)\nm[k] ~ Normal(mu, 2) for k in x\nobserve y[i] ~ Normal(m[x[i]], 1)"
    estimate, error = ppl.infer(model(text), [5002.0], seed=1).log_evidence()
    assert estimate == pytest.approx(stats.norm.logpdf(5002, 5000, np.sqrt(105)), abs=5 * error)


@pytest.mark.filterwarnings("ignore:Do not trust")
def test_the_evidence_from_one_draw_is_not_taken_for_certain():
    one, many = (unjudged(LEVEL, Y, draws=draws, chains=1).log_evidence() for draws in (1, 500))
    assert one[1] > 0 and one[0] == pytest.approx(many[0], abs=0.2)


def test_modes_of_a_first_state_that_the_filter_draws_are_no_obstacle_to_particle_gibbs(monkeypatch):
    monkeypatch.setattr("ppl.adaptation.constants.WORTH_COMPILING", 0)
    text = "s ~ Uniform(0.2, 0.4)\nx[0] ~ Normal(0, 3)\nx[t] ~ Normal(abs(x[t-1]), s)\nobserve y[t] ~ Normal(x[t], 0.2)"
    fit = ppl.infer(model(text), [4.0, 4.2], filter="bootstrap", seed=1)
    assert "2 separate modes" in str(fit.plan)
    assert any(item.method == "gibbs, parameters" for item in fit.plan.compared)
    assert (fit.posterior["x[0]"] > 0).mean() == pytest.approx(0.5, abs=0.1)
    with pytest.warns(ppl.ConvergenceWarning) as caught:
        ppl.infer(model(text), [4.0, 4.2], sampler="gibbs", scheme="initial", draws=100, seed=1)
    assert any("2 separate modes" in str(warning.message) for warning in caught)
