"""The Kalman filter and its smoother, against the joint Gaussian of all the states, conditioned in 250 digits."""

import decimal
import math
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from helpers import assert_moments, model, problem_and_chain, unjudged
from scipy import stats

import ppl
from ppl.analysis.structure.algebra import Unsuited
from ppl.likelihoods.batched.likelihood import batch_filter_for, of_parameters
from ppl.likelihoods.choice import integrating_likelihood
from ppl.likelihoods.kalman import filter as kalman
from ppl.likelihoods.kalman import tables
from ppl.mcmc.failures import fault_codes
from ppl.runtime.codes import LANES

SIZE, FLAT = 4, 1e40
# Any system of four states and two series. Each lane can have another, and none needs a kernel.
GENERAL = """dim K = 4
dim J = 2
T[i, k] ~ Normal(0, 1) for i in K for k in K
Z[j, k] ~ Normal(0, 1) for j in J for k in K
step[k] ~ HalfNormal(1) for k in K
first[k] ~ HalfNormal(1) for k in K
noise[j] ~ HalfNormal(1) for j in J
input u[t, k] for k in K
x[1, k] ~ {} for k in K
x[t, i] ~ Normal(0.1 + sum(T[i, k] * x[t-1, k] for k in K), step[i]) for i in K
observe y[t, j] ~ Normal(0.5 + sum(Z[j, k] * u[t, k] * x[t, k] for k in K), noise[j]) for j in J"""
RANDOM = np.random.default_rng(1)
ROWS = 24
Y = RANDOM.normal(size=(ROWS, 2))
Y[[0, 5, 6, 23], 1] = Y[[2, 6], 0] = np.nan
# The last state is not seen before row 21.
U = np.column_stack([np.ones((ROWS, 3)), (np.arange(ROWS) >= 20) * RANDOM.normal(size=ROWS)])


@dataclass(frozen=True)
class System:
    T: object = field(default_factory=lambda: 0.4 * np.random.default_rng(2).normal(size=(SIZE, SIZE)))
    Z: object = ((1, 0.5, 0, 1), (0, -1, 2, 0.3))
    step: object = (1, 0.5, 0.3, 0.2)
    first: object = (1, 2, 3, 4)
    noise: object = (0.5, 1)


TREND = ((1, 1, 0, 0), (0, 1, 0, 0), (0, 0, -0.7, 0), (0, 0, 0, 1))
# The first series is a moving average that is not invertible, with a regression on the last state.
MOVING = System(
    T=((0, 0, 0, 0), (1, 0, 0, 0), (0, 0, 0.5, 0), (0, 0, 0, 1)),
    Z=((1, 8, 0, 1), (0, 0, 1, 0)),
    step=(1, 0, 1, 0),
    noise=(0, 1),
)
SYSTEMS = {
    "dense": System(),
    "no noise": System(noise=(0, 0)),
    "a trend and a late regressor": System(T=TREND, step=(0.3, 0.1, 1, 0)),
    "no steps": System(T=TREND, step=(0, 0, 0, 0)),
    "wide priors and precise observations": System(T=TREND, first=[1e9] * 4, noise=(1e-6, 1e-6)),
    "explosive": System(T=3 * np.eye(SIZE) + np.eye(SIZE, k=1) - 0.5 * np.eye(SIZE, k=-1)),
    "not invertible": MOVING,
    "not invertible, with a wide prior": replace(MOVING, first=(1, 1, 1, 1e9)),
}
DIFFUSE = ["no noise", "a trend and a late regressor", "no steps", "explosive", "not invertible"]


def conditioned(system, flat):
    """The log-likelihood, and the means and covariance of the path; then the filtered means and sds."""
    with decimal.localcontext(prec=250):
        exact = np.vectorize(lambda value: decimal.Decimal(float(value)), otypes=[object])
        move, count = exact(system.T), ROWS * SIZE
        mean, covariance = exact(np.ones(count)), exact(np.zeros((count, count)))
        covariance[:SIZE, :SIZE] = exact(np.diag([FLAT] * SIZE if flat else system.first)) ** 2
        mean[:SIZE] *= not flat
        for row in range(1, ROWS):
            now, before = slice(row * SIZE, (row + 1) * SIZE), slice((row - 1) * SIZE, row * SIZE)
            mean[now] = exact(0.1) + move @ mean[before]
            covariance[now] = move @ covariance[before]
            covariance[:, now] = covariance[now].T.copy()
            covariance[now, now] = move @ covariance[before, now] + exact(np.diag(system.step)) ** 2
        total, filtered = flat * SIZE * math.log(FLAT), []
        for row in range(ROWS):
            now = slice(row * SIZE, (row + 1) * SIZE)
            for series in np.flatnonzero(~np.isnan(Y[row])):
                direction = exact(system.Z[series]) * exact(U[row])
                cross = covariance[:, now] @ direction
                variance = cross[now] @ direction + exact(system.noise[series]) ** 2
                error = exact(Y[row, series]) - exact(0.5) - mean[now] @ direction
                total -= 0.5 * (math.log(2 * math.pi * float(variance)) + float(error**2 / variance))
                mean, covariance = (
                    mean + cross * (error / variance),
                    covariance - np.outer(cross, cross / variance),
                )
            filtered.append([mean[now].astype(float), np.sqrt(abs(covariance.diagonal()[now].astype(float)))])
    return total, mean.astype(float), covariance.astype(float), np.transpose(filtered, (2, 0, 1))


def placed(systems, flat=False):
    """A filter that has run with these systems in its lanes by turns, and its log-likelihoods."""
    text = GENERAL.format("Flat()" if flat else "Normal(1, first[k])")
    problem, chain = problem_and_chain(text, {"y": Y, "u": U})
    filter, batch, out = batch_filter_for(problem, False), problem.swarm(LANES), np.empty(LANES)
    for item in problem.program.parameters:
        rows = [np.ravel(getattr(systems[lane % len(systems)], item.name)) for lane in range(LANES)]
        batch.values[problem.layout.values.span(item.symbol)] = np.transpose(rows)
    context = of_parameters(filter).context(chain)
    filter.run(context, batch, out)
    return filter, context, batch, out


def assert_draws(paths, mean, covariance):
    """Means, variances and the covariances one step apart, in sds; or equality, where the sd is zero."""
    sds = np.sqrt(abs(covariance.diagonal()))
    known = sds < 1e-30
    np.testing.assert_allclose(paths[:, known] - mean[known], 0, atol=1e-9)
    standard, limit = ((paths - mean)[:, ~known] / sds[~known]), 5.5 / math.sqrt(len(paths))
    assert abs(standard.mean(axis=0)).max() < limit
    expected = covariance[~known][:, ~known] / np.outer(sds[~known], sds[~known])
    assert abs(standard.T @ standard / len(paths) - expected).max() < 1.5 * limit


@pytest.mark.kernels
@pytest.mark.parametrize(
    ("name", "flat"), [*((name, False) for name in SYSTEMS), *((name, True) for name in DIFFUSE)]
)
def test_the_likelihood_the_paths_and_the_filtered_moments_are_exact(name, flat, monkeypatch):
    system = SYSTEMS[name]
    if flat and name == "not invertible":
        system = replace(system, T=np.array(system.T) + np.diag([0.3, 0, 0, 0]))
    expected, mean, covariance, filtered = conditioned(system, flat)
    for segment_bytes in (kalman.SEGMENT_BYTES, 0):
        monkeypatch.setattr(kalman, "SEGMENT_BYTES", segment_bytes)
        filter, context, batch, out = placed([system], flat)
        assert (len(filter._segments) > 2) == (segment_bytes == 0)
        np.testing.assert_allclose(out, expected, rtol=1e-9)
        paths = np.concatenate([filter.draws(context, batch, np.arange(LANES))[1] for _ in range(150)])
        assert_draws(paths.reshape(len(paths), -1), mean, covariance)
    found, undetermined = np.array(list(filter.filtered_moments().values())), filtered[..., 1] > 1e20
    assert (np.isinf(found[..., 1]) == undetermined).all() and np.isnan(found[undetermined, 0]).all()
    np.testing.assert_allclose(found[~undetermined], filtered[~undetermined], rtol=1e-6, atol=1e-7)


def test_a_lane_s_likelihood_and_paths_do_not_depend_on_the_other_lanes():
    systems = [*SYSTEMS.values(), System(first=[np.nan] * 4), System(T=np.full((SIZE, SIZE), 1e200))]
    filter, context, batch, out = placed(systems)
    assert out[: len(SYSTEMS)].tolist() == [placed([system])[3][0] for system in SYSTEMS.values()]
    assert not np.isfinite(out[len(SYSTEMS) : len(systems)]).any()
    lanes = np.array([list(SYSTEMS).index(name) for name in ("dense", "not invertible")])
    paths = np.array([filter.draws(context, batch, lanes)[1] for _ in range(2000)])
    for index, lane in enumerate(lanes):
        assert_draws(paths[:, index].reshape(len(paths), -1), *conditioned(systems[lane], False)[1:3])


def test_two_very_precise_observations_of_one_state_keep_their_digits():
    system = System(Z=((1, 0, 0, 0), (2, 0, 0, 0)), noise=(1e-9, 1e-10))
    np.testing.assert_allclose(placed([system])[3], conditioned(system, False)[0], rtol=1e-9)


@pytest.mark.parametrize("sd", [0, 1e-12])
def test_an_innovation_whose_variance_is_zero_or_mere_rounding_is_the_observation_s_overflow(sd):
    filter, _, _, out = placed([System(Z=((1, 0.3, 0.7, 0), (3, 0.9, 2.1, 0)), noise=(sd, sd))])
    (observation,) = filter.problem.program.observations
    assert (fault_codes(out) == filter.problem.layout.code(observation)).all()


LEVEL = "s ~ HalfNormal(1)\nx[1] ~ Flat()\nx[t] ~ Normal(x[t-1], s)\nobserve y[t] ~ Normal(x[t], 1)"
SERIES = np.array([101.0, 99.5, np.nan, 103.0])


def test_a_flat_state_that_the_data_never_determine_is_named():
    text = LEVEL.replace("x[t], 1)", "x[t] + 0.3 * b[t], 1)\nb[1] ~ Flat()\nb[t] ~ Normal(b[t-1], 0.2)")
    with pytest.raises(ppl.InferenceError, match=r"\[1\] has a Flat prior, and the data do not determine it"):
        ppl.infer(model(text), SERIES, seed=1)


def level_posterior():
    """The evidence, and the moments of s and x[1]. The differences of the data do not depend on the level."""
    grid, rows = np.linspace(0, 6, 601)[1:] - 0.005, np.array([0, 1, 3])
    y, weights, means, variances = SERIES[rows], [], [], []
    for s in grid:
        covariance, differences = s**2 * np.minimum.outer(rows, rows) + np.eye(3), np.diff(np.eye(3), axis=0)
        density = stats.multivariate_normal.pdf(differences @ y, cov=differences @ covariance @ differences.T)
        precisions = np.linalg.inv(covariance).sum(axis=0)
        weights.append(0.01 * density * stats.halfnorm.pdf(s))
        means.append(precisions @ y / precisions.sum())
        variances.append(1 / precisions.sum())
    moments = {}
    for name, centres, spreads in (("s", grid, 0), ("x[1]", np.array(means), np.array(variances))):
        mean = np.average(centres, weights=weights)
        moments[name] = mean, np.sqrt(np.average((centres - mean) ** 2 + spreads, weights=weights))
    return math.log(sum(weights)), moments


@pytest.mark.parametrize(("filter", "scheme"), [("exact", "parameters"), ("twisted", "initial")])
def test_a_flat_first_state_has_one_posterior_and_one_evidence_whether_it_is_proposed_or_not(filter, scheme):
    fit, (evidence, moments) = unjudged(LEVEL, SERIES, filter=filter, draws=2500), level_posterior()
    assert (fit.plan.filter, fit.plan.scheme) == (filter, scheme)
    assert_moments(fit, moments)
    assert fit.log_evidence()[0] == pytest.approx(evidence, abs=0.1)


def test_a_fit_that_proposed_its_flat_first_state_without_holding_it_goes_on():
    fit = unjudged(LEVEL, SERIES, scheme="initial", draws=2000)
    fit._run.record.config["hold_first"] = False
    del fit._run.job
    assert_moments(fit.extend(2000), level_posterior()[1])


def test_a_hazard_of_the_states_is_checked_on_the_paths():
    text = LEVEL.replace("Flat()", "Normal(0, 100)") + "\nz[t] = sqrt(x[t])"
    assert np.isfinite(unjudged(text, SERIES, draws=50).posterior["z"][..., 1:]).all()
    with pytest.raises(ppl.InferenceError, match=r"z\[1\] on line 5 is NaN"):
        ppl.likelihood(model(text), SERIES - 101, "exact", seed=1)({"s": 1.0})


def test_the_code_does_not_grow_with_the_states_and_formulas_of_one_form_share_a_loop():
    text = """dim K = {}
    a[k] ~ Normal(0, 1) for k in K
    input u[t, k] for k in K
    x[1, k] ~ Normal(a[k], exp(a[k])) for k in K
    x[t, k] ~ Normal(tanh(a[k] * u[t, k]) * x[t-1, k], 1) for k in K
    observe y[t, k] ~ LogNormal(x[t, k] + 2 * a[k] * u[t, k], 0.5) for k in K"""
    random, lengths = np.random.default_rng(3), set()
    for size in (30, 5):
        a, u, y = random.normal(size=size), random.normal(size=(2, size)), random.lognormal(size=(2, size))
        problem = problem_and_chain(text.format(size), {"y": y, "u": u})[0]
        lengths.add(sum(source.count("\n") for source in problem.kernels.marginal(False).sources.values()))
    expected = -np.log(y).sum()
    for k in range(size):
        loadings = np.array([1, np.tanh(a[k] * u[1, k])])
        covariance = np.exp(2 * a[k]) * np.outer(loadings, loadings) + np.diag([0.25, 1.25])
        expected += stats.multivariate_normal.logpdf(
            np.log(y[:, k]), a[k] * (loadings + 2 * u[:, k]), covariance
        )
    assert len(lengths) == 1
    assert ppl.likelihood(model(text.format(size)), {"y": y, "u": u})({"a": a}) == pytest.approx(expected)


def test_a_mistake_is_placed_in_its_row_though_a_first_state_is_flat():
    problem, chain = problem_and_chain(LEVEL.replace("x[t], 1)", "x[t], sqrt(3 * s - t))"), SERIES)
    with pytest.raises(ppl.InferenceError, match="line 4 is NaN at row 4"):
        integrating_likelihood(problem, "exact", [0], 1).log_likelihood(chain, np.ones(2))


def test_the_twisted_filter_passes_over_an_observation_with_no_noise():
    text = "x[0] ~ Normal(0, 1)\nx[t] ~ Normal(x[t-1], 1)\nobserve y[t] = x[t]"
    with pytest.raises(Unsuited, match="no noise"):
        integrating_likelihood(problem_and_chain(text, SERIES)[0], "twisted", [], 1)


@pytest.mark.kernels
def test_a_steady_covariance_gives_the_same_likelihoods_and_paths_whatever_the_other_lanes_do(monkeypatch):
    text = (
        GENERAL.format("Normal(1, first[k])")
        .replace(" * u[t, k]", "")
        .replace("input u[t, k] for k in K", "")
    )
    y = np.random.default_rng(4).normal(size=(300, 2))
    y[100:200, 0] = y[240] = np.nan
    problem, chain = problem_and_chain(text, {"y": y})

    def run(fewest, systems):
        monkeypatch.setattr(tables, "FEWEST_SETTLING", fewest)
        filter, batch, out = batch_filter_for(problem, False), problem.swarm(LANES), np.empty(LANES)
        for item in problem.program.parameters:
            rows = [np.ravel(getattr(systems[lane % len(systems)], item.name)) for lane in range(LANES)]
            batch.values[problem.layout.values.span(item.symbol)] = np.transpose(rows)
        context = of_parameters(filter).context(chain)._replace(stream=chain.stream.copy())
        filter.run(context, batch, out)
        paths = filter.draws(context, batch, np.arange(1))[1]
        return out[0], paths, len(set(filter.workspace[2].sources))

    for segment_bytes in (kalman.SEGMENT_BYTES, 4e5):
        monkeypatch.setattr(kalman, "SEGMENT_BYTES", segment_bytes)
        plain, steady = run(3, [System()]), run(2, [System()])
        assert steady[2] < 0.6 * plain[2]
        assert steady[0] == pytest.approx(plain[0], rel=1e-12)
        np.testing.assert_allclose(steady[1], plain[1], atol=1e-10)
        assert run(2, [System(), System(T=np.eye(SIZE), step=[1e-3] * 4)])[0] == steady[0]
