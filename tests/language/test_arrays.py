"""Vectors and time, against a Kalman filter, the forward algorithm and scipy."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from helpers import model
from references import MOST_ERRORS, MOST_SD_ERROR, discrepancies
from scipy import special, stats

import ppl

RANDOM = np.random.default_rng(3)
Y, U = RANDOM.normal(size=8).cumsum(), RANDOM.normal(size=(8, 2))
SENSORS = np.where(np.indices((8, 2)).sum(axis=0) % 2, np.nan, U + Y[:, None])
SENSORS[3], SENSORS[4] = np.nan, [0.5, 1.0]
DAYS = np.array([0.5, 0.7, 2.0, 2.1, 3.6, 4.0, 6.5, 7.0])
COV, DRIFT = np.array([[1.0, 0.6], [0.6, 2.0]]), np.array([[1.0, 1.0], [0.0, 1.0]])


def kalman(y, mean, cov, moves, seen, noise):
    """`moves(row)` lists the (matrix, shift, covariance) of each step up to a row. Also gives the last mean."""
    mean, cov, seen, noise, total = np.array(mean, float), *map(np.atleast_2d, (cov, seen, noise)), 0.0
    for row, value in enumerate(np.reshape(y, (len(y), -1))):
        for matrix, shift, added in moves(row):
            matrix = np.atleast_2d(matrix)
            mean, cov = matrix @ mean + shift, matrix @ cov @ matrix.T + added
        if (known := ~np.isnan(value)).any():
            spread = seen[known] @ cov @ seen[known].T + noise[np.ix_(known, known)]
            total += stats.multivariate_normal(seen[known] @ mean, spread).logpdf(value[known])
            gain = cov @ seen[known].T @ np.linalg.inv(spread)
            mean, cov = mean + gain @ (value[known] - seen[known] @ mean), cov - gain @ seen[known] @ cov
    return total, mean


def substeps(row, step=0.4):
    gap = np.diff(DAYS, prepend=0)[row]
    count = int(np.ceil(gap / step - 1e-9))
    return [(DAYS[row] - gap + gap * (number + 1) / count, gap / count) for number in range(count)]


def velocity():
    return kalman(Y, [0, 0], COV, lambda _: [(DRIFT, 0, np.diag([0, 0.5]))], [1, 0], 1)


def sensors(noise):
    return kalman(SENSORS, [0], 1, lambda row: [(0.9, 0, 1)] * (row > 0), [[1], [2]], noise)


START = "x[0] ~ MultivariateNormal([0, 0], cov=[[1, 0.6], [0.6, 2]])\nobserve y[t] ~ Normal(x[t, 1], 1)\n"
WALK = "x[1] ~ Normal(0, 1)\nx[t] ~ Normal(0.9 * x[t-1], 1)\n"
LINEAR = {
    "velocity, element by element": (
        START + "x[t, 1] = x[t-1, 1] + x[t-1, 2]\nx[t, 2] ~ Normal(x[t-1, 2], var=0.5)",
        Y,
        velocity,
    ),
    "velocity, by a singular covariance": (
        START + "x[t] ~ MultivariateNormal([[1, dt], [0, 1]] @ x[t-1], cov=[[0, 0], [0, 0.5]])",
        Y,
        velocity,
    ),
    "velocity, by a push": (
        START + "const A = [[1, 1], [0, 1]]\ne[t] ~ Normal(0, var=0.5)\nx[t] = A @ x[t-1] + [0, e[t]]",
        Y,
        velocity,
    ),
    "correlated steps": (
        "const C = [[1, 0.6], [0.6, 2]]\nx[0, 1] = 0\nx[0, 2] ~ Normal(1, 1)\n"
        "x[t] ~ MultivariateNormal(0.5 * x[t-1], cov=C)\n"
        "observe y[t] ~ Normal(sum(x[t]), 1)",
        Y,
        lambda: kalman(Y, [0, 1], np.diag([0, 1]), lambda _: [(np.eye(2) / 2, 0, COV)], [1, 1], 1),
    ),
    "two sensors on an axis": (
        WALK + "dim S\nobserve y[t, s] ~ Normal(s * x[t], var=s) for s in S",
        SENSORS,
        lambda: sensors(np.diag([1, 2])),
    ),
    "two sensors, a line each": (
        WALK + "observe y[t, 2] ~ Normal(2 * x[t], var=2)\nobserve y[t, 1] ~ Normal(x[t], 1)",
        pd.DataFrame({"y2": SENSORS[:, 1], "y1": SENSORS[:, 0]}),
        lambda: sensors(np.diag([1, 2])),
    ),
    "two correlated sensors": (
        WALK + "observe y[t] ~ MultivariateNormal([1, 2] * x[t], cov=[[1, 0.6], [0.6, 2]])",
        SENSORS,
        lambda: sensors(COV),
    ),
    "uneven times": (
        "time day\nx[1] ~ Normal(0, 1)\nx[t] ~ Normal(exp(-dt) * x[t-1], var=dt)\nobserve y[t] ~ Normal(x[t], 1)",
        {"day": DAYS, "y": Y},
        lambda: kalman(
            Y,
            [0],
            1,
            lambda row: [(np.exp(-gap), 0, gap) for gap in np.diff(DAYS)[max(row - 1, 0) : row]],
            1,
            1,
        ),
    ),
    "substeps, with the time and a covariate": (
        "time day step 0.4 start 0\ninput u[t]\nx[0] = 1\n"
        "x[t] ~ Normal((1 - dt) * x[t-1] + (u[t] + sin(t)) * dt, var=dt)\n"
        "observe y[t] ~ Normal(x[t], 1)",
        {"day": DAYS, "y": Y, "u": U[:, 0]},
        lambda: kalman(
            Y,
            [1],
            0,
            lambda row: [(1 - dt, (U[row, 0] + np.sin(t)) * dt, dt) for t, dt in substeps(row)],
            1,
            1,
        ),
    ),
    "an accumulator, over a missing value": (
        (
            "time day step 0.4 start 0\nx[0] = 3\nx[t] ~ Normal(x[t-1] + dt, var=dt)\n"
            "reset x\nobserve y[t] ~ Normal(x[t], 1)"
        ),
        {"day": DAYS, "y": SENSORS[:, 0]},
        lambda: kalman(
            SENSORS[:, 0],
            [3],
            0,
            lambda row: [(0, 0, 0)] * (row > 0) + [(1, dt, dt) for _, dt in substeps(row)],
            1,
            1,
        ),
    ),
    "covariates, and the row before": (
        "dim J\ninput u[t, j] for j in J\ny[0] = 2\nx[0] = 0\n"
        "x[t] ~ Normal(0.5 * x[t-1] + [1, -2] @ u[t] + 0.3 * y[t-1], 4)\nobserve y[t] ~ Normal(x[t], 1)",
        {"y": Y, "u": U},
        lambda: kalman(Y, [0], 0, lambda row: [(0.5, U[row] @ [1, -2] + 0.3 * [2, *Y][row], 16)], 1, 1),
    ),
    "an observation of x[t-1]": (
        "x[0] ~ Normal(0, 1)\nx[t] ~ Normal(0.9 * x[t-1], 1)\nobserve y[t] ~ Normal(x[t] + 0.5 * x[t-1], 1)",
        Y,
        lambda: kalman(
            Y, [0, 0], np.diag([1, 0]), lambda _: [([[0.9, 0], [1, 0]], 0, np.diag([1, 0]))], [1, 0.5], 1
        ),
    ),
    "a long sum": (
        "dim K = 7\nconst A[j, k] = 0.5^abs(j - k) / 3 for j in K, k in K\nx[0] = 0\nx[t] ~ Normal(A @ x[t-1], 0.5)\n"
        "observe y[t] ~ Normal(sum(x[t, k] / k for k in K), 1)",
        Y,
        lambda: kalman(
            Y,
            np.zeros(7),
            np.zeros((7, 7)),
            lambda _: [(0.5 ** abs(np.subtract.outer(*[range(7)] * 2)) / 3, 0, np.eye(7) / 4)],
            1 / np.arange(1, 8),
            1,
        ),
    ),
}


def assert_unbiased(runs, exact):
    ratios = np.exp([run.log_likelihood - exact for run in runs])
    assert stats.sem(ratios) < 0.04
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


@pytest.mark.kernels
@pytest.mark.parametrize("name", LINEAR)
def test_the_filter_matches_kalman(name):
    text, data, exact = LINEAR[name]
    log_likelihood, mean = exact()
    runs = [ppl.particle_filter(model(text), data, particles=1500, seed=seed) for seed in range(40)]
    assert_unbiased(runs, log_likelihood)
    last = np.array([np.ravel(run.filtered["x"].sel(statistic="mean").isel(time=-1)) for run in runs])
    np.testing.assert_array_less(abs(last.mean(axis=0) - mean[: last.shape[1]]), 5 * stats.sem(last) + 0.005)


@pytest.mark.kernels
@pytest.mark.parametrize("name", LINEAR)
def test_the_exact_filter_is_kalman(name):
    text, data, exact = LINEAR[name]
    log_likelihood, mean = exact()
    run = ppl.particle_filter(model(text), data, particles=20_000, seed=1, filter="exact")
    assert run.filter == "exact" and run.log_likelihood == pytest.approx(log_likelihood, abs=1e-9)
    last = np.ravel(run.filtered["x"].sel(statistic="mean").isel(time=-1))
    np.testing.assert_allclose(last, mean[: len(last)], atol=1e-9)


@pytest.mark.kernels
@pytest.mark.parametrize("regimes", [3, 6])
def test_a_hidden_markov_model_matches_the_forward_algorithm(regimes):
    text = f"""dim K = {regimes}
    P[k] ~ Dirichlet(1) for k in K
    mu[k] ~ Normal(0, 1) for k in K
    s[1] ~ Categorical([k == 2 for k in K])
    s[t] ~ Categorical(P[s[t-1]])
    observe y[t] ~ Normal(mu[s[t]], sd=2)"""
    moves, means = np.random.default_rng(1).dirichlet(np.ones(regimes), regimes), np.linspace(-3, 3, regimes)
    moves[0] = np.eye(regimes)[1]
    forward = np.eye(regimes)[1] * stats.norm(means, 2).pdf(Y[0])
    for value in Y[1:]:
        forward = forward @ moves * stats.norm(means, 2).pdf(value)
    runs = [ppl.particle_filter(model(text), Y, {"P": moves, "mu": means}, 200, seed) for seed in range(60)]
    assert_unbiased(runs, np.log(forward.sum()))
    run = ppl.particle_filter(model(text), Y, {"P": moves, "mu": means}, filter="exact")
    assert run.log_likelihood == pytest.approx(np.log(forward.sum()), abs=1e-9)
    last = run.filtered["s"].sel(statistic="mean")[-1]
    assert last == pytest.approx(forward @ np.arange(1, regimes + 1) / forward.sum())


WIDE = np.array([[1e-8, 0.5e-4, 0.1], [0.5e-4, 1, -3e3], [0.1, -3e3, 1e8]])
VECTORS = [
    ("Multinomial(12, [0.2, 0, 0.5, 0.3])", stats.multinomial(12, [0.2, 0, 0.5, 0.3])),
    ("Multinomial(1e9, [1e-8, 0.75, 0.24999999])", stats.multinomial(10**9, [1e-8, 0.75, 0.24999999])),
    ("Dirichlet([2, 0.5, 3])", stats.dirichlet([2, 0.5, 3])),
    ("Dirichlet([1e6, 3e6, 1])", stats.dirichlet([1e6, 3e6, 1])),
    ("MultivariateNormal([1, 2], cov=[[1, 0.6], [0.6, 2]])", stats.multivariate_normal([1, 2], COV)),
    (
        f"MultivariateNormal(0, cov={WIDE.tolist()})",
        stats.multivariate_normal(cov=stats.Covariance.from_cholesky(np.linalg.cholesky(WIDE))),
    ),
]


def scored(law, rows):
    return ppl.particle_filter(model(f"observe y[t] ~ {law}"), rows, particles=1).log_likelihood


@pytest.mark.parametrize(("law", "exact"), VECTORS, ids=[law[:24] for law, _ in VECTORS])
@pytest.mark.slow
def test_vector_densities_and_draws_are_scipys(law, exact):
    theirs = exact.rvs(4000, random_state=1)
    density = exact.logpmf if hasattr(exact, "logpmf") else exact.logpdf
    assert scored(law, theirs[:20]) == pytest.approx(sum(map(density, theirs[:20])), abs=2e-4)
    frame = ppl.simulate(model(f"x[t] ~ {law}\nobserve y[t] ~ {law}"), 4000, seed=1)
    mixing = np.vstack(
        [
            np.eye(theirs.shape[1]),
            1 / (theirs.std(axis=0) + 1e-300) * (theirs.std(axis=0) > 0) * (np.arange(theirs.shape[1]) < 2),
        ]
    )
    for name, weights in itertools.product("xy", mixing):
        assert (
            stats.ks_2samp(frame.filter(regex=f"^{name}").to_numpy() @ weights, theirs @ weights).pvalue
            > 1e-4
        )


def test_a_partly_missing_vector_scores_its_marginal():
    nan = np.nan
    assert scored(VECTORS[0][0], [[3, nan, nan, 4]]) == pytest.approx(
        stats.multinomial(12, [0.2, 0.5, 0.3]).logpmf([3, 5, 4])
    )
    assert scored(VECTORS[2][0], [[nan, 0.2, nan], [nan] * 3]) == pytest.approx(
        stats.beta(0.5, 5).logpdf(0.2)
    )
    assert scored(VECTORS[2][0], [[nan, 0.2, 0.5]]) == pytest.approx(VECTORS[2][1].logpdf([0.3, 0.2, 0.5]))


def test_categorical_draws_and_density():
    law, chances = "Categorical([0.2, 0, 1e-300, 0.8, 0])", [0.2, 0.8]
    frame = ppl.simulate(model(f"x[t] ~ {law}\nobserve y[t] ~ {law}"), 5000, seed=1)
    for name in "xy":
        assert (
            stats.chisquare(frame[name].value_counts().sort_index(), np.multiply(chances, 5000)).pvalue > 1e-3
        )
        assert set(frame[name]) == {1, 4}
    assert scored(law, [1, 3, 4]) == pytest.approx(np.log(0.16e-300))
    assert scored(law, [2]) == -np.inf


@pytest.mark.parametrize(
    ("law", "rows", "message"),
    [
        (VECTORS[0][0], [[3, 0, 4, 4]], "does not add up to n"),
        (VECTORS[0][0], [[9, np.nan, 4, np.nan]], "does not add up to n"),
        (VECTORS[2][0], [[0.2, 0.2, 0.2]], "does not add up to 1"),
        (VECTORS[4][0], [[1, 2, 3]], "gives y 3 numbers in each row, and the model has 2"),
        (VECTORS[4][0], {"y0": [1], "y1": [1]}, "not numbered from 1"),
        (VECTORS[4][0], {"a": [1], "b": [1]}, r"no columns y1, y2.*columns=\{\"y\": \["),
        (VECTORS[4][0], {"y1": [1, 1], "y2": [1, "x"]}, "column y2, row 2 holds 'x'"),
        ("Categorical([0.5, 0.5])", [0, 1], "at least 1 and at most 2"),
    ],
)
def test_vectors_that_cannot_be_right_are_refused(law, rows, message):
    with pytest.raises(ppl.DataError, match=message):
        scored(law, rows)


def test_only_the_covariates_of_what_was_seen_are_needed():
    text = "dim S\ninput u[t, s] for s in S\nobserve y[t, s] ~ Normal(u[t, s], 1) for s in S"
    assert ppl.particle_filter(model(text), {"y": SENSORS, "u": SENSORS}).log_likelihood == pytest.approx(
        8 * stats.norm.logpdf(0)
    )
    with pytest.raises(ppl.DataError, match=r"column u\[1\], row 1 is missing"):
        ppl.particle_filter(model(text), {"y": SENSORS, "u": SENSORS[:, ::-1]})


def test_an_index_out_of_range_is_reported_with_its_row():
    message = (
        "(?s)row 3: an index of v must be a whole number from 1 to 2, and t is not.*Indices count from 1"
    )
    with pytest.raises(ppl.InferenceError, match=message):
        ppl.particle_filter(model("const v = [1, 2]\nobserve y[t] ~ Normal(v[t], 1)"), Y)


COUNTER = "time day step 0.4 start {}\nn[0] = 0\nn[t] = n[t-1] + 1\nreset n\nend[t] = t\nobserve y[t] ~ Normal(0, 1)"


def test_a_gap_takes_the_fewest_equal_steps():
    frame = ppl.simulate(model(COUNTER.format(0)), times=[0.4, 1.2000000001, 1.3, 2.2], seed=1)
    assert list(frame["n"]) == [1, 2, 1, 3]
    assert list(frame["end"]) == list(frame["day"])


@pytest.mark.parametrize("start", ["2020-02-26", "-1"])
@pytest.mark.parametrize("form", ["text", "stamps", "index"])
def test_dates_are_counted_in_days(form, start):
    dates = ["2020-02-28", "2020-03-01", "2020-03-01 12:00"]
    stamps = pd.to_datetime(dates, format="ISO8601")
    data = (
        pd.Series(Y[:3], stamps)
        if form == "index"
        else {"day": dates if form == "text" else stamps, "y": Y[:3]}
    )
    means = ppl.particle_filter(model(COUNTER.format(start)), data).filtered.sel(statistic="mean")
    np.testing.assert_allclose(means["n"], [5, 5, 2])
    np.testing.assert_allclose(means["end"], [1, 3, 3.5])
    np.testing.assert_array_equal(means["time"], stamps)


@pytest.mark.parametrize(
    ("days", "message"),
    [
        ([1, 1], "row 2 repeats"),
        ([2, 1], "row 2 is earlier"),
        ([1, None], "row 2 has no time"),
        ([0, 1], "must lie before the first row"),
        ([1, 1e12], "same unit"),
        (["2020-01-01", "soon"], "row 2 holds 'soon'"),
    ],
)
def test_bad_times_are_refused(days, message):
    with pytest.raises(ppl.DataError, match=message):
        ppl.particle_filter(model(COUNTER.format(0)), {"day": days, "y": [0, 0]})


def test_a_simulated_lag_is_the_row_before_at_every_substep():
    text = (
        "time day step 0.5 start 0\ny[0] = [1, 2]\nx[0] = 0\nx[t] = x[t-1] + y[t-1]\n"
        "reset x\nobserve y[t] ~ Normal([0, 0], 1)"
    )
    frame = ppl.simulate(model(text), 4, seed=1)
    np.testing.assert_allclose(frame[["x1", "x2"]], 2 * np.vstack([[1, 2], frame[["y1", "y2"]][:-1]]))


def test_the_code_does_not_grow_with_an_axis():
    few, many = (ppl.load("gaussian_hmm", {"K": count}).source().count("\n") for count in (6, 60))
    assert few == many


@pytest.mark.parametrize("scheme", ["pseudo", "parameters", "auto"])
@pytest.mark.parametrize("case", ["flu", "hmm_example", "garch11"])
@pytest.mark.slow
def test_fits_match_the_references(case, scheme, cases):
    reference = json.loads((cases / case / "reference.json").read_text())["posterior"]
    fit = ppl.infer(
        model((cases / case / "model.ppl").read_text()), cases / case / "data.csv", scheme=scheme, seed=1
    )
    for name, (error, spread) in discrepancies(fit, reference).items():
        assert abs(error) < MOST_ERRORS and abs(spread) < MOST_SD_ERROR, name


@pytest.mark.parametrize("case", ["flu", "hmm_example", "garch11"])
def test_likelihoods_match_the_references(case, cases):
    known = json.loads((cases / case / "reference.json").read_text())["loglik_at"]
    text, data = (cases / case / "model.ppl").read_text(), cases / case / "data.csv"
    runs = [
        ppl.particle_filter(model(text), data, known["params"], 5000, seed).log_likelihood
        for seed in range(30)
    ]
    assert abs(special.logsumexp(runs) - np.log(30) - known["value"]) < 4 * np.hypot(stats.sem(runs), 0.004)
