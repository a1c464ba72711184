"""An exact filter that goes on from a saved state gives the likelihood of one run over all the rows."""

import pickle

import exact
import numpy as np
import pytest
from exact import NAN
from helpers import problem_and_chain
from scipy import stats

from ppl.likelihoods.batched.likelihood import BatchLikelihood, batch_filter_for, moved_roles
from ppl.likelihoods.interface import FilterState
from ppl.likelihoods.twisted.records import cold_twist
from ppl.mcmc.failures import fault_codes
from ppl.runtime.codes import LANES

pytestmark = pytest.mark.kernels

Y = np.array([1.2, NAN, 0.4, 2.5, NAN, NAN, 0.7])
W = np.array([NAN, NAN, -1.0, 0.3, 0.9, NAN, 2.0])
U = np.array([1.0, -0.5, 2.0, 0.3, -1.2, 0.8, 0.1])
WHOLE = np.array([1.5, 0.4, 2.6, 2.0, -0.3, 0.9, 1.1])
WALK = "s ~ HalfNormal(1)\nx[1] ~ Normal(0, 1)\nx[t] ~ Normal(x[t-1], s)\nobserve y[t] ~ "
LOGS = """s ~ HalfNormal(1)
x[1] ~ LogNormal(0, 1)
x[t] ~ LogNormal(0.7 * log(x[t-1]), s)
z[t] ~ Normal(log(x[t-1]), 1)
observe y[t] ~ LogNormal(log(x[t]), 0.3)"""
REGIMES = """p ~ Beta(2, 2)
s[1] ~ Bernoulli(0.3)
s[t] ~ Bernoulli(p if s[t-1] else 0.2)
e[t] ~ Bernoulli(0.5 * s[t-1])
observe y[t] ~ Normal(2 * s[t], 1)"""
# The filter, the model and the data.
CASES = {
    "a stationary start and missing rows": ("KalmanFilter", exact.autoregression().text, {"y": Y}),
    "inputs, and lags of a state and of the data": (
        "KalmanFilter",
        exact.drifting().text,
        {"y": WHOLE, "u": U},
    ),
    "a state held as its log": ("KalmanFilter", LOGS, {"y": Y}),
    "a vector state whose system varies": (
        "KalmanFilter",
        """dim K = 2
        a ~ Normal(0.5, 0.3)
        s ~ HalfNormal(1)
        input u[t]
        x[1] ~ MultivariateNormal([a, 0], cov=[[1, 0.5], [0.5, 1]])
        x[t, k] ~ Normal(a * u[t] * x[t-1, 1] + x[t-1, 2] / k + 0.1 * t, s * exp(u[t])) for k in K
        observe y[t] ~ Normal(x[t, 1] + u[t] * x[t, 2], s)
        observe w[t] ~ Normal(a - x[t, 2], 0.5)""",
        {"y": Y, "w": W, "u": U},
    ),
    "a Flat level and slope": (
        "KalmanFilter",
        """s ~ HalfNormal(1)
        x[1] ~ Flat()
        b[1] ~ Flat()
        x[t] ~ Normal(x[t-1] + b[t-1], s)
        b[t] ~ Normal(b[t-1], 0.1)
        observe y[t] ~ Normal(x[t], 1)""",
        {"y": Y},
    ),
    "very precise observations": ("KalmanFilter", WALK + "Normal(x[t], 1e-3)", {"y": Y}),
    "regimes, one with no first value": ("ForwardFilter", REGIMES, {"y": Y}),
    "regimes that read an input, seen with a lag": (
        "ForwardFilter",
        """a ~ Normal(0.5, 1)
        input u[t]
        s[0] ~ Bernoulli(0.3)
        s[t] ~ Bernoulli(expit(a * u[t] + 2 * s[t-1] - 1))
        y[0] = 1
        observe y[t] ~ Normal(1.5 * s[t] - s[t-1] + a * y[t-1], 0.8)""",
        {"y": WHOLE, "u": U},
    ),
    "a variance that follows the data": (
        "SinglePass",
        """a ~ Beta(2, 2)
        v[1] ~ Gamma(3, rate=2)
        v[t] = 0.2 + a * y[t-1]^2 + 0.5 * v[t-1]
        observe y[t] ~ Normal(0, var=v[t])""",
        {"y": WHOLE},
    ),
    "a deterministic vector with an input": (
        "SinglePass",
        """dim K = 2
        a ~ Normal(0, 1)
        input u[t]
        x[0, k] = k * a for k in K
        x[t, k] = sin(x[t-1, 3 - k]) + a * u[t] for k in K
        observe y[t] ~ Normal(x[t, 1] - x[t-1, 2], 1)""",
        {"y": Y, "u": U},
    ),
}


def placed(text, data, rows=None, spread=0.7, **settings):
    """A new filter for the first rows, its context, and a batch with other parameters in each lane."""
    problem, chain = problem_and_chain(text, {name: column[:rows] for name, column in data.items()})
    filter = batch_filter_for(problem, False, **settings)
    target = BatchLikelihood(filter, moved_roles(filter))
    positions = spread * np.random.default_rng(1).normal(size=(LANES, len(target.coordinates.lower)))
    context = target.context(chain)
    return filter, context, target.place(context, positions)[0]


def in_one_run(text, data, rows=None, **settings):
    (filter, context, batch), out = placed(text, data, rows, **settings), np.empty(LANES)
    filter.run(context, batch, out)
    return filter, out


def resumed(text, data, rows, start):
    (filter, context, batch), out = placed(text, data, rows), np.empty(LANES)
    return out, filter.filter_on(context, batch, out, pickle.loads(pickle.dumps(start)))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    "ends", [(7,), *((rows, 7) for rows in range(1, 8)), (2, 5, 7), (1, 2, 3, 3, 4, 7)], ids=str
)
def test_the_likelihoods_of_the_pieces_add_up_to_that_of_all_the_rows(name, ends):
    kind, text, data = CASES[name]
    total, state = 0.0, None
    for rows in ends:
        piece, state = resumed(text, data, rows, state)
        total += piece
        filter, expected = in_one_run(text, data, rows)
        # A whole run refuses Flat states that its rows leave undetermined.
        if rows > 2 or "Flat" not in text:
            np.testing.assert_allclose(total, expected, rtol=1e-9, atol=1e-9)
        assert state.steps == filter.problem.steps
    assert type(filter).__name__ == kind
    assert np.isfinite(total).all() and len({*total}) == LANES


@pytest.mark.parametrize("name", CASES)
def test_a_resumed_filter_reads_no_old_row_and_changes_nothing_that_it_is_given(name):
    _, text, data = CASES[name]
    _, start = resumed(text, data, 4, None)
    expected, saved = resumed(text, data, 7, start)[0], pickle.dumps(start)
    (filter, context, batch), out = placed(text, data), np.empty(LANES)
    table, stream = context.table.copy(), context.stream.copy()
    table[: start.steps] = 1e9
    end = filter.filter_on(context._replace(table=table), batch, out, start)
    assert out.tolist() == expected.tolist()
    assert pickle.dumps(start) == saved and (context.stream == stream).all()
    assert all(array.flags.owndata and array.shape[-1] == LANES for array in end.arrays.values())
    assert not hasattr(filter._local, "workspace"), "its size grows with the old rows"


@pytest.mark.parametrize(
    "state", ["x[1] ~ Normal(0, 1)\nx[t] ~ Normal(x[t-1], 1)", "x[t] ~ Bernoulli(0.5)", "x[t] = a"]
)
def test_a_mistake_in_a_new_row_is_reported_in_the_lanes_that_meet_it(state):
    text = f"a ~ Uniform(0, 2)\ninput u[t]\n{state}\nobserve y[t] ~ Normal(x[t], sqrt(a - u[t]))"
    data = {"y": WHOLE[:4], "u": np.array([0.0, 0.0, 1.0, 0.0])}
    out, _ = resumed(text, data, 4, resumed(text, data, 2, None)[1])
    assert 0 < np.isnan(out).sum() < LANES
    assert fault_codes(out).tolist() == fault_codes(in_one_run(text, data)[1]).tolist()


def test_a_state_that_has_seen_more_than_the_table_is_refused():
    with pytest.raises(ValueError, match="has seen 9 steps, and the table has 7"):
        resumed(LOGS, {"y": Y}, 7, FilterState(9, {}))


def test_the_twisted_filter_neither_resumes_nor_has_exact_moments():
    arguments = WALK + "Poisson(exp(x[t]))", {"y": [1, 0, 3]}
    filter, context, batch = placed(*arguments, twist=cold_twist(5), moments=True)
    filter.run(context, batch, np.empty(LANES))
    assert not filter.resumable and filter.filtered_moments() == {}
    with pytest.raises(NotImplementedError):
        filter.filter_on(context, batch, np.empty(LANES), None)


def test_the_kalman_moments_are_of_a_state_and_not_of_its_log():
    filter, _ = in_one_run(LOGS, {"y": Y}, spread=0.0, moments=True)
    x, z = filter.filtered_moments().values()
    _, means, sds = exact.kalman(np.log(Y), 0.7, 1.0, 0.09, 0, 1)
    law = stats.lognorm(sds, scale=np.exp(means))
    np.testing.assert_allclose(x, np.column_stack([law.mean(), law.std()]))
    assert np.isnan(z[0]).all() and np.isfinite(z[1:]).all()


def test_the_moments_of_regimes_are_their_filtered_probabilities():
    filter, _ = in_one_run(REGIMES, {"y": Y}, spread=0.0, moments=True)
    s, e = filter.filtered_moments().values()
    on = 0.3
    for row, y in enumerate(Y):
        on = 0.5 * on + 0.2 * (1 - on) if row else on
        odds = on / (1 - on) * (1.0 if np.isnan(y) else np.exp(2 * y - 2))
        on = odds / (1 + odds)
        assert s[row] == pytest.approx([on, np.sqrt(on * (1 - on))])
    assert np.isnan(e[0]).all() and np.isfinite(e[1:]).all()


def test_the_forward_recursion_settles_in_an_explosive_system():
    text = """dim K = 2
    s ~ HalfNormal(1)
    x[1, k] ~ Normal(0, 1) for k in K
    x[t, k] ~ Normal(1.2 * x[t-1, k] + 0.3 * x[t-1, 3 - k] / k, s) for k in K
    observe y[t] ~ Normal(x[t, 1], s)
    observe w[t] ~ Normal(x[t, 1] + x[t, 2], 0.5)"""
    data = {"y": np.tile(WHOLE, 100), "w": np.tile(U, 100)}
    early, late = (
        resumed(text, data, rows, resumed(text, data, rows - 7, None)[1])[0] for rows in (350, 700)
    )
    assert late == pytest.approx(early)
