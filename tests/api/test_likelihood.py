"""`ppl.likelihood`, and the filters that go on from a saved state."""

import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from helpers import model
from saved.make import LEVEL, MIXTURE, VOLATILITY, Y
from scipy import optimize, special, stats

import ppl
from ppl.likelihoods.bootstrap.filter import Filter
from ppl.mcmc.schemes import roles_given
from ppl.models.binding import bind

SEEN = np.array(Y, float)


def exact(tau, first=None, rows=6):
    """The log-likelihood of LEVEL, from the joint Normal law of its rows."""
    lags = np.subtract.outer(range(rows), range(rows))
    loadings = np.where(lags >= 0, 0.8**lags, 0)
    variances = [4.0 if first is None else 0.0] + [1 / tau] * (rows - 1)
    covariance, seen = loadings * variances @ loadings.T + 0.49 * np.eye(rows), ~np.isnan(SEEN[:rows])
    mean = loadings[:, 0] * (first or 0)
    return stats.multivariate_normal.logpdf(SEEN[:rows][seen], mean[seen], covariance[np.ix_(seen, seen)])


def test_an_exact_likelihood_is_the_joint_density_with_or_without_the_first_state():
    loglik = ppl.likelihood(model(LEVEL), Y)
    assert loglik.exact and loglik.filter == "exact" and "exact filter" in repr(loglik)
    for params in ({"tau": 0.7}, {"tau": 2}, {"x": 1.5, "tau": 0.7}, {"tau": np.float32(0.5)}):
        assert loglik(params) == pytest.approx(exact(params["tau"], params.get("x")))


@pytest.mark.parametrize("filter", ["bootstrap", "adapted", "twisted"])
def test_a_noisy_likelihood_is_unbiased_and_a_seed_fixes_its_sequence(filter):
    first, second = (ppl.likelihood(model(LEVEL), Y, filter, 8, seed=1) for _ in range(2))
    estimates = np.array([first({"tau": 0.7}) for _ in range(4000)])
    assert not first.exact and first.filter == filter
    assert [second({"tau": 0.7}) for _ in range(5)] == estimates[:5].tolist()
    ratios = np.exp(estimates - exact(0.7))
    assert stats.sem(ratios) < 0.05 and abs(ratios.mean() - 1) < 5 * stats.sem(ratios) + 1e-9


def test_it_serves_an_optimiser_and_reads_nothing_again():
    loglik = ppl.likelihood(model(LEVEL), Y)
    loglik({"tau": 1.0})
    with mock.patch("ppl.models.unknowns._spread", None), mock.patch("ppl.models.binding.read_for", None):
        found = optimize.minimize(lambda x: -loglik({"tau": x[0]}), [3.0], method="Nelder-Mead")
    assert found.x[0] == pytest.approx(
        optimize.minimize_scalar(lambda x: -exact(x), bounds=(0.01, 9)).x, abs=1e-3
    )


def test_arrays_are_read_by_their_names_in_any_order_and_shape():
    text = "dim K = 3\nw ~ Dirichlet([1, 1, 1])\nm[k] ~ Normal(0, 5) for k in K\n"
    loglik = ppl.likelihood(
        model(text + "s[t] ~ Categorical(w)\nobserve y[t] ~ Normal(m[s[t]], 1)"), [0.3, 2.0]
    )

    def known(w, m):
        return np.log(stats.norm.pdf([[0.3], [2.0]], m) @ w).sum()

    for w, m in (([0.2, 0.3, 0.5], [0, 1, 2]), (np.array([0.6, 0.3, 0.1]), np.array([3.0, -1, 0]))):
        assert loglik({"w": w, "m": m}) == loglik({"m": m, "w": w}) == pytest.approx(known(w, m))
    assert loglik({"w": w, "m": 1.0}) == pytest.approx(known(w, [1, 1, 1]))
    assert loglik({"w": w, "m[3]": 2, "m[1]": 0, "m[2]": 1}) == pytest.approx(known(w, [0, 1, 2]))
    assert loglik({"w": [1.2, -0.1, -0.1], "m": m}) == -np.inf
    with pytest.raises(ppl.InferenceError, match="add up to 1"):
        loglik({"w": [0.5, 0.1, 0.1], "m": m})


def test_a_mixture_with_enough_particles_has_the_sum_over_its_partitions():
    y, total = np.array([2.0, 1.6, -0.6]), []
    for labels in map(np.array, ([0, 0, 0], [0, 0, 1], [0, 1, 0], [0, 1, 1], [0, 1, 2])):
        sizes = np.bincount(labels)
        prior = len(sizes) * np.log(0.5) + special.gammaln(sizes).sum() - np.log(0.5 * 1.5 * 2.5)
        total.append(
            prior + stats.multivariate_normal.logpdf(y, cov=np.eye(3) + 4 * np.equal.outer(labels, labels))
        )
    assert ppl.likelihood(model(MIXTURE), y, seed=1)({"a": 0.5}) == pytest.approx(special.logsumexp(total))


@pytest.mark.parametrize("tau", [-1.0, 0.0, 0, np.inf])
def test_a_value_outside_its_prior_has_no_likelihood(tau):
    assert ppl.likelihood(model(LEVEL), Y)({"tau": tau}) == -np.inf


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({}, "no value for tau"),
        ({"tua": 1.0}, "tau"),
        ({"tau": np.nan}, "not a number"),
        ({"tau": "1"}, "not a number"),
        ({"tau": [1.0, 2.0]}, "shape"),
        ({"tau": [1.0, [2.0]]}, "shape"),
        ([1.0], "must map names"),
    ],
)
def test_bad_params_are_refused_on_any_call(params, message):
    loglik = ppl.likelihood(model(LEVEL), Y)
    for _ in range(2):
        with pytest.raises(ppl.InferenceError, match=message):
            loglik(params)
        assert loglik({"tau": 0.7}) == pytest.approx(exact(0.7))


@pytest.mark.parametrize("filter", ["auto", "bootstrap"])
def test_a_mistake_of_the_model_is_raised_with_its_line(filter):
    loglik = ppl.likelihood(model("a ~ Normal(0, 1)\nobserve y[t] ~ Normal(0, sqrt(a))"), [1.0], filter)
    with pytest.raises(ppl.InferenceError, match="line 2"):
        loglik({"a": -1.0})


def test_auto_twists_only_where_the_data_leave_the_path_one_mode():
    loglik = ppl.likelihood(model(VOLATILITY), Y, seed=1)
    assert loglik({"tau": 1.0}) < 0 and (loglik.filter, loglik.notes) == ("twisted", ())
    text = "s ~ HalfNormal(1)\nx[1] ~ Normal(0, 1)\nx[t] ~ Normal(x[t-1], s)\nobserve y[t] ~ Normal(min(x[t], 1), 0.2)"
    for asked, expected in (("auto", "bootstrap"), ("twisted", "twisted")):
        loglik = ppl.likelihood(model(text), [0.7], asked, seed=1)
        assert loglik({"s": 0.2}) < 1 and loglik.filter == expected and "several modes" in loglik.notes[0]


def test_an_exact_likelihood_goes_on_from_a_saved_state():
    state, total = None, 0.0
    for rows in (2, 4, 6):
        bound = bind(model(LEVEL), Y[:rows])
        chain = bound.problem.new_chain(np.random.SeedSequence(rows))
        more, state = bound.likelihood("exact", [0], 1)[0].filter_on(chain, np.array([0.7, 0.0]), state)
        assert (total := total + more) == pytest.approx(exact(0.7, rows=rows))


@pytest.mark.kernels
@pytest.mark.parametrize(
    ("given", "particles", "paths"), [([0], 4, False), ([], 6, True), ([0], 2100, False)]
)
def test_a_particle_filter_that_goes_on_from_a_saved_state_is_unbiased(given, particles, paths):
    """With nothing given, the particles carry their own parameters across the breaks."""
    problems = [bind(model(LEVEL), Y[:rows]).problem for rows in (1, 3, 6)]
    filters = [Filter(item, roles_given(item.program, given), particles, paths=paths) for item in problems]
    chains = [
        item.new_chain(seed) for item, seed in zip(problems, np.random.SeedSequence(1).spawn(3), strict=True)
    ]
    totals = np.zeros(8000 if particles < 100 else 50)
    for run in range(len(totals)):
        state = None
        for filter, chain in zip(filters, chains, strict=True):
            more, state = filter.filter_on(chain, np.array([0.7, 0.0]), state)
            totals[run] += more
    taus = [0.7] if given else stats.gamma(3, scale=0.5).ppf((np.arange(200) + 0.5) / 200)
    ratios = np.exp(totals) / np.mean(np.exp([*map(exact, taus)]))
    assert stats.sem(ratios) < 0.06 and abs(ratios.mean() - 1) < 5 * stats.sem(ratios)


def test_a_series_serves_as_params_and_a_copy_has_noise_of_its_own():
    assert ppl.likelihood(model(LEVEL), Y)(pd.Series({"tau": 0.7})) == pytest.approx(exact(0.7))
    loglik = ppl.likelihood(model(LEVEL), Y, "bootstrap", seed=1)
    estimates = [each({"tau": 0.7}) for each in (pickle.loads(pickle.dumps(loglik)), loglik)]
    assert estimates[0] != estimates[1] and estimates == pytest.approx([exact(0.7)] * 2, abs=1)


def test_a_noise_far_below_rounding_and_a_flat_first_state_are_exact():
    text = "r ~ HalfNormal(1)\nx[1] ~ Flat()\nx[t] ~ Normal(x[t-1], 1)\nobserve y[t] ~ Normal(x[t], r)"
    y, params = np.random.default_rng(0).normal(size=30).cumsum(), {"r": 1e-30}
    expected = stats.norm.logpdf(np.diff(y, prepend=y[0])).sum()
    assert ppl.likelihood(model(text), y)(params) == pytest.approx(expected)
    assert ppl.particle_filter(model(text), y, params, filter="exact").log_likelihood == pytest.approx(
        expected
    )
    with pytest.raises(ppl.InferenceError, match=r"cannot draw x\[1\] from its Flat prior"):
        ppl.likelihood(model(text), y, "bootstrap")(params)
    with pytest.raises(ppl.InferenceError, match=r"cannot draw x\[1\] from its Flat prior"):
        ppl.particle_filter(model(text), y, params, filter="bootstrap")


def test_a_very_noisy_twisted_estimate_warns_once():
    y = ppl.simulate(model(VOLATILITY), 3000, {"tau": 0.1}, seed=1)[["y"]]
    loglik = ppl.likelihood(model(VOLATILITY), y, "twisted", particles=1, seed=1)
    with pytest.warns(ppl.ConvergenceWarning, match="very noisy"):
        loglik({"tau": 0.1})
    assert loglik({"tau": 0.1}) < 0 and "very noisy" in loglik.notes[-1]
