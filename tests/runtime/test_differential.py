import itertools
import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

from ppl.runtime.codes import LANES
from ppl.runtime.differential import solve
from ppl.runtime.interface import LANE_KERNEL
from ppl.runtime.jit import address_of, compile_kernel
from ppl.runtime.solver_sizes import solver_rows

(
    PREDATION, EPIDEMIC, ROBERTSON, VAN_DER_POL, DRUG, CHAIN, PULSE, SPRING, POWER, SATURATING, ROTATION,
) = range(11)  # fmt: skip


def slopes(count, row, work, given, out):
    """Every system in one kernel. `row` holds the system, whether to tell of switches, and a count of calls."""
    system, size = row[0], given.size // LANES - 1
    row[2] += 1
    for i in range(count):
        a, b, c = (
            work[work.size - 3 * LANES + i],
            work[work.size - 2 * LANES + i],
            work[work.size - LANES + i],
        )
        x, y, t = given[i], given[LANES + i], given[LANES * size + i]
        if system == PREDATION:
            out[i], out[LANES + i] = (a - b * y) * x, (b * x - c) * y
        elif system == EPIDEMIC:
            out[i], out[LANES + i], out[2 * LANES + i] = -a * x * y, a * x * y - b * y, b * y
        elif system == ROBERTSON:
            slow, fast = c * y * given[2 * LANES + i] - a * x, b * y * y
            out[i], out[LANES + i], out[2 * LANES + i] = slow, -slow - fast, fast
        elif system == VAN_DER_POL:
            out[i], out[LANES + i] = y, a * (1 - x * x) * y - x
        elif system == DRUG:
            out[i] = 15 * a * math.exp(-a * t) - b * x / (c + x)
        elif system == CHAIN:
            for k in range(size):
                out[LANES * k + i] = a * ((given[LANES * (k - 1) + i] if k else 0.0) - given[LANES * k + i])
        elif system == PULSE:
            out[i] = (1.0 if a < t < b else 0.0) - c * x
            if row[1] and out.size > LANES:
                out[LANES + i] = (1 / (a - t) ** 4 if t < a else 0.0) + (1 / (b - t) ** 4 if t < b else 0.0)
        elif system == SPRING:
            out[i], out[LANES + i] = y, -a * (x - c) - b * y
        elif system == POWER:
            for k in range(size):
                out[LANES * k + i] = a * given[LANES * k + i] ** b * t**c
        elif system == SATURATING:
            out[i] = a * (1 - math.exp(x))
        else:
            out[i], out[LANES + i] = b * y - c * (x - math.cos(t)), -a * x - c * y
    return 0.0


KERNEL = compile_kernel(slopes, LANE_KERNEL)


def solved(system, starts, parameters, times, tells=False, offset=0):
    """The states by time, lane and state, and the number of calls of the kernel."""
    starts, parameters = np.atleast_2d(starts), np.atleast_2d(parameters)
    count, size = len(parameters), starts.shape[1]
    work = np.full((size + solver_rows(size) + 3) * LANES + offset, np.nan)[offset:]
    rows, row, path = work.reshape(-1, LANES), np.array([system, tells, 0.0]), []
    rows[:size, :count], rows[-3:, :count] = starts.T, parameters.T
    for begin, end in itertools.pairwise(times):
        solve(address_of(KERNEL), row, work, size, count, begin, end)
        path.append(rows[:size, :count].T.copy())
    np.testing.assert_array_equal(rows[-3:, :count], parameters.T)
    return np.array(path), row[2]


def reference(system, start, parameters, times):
    work, row = np.repeat(parameters, LANES).astype(float), np.array([system, 0.0, 0.0])

    def right_side(time, states):
        out = np.zeros(LANES * len(states))
        slopes(1, row, work, np.repeat([*states, time], LANES), out)
        return out[::LANES]

    span = times[0], times[-1]
    return solve_ivp(
        right_side, span, start, "LSODA", times[1:], rtol=1e-12, atol=1e-30, first_step=1e-12
    ).y.T


@pytest.mark.parametrize(
    ("system", "start", "parameters", "times", "most_calls"),
    [
        (PREDATION, [34, 6], [0.55, 0.026, 0.8], np.arange(21.0), 900),
        (PREDATION, [34e-15, 6e-15], [0.55, 0.026e15, 0.8], np.arange(21.0), 900),
        (PREDATION, [600, 1], [1, 0.05, 1], [0, 30, 60], 5000),
        (EPIDEMIC, [1, 1e-12, 0], [2, 0.5, 0], np.arange(0, 100.0, 7), 3000),
        (ROBERTSON, [1, 0, 0], [0.04, 3e7, 1e4], [0, 0.4, 40, 4e3, 4e5], 12000),
        (ROBERTSON, [1, 0, 0], [0.04, 3e7, 1e4], [0, 1e9], 15000),
        (VAN_DER_POL, [2, 0], [1000, 0, 0], [0, 500, 1000, 2000], 60000),
        (DRUG, [0], [0.76, 0.5, 1], np.arange(0, 10.5, 0.5), 700),
        (DRUG, [0], [2, 50, 0.01], np.arange(0, 10.5, 0.5), 15000),
        (ROTATION, [1, 1], [1e7, 1e3, 1e4], [0, 1, 5], 20000),
    ],
)
def test_solutions_agree_with_scipy(system, start, parameters, times, most_calls):
    path, calls = solved(system, start, parameters, times)
    np.testing.assert_allclose(path[:, 0], reference(system, start, parameters, times), rtol=1e-6)
    assert calls < most_calls


def test_a_lane_depends_on_nothing_but_its_own_inputs():
    rng = np.random.default_rng(1)
    for system, size in ((DRUG, 1), (ROTATION, 2), (VAN_DER_POL, 2)):
        starts, parameters = rng.random((LANES, size)), np.exp(rng.normal(1, 4, (LANES, 3)))
        starts[3], parameters[5] = np.inf, np.nan
        together, _ = solved(system, starts, parameters, [0, 1, 2])
        assert np.isnan(together[:, [3, 5]]).all()
        assert np.isfinite(together).all(axis=(0, 2)).sum() >= LANES - 3
        for lane in range(LANES):
            alone, _ = solved(system, starts[lane], parameters[lane], [0, 1, 2], offset=lane)
            np.testing.assert_array_equal(alone[:, 0], together[:, lane])


def test_a_chain_of_empty_compartments_fills_to_a_relative_error():
    path, calls = solved(CHAIN, np.eye(20)[0], [1, 0, 0], [0, 0.5, 5])
    np.testing.assert_allclose(path[:, 0], stats.poisson([[0.5], [5]]).pmf(np.arange(20)), rtol=1e-6)
    assert calls < 15_000


def test_a_decay_keeps_its_relative_error_until_it_underflows():
    rates = np.array([0, 1, 30, 200, 1e4, 1e12])
    path, _ = solved(CHAIN, [1], np.outer(rates, [1, 0, 0]), [0, 1, 2])
    np.testing.assert_allclose(path[..., 0], np.exp(-np.outer([1, 2], rates)), rtol=1e-6)


def test_a_concentration_never_falls_below_zero():
    rng = np.random.default_rng(2)
    for _ in range(30):
        parameters = np.exp(rng.normal([0, 2, -8], [2, 3, 8], (LANES, 3)))
        path, _ = solved(DRUG, [0], parameters, np.arange(0, 10.5, 0.5))
        assert (path >= 0).all(), parameters[~(path >= 0).all(axis=(0, 2))]


@pytest.mark.parametrize("start", [0, 1e-30, 1e-9, 1])
@pytest.mark.parametrize("origin", [0, 2000])
def test_steps_cross_jumps_in_the_slope(start, origin):
    rng = np.random.default_rng(3)
    on, off, rate = rng.uniform(0, 0.4, LANES), rng.uniform(0.6, 1, LANES), np.geomspace(0.01, 30, LANES)
    path, _ = solved(PULSE, [start], np.c_[origin + on, origin + off, rate], [origin, origin + 1])
    exact = start * np.exp(-rate) + (np.exp(-rate * (1 - off)) - np.exp(-rate * (1 - on))) / rate
    np.testing.assert_allclose(path[0, :, 0], exact, rtol=1e-5)


def test_a_jump_between_intervals_costs_nothing():
    path, calls = solved(PULSE, [0], [1, 2, 0], [0, 1, 2, 3])
    assert path.ravel() == pytest.approx([0, 1, 1], abs=1e-14)
    assert calls == solved(PULSE, [0], [8, 9, 0], [0, 1, 2, 3])[1]


@pytest.mark.parametrize(("tells", "width"), [(False, 0.15), (True, 0.15), (True, 1e-4)])
def test_a_short_pulse_is_found(tells, width):
    on = np.linspace(0, 1 - width, LANES)
    path, calls = solved(PULSE, [1], np.c_[on, on + width, 0 * on], [0, 1], tells)
    np.testing.assert_allclose(path - 1, width, rtol=1e-5)
    assert calls < 400 or not tells


@pytest.mark.parametrize(
    ("system", "start", "parameters", "rest"),
    [
        (SPRING, [0, 0], [4, 1, 1], [1, 0]),
        (SPRING, [0, 0], [1e4, 1e4, 0.3], [0.3, 0]),
        (SPRING, [1, 0], [4, 1, 0], [0, 0]),
        (SATURATING, [1], [1, 0, 0], [0]),
        (POWER, [1], [-1, 0.5, 0], [0]),
    ],
)
@pytest.mark.parametrize("intervals", [1, 100])
def test_a_state_comes_to_rest_at_zero(system, start, parameters, rest, intervals):
    path, _ = solved(system, start, parameters, np.linspace(0, 100, intervals + 1))
    assert path[-1, 0] == pytest.approx(rest, abs=1e-12)


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("power", [1.5, 2, 3, 7])
def test_no_step_passes_over_a_pole(size, power):
    for rates in np.linspace(1.01, 3, 8 * LANES).reshape(-1, LANES) / (power - 1):
        path, calls = solved(POWER, np.ones(size), np.c_[rates, power + 0 * rates, 0 * rates], [0, 1])
        assert np.isnan(path).all()
        assert calls < 15_000


def test_a_slope_may_be_infinite_at_the_first_instant():
    assert solved(POWER, [1], [-0.5, 1, -0.5], [0, 4])[0].item() == pytest.approx(math.exp(-2), rel=1e-6)


@pytest.mark.parametrize(
    ("start", "parameters", "most_calls"),
    [(1, [1, 2, 0], 8000), (-1, [1, 0.5, 0], 1), (1, [1e4, 1, 0], 40_000)],
)
def test_a_solution_that_does_not_exist_fails_soon(start, parameters, most_calls):
    path, calls = solved(POWER, [start], parameters, [0, 2])
    assert np.isnan(path).all()
    assert calls <= most_calls
