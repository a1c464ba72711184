import json
import re

import exact
import exact_grids
import numpy as np
import pytest
from exact_arrays import REGRESSION, regression
from helpers import assert_moments, model, problem_and_chain, unjudged
from references import MOST_ERRORS, MOST_SD_ERROR, discrepancies
from scipy import stats

import ppl
from ppl.codegen.loading import HEADER
from ppl.likelihoods.batched.likelihood import BatchLikelihood, moved_roles
from ppl.likelihoods.twisted.filter import TwistedFilter
from ppl.likelihoods.twisted.records import cold_twist
from ppl.models.model import kernels_of
from ppl.runtime import interface, jit

TWISTED = list(exact_grids.OBSERVATIONS)


@pytest.mark.kernels
@pytest.mark.parametrize("name", TWISTED)
@pytest.mark.parametrize(("count", "passes", "antithetic"), [(1, 30, 0), (2, 30, 1), (5, 2, 0), (6, 2, 1)])
@pytest.mark.slow
def test_the_twisted_likelihood_is_unbiased_however_rough_the_approximation(name, count, passes, antithetic):
    law, _, y = exact_grids.OBSERVATIONS[name]
    problem, chain = problem_and_chain(exact_grids.AUTOREGRESSION + law, y)
    guided = TwistedFilter(
        problem,
        twist=cold_twist(passes)._replace(defensive_weight=0.2, antithetic=antithetic),
        particles=count,
    )
    with np.errstate(all="ignore"):
        scores = BatchLikelihood(guided, moved_roles(guided)).scores(chain, np.zeros((60_000, 1)))
    ratios = np.exp(scores.log_likelihood) / exact_grids.solved(name, 0.75)[0]
    assert stats.sem(ratios) < 0.04
    assert abs(ratios.mean() - 1) < 5 * stats.sem(ratios)


def test_a_lane_s_proposal_does_not_depend_on_the_other_lanes():
    problem, chain = problem_and_chain(*exact_grids.observed_through("counts")[:2])
    guided = TwistedFilter(problem, twist=cold_twist(30, common_random_numbers=True))
    target, positions = BatchLikelihood(guided, moved_roles(guided)), np.linspace(-9, 9, 32)[:, None]
    together = target.scores(chain, positions).log_density
    assert together.tolist() == [
        target.scores(chain, position[None]).log_density[0] for position in positions
    ]


@pytest.mark.filterwarnings("ignore:The path may have several modes")
@pytest.mark.parametrize("name", TWISTED)
@pytest.mark.parametrize(("scheme", "count"), [("parameters", 2), ("initial", 1), ("pseudo", 4)])
@pytest.mark.slow
def test_pmmh_on_a_twisted_filter_with_very_few_particles_matches_the_exact_posterior(name, scheme, count):
    text, data, posterior = exact_grids.observed_through(name)
    fit = unjudged(text, data, scheme=scheme, filter="twisted", particles=count, draws=2500)
    assert (fit.plan.filter, fit.plan.scheme, fit.plan.particles) == ("twisted", scheme, count)
    assert_moments(fit, posterior)


def pieces():
    return REGRESSION, *regression()


EXACT = [exact.autoregression, exact.drifting, exact.regression, exact.second_order, pieces]


@pytest.mark.parametrize("case", [*EXACT, exact_grids.regimes, exact_grids.decay])
@pytest.mark.parametrize(
    "settings", [{}, {"scheme": "pseudo", "filter": "exact", "tightness": 1, "particles": 3}]
)
def test_pmmh_on_an_exact_filter_matches_the_exact_posterior(case, settings):
    text, data, posterior = case()
    fit = unjudged(text, data, draws=2500, **settings)
    assert fit.plan.filter == "exact"
    assert_moments(fit, posterior)


def test_particles_that_differ_only_in_their_first_states_share_the_parameters():
    text, data, posterior = exact_grids.decay()
    fit = unjudged(text, data, scheme="pseudo", draws=2500)
    assert (fit.plan.particles, fit.plan.tightness["n"]) == (2, 0)
    assert_moments(fit, posterior)


def test_a_lone_discrete_parameter_has_its_exact_posterior():
    fit = unjudged("n ~ Poisson(6)\nobserve y[t] ~ Binomial(n, 0.5)", [4], draws=2500)
    assert fit.plan.filter == "exact"
    assert_moments(fit, {"n": (7, np.sqrt(3))})


def test_too_many_twisted_particles_are_refused():
    with pytest.raises(ppl.InferenceError, match="needs only a few"):
        ppl.infer("poisson_autoregression", [1] * 1000, filter="twisted", particles=100_000)


@pytest.mark.parametrize("independence", [0.0, 1.0])
def test_either_kind_of_proposal_is_exact_alone(independence):
    text, data, posterior = exact.autoregression()
    fit = unjudged(text, data, scheme="initial", draws=1)
    fit._run.record.config["proposal"]["independence"] = independence
    del fit._run.job
    with pytest.warns(match="Do not trust"):
        fit.extend(20)
    assert_moments(fit.extend(20_000), posterior)


@pytest.mark.parametrize("case", [exact_grids.gamma_counts, exact_grids.beta_counts, exact_grids.bent])
@pytest.mark.parametrize(
    ("sampler", "scheme"),
    [("pmmh", "parameters"), ("pmmh", "pseudo"), ("gibbs", "pseudo"), ("gibbs", "initial")],
)
@pytest.mark.slow
def test_a_sampler_on_an_adapted_filter_with_two_particles_matches_the_exact_posterior(case, sampler, scheme):
    text, data, posterior = case()
    fit = unjudged(
        text, data, sampler=sampler, scheme=scheme, filter="adapted", particles=2, draws=4500, thin=5
    )
    assert fit.plan.filter == "adapted"
    assert_moments(fit, posterior)


@pytest.mark.kernels
def test_the_adapted_filter_is_exact_for_independent_states_seen_twice():
    text = """dim K = 2
    x[t, k] ~ Normal(k, 2) for k in K
    observe y[t, k] ~ Normal(x[t, k], 0.01) for k in K
    observe w[t, j] ~ Normal(3 * x[t, j], 1) for j in K"""
    y, w = np.array([[np.nan] * 2, [1.0, np.nan], [-2, 3]]), np.array([[np.nan] * 2, [2.5, 1.0], [np.nan, 9]])
    covariance, known = np.array([[4.0001, 12], [12, 37]]), 0.0
    for (_, k), value in np.ndenumerate(y[1:]):
        pair = np.array([value, w[1 + _, k]])
        seen = ~np.isnan(pair)
        known += stats.multivariate_normal.logpdf(
            pair[seen], (k + 1) * np.array([1, 3])[seen], covariance[seen][:, seen]
        )
    run = ppl.particle_filter(model(text), {"y": y, "w": w}, particles=2, filter="adapted")
    assert run.log_likelihood == pytest.approx(known)


def test_a_log_normal_state_is_linear_in_its_log():
    text = "x[1] ~ LogNormal(0, 1)\nx[t] ~ LogNormal(0.7 * log(x[t-1]), 0.5)\nobserve y[t] ~ LogNormal(log(x[t]), 0.3)"
    y = np.array([0.5, 3.0, np.nan, 1.2])
    known, means, sds = exact.kalman(np.log(y), 0.7, 0.25, 0.09, 0, 1)
    run = ppl.particle_filter(model(text), y, filter="exact")
    assert run.log_likelihood == pytest.approx(known - np.nansum(np.log(y)))
    np.testing.assert_allclose(
        run.filtered["x"], stats.lognorm.stats(sds, scale=np.exp(means)) ** np.c_[[1, 0.5]]
    )
    fit = unjudged(text, y, draws=2000)
    assert_moments(
        fit, {"x[4]": (stats.lognorm.mean(sds[3], scale=np.exp(means[3])), run.filtered["x"][1, 3].item())}
    )


@pytest.mark.parametrize(("level", "sd"), [(1e9, 1.0), (0.0, 1e-6), (1e6, 1e4)])
def test_the_kalman_likelihood_keeps_its_accuracy_at_any_scale(level, sd):
    text = (
        "m ~ Flat()\ns ~ Flat() in (0, inf)\nx[1] ~ Normal(m, 1000)\n"
        "x[t] ~ Normal(x[t-1], 1)\nobserve y[t] ~ Normal(x[t], s)"
    )
    y = level + np.random.default_rng(1).normal(size=50).cumsum()
    run = ppl.particle_filter(model(text), y, {"m": level, "s": sd}, filter="exact")
    assert run.log_likelihood == pytest.approx(exact.kalman(y - level, 1, 1, sd**2, 0, 1e6)[0], abs=2e-3)


@pytest.mark.kernels
def test_the_forward_algorithm_counts_neither_unstarted_states_nor_unreachable_ones():
    text = """s[0] = 0
    s[t] ~ Binomial(3, 0.6 * s[t-1])
    e[t] ~ Categorical([0.7, 0.2, 0.1])
    observe y[t] ~ Normal(s[t], sd=e[t])"""
    y = np.array([0.3, -2.0, 1.1])
    run = ppl.particle_filter(model(text), y, filter="exact")
    assert run.filter == "exact"
    assert run.log_likelihood == pytest.approx(
        np.log(stats.norm.pdf(y[:, None], 0, [1, 2, 3]) @ [0.7, 0.2, 0.1]).sum()
    )
    with pytest.raises(ppl.InferenceError, match="line 2 is NaN at row 2"):
        ppl.particle_filter(model(text.replace("s[0] = 0", "s[0] = 1")), y, filter="exact", seed=1)


@pytest.mark.parametrize("law", ["Normal(0.5, 1)", "Bernoulli(0.5)"])
def test_a_state_with_no_value_at_the_first_row_is_nan_there(law):
    text = f"x[1] ~ {law}\nx[t] ~ {law}\nz[t] ~ {law.replace('0.5', 'x[t-1] / 2')}\nobserve y[t] ~ Normal(x[t], 1)"
    fit, run = unjudged(text, [1, 2], draws=5), ppl.particle_filter(model(text), [1, 2], filter="exact")
    assert fit.plan.filter == run.filter == "exact"
    for z in (fit.posterior["z"], run.filtered["z"]):
        assert z.sel(time=1).isnull().all() and z.sel(time=2).notnull().all()


@pytest.mark.parametrize(
    ("first", "filter"),
    [("= -1", None), ("~ Normal(3, 1)", None), ("= 2", "twisted"), ("~ Gamma(2, rate=1)", "twisted")],
)
def test_a_log_normal_state_is_taken_by_its_log_only_if_it_starts_positive(first, filter):
    text = f"x[0] {first}\nx[t] ~ LogNormal(0, 1)\nobserve y[t] ~ Normal(x[t], 1)"
    assert kernels_of(model(text)).structure(False).filter == filter


def test_one_run_takes_no_twisted_filter_in_silence_where_the_path_could_have_two_modes():
    text = WALK.format("Normal(x[t-1], a)", "Normal((x[t] - 0.1)^2, 0.5)")
    for asked, expected in (("auto", "bootstrap"), ("twisted", "twisted")):
        run = ppl.particle_filter(model(text), [3, 4, 2], {"a": 0.7}, seed=1, filter=asked)
        assert run.filter == expected and "several modes" in run.notes[0]


WALK = "a ~ Uniform(0.5, 1)\nx[1] ~ Normal(0, 1)\nx[t] ~ {}\nobserve y[t] ~ {}"


@pytest.mark.parametrize(
    ("move", "row", "settings", "reason"),
    [
        ("Normal(a * tanh(x[t-1]), 1)", "Poisson(exp(x[t]))", {}, r"x\[t\] is not linear"),
        ("Normal(0, exp(a * x[t-1]))", "Poisson(exp(x[t]))", {}, "the spread of x"),
        (
            "Laplace(x[t-1], a)",
            "Normal(x[t], 1)",
            {"filter": "twisted"},
            "no twisted filter: x.t. is not Normal",
        ),
        ("Normal(x[t-1], a)", "Uniform(x[t] - 9, x[t] + 9)", {}, "not smooth"),
        ("Normal(x[t-1], a)", "Poisson(exp(x[t]))", {"filter": "exact"}, "y.t. is not linear and Gaussian"),
        ("Normal(x[t-1], a)", "Poisson(exp(x[t]))", {"filter": "adapted"}, "no observation is conjugate"),
        ("Normal(x[t-1], a)", "Poisson(exp(x[t]))", {"sampler": "gibbs"}, "conditions on the path"),
        ("Normal(x[t-1], a)", "Normal((x[t] - 0.1)^2, 0.5)", {}, "several modes"),
    ],
)
def test_a_model_that_does_not_qualify_gets_the_bootstrap_filter_and_is_told_why(move, row, settings, reason):
    plan = unjudged(WALK.format(move, row), [3, 4, 2], draws=5, **settings).plan
    assert plan.filter == "bootstrap" and re.search(reason, str(plan))


def test_explain_names_the_filters():
    assert "exact               the forward algorithm sums over the 2" in ppl.load("gaussian_hmm").explain()
    explanation = ppl.load("stochastic_volatility").explain()
    assert (
        "twisted             a Laplace approximation" in explanation
        and "adapted             no: " in explanation
    )


def test_chains_cross_between_separate_modes_in_proportion():
    text = (
        "a ~ Normal(1, 3)\nx[1] ~ Normal(0, 1)\nx[t] ~ Normal(x[t-1] / 2, 0.1)\n"
        "observe y[t] ~ Normal(a^2 + x[t], 0.1)"
    )
    fit = ppl.infer(model(text), [16.0] * 12, ess=2000, seed=1)
    assert "2 separate modes" in str(fit.plan)
    assert float((fit.posterior["a"] > 0).mean()) == pytest.approx(1 / (1 + np.exp(-16 / 18)), abs=0.04)


def test_many_exact_zeros_and_an_outlier_leave_a_volatility_fit_with_few_particles():
    truth = {"gamma": 0.97, "beta_x": 60, "beta_y": 2}
    y = ppl.simulate("stochastic_volatility", 1000, truth, seed=2)["y"].to_numpy(copy=True)
    y[500], y[::17], y[100:130] = 20 * y.std(), 0.0, np.nan
    plan = ppl.infer("stochastic_volatility", y, seed=1, states=False).plan
    assert plan.filter == "twisted" and plan.particles <= 8


def test_a_mistake_that_sampling_meets_is_reported_with_its_row():
    text = "a ~ Normal(1, 0.1)\ninput u[t]\nx[t] ~ Normal(0, 1)\nobserve y[t] ~ Normal(x[t], sqrt(a - u[t]))"
    fit = unjudged(text, {"y": [1, 2, 3], "u": [0, 0, 0]}, draws=5)
    fit._run.bound.table[1, fit._run.bound.kernels.layout.columns.end - 1] = 0.9
    with pytest.raises(ppl.InferenceError, match=r"line 4 is NaN at row 2"):
        fit.extend(500)


@pytest.mark.parametrize(
    "case", ["nile", "nile_gaps", "linear_gaussian", "sv_gbp", "sv_paper", "sv_paper_diffuse"]
)
@pytest.mark.slow
def test_default_fits_match_the_references(case, cases):
    reference = json.loads((cases / case / "reference.json").read_text())
    fit = ppl.infer(cases / case / "model.ppl", cases / case / "data.csv", seed=1)
    assert fit.plan.filter == ("twisted" if case.startswith("sv") else "exact")
    for name, (error, spread) in discrepancies(fit, reference["posterior"]).items():
        assert abs(error) < MOST_ERRORS and abs(spread) < MOST_SD_ERROR, name
    assert fit.log_evidence()[0] == pytest.approx(reference["log_evidence"], abs=0.1)


@pytest.mark.parametrize("name", ["stochastic_volatility", "poisson_autoregression"])
@pytest.mark.parametrize("kernel", ["advance", "advance_carrying", "approximate", "weigh_states"])
def test_the_hot_kernels_do_their_arithmetic_in_vector_instructions(name, kernel):
    kernels, names = kernels_of(name), {"__name__": __name__}
    exec(HEADER + (kernels.marginal(False).sources.get(kernel) or kernels._source(kernel, None)), names)
    function = names[kernel]
    dispatcher = jit.internal(function)
    dispatcher._cache = jit.FunctionCache.__base__()
    signature = interface.SIGNATURES[function.__code__.co_varnames[: function.__code__.co_argcount]]
    dispatcher.compile(signature)
    assembly = dispatcher.inspect_asm(signature.args)
    # The series of one exponential has a dozen of these: on x86, and on Arm.
    assert len(re.findall(r"\bv?(?:fmadd\d+|mul)pd\b|\bfml[as]\b.*2d", assembly)) >= 12
    assert not re.search(r"\b_?exp\b", assembly), "it calls the C library for each particle"
