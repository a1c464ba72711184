import numpy as np
import pytest
from helpers import model

import ppl
from ppl.analysis.structure.algebra import Unsuited
from ppl.codegen.gradients.forms import FORWARD, PATH
from ppl.likelihoods.gradients.target import Target
from ppl.models.binding import bind
from ppl.runtime import solver_sizes
from ppl.runtime.codes import FAILED_SOLVE


def target_of(parsed, data, form=PATH):
    return Target(bind(parsed, data).problem, form)


# x is linear, and at rest if the gain and the offset are 0. z = 1 / (1 - growth t) ends at t = 1 / growth.
TURNOVER = """
time day start 0
input u[t]
log_rate ~ Flat()
level ~ Flat()
gain ~ Flat()
offset ~ Flat()
growth ~ Flat()
x[0] = level + offset
z[0] = 1
x'[t] = exp(log_rate) * (level + gain * (u[t] + sin(t)) - x[t])
z'[t] = growth * z[t]^2
observe y[t] ~ Normal(x[t] + z[t], sd=1)
"""
ROWS = {"day": [0.5, 1, 3, 3.1, 7], "u": [1, -2, 0, 3, 1], "y": [1, 3, 0.5, 2, -1]}
# The unknowns of a position, in order.
NAMES = ("log_rate", "level", "gain", "offset", "growth")


def exact_turnover(position):
    log_rate, level, gain, offset, growth = position
    rate, x, before, total = np.exp(log_rate), level + offset, 0.0, 0.0
    for day, u, y in zip(*ROWS.values(), strict=True):
        times = np.array([before, day])
        settled = level + gain * (u + rate * (rate * np.sin(times) - np.cos(times)) / (1 + rate**2))
        x, before = settled[1] + (x - settled[0]) * np.exp(-rate * (day - before)), day
        total -= ((y - x - 1 / (1 - growth * day)) ** 2 + np.log(2 * np.pi)) / 2
    return total


def turnover_positions(count):
    """Rates from 0.05 to a million, so that both methods run, and side by side in the lanes."""
    return np.random.default_rng(1).uniform([-3, -2, -2, -2, -1], [14, 2, 2, 2, 0.1], (count, 5))


def assert_exact(target, positions, tolerance):
    assert tuple(item.name for item in target.owners) == NAMES
    found = target(positions)
    # A complex step gives the derivatives of the closed form, with no rounding.
    exact = [[exact_turnover(at + 1e-30j * step).imag * 1e30 for step in np.eye(5)] for at in positions]
    np.testing.assert_allclose(found.log_density, [*map(exact_turnover, positions)], rtol=1e-7)
    np.testing.assert_allclose(found.gradient, exact, rtol=tolerance, atol=tolerance)


def test_the_gradient_is_that_of_the_closed_form_whether_or_not_the_equations_are_stiff():
    assert_exact(target_of(model(TURNOVER), ROWS), turnover_positions(200), 1e-6)


def test_a_fast_mode_that_the_solution_does_not_excite_is_still_followed():
    positions = turnover_positions(200) * [1, 1, 0, 0, 0]
    assert_exact(target_of(model(TURNOVER), ROWS), positions, 1e-3)


@pytest.mark.kernels
def test_a_short_tape_gives_the_same_gradient(monkeypatch):
    positions = turnover_positions(8)
    whole = target_of(model(TURNOVER), ROWS)(positions)
    monkeypatch.setattr(solver_sizes, "TAPE_ROWS", 0)
    monkeypatch.setattr(solver_sizes, "FEWEST_ROUNDS", 7)
    short = target_of(ppl.parse(TURNOVER + "# so that its kernels are planned again\n"), ROWS)
    assert short.rows("features") < 1000
    np.testing.assert_array_equal(short(positions).gradient, whole.gradient)


def test_a_failed_solve_has_its_fault_and_leaves_the_other_lanes_alone():
    target, positions = target_of(model(TURNOVER), ROWS), turnover_positions(8)
    before = target(positions)
    positions[2, -1] = 0.5
    after, others = target(positions), np.arange(8) != 2
    code = int(after.log_density.view(np.int64)[2]) & (2 * FAILED_SOLVE - 1)
    assert np.isnan(after.log_density[2]) and code >= FAILED_SOLVE
    assert target.problem.layout.faults[code].hazard is None
    np.testing.assert_array_equal(after.gradient[others], before.gradient[others])


# Every kind of forcing and formula, and Robertson's reactions at a speed that decides whether it is all stiff.
NETWORK = """
time day step 2 start 0
dim K = 3
dim week = 4
const flow = [[-1, 0.2, 0], [1, -0.7, 0.1], [0, 0.5, -0.3]]
input smooth[t] linear
input which[t]
smooth[0] = 0.5
log_speed ~ Flat()
rate ~ LogNormal(0, sd=1)
hill ~ LogNormal(1, sd=0.3)
lag ~ Normal(2, sd=1)
gain[k] ~ Normal(1, sd=1) for k in K
weekly[j] ~ Normal(0, sd=1) for j in week
shock[t] ~ Normal(0, sd=rate)

x[0, k] ~ Normal(0, sd=1) for k in K
let drive[t] = smooth[t] * (2 + sin(t)) + weekly[floor(t / 2) + 1] + max(0, t - lag - 2) / 5
let shares[t] = softmax(x[t] / 4)
moved[t] = flow @ x[t]
x'[t, k] = rate * moved[t, k] + gain[k] * drive[t] * shares[t, k] + shock[t] + a[t] for k in K
passed[0] = 0
passed'[t] = sum(x[t]) - passed[t] * tanh(x[t-1, 1]) / 10 + max(dose[t], 0)^hill
reset passed
dose[0] = 0
dose'[t] = (20 if t > 3.3 and t < 3.32 else 0) * exp(gain[which[t]]) - rate * dose[t]

a[0] = 1
b[0] = 0
c[0] = 0
let slow[t] = exp(log_speed) * b[t] * c[t] - 0.04 * rate * a[t]
a'[t] = slow[t]
b'[t] = -slow[t] - 3000 * exp(log_speed) * b[t]^2
c'[t] = 3000 * exp(log_speed) * b[t]^2
observe y[t] ~ Normal(passed[t] / 5 + log(b[t]) + log_speed / 2, sd=1)
"""
FORCING = {"day": ROWS["day"], "smooth": [1, 3, 0, 2, 1], "which": [1, 3, 2, 2, 3], "y": [-5, -4, -6, -5, -3]}


def assert_differences(target, positions, tolerance):
    """Along each coordinate. The step is long, so that the solver's own error counts for little."""
    step, gradient = 1e-3, target(positions).gradient
    moves = step * np.array([1, -1, 2, -2])[:, None, None, None] * np.eye(target.size)
    found = target((positions[:, None] + moves).reshape(-1, target.size)).log_density
    differences = np.array([8, -8, -1, 1]) @ found.reshape(4, -1) / (12 * step)
    assert np.isfinite(gradient).all()
    np.testing.assert_allclose(gradient.ravel(), differences, rtol=tolerance, atol=tolerance)


@pytest.mark.slow
def test_a_network_with_every_kind_of_forcing_agrees_with_central_differences():
    target, random = target_of(model(NETWORK), FORCING), np.random.default_rng(2)
    positions = random.normal(0, 0.4, (8, target.size))
    positions[:, [item.name for item in target.owners].index("log_speed")] = np.linspace(-7, 10, 8)
    assert_differences(target, positions, 1e-5)


@pytest.mark.long
@pytest.mark.parametrize("case", ["lynx_hare", "drug"])
def test_the_reference_cases_agree_with_central_differences(cases, case):
    target = target_of(ppl.load(cases / case / "model.ppl"), cases / case / "data.csv")
    centre = {"alpha": -0.6, "gamma": -0.2, "beta": -3.6, "delta": -3.7, "H": 3.5, "L": 1.8}
    positions = np.random.default_rng(3).normal(0, 0.3, (16, target.size))
    assert_differences(target, positions + [centre.get(item.name, 0) for item in target.owners], 1e-4)


@pytest.mark.long
def test_the_bundled_epidemic_agrees_with_central_differences():
    epidemic, params = ppl.load("sir_differential"), {"R0": 2.5, "gamma": 0.25, "rho": 0.5, "dispersion": 20}
    rows = ppl.simulate(epidemic, params=params, times=np.arange(2.0, 60, 2), seed=1)
    target = target_of(epidemic, rows[["day", "y"]])
    centre = {"R0": 0.9, "gamma": -1.4, "rho": 0, "dispersion": 3}
    positions = np.random.default_rng(4).normal(0, 0.2, (16, 4))
    assert_differences(target, positions + [centre[item.name] for item in target.owners], 1e-5)


@pytest.mark.long
def test_a_solution_beside_a_chain_that_is_summed_out_agrees_with_central_differences():
    text = """
        rate ~ LogNormal(0, sd=1)
        x[0] ~ LogNormal(0, sd=1)
        x'[t] = rate * x[t] * (1 - x[t] / 3)
        e[0] ~ Bernoulli(0.5)
        e[t] ~ Bernoulli(0.2 + 0.6 * e[t-1])
        observe y[t] ~ Normal(x[t] + e[t], sd=1)
    """
    target = target_of(model(text), np.array(ROWS["y"]), FORWARD)
    assert_differences(target, np.random.default_rng(5).normal(0, 0.5, (8, target.size)), 1e-5)


@pytest.mark.parametrize(
    ("slope", "name"),
    [
        ("1 if t > a else 0", "x'"),
        ("1 if x[t] > 2 else a", "x'"),
        ("floor(x[t]) + a", "x'"),
        ("(t * a) % 1", "x'"),
        ("on[t]\nlet since[t] = t - a\nlet on[t] = since[t] > 0", "on"),
    ],
)
def test_a_jump_that_moves_is_refused(slope, name):
    text = f"a ~ Normal(0, sd=1)\nx[0] = 1\nx'[t] = {slope}\nobserve y[t] ~ Normal(x[t], sd=1)"
    with pytest.raises(Unsuited, match=f"{name} jumps at a time that moves"):
        _ = target_of(model(text), np.zeros(3)).size


def test_parameters_that_the_equations_do_not_read_cost_the_solver_nothing():
    def plan(count):
        text = TURNOVER.replace("x[t] + z[t]", "x[t] + z[t] + sum(b)")
        text += f"dim K = {count}\nb[k] ~ Normal(0, sd=1) for k in K"
        return solver_sizes.Extents(*target_of(model(text), ROWS).kernels.storage.integers)

    assert plan(2) == plan(200)
