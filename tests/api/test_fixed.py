"""`fixed=` means what editing the model would. Posteriors are compared with those of Gaussian algebra."""

import pickle
import re
import warnings

import numpy as np
import pytest
from click.testing import CliRunner
from helpers import assert_moments, assert_same, model, unjudged
from scipy import stats

import ppl
from ppl.cli.commands import main
from ppl.models.binding import bind

ROWS = 12
RANDOM = np.random.default_rng(1)
DATA = {"u": RANDOM.normal(size=(ROWS, 3)), "y": RANDOM.normal(1, 2, size=ROWS)}
# Each coefficient's prior reads the one before, so a fixed one moves its neighbour.
REGRESSION = """
dim K = 3
input u[t, k] for k in K
b[k] ~ Normal(b[k-1] if k > 1 else 1, sd=1) for k in K
phi ~ Uniform(0, 1)
s ~ HalfNormal(1)
x[0] ~ Normal(0, sd=2)
x[t] ~ Normal(phi * x[t-1], sd=s)
observe y[t] ~ Normal(x[t] + sum(b[k] * u[t, k] for k in K), sd=1)
"""
FIXED = {"b[2]": -1.5, "phi": 0.6, "s": 0.7, "x[0]": 2.0}
SWITCHING = """
dim K = 3
P[k] ~ Dirichlet([1, 2, 3]) for k in K
m ~ MultivariateNormal([0, 0], cov=[[1, 0.5], [0.5, 1]])
c[1] = 0
c[2] ~ Normal(0, sd=1)
w ~ Uniform(0, 1)
input from[t]
observe y[t] ~ Categorical(P[from[t]])
observe z[t] ~ Normal(m[1] + c[2] + (5 if w > 0 else 0), sd=1)
"""
MOVES = {"from": [1, 1, 2, 3, 3, 3], "y": [1, 1, 2, 3, 1, 3], "z": [0.3] * 6}


def states(phi, s, first, first_sd=0.0):
    """The mean and covariance of y less its regression."""
    steps = np.arange(1, ROWS + 1)
    weights = np.tril(phi ** np.abs(steps[:, None] - steps))
    spread = s**2 * weights @ weights.T + first_sd**2 * np.outer(phi**steps, phi**steps)
    return first * phi**steps, spread + np.eye(ROWS)


def exact():
    """The moments of the free coefficients, and the evidence."""
    mean, covariance = states(0.6, 0.7, 2.0)
    free, prior = DATA["u"][:, [0, 2]], np.array([1, -1.5])
    residual = DATA["y"] - mean + 1.5 * DATA["u"][:, 1] - free @ prior
    marginal = covariance + free @ free.T
    gain = free.T @ np.linalg.inv(marginal)
    moments = zip(prior + gain @ residual, np.sqrt(np.diag(np.eye(2) - gain @ free)), strict=True)
    evidence = stats.multivariate_normal(cov=marginal).logpdf(residual)
    return dict(zip(("b[1]", "b[3]"), moments, strict=True)), evidence


@pytest.fixture(scope="module")
def fit():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return ppl.infer(model(REGRESSION), DATA, fixed=FIXED, seed=1, ess=1500)


def test_the_posterior_and_the_evidence_are_those_of_the_edited_model(fit):
    assert_moments(fit, exact()[0])
    estimate, error = fit.log_evidence()
    assert abs(estimate - exact()[1]) < 5 * error


def test_fixed_values_stay_in_the_results_and_are_said_to_be_fixed(fit):
    assert (fit.posterior["b"][..., 1] == -1.5).all()
    assert (fit.posterior["x[0]"] == 2).all()
    assert list(fit.plan.tightness) == ["b[1]", "b[3]"]
    summary = fit.summary()
    assert list(summary.index) == ["b[1]", "b[2]", "b[3]", "phi", "s"]
    assert summary.attrs["fixed"] == ["b[2]", "phi", "s"]
    assert tuple(summary.loc["phi", ["mean", "sd"]]) == (0.6, 0)
    assert re.search(r"\nphi +0.6 +fixed", repr(fit))
    assert "b[2] = -1.5, phi = 0.6, s = 0.7, x[0] = 2" in repr(fit.plan)


def test_a_saved_fit_goes_on_with_its_fixed_values_and_no_others(tmp_path):
    path, settings = tmp_path / "fit.nc", {"draws": 30, "fixed": FIXED}
    first = unjudged(REGRESSION, DATA, checkpoint=path, **settings)
    assert_same(first, unjudged(REGRESSION, DATA, checkpoint=path, **settings))
    for other in (FIXED | {"phi": 0.5}, None):
        with pytest.raises(ppl.InferenceError, match=r"other settings \(.*fixed\)"):
            unjudged(REGRESSION, DATA, checkpoint=path, draws=30, fixed=other)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ppl.ConvergenceWarning)
        assert_same(ppl.open(path).extend(10), first.extend(10))


def test_a_likelihood_takes_new_fixed_values_with_the_same_kernels():
    b, kernels = np.array([0.3, -1.5, 1.0]), set()
    for phi, first in ((0.6, {}), (0.0, {}), (0.3, {"x": 2.0})):
        loglik = ppl.likelihood(model(REGRESSION), DATA, fixed={"phi": phi, "b[2]": -1.5} | first)
        mean, covariance = states(phi, 0.7, *((2.0, 0.0) if first else (0.0, 2.0)))
        expected = stats.multivariate_normal(mean + DATA["u"] @ b, covariance).logpdf(DATA["y"])
        assert loglik({"s": 0.7, "b[1]": 0.3, "b[3]": 1.0}) == pytest.approx(expected)
        assert pickle.loads(pickle.dumps(loglik))({"s": 0.7, "b": b}) == pytest.approx(expected)
        kernels.add(loglik._bound.kernels)
    assert len(kernels) == 1
    with pytest.raises(ppl.InferenceError, match="params names phi, which is fixed"):
        loglik({"s": 0.7, "b": b, "phi": 0.1})
    with pytest.raises(ppl.InferenceError, match=r"b\[2\] = 0.0, but it is fixed at -1.5"):
        loglik({"s": 0.7, "b": [0.3, 0.0, 1.0]})


@pytest.mark.slow
def test_a_likelihood_stays_exact_and_needs_no_stationary_law_where_a_first_state_is_fixed():
    text = """
    phi ~ Normal(0, sd=1)
    x[0] ~ Stationary()
    x[t] ~ Normal(phi * x[t-1], sd=0.7)
    level[0] ~ Normal(0, sd=3)
    level[t] = level[t-1]
    observe y[t] ~ Normal(level[t] + x[t], sd=1)
    """
    loglik = ppl.likelihood(model(text), DATA, fixed={"x": 2})
    mean, covariance = states(1.0, 0.7, 2.0)
    assert loglik({"phi": 1}) == pytest.approx(
        stats.multivariate_normal(mean, covariance + 9).logpdf(DATA["y"])
    )


def test_free_rows_of_a_dirichlet_stay_conjugate_and_a_zero_is_not_taken_for_positive():
    bound = bind(model(SWITCHING), MOVES, fixed={"P[2]": [0.2, 0.8, 0], "w": 0})
    labels = [item.label for item in bound.program.unknowns if item.name == "P"]
    assert [label[-5:] for label in labels] == ["[1,1]", "[1,2]", "[3,1]", "[3,2]"]
    assert "CountedDirichlet" in [type(item).__name__ for item in bound.kernels.joint]
    assert "w" in map(str, bound.program.observations[1].reads)


def test_earlier_values_and_matrices_keep_their_labels():
    text = """
    dim lag = 3
    dim G = 2
    R[g] ~ LKJ(2, eta=2) for g in G
    x[1-k] ~ Normal(k, sd=1) for k in lag
    x[t] ~ Normal(x[t-3], sd=1)
    observe y[t] ~ MultivariateNormal([x[t], 0], cov=R[1] + R[2])
    """
    for fixed, free in (({"x[-1]": 5}, ["x[0]", "x[-2]"]), ({"x[0]": 1, "x[-1]": 5}, ["x[-2]"])):
        bound = bind(model(text), np.ones((4, 2)), fixed=fixed | {"R[1,1,2]": 0.3})
        correlation, *earlier = bound.program.unknowns
        assert (correlation.subscripts, [item.label for item in earlier]) == ((2, 1), free)
        assert [bound.fixed[f"R[1,{at}]"] for at in ("1,1", "1,2", "2,1", "2,2")] == [1, 0.3, 0.3, 1]
    stationary = text.replace("x[1-k] ~ Normal(k, sd=1) for k in lag", "x[0] ~ Stationary()")
    with pytest.raises(ppl.InferenceError, match=r"Replace Stationary\(\)"):
        bind(model(stationary.replace("x[t-3]", "x[t-3] / 2")), np.ones((4, 2)), fixed={"x[0]": 0})


@pytest.mark.parametrize(
    "start", ["e[t] ~ Normal(0, 1)", "e[1] ~ Stationary()\ne[t] ~ Normal(e[t-1] / 2, 1)"]
)
def test_a_stationary_law_does_not_overwrite_the_fixed_first_value_of_a_state_that_drives_it(start):
    text = f"x[1] ~ Stationary()\n{start}\nx[t] = x[t-1] / 2 + e[t]\nobserve y[t] ~ Normal(x[t], 1)"
    with pytest.raises(ppl.InferenceError, match=r"fixed names e, .* with x\[1\]. Fix both"):
        bind(model(text), np.ones(4), fixed={"e[1]": 0.5})
    assert not bind(model(text), np.ones(4), fixed={"e[1]": 0.5, "x[1]": 0}).program.unknowns


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fixed": {"W": 0.5}}, "fixed names W, which is not a parameter.*Did you mean w"),
        ({"fixed": {"w": 2}}, "fixed gives w = 2, but its prior on line 7"),
        ({"fixed": {"w": np.nan}}, "fixed gives w = nan"),
        ({"fixed": 0.5}, "fixed must map names to numbers"),
        ({"fixed": {"P[1,1]": 0.5}}, "Give all of them"),
        ({"fixed": {"m[1]": 0.5}}, r"no value for m\[2\], which the MultivariateNormal"),
        ({"fixed": {"c[1]": 0.5}}, r"fixed names c\[1\], which has no prior"),
        ({"fixed": {"m": [1, 2], "m[1]": 0}}, r"gives m\[1\] two values"),
        ({"fixed": {"w": 0.5}, "init": [{}, {"w": 0.1}], "chains": 2}, "init names w, which is fixed"),
        ({"fixed": {"P[2]": [0, 1, 0]}, "tightness": {"P[2]": 1}}, r"tightness names P\[2\], which is fixed"),
    ],
)
def test_a_mistake_in_fixed_is_named(settings, message):
    with pytest.raises(ppl.InferenceError, match=message):
        ppl.infer(model(SWITCHING), MOVES, **settings)


def test_many_fits_and_the_command_line_take_fixed(fit, tmp_path):
    with pytest.raises(ppl.InferenceError, match="fixed names rho"):
        ppl.infer_many(model(REGRESSION), [DATA], fixed={"rho": 0})
    (own,) = ppl.infer_many(model(REGRESSION), [DATA], fixed=FIXED, seed=1)
    assert own.summary().attrs == fit.summary().attrs
    (tmp_path / "model.ppl").write_text(REGRESSION)
    np.savetxt(tmp_path / "data.csv", np.c_[DATA["u"], DATA["y"]], header="u1 u2 u3 y")
    files = [str(tmp_path / name) for name in ("model.ppl", "data.csv")]
    flags = ["--fixed", "b[2]=-1.5", "--fixed", "phi=0.6,s=0.7", "--fixed", "x[0]=2", "--seed", "1"]
    assert (
        "b[2] = -1.5, phi = 0.6, s = 0.7, x[0] = 2"
        in CliRunner().invoke(main, ["infer", *files, *flags]).output
    )


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pmmh", "gibbs"])
def test_pseudo_observations_of_the_free_elements_give_the_same_posterior(sampler):
    fit = unjudged(REGRESSION, DATA, fixed=FIXED, scheme="pseudo", sampler=sampler, draws=2000)
    assert_moments(fit, exact()[0])


@pytest.mark.slow
def test_with_every_parameter_fixed_the_states_are_still_drawn_and_forecast():
    fit = ppl.infer(model(REGRESSION), DATA, fixed=FIXED | {"b": [0, -1.5, 0]}, seed=1, ess=2000)
    mean, covariance = states(0.6, 0.7, 2.0)
    residual = DATA["y"] - mean + 1.5 * DATA["u"][:, 1]
    last = mean[-1] + ((covariance - np.eye(ROWS)) @ np.linalg.solve(covariance, residual))[-1]
    assert fit.posterior["x"][..., -1].mean() == pytest.approx(last, abs=0.07)
    ahead = fit.forecast(1, inputs={"u": [[0, 1, 0]]})["y"]
    assert ahead.mean() == pytest.approx(0.6 * last - 1.5, abs=0.15)
    assert fit.log_evidence()[0] == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(residual))


@pytest.mark.slow
def test_a_mixture_with_a_fixed_concentration_has_the_draws_of_the_edited_one():
    text = "x[i] ~ CRP(alpha)\nmu[k] ~ Normal(0, sd=3) for k in x\nobserve y[i] ~ Normal(mu[x[i]], sd=1)\n"
    held = unjudged(text + "alpha ~ Gamma(1, rate=1)", DATA["y"], fixed={"alpha": 2}, draws=50)
    assert held.posterior.equals(unjudged(text + "alpha = 2", DATA["y"], draws=50).posterior)


@pytest.mark.slow
def test_workers_are_told_of_fixed_values_and_censored_cells():
    from distributed import Client

    text = "mu ~ Normal(0, sd=2)\ns ~ HalfNormal(1)\nobserve y[t] ~ Normal(mu, sd=s)"
    data, settings = ["<0.5", 1, 2], {"fixed": {"s": 0.7}, "draws": 50, "chains": 2}
    with Client(
        processes=False, n_workers=1, dashboard_address="127.0.0.1:0", set_as_default=False
    ) as client:
        assert_same(unjudged(text, data, client=client, **settings), unjudged(text, data, **settings))
        (fit,) = ppl.infer_many(model(text), [data], fixed={"s": 0.7}, client=client, seed=1)
    assert {"y has 1 censored cell", "fixed, and not estimated: s = 0.7"} <= {*fit.plan.notes}
