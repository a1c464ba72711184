import itertools

import numpy as np
import pytest
from helpers import assert_moments, model, unjudged
from scipy import stats
from scipy.integrate import solve_ivp

import ppl

# A network of compartments with every kind of forcing, and beside it Robertson's stiff reactions.
NETWORK = """
time day start 0
dim K = 3
const flow = [[-1, 0.2, 0], [1, -0.7, 0.1], [0, 0.5, -0.3]]
input smooth[t] linear
input held[t]
smooth[0] = 0.5
rate ~ LogNormal(0, sd=1)
gain[k] ~ Normal(1, sd=1) for k in K
shock[t] ~ Normal(0, sd=1)

x[0] = [1, 0, 0]
let drive[t] = smooth[t] * (2 + sin(t))
moved[t] = flow @ x[t]
x'[t, k] = rate * moved[t, k] + gain[k] * drive[t] + k * held[t] + shock[t] for k in K
passed[0] = 0
passed'[t] = sum(x[t]) - passed[t] * x[t-1, 1] / 10
reset passed

a[0] = 1
b[0] = 0
c[0] = 0
a'[t] = 1e4 * b[t] * c[t] - 0.04 * a[t]
b'[t] = 0.04 * a[t] - 1e4 * b[t] * c[t] - 3e7 * b[t]^2
c'[t] = 3e7 * b[t]^2
observe y[t] ~ Normal(passed[t] + log(b[t]), sd=1)
"""
VALUES = {"rate": 1.3, "gain": [0.5, 1.0, 2.0]}
DAYS = np.array([0.5, 1, 3, 3.1, 7])
INPUTS = {"smooth": [1, 3, 0, 2, 1], "held": [0, 1, 0, 2, 0.5]}


def network(shocks, lagged=True):
    """The columns x1, x2, x3, passed, a, b and c, by scipy."""
    flow, times = np.array([[-1, 0.2, 0], [1, -0.7, 0.1], [0, 0.5, -0.3]]), [0, *DAYS]

    def slopes(time, states, forcing, first):
        x, (passed, a, b, c) = states[:3], states[3:]
        drive = np.interp(time, times, [0.5, *INPUTS["smooth"]]) * (2 + np.sin(time))
        slow, fast = 1e4 * b * c - 0.04 * a, 3e7 * b**2
        moves = VALUES["rate"] * flow @ x + np.multiply(VALUES["gain"], drive) + forcing
        return [*moves, x.sum() - passed * first / 10, slow, -slow - fast, fast]

    path = [np.array([1.0, 0, 0, 0, 1, 0, 0])]
    for span, held, shock in zip(itertools.pairwise(times), INPUTS["held"], shocks, strict=True):
        start, given = path[-1] * (np.arange(7) != 3), (held * np.arange(1, 4) + shock, lagged * path[-1][0])
        path.append(solve_ivp(slopes, span, start, "LSODA", args=given, rtol=1e-11, atol=1e-18).y[:, -1])
    return np.array(path[1:])


def test_a_simulation_agrees_with_scipy():
    rows = ppl.simulate(model(NETWORK), params=VALUES, inputs=INPUTS, times=DAYS, seed=1)
    found = rows[["x1", "x2", "x3", "passed", "a", "b", "c"]]
    np.testing.assert_allclose(found, network(rows["shock"]), rtol=1e-6)


@pytest.mark.slow
def test_every_particle_gets_its_own_solution_with_substeps_too():
    """The shock is certain here, so the estimate is exact. 70 particles fill two batches of lanes and part of one."""
    text = NETWORK.replace("shock[t] ~ Normal(0, sd=1)", "shock[t] ~ Normal(0.3, sd=1e-12)")
    text = text.replace("start 0", "step 0.4 start 0").replace("x[t-1, 1]", "0")
    data, path = {"day": DAYS, "y": np.zeros(5), **INPUTS}, network([0.3] * 5, lagged=False)
    found = ppl.particle_filter(model(text), data, VALUES, particles=70, seed=1).log_likelihood
    assert found == pytest.approx(stats.norm.logpdf(path[:, 3] + np.log(path[:, 5])).sum(), rel=1e-6)


PULSES = """
time day start 0
dim dose = 3
dim kind = 7
const given = [1.234, 5, 17.77]
width ~ Uniform(0, 1)
let since[t, j] = t - given[j] for j in dose
let inflow[t] = [
    1 if t > 3.3 and t < 3.3 + width else 0,
    sum(since[t, j] >= 0 and since[t, j] < width for j in dose),
    t % 2.5 < width,
    max(0, 1 - abs(t - 13.1) / width),
    exp(-((t - 7.7) / width)^2),
    (floor(t / width / 50) == 321) / 50,
    expit((t - 11.1) / width * 50) - expit((t - 11.1 - width) / width * 50)
]
total[0] = 0
total'[t, k] = inflow[t, k] / width for k in kind
observe y[t] ~ Normal(sum(total[t]), sd=1)
"""


def test_no_pulse_is_too_short_to_be_found():
    rows = ppl.simulate(model(PULSES), params={"width": 1e-3}, times=[10, 20], seed=1)
    found = [rows[f"total{k}"].iloc[-1] for k in range(1, 8)]
    assert found == pytest.approx([1, 3, 8, 1, np.sqrt(np.pi), 1, 1], rel=1e-5)


DRIVEN = """
rate ~ Gamma(4, rate=4)
x[0] ~ Normal(2, sd=0.5)
shock[t] ~ Normal(0, sd=0.5)
x'[t] = shock[t] - rate * x[t]
observe y[t] ~ Normal(x[t], sd=0.5)
"""
Y = np.array([1.4, 0.3, 0.9, -0.2, np.nan, 0.4])


def driven_posterior():
    """The model is linear and Gaussian given the rate, which is put on a grid."""
    rates, steps, seen = np.linspace(0.01, 6, 300), np.arange(1, Y.size + 1), np.flatnonzero(~np.isnan(Y))
    weights, moments = stats.gamma(4, scale=1 / 4).pdf(rates), []
    for at, rate in enumerate(rates):
        kept = np.exp(-rate)
        shocks = np.tril(kept ** abs(steps[:, None] - steps)) * (1 - kept) / rate
        mean, loadings = 2 * kept**steps, 0.5 * np.c_[kept**steps, shocks]
        states = loadings @ loadings.T
        data = states[np.ix_(seen, seen)] + 0.25 * np.eye(seen.size)
        weights[at] *= stats.multivariate_normal(mean[seen], data).pdf(Y[seen])
        gain = np.linalg.solve(data, states[seen, 2])
        third = mean[2] + gain @ (Y - mean)[seen]
        moments.append([rate, third, rate**2, third**2 + states[2, 2] - gain @ states[seen, 2]])
    means, squares = np.average(moments, axis=0, weights=weights).reshape(2, 2)
    return dict(zip(["rate", "x[3]"], zip(means, np.sqrt(squares - means**2), strict=True), strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "sampler"), [("parameters", "pmmh"), ("pseudo", "pmmh"), ("pseudo", "gibbs")]
)
def test_a_random_state_drives_the_equations_in_a_fit_and_its_forecast(scheme, sampler):
    fit = unjudged(DRIVEN, Y, scheme=scheme, sampler=sampler, particles=12, draws=1500, progress=False)
    assert_moments(fit, driven_posterior())
    future, rate = fit.forecast(1, seed=1).isel(time=0), fit.posterior["rate"]
    exact = fit.posterior["x"].isel(time=-1) * np.exp(-rate) - future["shock"] * np.expm1(-rate) / rate
    np.testing.assert_allclose(future["x"], exact, atol=1e-7)


# The solution 1 / (1 - growth t) ends before the last row if the growth is over 1/4, and the data hardly mind.
EXPLOSIVE = """
growth ~ Uniform(0, 0.5)
x[0] = 1
x'[t] = growth * x[t]^2
observe y[t] ~ Normal(1 / x[t], sd=3)
"""


@pytest.mark.slow
def test_a_failed_solve_is_rejected_counted_and_warned_of():
    with pytest.warns(ppl.ConvergenceWarning, match="could not be solved"):
        fit = ppl.infer(model(EXPLOSIVE), np.zeros(4), draws=300, seed=1, progress=False)
    assert 0.24 < fit.posterior["growth"].max() < 0.25
    assert fit.sample_stats["failed_solves"].sum() > 0
    with pytest.raises(ppl.InferenceError, match="could not be solved"):
        ppl.simulate(model(EXPLOSIVE), 4, {"growth": 0.3}, seed=1)
