"""The Hamiltonian sampler against exact posteriors, and what it says when it cannot be trusted."""

import functools
from dataclasses import replace

import exact
import exact_grids
import numpy as np
import pytest
from helpers import assert_moments, assert_same, model, unjudged
from references import draws_of
from saved.make import VOLATILITY, Y
from scipy import stats

import ppl
from ppl.codegen.gradients import parameterisation
from ppl.likelihoods.gradients.target import Target
from ppl.methods.nuts import warmup
from ppl.methods.registry import METHODS
from ppl.models.binding import bind

NUTS = {"sampler": "nuts", "draws": 4000}
FUNNEL = """
dim K = 6
input group[t]
v ~ Normal(0, sd=3)
a[k] ~ Normal(1, sd=exp(v / 2)) for k in K
observe y[t] ~ StudentT(1e9, a[group[t]], 4)
"""


@functools.cache
def funnel():
    """Neal's funnel as it is written, centred. The observations are Normal to nine digits, and are not integrated."""
    y, v = np.array([3.0, -2.0, 0.5, 6.0]), np.linspace(-16, 14, 3001)
    weights = stats.norm.pdf(v, 0, 3) * stats.norm.pdf(y[:, None], 1, np.sqrt(16 + np.exp(v))).prod(axis=0)
    share = np.exp(v) / (16 + np.exp(v))
    posterior = exact.mixture([(weights, {"v": (v, 0), "a[4]": (1 + 5 * share, 16 * share)})])
    return exact.Case(FUNNEL, {"y": y, "group": [1, 2, 3, 4]}, posterior)


def test_a_centred_funnel_is_sampled_down_its_neck():
    text, data, posterior = funnel()
    fit = unjudged(text, data, **NUTS)
    assert_moments(fit, posterior)
    assert fit.posterior.v.min() < -9
    assert "the centring of a was fitted to the posterior" in fit.plan.notes
    statistics = fit.sample_stats
    assert not statistics.diverging.any()
    assert (2**statistics.tree_depth > statistics.n_steps).all() and (
        statistics.energy > -statistics.lp
    ).all()


@pytest.mark.slow
def test_a_planted_error_in_a_jacobian_fails(monkeypatch):
    text, data, posterior = exact_grids.observed_through("counts")
    assert_moments(unjudged(text, data, **NUTS), posterior)
    right = parameterisation._Bounds.log_jacobian
    monkeypatch.setattr(parameterisation._Bounds, "log_jacobian", lambda self, free: right(self, free) / 2)
    with pytest.raises(AssertionError, match="is off by"):
        assert_moments(unjudged(text + "\n# Analysed afresh.", data, **NUTS), posterior)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "filter"),
    [(exact.autoregression, "exact"), (exact_grids.regimes, "exact"), (exact_grids.gamma_counts, "joint")],
    ids=lambda item: getattr(item, "__name__", ""),
)
def test_the_parameters_and_the_path_match_an_exact_posterior(case, filter):
    text, data, posterior = case()
    fit = unjudged(text, data, **NUTS)
    assert (fit.plan.sampler, fit.plan.filter) == ("nuts", filter)
    assert_moments(fit, posterior)


def detune(monkeypatch, **changes):
    """After the warm-up, the funnel is centred again, so that no one step size suits it."""
    run = warmup.Warmup.run

    def then_detuned(self, *arguments):
        run(self, *arguments)
        own = self.trajectories
        (site,) = (site for site in own.target.kernels.sites if site.precision is not None)
        messages = np.zeros_like(own.target.messages)
        messages[own.target.rows_of(site, site.precision)] = messages[
            own.target.rows_of(site, site.weights[0])
        ] = 50
        target = own.target.with_messages(messages)
        self._move_to(warmup.carried_over(own.target, target, self.positions))
        metric = own.metric.diagonal(np.array([2.0, *[3.0] * 6]))
        self.trajectories = replace(own, target=target, metric=metric, duration=5.0, **changes)

    monkeypatch.setattr(warmup.Warmup, "run", then_detuned)


def test_retries_with_shorter_steps_leave_the_posterior_exact(monkeypatch):
    detune(monkeypatch, step_size=0.45)
    text, data, posterior = funnel()
    fit = unjudged(text, data, sampler="nuts", draws=8000, thin=3)
    assert (fit.sample_stats.n_steps > 100).mean() > 0.1
    assert_moments(fit, posterior, most_error=0.06)


def test_divergences_are_recorded_and_the_warning_says_where(monkeypatch):
    detune(monkeypatch, step_size=0.45, retries=0)
    with pytest.warns(
        ppl.ConvergenceWarning, match=r"divergent trajectory, along .*a.*where v is (small|large)"
    ):
        fit = unjudged(*funnel()[:2], sampler="nuts", draws=1000)
    assert fit.sample_stats.diverging.dtype == bool and fit.sample_stats.diverging.any()


def test_walkers_that_remember_their_last_stretch_give_a_warning(monkeypatch):
    monkeypatch.setattr("ppl.execution.sampling.SEGMENT_WORK", 1.0)
    settings = {"sampler": "nuts", "draws": 8000, "seed": 1}
    ppl.infer(model(VOLATILITY), Y, **settings)
    run = warmup.Warmup.run

    def then_slowed(self, *arguments):
        run(self, *arguments)
        self.trajectories, self.time = replace(self.trajectories, step_size=0.2, duration=0.2), 1.0

    monkeypatch.setattr(warmup.Warmup, "run", then_slowed)
    with pytest.warns(ppl.ConvergenceWarning) as caught:
        ppl.infer(model(VOLATILITY), Y, **settings)
    assert any("move slowly in tau, so its ESS is too high" in str(item.message) for item in caught)


@pytest.mark.slow
def test_a_limit_that_is_computed_after_the_state_is_not_read_from_an_earlier_evaluation():
    text = """input u[t]
    q ~ HalfNormal(1)
    x[1] ~ Normal(0, 3)
    x[t] ~ Normal(x[t-1], q)
    limit[t] = 2 * u[t]
    observe y[t] ~ Normal(x[t], 0.3) censored (limit[t], inf)"""
    target = Target(bind(model(text), {"u": [0.5] * 3, "y": [2, 1, 3]}, None, None).problem, "path")
    position = np.full((1, target.size), 0.3)
    assert target(position).log_density == target(position).log_density


def test_threads_and_a_cluster_give_the_same_draws():
    distributed = pytest.importorskip("distributed")
    settings = {"sampler": "nuts", "draws": 300}
    whole = unjudged(VOLATILITY, Y, threads=1, **settings)
    assert_same(unjudged(VOLATILITY, Y, threads=3, **settings), whole)
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(
        processes=False, protocol="tcp", n_workers=1, set_as_default=False, **where
    ) as client:
        assert_same(unjudged(VOLATILITY, Y, client=client, **settings), whole)


def test_a_chain_is_stretches_of_its_walkers():
    fit = unjudged(VOLATILITY, Y, sampler="nuts", draws=20, chains=2)
    assert (fit.sample_stats.walker == np.repeat(range(8), [3, 3, 3, 3, 2, 2, 2, 2])).all()


def test_the_evidence_of_a_joint_fit_agrees_with_that_of_another_method():
    found = [
        unjudged(VOLATILITY, Y, sampler=name, draws=500).log_evidence(error=0.01)[0]
        for name in ("nuts", "auto")
    ]
    assert found[0] == pytest.approx(found[1], abs=0.06)


def test_a_scheme_for_particles_is_set_aside_with_a_note():
    plan = unjudged(VOLATILITY, Y, sampler="nuts", scheme="pseudo", draws=8).plan
    assert plan.sampler == "nuts" and any("were set aside" in note for note in plan.notes)


@pytest.mark.slow
def test_it_passes_calibration():
    report = ppl.calibrate(
        model(VOLATILITY), steps=20, simulations=60, sampler="nuts", seed=1, progress=False
    )
    assert report.passed


MIRRORED = "a ~ Normal(0.1, sd=1)\nobserve y[t] ~ StudentT(9, a^2, 0.3)"


def test_separate_modes_are_named_and_auto_hands_them_to_a_sampler_that_crosses(monkeypatch):
    y = np.full(20, 4.0)
    with pytest.warns(ppl.ConvergenceWarning, match=r"2 separate modes.*about 60%, 40%"):
        assert unjudged(MIRRORED, y, sampler="nuts").plan.draws <= 600
    monkeypatch.setattr("ppl.methods.nuts.method.hamiltonian_work", lambda *_: 1.0)
    fit = unjudged(MIRRORED, y, draws=2000)
    assert "no gradients: it does not cross between the 2 separate modes that it found" in fit.plan.notes
    assert float((fit.posterior.a > 0).mean()) == pytest.approx(0.6, abs=0.04)


@pytest.mark.slow
def test_a_path_with_several_modes_gives_a_warning():
    text = "s ~ Uniform(2, 2.2)\nx[1] ~ Normal(1, 3)\nx[t] ~ Normal(1, s)\nobserve y[t] ~ Normal(x[t]^2, 0.3)"
    with pytest.warns(ppl.ConvergenceWarning) as caught:
        ppl.infer(model(text), np.full(8, 4.0), sampler="nuts", draws=400, seed=1)
    assert any("within its chains disagree about the path of x" in str(item.message) for item in caught)


@pytest.mark.parametrize(
    ("prior", "mean", "reason", "asked"),
    [
        ("Poisson(3)", "a", "a on line 1 is discrete", "nuts"),
        ("Normal(0, 1)", "floor(a)", "y[t] on line 2 takes floor of", "nuts"),
        ("Normal(0, 1)", "abs(a)", "y[t] on line 2 takes abs of", "auto"),
    ],
)
@pytest.mark.slow
def test_a_rough_density_gets_another_method_and_the_plan_says_why(prior, mean, reason, asked, monkeypatch):
    monkeypatch.setattr("ppl.methods.nuts.method.hamiltonian_work", lambda *_: 1.0)
    plan = unjudged(f"a ~ {prior}\nobserve y[t] ~ Normal({mean}, 2)", Y, sampler=asked, draws=20).plan
    assert plan.sampler == "pmmh" and plan.notes[0].startswith(f"no gradients: {reason}")


@pytest.mark.slow
def test_a_mistake_in_the_model_is_an_error_with_its_line_and_row():
    with pytest.raises(ppl.InferenceError, match=r"y.t. on line 3 is NaN at row 1"):
        unjudged(
            "a ~ Normal(0, 1)\ninput u[t]\nobserve y[t] ~ Poisson(a + u[t])", {"y": [1], "u": [0]}, **NUTS
        )


def test_auto_takes_gradients_for_many_coefficients_and_matches_the_exact_posterior():
    random = np.random.default_rng(1)
    x = random.normal(size=(300, 120)) + random.normal(size=(300, 1))
    y = x @ random.normal(size=120) + random.normal(size=300)
    text = "dim K\ninput x[t, k] for k in K\nb[k] ~ Normal(0, 1) for k in K\nobserve y[t] ~ StudentT(1e9, b @ x[t], 1)"
    fit = ppl.infer(model(text), {"x": x, "y": y}, seed=1, ess=2000)
    covariance = np.linalg.inv(x.T @ x + np.eye(120))
    means, sds = covariance @ x.T @ y, np.sqrt(np.diag(covariance))
    assert fit.plan.sampler == "nuts" and fit.sample_stats.n_steps.mean() < 10
    assert_moments(fit, {f"b[{k + 1}]": (means[k], sds[k]) for k in range(0, 120, 17)})


def test_every_walker_is_kept_however_the_draws_are_thinned(monkeypatch):
    monkeypatch.setattr("ppl.execution.sampling.SEGMENT_WORK", 1.0)
    fit = unjudged(VOLATILITY, Y, sampler="nuts", draws=16, thin=300, chains=1)
    assert (fit.sample_stats.walker == np.repeat(range(8), 2)).all()


@pytest.mark.slow
def test_mass_within_rounding_of_a_bound_is_sampled_and_pmmh_warns_of_it():
    text, y = "p ~ Beta(0.05, 0.05)\nobserve y[t] ~ Bernoulli(p)", [1, 1]
    law = stats.beta(2.05, 0.05)
    assert_moments(unjudged(text, y, **NUTS), {"p": (law.mean(), law.std())})
    with pytest.warns(ppl.ConvergenceWarning, match="p comes within rounding of its bound 1"):
        unjudged(text, y, sampler="pmmh", draws=1000)


def test_gradients_never_replace_a_sampler_that_has_found_separate_modes(monkeypatch):
    monkeypatch.setattr("ppl.methods.registry._is_good_enough", lambda *_: False)
    monkeypatch.delitem(METHODS, "particle")
    monkeypatch.setattr(METHODS["hamiltonian"], "tune", lambda *_: pytest.fail("it was tuned"))
    assert unjudged(MIRRORED, np.full(20, 4.0), draws=8).plan.sampler == "pmmh"


@pytest.mark.slow
def test_the_path_in_place_of_the_kalman_filter_gives_the_same_posterior_and_predictions(monkeypatch):
    text = """
    dim N = 2
    rho ~ Uniform(-0.8, 0.8)
    f[0] ~ Normal(0, 1)
    f[t] ~ Normal(0.5 * f[t-1], 1)
    e[0, j] ~ Normal(0, 1) for j in N
    e[t, j] ~ Normal(rho * e[t-1, j], 0.7) for j in N
    observe y[t, j] = j * f[t] + e[t, j] for j in N
    """
    y = np.random.default_rng(1).normal(size=(6, 2))
    kalman = unjudged(text, {"y": y}, draws=10_000)
    monkeypatch.setattr("ppl.likelihoods.gradients.choice._path_is_cheaper", lambda *_: True)
    joint = unjudged(text, {"y": y}, sampler="nuts", draws=2000)
    assert "the path is sampled with the parameters, as 6 more coordinates" in joint.plan.notes
    draws = {name: draws_of(kalman, name) for name in ("rho", "f[3]", "e[6,2]")}
    assert_moments(joint, {name: (own.mean(), own.std()) for name, own in draws.items()})
    assert joint.posterior_predictive().y.mean(("chain", "draw")).values == pytest.approx(y)
    ahead = [fit.forecast(1).y.mean(("chain", "draw")).values for fit in (joint, kalman)]
    assert ahead[0] == pytest.approx(ahead[1], abs=0.15)
