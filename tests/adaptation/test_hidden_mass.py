"""The check that the draws leave no part of the posterior out, and what follows when it fails."""

import json
from types import SimpleNamespace

import exact_grids
import numpy as np
import pytest
import xarray as xr
from helpers import assert_moments, model, problem_and_chain, unjudged
from hypothesis import given
from hypothesis import strategies as st
from references import MOST_ERRORS, MOST_SD_ERROR, discrepancies
from scipy import stats

import ppl
from ppl.adaptation.hidden_mass import Filters, find_hidden_mass
from ppl.adaptation.tails import Tail, edge_of, probes_beyond
from ppl.api import inference
from ppl.likelihoods.batched.likelihood import BatchLikelihood, moved_roles
from ppl.likelihoods.twisted.filter import TwistedFilter, Witness
from ppl.likelihoods.twisted.records import cold_twist
from ppl.mcmc.coordinates import coordinates_for

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@given(st.floats(-0.95, 0.95), st.floats(0.5, 3), st.sampled_from([-1, 1]))
def test_probes_measure_the_mass_that_truncated_draws_leave_out(correlation, cut, sign):
    random, law = (
        np.random.default_rng(1),
        stats.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]]),
    )
    draws = law.rvs(40_000, random)
    draws, tail = draws[sign * draws[:, 0] < cut], Tail(0, sign)
    probes = probes_beyond(draws, [tail], 4000, random)
    masses = np.exp(law.logpdf(probes.points[0]) - law.logpdf(probes.sources[0]) + probes.log_factors).sum(
        axis=1
    )
    known = stats.norm.sf(sign * edge_of(draws, tail)) / stats.norm.cdf(cut)
    assert masses[:2] == pytest.approx(known, rel=0.15)


def found_in(cut, estimate, witness=None, bounds=(-np.inf, np.inf)):
    """For draws of a standard Normal in 3 coordinates, whose second stops at `cut`."""
    random = np.random.default_rng(2)
    draws = random.normal(size=(2000, 3))
    draws = draws[draws[:, 1] < cut]
    if bounds[1] < np.inf:
        draws[:, 1] = bounds[1] - np.exp(draws[:, 1])
    coordinates = coordinates_for(
        {0: (-np.inf, np.inf, False), 1: (*bounds, False), 2: (-np.inf, np.inf, False)}
    )

    def estimator(error):
        return SimpleNamespace(
            coordinates=coordinates,
            likelihood=SimpleNamespace(exact=False),
            log_densities=lambda x: -0.5 * (x**2).sum(axis=-1) + error(x[..., 1], random),
        )

    filters = Filters(estimator(estimate), witness and estimator(witness))
    return find_hidden_mass(draws, len(draws), lambda _: filters, random)


def noise(sd):
    """Of an unbiased estimate, in logs."""
    return lambda x, random: random.normal(-0.5 * sd(x) ** 2, sd(x))


SOUND, ROUGH = noise(lambda x: 1.0 + 0 * x), noise(lambda x: 1.5 + 0 * x)


def test_sound_draws_pass_with_noisy_filters():
    assert found_in(np.inf, SOUND, ROUGH) is None


def test_a_true_cliff_passes():
    def cliff(x, random):
        return np.where(x < 1, SOUND(x, random), -np.inf)

    assert found_in(1, cliff, cliff) is None


def test_a_witness_shows_a_collapse_that_leaves_the_variance_as_it_was():
    def collapsed(x, random):
        return SOUND(x, random) - 30 * (x > 1)

    assert found_in(1, collapsed) is None
    found = found_in(1, collapsed, ROUGH)
    assert (found.unknown, found.sign) == (1, 1)
    assert found.edge == pytest.approx(1, abs=0.05) and 0.16 / 4 < found.share < 0.16 * 2.5


def test_a_variance_that_jumps_is_enough_where_no_witness_can_see():
    assert found_in(1, noise(lambda x: np.where(x > 1, 40.0, 1.0))).unknown == 1


def test_a_finding_is_told_in_the_parameter_s_own_values():
    found = found_in(1, SOUND, bounds=(-np.inf, 5.0))
    assert "where b is below 2.3" in found.describe(["a", "b", "c"])


def test_a_witness_shows_paths_that_are_missed_at_every_draw():
    found = found_in(np.inf, lambda x, random: 0 * x - np.log(2), noise(lambda x: 0.5 + 0 * x))
    assert found.unknown is None and found.share == pytest.approx(0.5, abs=0.05)


@pytest.mark.kernels
@pytest.mark.parametrize("name", ["counts", "Student's t, with a 20-sigma outlier"])
@pytest.mark.parametrize("ruin", [0.0, 30.0, np.nan])
def test_the_witness_is_unbiased_however_wrong_the_approximation(name, ruin, monkeypatch):
    law, _, y = exact_grids.OBSERVATIONS[name]
    problem, chain = problem_and_chain(exact_grids.AUTOREGRESSION + law, y)
    approximate = TwistedFilter._approximate

    def ruined(self, *arguments):
        approximate(self, *arguments)
        self.workspace[0].gains[:, 1] += ruin

    monkeypatch.setattr(TwistedFilter, "_approximate", ruined)
    witness = Witness.beside(TwistedFilter(problem, twist=cold_twist(30)), 3 if ruin == 0 else 24)
    scores = BatchLikelihood(witness, moved_roles(witness)).scores(chain, np.zeros((60_000, 1)))
    ratios = np.exp(scores.log_likelihood) / exact_grids.solved(name, 0.75)[0]
    assert stats.sem(ratios) < 0.04
    assert abs(ratios.mean() - 1) < 5 * stats.sem(ratios)


@pytest.fixture
def collapsing(monkeypatch):
    """The twisted estimate is 30 too low wherever s is above 1, which holds a third of the posterior."""
    run = TwistedFilter.run

    def planted(self, context, block, out):
        run(self, context, block, out)
        if not isinstance(self, Witness):
            out -= 30.0 * (block.values[0] > 1.0)

    monkeypatch.setattr(TwistedFilter, "run", planted)
    return exact_grids.observed_through("counts")


@pytest.mark.parametrize("scheme", ["auto", "pseudo"])
def test_a_named_twisted_filter_that_collapses_in_one_tail_warns(collapsing, scheme, tmp_path):
    with pytest.warns(ppl.ConvergenceWarning, match=r"where s is above 0\.99|where s is above 1"):
        fit = ppl.infer(model(collapsing.text), collapsing.data, filter="twisted", scheme=scheme, seed=1)
    assert fit.plan.filter == "twisted"
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(ppl.ConvergenceWarning, match="where s is above"):
        opened = ppl.open(tmp_path / "fit.nc")
    with pytest.warns(ppl.ConvergenceWarning, match="where s is above"):
        opened.extend(2000)


@pytest.mark.parametrize("scheme", ["auto", "pseudo"])
def test_auto_goes_on_with_a_method_that_passes(collapsing, scheme):
    text, data, posterior = collapsing
    fit = ppl.infer(model(text), data, scheme=scheme, ess=1500, seed=1)
    assert fit.plan.filter == "bootstrap"
    assert "an earlier run of the twisted filter" in fit.plan.notes[-1] and "s is above" in fit.plan.notes[-1]
    assert_moments(fit, posterior)


def test_a_run_that_is_stopped_between_two_methods_keeps_its_draws_and_resumes(
    collapsing, monkeypatch, tmp_path
):
    def fitted(**settings):
        return ppl.infer(model(collapsing.text), collapsing.data, seed=1, **settings)

    whole, tuned = fitted(), inference._tuned_run

    def interrupted(bound, request, *rest):
        if request.abandoned:
            raise KeyboardInterrupt
        return tuned(bound, request, *rest)

    with monkeypatch.context() as patch, pytest.warns(ppl.ConvergenceWarning, match="where s is above"):
        patch.setattr(inference, "_tuned_run", interrupted)
        assert fitted(checkpoint=tmp_path / "run.nc").plan.filter == "twisted"
    for _ in range(2):
        resumed = fitted(checkpoint=tmp_path / "run.nc")
        xr.testing.assert_identical(resumed.posterior, whole.posterior)
        assert repr(resumed) == repr(whole)


# Each y is Normal(m, 1) whatever r is. But where r is small, a bootstrap filter's particles all miss.
SPLIT = """
m ~ Normal(0, 1)
r = {} if m > 0.2 else 0.9
x[1] ~ Normal(0, sd=sqrt(1 - r^2))
x[t] ~ Normal(0, sd=sqrt(1 - r^2))
observe y[t] ~ Normal(m + x[t], r)
"""
BALANCED = np.tile([-1.0, 0.3, 1.0, -0.3], 6)


@pytest.mark.parametrize("scheme", ["parameters", "pseudo"])
@pytest.mark.parametrize("sd", [0.01, 1e-6])
def test_a_bootstrap_filter_that_collapses_in_one_tail_warns(sd, scheme):
    settings = {"filter": "bootstrap", "sampler": "pmmh", "scheme": scheme, "particles": 64}
    with pytest.warns(ppl.ConvergenceWarning, match=r"where m is above 0\.(2|19)"):
        ppl.infer(model(SPLIT.format(sd)), BALANCED, seed=1, **settings)


def test_the_same_model_passes_where_the_filter_holds_up():
    fit = ppl.infer(model(SPLIT.format(0.5)), BALANCED, filter="bootstrap", sampler="pmmh", ess=1500, seed=1)
    assert_moments(fit, {"m": (0.0, 0.2)})


def test_one_run_says_when_its_estimate_has_collapsed(collapsing):
    def run(text, data, params, filter):
        return ppl.particle_filter(model(text), data, params, seed=1, filter=filter)

    assert run(SPLIT.format(1e-6), BALANCED, {"m": 0.1}, "bootstrap").notes == ()
    assert "too low" in run(SPLIT.format(1e-6), BALANCED, {"m": 0.3}, "bootstrap").notes[0]
    assert run(*collapsing[:2], {"s": 0.9}, "twisted").notes == ()
    assert "too low" in run(*collapsing[:2], {"s": 1.1}, "twisted").notes[0]
    automatic = run(*collapsing[:2], {"s": 1.1}, "auto")
    assert automatic.filter == "bootstrap" and "too low" in automatic.notes[0]
    assert automatic.log_likelihood == pytest.approx(np.log(exact_grids.solved("counts", 1.1)[0]), abs=1)


DRIFTING = """
s ~ HalfNormal(1)
x[1] ~ Normal(0, 2)
x[t] ~ Normal(x[t-1], 0.8)
h[1] ~ Normal(0, 1)
h[t] ~ Normal(0.92 * h[t-1], s)
observe y[t] ~ Normal(x[t], exp(h[t] / 2))
"""


def test_the_approximation_settles_where_a_mean_and_a_spread_both_drift():
    data = ppl.simulate(model(DRIFTING), 150, {"s": 0.6}, seed=3)[["y"]]
    twisted, bootstrap = (
        ppl.particle_filter(model(DRIFTING), data, {"s": 0.9}, count, seed=1, filter=filter)
        for filter, count in (("twisted", 4096), ("bootstrap", 100_000))
    )
    assert twisted.notes == ()
    assert twisted.log_likelihood == pytest.approx(bootstrap.log_likelihood, abs=1)


WEAK = """
a ~ Uniform(-1, 1)
s ~ HalfNormal(1)
so ~ HalfNormal(1)
x[1] ~ Normal(0, sd=1)
x[t] ~ Normal(a * x[t-1], sd=s)
observe y[t] ~ Normal(x[t], sd=so)
"""


@pytest.mark.slow
def test_a_long_tail_that_the_pilot_misses_does_not_hold_the_chains_up(cases):
    plans = [
        unjudged(WEAK, cases.parent / "faults/weak.csv", seed, states=False).plan for seed in range(1, 13)
    ]
    iterations = [plan.draws * plan.thin for plan in plans]
    assert max(iterations) < 4 * np.median(iterations)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(1, 6))
def test_a_drifting_regression_with_stochastic_volatility_matches_its_reference(seed, cases):
    reference = json.loads((cases / "tvp_sv/reference.json").read_text())["posterior"]
    fit = ppl.infer(cases / "tvp_sv/model.ppl", cases / "tvp_sv/data.csv", seed=seed)
    for name, (error, spread) in discrepancies(fit, reference).items():
        assert abs(error) < MOST_ERRORS and abs(spread) < MOST_SD_ERROR, name
