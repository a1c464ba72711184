import json
import pickle

import exact
import numpy as np
import pytest
from helpers import assert_moments, model, unjudged
from references import MOST_ERRORS, MOST_SD_ERROR, discrepancies
from scipy import stats

import ppl
from ppl.execution import sampling

PARAMETERS = {"beta_x": 7e-4, "beta_y": 7e-5}


@pytest.fixture(scope="module")
def flow():
    return ppl.simulate("local_level", 60, PARAMETERS, seed=1)


def test_a_default_fit_reaches_its_ess_and_has_the_documented_shape(flow):
    fit = ppl.infer("local_level", flow, seed=1)
    summary = fit.summary()
    assert list(summary.index) == ["beta_x", "beta_y"]
    assert " ".join(summary.columns) == "mean sd q05 q50 q95 mcse ess_bulk ess_tail r_hat"
    assert (summary["ess_bulk"] >= 400).all()
    assert (summary["r_hat"] < 1.01).all()
    assert dict(fit.posterior["x"].sizes) == {"chain": 4, "draw": fit.plan.draws, "time": 60}
    assert fit.sample_stats["accepted"].dims == fit.sample_stats["log_likelihood"].dims == ("chain", "draw")
    assert pickle.loads(pickle.dumps(fit)).summary().equals(summary)


@pytest.mark.parametrize("sampler", ["pmmh", "gibbs"])
def test_one_seed_gives_the_same_draws_at_any_thread_count(flow, sampler):
    one, three = (
        ppl.infer("local_level", flow, sampler=sampler, seed=5, threads=threads) for threads in (1, 3)
    )
    assert one.posterior.identical(three.posterior)
    without = ppl.infer("local_level", flow, sampler=sampler, seed=5, states=False)
    assert without.posterior.identical(one.posterior.drop_dims("time"))
    assert not one.posterior.identical(ppl.infer("local_level", flow, sampler=sampler, seed=6).posterior)


def test_an_unseeded_run_records_the_seed_that_repeats_it():
    first = unjudged(*exact.triangle()[:2], seed=None, draws=10, chains=1)
    assert first.posterior.identical(
        unjudged(*exact.triangle()[:2], seed=first.plan.seed, draws=10, chains=1).posterior
    )


def test_a_long_run_thins_itself(flow, monkeypatch):
    monkeypatch.setattr(sampling, "PATH_BYTES", 1000)
    fit = ppl.infer("local_level", flow, scheme="parameters", sampler="gibbs", seed=1)
    assert fit.plan.thin > 1
    assert fit.plan.draws <= 402


def test_the_particles_give_a_log_likelihood_variance_near_one():
    data = ppl.simulate("local_level", 400, PARAMETERS, seed=1)
    fit = ppl.infer("local_level", data, scheme="parameters", sampler="pmmh", filter="bootstrap", seed=1)
    loaded, centre = ppl.load("local_level"), fit.summary()["q50"].to_dict()
    estimates = [
        ppl.particle_filter(loaded, data, centre, fit.plan.particles, seed).log_likelihood
        for seed in range(100)
    ]
    assert 0.3 < np.var(estimates) < 2


def test_the_noise_of_z_follows_the_tightness():
    text, data, posterior = exact.autoregression()
    fit = unjudged(text, data, scheme="pseudo", sampler="pmmh", tightness=3, draws=2000)
    noise = (fit.sample_stats["z[mu]"] - fit.posterior["mu"]).var()
    assert 2 < noise / posterior["mu"][1] ** 2 < 4.5


@pytest.mark.parametrize("prior", ["Normal(0, 1e8)", "Flat()", "Cauchy(0, 1e6)"])
@pytest.mark.parametrize(("centre", "spread"), [(5e4, 1e-2), (-3.0, 1e3)])
def test_the_pilot_finds_a_posterior_far_inside_a_diffuse_prior(prior, centre, spread):
    text = f"mu ~ {prior}\ntau ~ Gamma(0.001, rate=1e-9)\nobserve y[t] ~ Normal(mu, precision=tau)"
    y = np.random.default_rng(1).normal(centre, spread, 50)
    precision = stats.gamma(24.501, scale=1 / (1e-9 + 25 * y.var()))
    posterior = {"mu": (y.mean(), np.sqrt(y.var() / 47)), "tau": (precision.mean(), precision.std())}
    assert_moments(ppl.infer(model(text), y, scheme="pseudo", seed=1), posterior, most_error=0.06)


def test_separate_modes_get_their_right_weights():
    text = "mu ~ Normal(0.2, 1.5)\nobserve y[t] ~ Normal(mu * mu, 0.5)"
    grid = np.linspace(-4, 4, 8001)
    weights = stats.norm.pdf(grid, 0.2, 1.5) * stats.norm.pdf(4, grid**2, 0.25)
    fit = ppl.infer(model(text), [4.0] * 4, scheme="pseudo", sampler="pmmh", seed=1)
    assert_moments(fit, exact.mixture([(weights, {"mu": (grid, 0)})]), most_error=0.06)
    with pytest.warns(ppl.ConvergenceWarning) as caught:
        ppl.infer(model(text), [4.0] * 4, sampler="gibbs", draws=200, seed=1)
    assert any("2 separate modes" in str(warning.message) for warning in caught)


def test_a_stuck_run_warns_and_says_what_to_change(flow):
    with pytest.warns(ppl.ConvergenceWarning, match="stuck.*more particles"):
        ppl.infer("local_level", flow, scheme="parameters", sampler="pmmh", particles=1, seed=1)


@pytest.mark.parametrize("draws", [1, 30])
def test_a_short_run_warns(flow, draws):
    with pytest.warns(ppl.ConvergenceWarning, match="more draws"):
        fit = ppl.infer("local_level", flow, draws=draws, warmup=0, chains=2, seed=1)
    assert fit.summary().shape == (2, 9)


def test_a_model_with_no_parameters_gives_its_smoothed_states():
    text = (
        "x[1] ~ Normal(1, var=2)\nx[t] ~ Normal(0.8 * x[t-1], var=0.5)\nobserve y[t] ~ Normal(x[t], var=1.5)"
    )
    _, means, sds = exact.kalman([0.5, 2.5, -1.0], 0.8, 0.5, 1.5, 1, 2)
    fit = ppl.infer(model(text), [0.5, 2.5, -1.0], scheme="parameters", seed=1, ess=2000)
    assert_moments(fit, {"x[3]": (means[-1], sds[-1])})
    assert fit.summary().empty


def test_derived_quantities_are_reported_with_the_parameters():
    fit = ppl.infer(
        model("sigma = 1 / sqrt(tau)\ntau ~ Gamma(2, rate=1)\ntwo = 2\nobserve y[t] ~ Normal(0, sigma)"),
        [1, -2],
        seed=1,
    )
    assert list(fit.summary().index) == ["sigma", "tau", "two"]
    np.testing.assert_allclose(fit.posterior["sigma"], fit.posterior["tau"] ** -0.5)


METHODS = [(sampler, filter) for sampler in ("pmmh", "gibbs") for filter in ("bootstrap", "learning")]
QUICK = [(case, *method) for case in ("nile", "nile_gaps") for method in METHODS]
QUICK += [(case, "auto", "auto") for case in ("linear_gaussian", "garch11")]
LONG = [("sv_gbp", *method) for method in METHODS] + [
    (case, "auto", "auto") for case in ("sv_gbp", "sv_paper", "sv_paper_diffuse")
]


@pytest.mark.parametrize(
    ("case", "sampler", "filter"), QUICK + [pytest.param(*row, marks=pytest.mark.long) for row in LONG]
)
@pytest.mark.slow
def test_a_fit_matches_its_reference(case, sampler, filter, cases):
    fit = ppl.infer(
        cases / case / "model.ppl",
        cases / case / "data.csv",
        scheme="pseudo",
        sampler=sampler,
        filter=filter,
        seed=1,
    )
    reference = json.loads((cases / case / "reference.json").read_text())["posterior"]
    for name, (mean, sd) in discrepancies(fit, reference).items():
        assert abs(mean) < MOST_ERRORS, name
        assert abs(sd) < MOST_SD_ERROR, name
