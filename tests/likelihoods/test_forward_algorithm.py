"""The forward algorithm on edges, against sums over every path."""

import itertools
import json
import re

import numpy as np
import pytest
from helpers import assert_moments, model, problem_and_chain, unjudged
from references import MOST_ERRORS, MOST_SD_ERROR, discrepancies
from scipy import special, stats

import ppl
from ppl.likelihoods.batched.likelihood import batch_filter_for, of_parameters
from ppl.models.model import kernels_of
from ppl.runtime.codes import LANES

# A capped duration, a copy, a lag that also reads a parameter and the data, a recursion that no draw affects,
# and a state that nothing reads at a lag.
SPELLS = """a ~ Normal(0.5, 1)
input u[t]
s[0] ~ Bernoulli(expit(a))
s[t] ~ Bernoulli(expit(a * u[t] + (2 * s[t-1] - 1) * d[t-1] / 2 + v[t] - m[t-1] / 4))
d[0] = 1
d[t] = min(d[t-1] + 1, 3) if s[t] == s[t-1] else 1
c[0] ~ Bernoulli(0.2)
c[t] = s[t-1]
m[0] = a
m[t] = a * s[t] + u[t]
v[0] = 0.3
v[t] = a * v[t-1] / 2 + u[t] / 3
e[t] ~ Bernoulli(0.3)
observe y[t] ~ Normal(m[t] - m[t-1] / 2 + c[t-1] + v[t-1], sd=1 + e[t])"""
U, Y = np.array([1.0, -0.5, 2.0, 0.3, -1.2, 0.8]), np.array([1.2, 0.1, np.nan, 2.5, -1.0, 0.7])


def every_spell(a, rows=None):
    """Each path's joint density with the first rows, and its states by (paths, steps)."""
    u, y = U[:rows], Y[:rows]
    draws = np.array(list(itertools.product((0, 1), repeat=2 * len(y) + 2)))
    s, e, c = (
        draws[:, : len(y) + 1],
        draws[:, len(y) + 1 :],
        np.column_stack([draws[:, len(y) + 1], draws[:, : len(y)]]),
    )
    d, m, v = np.ones(s.shape), a * s + [0, *u], [0.3]
    m[:, 0], density = a, stats.bernoulli.pmf(s[:, 0], special.expit(a)) * stats.bernoulli.pmf(c[:, 0], 0.2)
    for t in range(1, len(y) + 1):
        v.append(a * v[-1] / 2 + u[t - 1] / 3)
        d[:, t] = np.where(s[:, t] == s[:, t - 1], np.minimum(d[:, t - 1] + 1, 3), 1)
        odds = a * u[t - 1] + (2 * s[:, t - 1] - 1) * d[:, t - 1] / 2 + v[t] - m[:, t - 1] / 4
        density *= stats.bernoulli.pmf(s[:, t], special.expit(odds)) * stats.bernoulli.pmf(e[:, t], 0.3)
        mean = m[:, t] - m[:, t - 1] / 2 + c[:, t - 1] + v[t - 1]
        density *= np.nan_to_num(stats.norm.pdf(y[t - 1], mean, 1 + e[:, t]), nan=1.0)
    return density, {"s": s, "d": d, "c": c, "m": m, "e": e}


def scored(text, data, positions):
    problem, chain = problem_and_chain(text, data)
    likelihood = of_parameters(batch_filter_for(problem, False))
    return likelihood, chain, likelihood.scores(chain, positions).log_likelihood


def finite_of(text):
    return kernels_of(model(text)).structure(False).finite


@pytest.mark.kernels
def test_each_lane_has_the_sum_over_all_paths_of_counters_copies_and_recursions():
    values = np.linspace(-2, 2, 5)
    found = scored(SPELLS, {"y": Y, "u": U}, values[:, None])[2]
    np.testing.assert_allclose(found, [np.log(every_spell(a)[0].sum()) for a in values], rtol=1e-11)


@pytest.mark.kernels
def test_paths_and_first_states_are_drawn_from_their_posterior():
    density, states = every_spell(0.8)
    likelihood, chain, _ = scored(SPELLS, {"y": Y, "u": U}, np.full((LANES, 1), 0.8))
    draws = []
    for _ in range(300):
        likelihood.scores(chain, np.full((LANES, 1), 0.8))
        draws.append(likelihood.draw_latents(chain, np.arange(LANES)))
    values, paths = map(np.concatenate, zip(*draws, strict=True))
    found = {state.name: paths[..., column] for column, state in enumerate(likelihood.problem.program.states)}
    for label, name in (("s[0]", "s"), ("c[0]", "c")):
        place = [item.label for item in likelihood.problem.program.values].index(label)
        assert (values[:, place] == found[name][:, 0]).all()
    for each in (found, states):
        each["e"], each["both"] = each["e"][:, 1:], each["s"][:, 1:] * each["s"][:, :-1] * each["e"][:, 1:]
    for name, exact in states.items():
        errors = found[name].mean(axis=0) - density @ exact / density.sum()
        assert (abs(errors) < 5 * stats.sem(found[name]) + 1e-9).all(), name


@pytest.mark.kernels
def test_the_filtered_moments_of_counters_and_of_states_with_no_lag_are_exact():
    problem, chain = problem_and_chain(SPELLS, {"y": Y, "u": U})
    likelihood = of_parameters(batch_filter_for(problem, False, moments=True))
    likelihood.scores(chain, np.array([[0.8]]))
    found = {
        problem.program.states[at].name: each for at, each in likelihood.filter.filtered_moments().items()
    }
    assert found.keys() == {"s", "d", "c", "e"}
    for rows, name in itertools.product((1, 3, 6), found):
        density, states = every_spell(0.8, rows)
        mean = np.average(states[name][:, -1], weights=density)
        sd = np.sqrt(np.average((states[name][:, -1] - mean) ** 2, weights=density))
        np.testing.assert_allclose(found[name][rows], [mean, sd])


@pytest.mark.kernels
def test_a_filter_that_goes_on_from_a_saved_state_keeps_what_it_carries():
    total, state = 0.0, None
    for rows in (1, 4, 6):
        problem, chain = problem_and_chain(SPELLS, {"y": Y[:rows], "u": U[:rows]})
        likelihood = of_parameters(batch_filter_for(problem, False))
        piece, state = likelihood.filter_on(chain, np.array([0.8, 1.0, 1.0]), state)
        total += piece
        assert total == pytest.approx(np.log(every_spell(0.8, rows)[0].sum()))


CHAIN = """dim K = 3
p ~ Beta(2, 2)
P[k] ~ Dirichlet([1, 1, 1]) for k in K
mu[k] ~ Normal(k, 1) for k in K
s[0] ~ Categorical([0.2, 0.3, 0.5])
"""
MOVING = CHAIN + "s[t] ~ Categorical(P[s[t-1]])\n"


@pytest.mark.parametrize(
    ("text", "configurations", "edges", "moves", "rows"),
    [
        (MOVING + "observe y[t] ~ Normal(mu[s[t]], 1)", 3, 9, 9, 3),
        (MOVING + "c[0] = 1\nc[t] = s[t-1]\nobserve y[t] ~ Normal(mu[s[t]] - mu[c[t-1]], 1)", 9, 27, 9, 9),
        (
            MOVING + "c[0] = 1\nc[t] ~ Categorical([s[t-1] == k for k in K])\n"
            "observe y[t] ~ Normal(mu[s[t]] - p * mu[c[t-1]], 1)",
            *(9, 27, 9, 9),
        ),
        (
            MOVING + "m[0] = mu[s[0]]\nm[t] = mu[s[t]]\nobserve y[t] ~ Normal(m[t] - p * m[t-1], 1)",
            3,
            9,
            9,
            9,
        ),
        (MOVING + "e[t] ~ Bernoulli(p)\nobserve y[t] ~ Normal(mu[s[t]], 1 + e[t])", 3, 18, 18, 6),
        (
            CHAIN + "Q = [[p, 1 - p, 0], [0, p, 1 - p], [0, 0, 1]]\ns[t] ~ Categorical(Q[s[t-1]])\n"
            "observe y[t] ~ Normal(mu[s[t]], 1)",
            *(3, 5, 3, 3),
        ),
        (
            "p ~ Beta(2, 2)\nalive[0] = 1\nz[t] ~ Bernoulli(p)\nalive[t] = alive[t-1] * z[t]\n"
            "observe y[t] ~ Bernoulli(p * alive[t])",
            *(2, 4, 2, 2),
        ),
    ],
)
def test_only_what_is_remembered_adds_configurations_and_only_what_is_read_adds_work(
    text, configurations, edges, moves, rows
):
    finite = finite_of(text)
    assert (finite.configurations, finite.edges) == (configurations, edges)
    assert (len({*finite.later.moves}), len({*finite.later.rows})) == (moves, rows)
    assert not finite.later.varying.any()


def test_the_chances_of_many_regimes_are_known_to_be_the_same_at_every_step():
    text = """dim K = 8
    P[k] ~ Dirichlet([1 for j in K]) for k in K
    s[0] = 1
    s[t] ~ Categorical(P[s[t-1]])
    observe y[t] ~ Normal(s[t], 1)"""
    assert not finite_of(text).later.varying.any()


@pytest.mark.parametrize(
    ("lines", "reason"),
    [
        ("c[0] = 0\nc[t] = c[t-1] + z[t]", "still reach new values after"),
        ("c[0] = 0\nc[t] = p * c[t-1] + z[t] * p^2 + p", "more than 65,536 values"),
        ("c[t] ~ Binomial(100000, p)", "more than 65,536 values"),
        ("c[t] ~ Poisson(z[t])", r"c\[t\] has no fixed, finite set of values"),
    ],
)
def test_states_that_take_too_many_values_are_refused_with_the_reason(lines, reason):
    text = f"p ~ Beta(2, 2)\nz[t] ~ Bernoulli(p)\n{lines}\nobserve y[t] ~ Normal(c[t], 1)"
    assert re.search(reason, kernels_of(model(text)).structure(False).obstacle)


def test_a_sum_that_would_be_slower_than_particles_is_made_only_if_asked_for():
    text = "s[0] = 1\ns[t] ~ Binomial(120, (s[t-1] + 1) / 122)\nobserve y[t] ~ Poisson(s[t])"
    structure = kernels_of(model(text)).structure(False)
    assert structure.obstacle_to("exact") is None and 'filter="exact"' in structure.obstacle_to("auto")


@pytest.mark.slow
def test_a_fault_in_a_counter_is_reported_only_once_a_path_can_meet_it():
    text = """const limits = [1, 2, 2]
    z[t] ~ Bernoulli(0.5)
    d[0] = 1
    d[t] = min(d[t-1] + z[t], 4)
    w[t] = limits[d[t]]
    observe y[t] ~ Normal(w[t], 1)"""
    run = ppl.particle_filter(model(text), [1, 2], filter="exact", seed=1)
    assert run.filter == "exact" and (run.filtered["w"].sel(statistic="sd") > 0.2).all()
    with pytest.raises(ppl.InferenceError, match=r"line 5 .* row 3"):
        ppl.particle_filter(model(text), [1, 2, 2], filter="exact", seed=1)


SWITCHING = """dim K = {}
dim lag = 4
presample 4
P[k] ~ Dirichlet([2 for j in K]) for k in K
mu[k] ~ Normal(k, 1) for k in K
phi[j] ~ Normal(0, 0.5) for j in lag
s[t] ~ Categorical(P[s[t-1]])
"""
DEVIATIONS = "observe y[t] ~ Normal({} + {}, sd=0.9)"
SPELLINGS = {
    "lags": "s[1] ~ Stationary()\n"
    + DEVIATIONS.format("mu[s[t]]", "sum(phi[j] * (y[t-j] - mu[s[t-j]]) for j in lag)"),
    "copies": "s[1] ~ Stationary()\ns1[t] = s[t-1]\ns2[t] = s1[t-1]\ns3[t] = s2[t-1]\ns4[t] = s3[t-1]\n"
    + DEVIATIONS.format("mu[s[t]]", " + ".join(f"phi[{j}] * (y[t-{j}] - mu[s{j}[t]])" for j in range(1, 5))),
    "let": "s[1] ~ Stationary()\nlet m[t] = mu[s[t]]\n"
    + DEVIATIONS.format("m[t]", "sum(phi[j] * (y[t-j] - m[t-j]) for j in lag)"),
}


@pytest.mark.parametrize(
    ("regimes", "spelling"),
    [(3, "lags"), *(pytest.param(2, name, marks=pytest.mark.slow) for name in ("copies", "let"))],
)
def test_a_switching_autoregression_agrees_with_statsmodels_however_it_is_spelled(regimes, spelling):
    from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression

    random = np.random.default_rng(1)
    y, moves, phi = random.normal(1, 1.5, 40), random.dirichlet([3] * regimes, regimes), [0.3, -0.2, 0.1, 0.2]
    theirs, mu = MarkovAutoregression(y, regimes, 4, switching_ar=False), np.linspace(-1, 2, regimes)
    expected = theirs.filter(np.r_[moves.T[:-1].ravel(), mu, 0.81, phi])
    text = SWITCHING.format(regimes) + SPELLINGS[spelling]
    run = ppl.particle_filter(model(text), y, {"P": moves, "mu": mu, "phi": phi}, seed=1, filter="exact")
    assert run.filter == "exact" and run.log_likelihood == pytest.approx(expected.llf, abs=1e-9)
    assert finite_of(text).values == regimes**5
    means = expected.filtered_marginal_probabilities @ np.arange(1, regimes + 1)
    np.testing.assert_allclose(run.filtered["s"][0, 4:], means)


@pytest.mark.kernels
def test_a_long_recursion_from_a_continuous_first_value_is_carried_beside_the_regimes():
    text = """dim five = 5
    dim six = 6
    v[0] ~ Normal(0, 1)
    v[-k] = k / 4 for k in five
    v[t] = sum(v[t-k] / (k + 2) for k in six)
    {}
    observe y[t] ~ Normal(v[t] - v[t-6] + {}, 1)"""
    v = [*np.arange(5, 0, -1) / 4, 0.7]
    for _ in Y:
        v.append(np.dot(v[:-7:-1], 1 / np.arange(3, 9)))
    densities = stats.norm.pdf(Y - v[6:] + v[:6], [[0], [1]])
    for state, term, weights in (("z[t] ~ Bernoulli(0.3)", "z[t]", [0.7, 0.3]), ("", "0", [1, 0])):
        total, saved = 0.0, None
        for rows in (3, 6):
            problem, chain = problem_and_chain(text.format(state, term), Y[:rows])
            likelihood = of_parameters(batch_filter_for(problem, True))
            piece, saved = likelihood.filter_on(chain, np.array([0.7]), saved)
            total += piece
        assert total == pytest.approx(np.nansum(np.log(weights @ densities)))


@pytest.mark.slow
def test_a_continuous_first_state_is_proposed_while_a_finite_one_is_summed_over():
    text = """v[0] ~ Normal(0, 1)
    v[t] = v[t-1]
    s[0] ~ Bernoulli(0.3)
    s[t] ~ Bernoulli(0.1 + 0.8 * s[t-1])
    observe y[t] ~ Normal(v[t] + 2 * s[t-1], 1)"""
    fit = unjudged(text, [2.0], draws=1000)
    assert (fit.plan.filter, fit.plan.tightness) == ("exact", {"v[0]": 0, "s[0]": np.inf})
    chance = special.expit(special.logit(0.3) + 1)
    assert_moments(fit, {"v[0]": (1 - chance, np.sqrt(0.5 + chance * (1 - chance)))})
    assert float(fit.posterior["s"].mean()) == pytest.approx(0.1 + 0.8 * chance, abs=0.04)


@pytest.mark.slow
def test_hamilton_s_model_matches_its_reference(cases):
    folder = cases / "hamilton"
    reference = json.loads((folder / "reference.json").read_text())
    files, at = (folder / "model.ppl", folder / "data.csv"), reference["loglik_at"]
    assert ppl.particle_filter(*files, at["params"], filter="exact").log_likelihood == pytest.approx(
        at["value"], abs=1e-5
    )
    fit = ppl.infer(*files, seed=1)
    assert fit.plan.filter == "exact"
    for name, (error, spread) in discrepancies(fit, reference["posterior"]).items():
        assert abs(error) < MOST_ERRORS and abs(spread) < MOST_SD_ERROR, name
