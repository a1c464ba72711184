"""The gradient of the Kalman likelihood, against central differences of the filter that gives no gradient."""

import math
from dataclasses import replace

import numpy as np
import pytest
from helpers import problem_and_chain
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from test_kalman import DIFFUSE, GENERAL, LEVEL, SYSTEMS, System, U, Y

import ppl
from ppl.analysis.structure.algebra import Unsuited
from ppl.analysis.structure.unrolling import MOST_NAMED
from ppl.codegen.gradients import kalman_table
from ppl.codegen.gradients.forms import KALMAN, PATH
from ppl.likelihoods.batched.likelihood import batch_filter_for, of_parameters
from ppl.likelihoods.gradients.target import Target
from ppl.mcmc.failures import fault_codes
from ppl.runtime.codes import CHAIN_LANES, LANES

slow = pytest.mark.slow
STEADY = GENERAL.replace(" * u[t, k]", "").replace("input u[t, k] for k in K\n", "")
LONG = np.random.default_rng(4).normal(size=(400, 2))
LONG[150:300, 0] = LONG[320] = np.nan


class Both:
    """A model's likelihood by both filters, as a function of its unknowns."""

    def __init__(self, text, data, hold_first=False):
        self.problem, self.chain = problem_and_chain(text, data)
        self.target = Target(self.problem, KALMAN, priors=False, hold_first=hold_first)
        self.likelihood = of_parameters(batch_filter_for(self.problem, hold_first, paths=False))

    def scores(self, values):
        return self.likelihood.score_batch(self.likelihood.context(self.chain, values), np.empty((LANES, 0)))

    def expected(self, values):
        context, out = self.likelihood.context(self.chain, values), np.empty(LANES)
        self.likelihood.filter.run(context, self.likelihood.place(context, np.empty((LANES, 0)))[0], out)
        return out[0]

    def found(self, *lanes):
        """The log-likelihoods and their gradients, with these values in the lanes by turns."""
        space, count = self.target.space, len(lanes[0])
        space.work[:count] = np.transpose([lanes[lane % len(lanes)] for lane in range(CHAIN_LANES)])
        self.target.run("log_density")
        return space.totals[0].copy(), space.slopes[:count].T.copy()

    def values(self, given):
        values = self.problem.stand_ins.copy()
        for item in self.problem.program.priors:
            if item.name in given:
                values[self.problem.layout.values.span(item.symbol)] = np.ravel(given[item.name])
        return values

    def check(self, values, directions, others=(), step=1e-4, tolerance=1e-7):
        (value, *_), (gradient, *_) = self.found(values, *others)
        assert value == pytest.approx(self.expected(values), rel=tolerance / 10)
        for direction in directions:
            near, far = (
                self.expected(values + gap * direction) - self.expected(values - gap * direction)
                for gap in (step, 2 * step)
            )
            error = abs(gradient @ direction - (8 * near - far) / (12 * step))
            assert error < tolerance * (abs(gradient) @ abs(direction)) + 1e-13 * abs(value) / step


def general(text, flat, data):
    return Both(text.format("Flat()" if flat else "Normal(1, first[k])"), data)


def check_system(both, system, others=(), dense=True, **limits):
    """An sd moves in proportion to itself. So does every coefficient, unless `dense`."""
    values = both.values(vars(system))
    scales = both.values(vars(replace(system, T=np.ones((4, 4)), Z=np.ones((2, 4))) if dense else system))
    scales[[not item.is_parameter for item in both.problem.program.unknowns]] = 0.0
    directions = np.random.default_rng(0).normal(size=(3, len(values))) * scales
    both.check(values, directions, [both.values(vars(other)) for other in others], **limits)


@slow
@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("segment_bytes", [kalman_table.SEGMENT_BYTES, 0])
def test_hard_systems_have_exact_gradients_whatever_is_in_the_other_lanes(flat, segment_bytes, monkeypatch):
    monkeypatch.setattr(kalman_table, "SEGMENT_BYTES", segment_bytes)
    both = general(GENERAL, flat, {"y": Y, "u": U})
    dead = System(T=np.full((4, 4), 1e200))
    for name in ["dense", *DIFFUSE] if flat else SYSTEMS:
        system = SYSTEMS[name]
        if flat and name == "not invertible":
            system = replace(system, T=np.array(system.T) + np.diag([0.3, 0, 0, 0]))
        for others in ((), (System(), dead, SYSTEMS["no steps"])):
            check_system(both, system, others, dense=name in ("dense", "no noise", "explosive"))
    twice = System(Z=((1, 0, 0, 0), (2, 0, 0, 0)), noise=(1e-3, 1e-4))
    check_system(both, twice, dense=False)
    values = both.values(vars(replace(twice, noise=(1e-9, 1e-10))))
    assert both.found(values)[0][0] == pytest.approx(both.expected(values), rel=1e-9)


@slow
@settings(max_examples=30)
@given(
    st.integers(0, 10**6),
    st.booleans(),
    st.booleans(),
    st.sampled_from([0.0, 0.002, 0.3]),
    st.integers(6, 300),
)
def test_any_system_has_an_exact_gradient(seed, flat, noiseless, missing, rows):
    random = np.random.default_rng(seed)
    y = random.normal(size=(rows, 2))
    y[4:-1][random.random((rows - 5, 2)) < missing] = np.nan
    system = System(
        0.4 * random.normal(size=(4, 4)),
        random.normal(size=(2, 4)),
        random.uniform(0.3, 2, 4),
        10 ** random.uniform(-1, 3, 4),
        random.uniform(0.1, 2, 2) * [1, not noiseless],
    )
    check_system(general(STEADY, flat, {"y": y}), system, step=2e-4, tolerance=1e-5)


@slow
@pytest.mark.parametrize("segment_bytes", [kalman_table.SEGMENT_BYTES, 0])
def test_steady_gains_are_shared_only_when_their_derivatives_are_steady_too(segment_bytes, monkeypatch):
    monkeypatch.setattr(kalman_table, "SEGMENT_BYTES", segment_bytes)
    both = general(STEADY, False, {"y": LONG})
    check_system(both, System(), tolerance=1e-9)
    used = both.target.space.tape.any(axis=1).sum()
    assert used < 0.6 * len(LONG) * 55
    # The first state starts at its steady variance and forgets slowly. So P never moves, but its derivatives do.
    steady = np.roots([1, 25 * (1 - 0.95**2) - 1, -25]).max()
    settled = System(np.diag([0.95, 0, 0, 0]), np.eye(2, 4), (1, 1, 1, 1), (steady**0.5, 1, 1, 1), (5, 1))
    check_system(both, settled, tolerance=1e-8)


EVERYTHING = """dim K = 8
dim J = 2
input u[t, k] for k in K
input gap[t]
b[k] ~ Normal(0, 0.3) for k in K
r[j] ~ Uniform(-0.9, 0.9) for j in J
s ~ HalfNormal(1)
q ~ HalfNormal(1)
f[0] ~ Stationary()
f[t] ~ Normal(0.2 * s + r[1] * (1 - r[2]) * f[t-1] + r[2] * f[t-2], q)
level[0] ~ {}
level[t] ~ Normal(level[t-1] + 0.1 * b[1], s * sqrt(gap[t]))
size[0] ~ LogNormal(b[2], s)
size[t] ~ LogNormal(0.8 * log(size[t-1]), 0.3)
fitted[t] = b @ u[t]
observe y[t, j] ~ Normal(fitted[t] + [0.5, 2.5][j] * level[t] + tanh(r[j] * gap[t]) * f[t-1], s) for j in J
observe z[t] = f[t] + q * level[t]
observe w[t] ~ LogNormal(log(size[t]) + b[3], q)
observe n[t] ~ Poisson(exp(b @ u[t]) * sqrt(s + 3 - gap[t]))"""


def everything(first, **options):
    random = np.random.default_rng(5)
    data = {name: random.normal(size=shape) for name, shape in {"u": (20, 8), "y": (20, 2), "z": 20}.items()}
    data |= {
        "gap": random.uniform(0.5, 3.2, 20),
        "w": random.lognormal(size=20),
        "n": random.poisson(2, 20) * 1.0,
    }
    data["gap"][7] = 3.2
    data["y"][3, 1] = data["z"][[0, 9]] = data["w"][4] = data["n"][5] = np.nan
    return Both(EVERYTHING.format(first), data, **options)


@slow
@pytest.mark.parametrize("hold_first", [False, True])
def test_every_kind_of_coefficient_and_observation_has_its_slope_and_its_faults(hold_first):
    both, random = everything("Flat()", hold_first=hold_first), np.random.default_rng(6)
    values = random.uniform(0.3, 0.7, len(both.problem.stand_ins))
    both.check(values, random.normal(size=(3, len(values))))
    assert "design_product" in both.target.kernels.sources["log_density"]
    mistaken, unstable = values.copy(), values.copy()
    names = [item.label for item in both.problem.program.unknowns]
    mistaken[names.index("s")], unstable[names.index("r[2]")] = 0.1, 1.5
    found = both.found(values, mistaken, unstable)[0]
    assert math.isfinite(found[0]) and found[2] == -math.inf
    assert fault_codes(found)[1] == both.scores(mistaken).fault[0] >= 0


@slow
def test_the_posterior_takes_a_flat_first_state_for_a_density_of_one():
    both, random = everything("Flat()"), np.random.default_rng(7)
    target, positions = Target(both.problem, KALMAN), random.normal(size=(3, 12)) * 0.3
    found, direction = target(positions), random.normal(size=12)
    expected = [
        both.likelihood.scores(both.chain, positions + gap * direction)[0] for gap in (0, 1e-5, -1e-5)
    ]
    np.testing.assert_allclose(found.log_density, expected[0], rtol=1e-10)
    np.testing.assert_allclose(found.gradient @ direction, (expected[1] - expected[2]) / 2e-5, rtol=1e-6)


@slow
def test_a_variance_of_zero_and_an_undetermined_flat_state_are_the_filter_s_faults():
    for flat, system in [
        (False, System(Z=((1, 0.3, 0.7, 0), (3, 0.9, 2.1, 0)), noise=(0, 0))),
        (True, System(T=0.5 * np.eye(4), Z=((1, 0, 0, 0), (0, 1, 0, 0)))),
    ]:
        both = general(STEADY, flat, {"y": LONG})
        values = both.values(vars(system))
        assert fault_codes(both.found(values)[0])[0] == both.scores(values).fault[0] >= 0
    collinear = both.values(vars(System(T=np.eye(4), Z=((1, 0.3, 0, 0), (0, 0, 1, 0.7)))))
    assert fault_codes(both.found(collinear)[0])[0] == both.scores(values).fault[0]


@slow
def test_a_stationary_law_has_slopes_though_it_is_singular():
    text = """dim K = 3
    A[i, k] ~ Normal(0, 0.3) for i in K for k in K
    c[i] ~ Normal(0, 1) for i in K
    s ~ HalfNormal(1)
    x[0, i] ~ Stationary() for i in K
    x[t, i] ~ Normal(c[i] + A[i] @ x[t-1] + 0.1 * g[t-1], s) for i in K
    g[0] ~ Stationary()
    g[t] = c[1] * x[t, 1] + 1
    observe y[t] ~ Normal(sum(x[t]) + g[t], 1)"""
    random = np.random.default_rng(8)
    target = Target(problem_and_chain(text, LONG[:3, 0])[0], PATH)
    positions, directions = random.normal(size=(2, CHAIN_LANES, target.size)) * 0.2
    above, below = (target(positions + gap * directions).log_density for gap in (1e-5, -1e-5))
    slopes = (target(positions).gradient * directions).sum(axis=1)
    np.testing.assert_allclose(slopes, (above - below) / 2e-5, rtol=1e-6)


def test_the_code_grows_with_neither_the_series_nor_the_coefficients():
    text = """dim N = {0}
    dim K = {0}
    input u[t, k] for k in K
    b[j, k] ~ Normal(0, 1) for j in N for k in K
    a[j] ~ Uniform(-1, 1) for j in N
    x[0, j] ~ Stationary() for j in N
    x[t, j] ~ Normal(a[j] * x[t-1, j], 0.33 + j / 10) for j in N
    observe y[t, j] ~ Normal(b[j] @ u[t] + exp(a[j]) * x[t, j], 1) for j in N"""
    lengths = set()
    for size in (10, 16):
        problem = problem_and_chain(text.format(size), dict.fromkeys("yu", np.ones((3, size))))[0]
        source = Target(problem, KALMAN).kernels.sources["log_density"]
        lengths.add(source.count("\n"))
        assert source.count("design_product(") == 1
    assert len(lengths) == 1


@pytest.mark.slow
def test_a_regression_too_long_to_write_out_keeps_the_kalman_filter_and_its_gradient():
    size, random = MOST_NAMED + 1, np.random.default_rng(0)
    model = ppl.parse(f"""dim K = {size}
    dim N = 2
    input u[t, k] for k in K
    b[j, k] ~ Normal(0, 1) for j in N for k in K
    x[1] ~ Normal(0, 1)
    x[t] ~ Normal(x[t-1] + b[1] @ u[t], 1)
    observe y[t, j] ~ Normal(x[t] + b[j] @ u[t], 1) for j in N""")
    u, y, b = (random.normal(size=shape) for shape in [(3, size), (3, 2), (2, size)])
    likelihood = ppl.likelihood(model, {"u": u / 20, "y": y})
    drift = np.cumsum([0 * u[0], *u[1:]], axis=0)
    design = (
        np.array([np.outer([1, 0], drift[t]) + np.outer(j, u[t]) for t in range(3) for j in np.eye(2)]) / 20
    )
    rows = np.repeat([1, 2, 3], 2)
    covariance, residuals = np.minimum.outer(rows, rows) + np.eye(6), y.ravel() - np.tensordot(design, b)
    assert likelihood.exact
    assert likelihood({"b": b}) == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(residuals))
    slopes = np.tensordot(np.linalg.solve(covariance, residuals), design, 1)
    np.testing.assert_allclose(likelihood.gradient({"b": b})["b"], slopes, atol=1e-10)


def test_a_hazard_of_the_states_is_refused_with_its_statement():
    text = LEVEL + "\nz[t] = sqrt(x[t])"
    with pytest.raises(Unsuited, match=r"whether z\[.\] has a value depends on the states"):
        _ = Target(problem_and_chain(text, LONG[:3, 0])[0], KALMAN).size
