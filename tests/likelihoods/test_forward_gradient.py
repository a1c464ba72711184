"""The forward algorithm's gradient, against differences of the filter's likelihood and against closed forms."""

import numpy as np
import pytest
from helpers import problem_and_chain
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from ppl.codegen.gradients.forms import FORWARD
from ppl.likelihoods.batched.likelihood import BatchLikelihood, batch_filter_for
from ppl.likelihoods.gradients.loop import run_kernel
from ppl.likelihoods.gradients.target import Target
from ppl.mcmc.failures import fault_codes, is_mistake
from ppl.runtime.codes import GIVEN

NAN = np.nan
Y, U = (
    np.array([1.2, 0.1, NAN, 2.5, -1.0, 0.7, 0.3, 1.9]),
    np.array([1.0, -0.5, 2.0, 0.3, -1.2, 0.8, 0.1, -2.0]),
)
CHAIN = """dim K = {}
P[k] ~ Dirichlet([2 for j in K]) for k in K
mu[k] ~ Normal(k, 1) for k in K
s[1] ~ Stationary()
s[t] ~ Categorical(P[s[t-1]])
observe y[t] ~ Normal(mu[s[t]], 1)"""
MODELS = {
    # A capped duration, a copy, a lag that reads a parameter and the data, and a recursion from a held first state.
    "spells": """a ~ Normal(0.5, 1)
        b ~ Normal(0.5, 1)
        input u[t]
        s[0] ~ Bernoulli(expit(a))
        s[t] ~ Bernoulli(expit(a * u[t] + (2 * s[t-1] - 1) * d[t-1] / 2 + v[t] - m[t-1] / 4))
        d[0] = 1
        d[t] = min(d[t-1] + 1, 3) if s[t] == s[t-1] else 1
        c[0] ~ Bernoulli(0.2)
        c[t] = s[t-1]
        m[0] = a
        m[t] = b * s[t] + u[t]
        v[0] ~ Normal(b, 1)
        v[t] = a * v[t-1] / 2 + u[t] / 3
        e[t] ~ Bernoulli(expit(b))
        observe y[t] ~ Normal(m[t] - m[t-1] / 2 + c[t-1] + v[t-1], sd=1 + e[t])""",
    "window": """dim lag = 3
        presample 3
        p ~ Beta(2, 2)
        q ~ Beta(2, 2)
        let P = [[p, 1 - p, 0], [0, q, 1 - q], [q, 0, 1 - q]]
        mu[k] ~ Normal(k, 1) for k in lag
        phi[j] ~ Normal(0, 0.5) for j in lag
        s[1] ~ Stationary()
        s[t] ~ Categorical(P[s[t-1]])
        let m[t] = mu[s[t]]
        observe u[t] ~ Normal(m[t] + sum(phi[j] * (u[t-j] - m[t-j]) for j in lag), 1)""",
    "deviations": """dim K = 2
        presample 2
        p ~ Beta(2, 2)
        mu[k] ~ Normal(k, 1) for k in K
        phi[j] ~ Normal(0, 0.5) for j in K
        s[1] ~ Stationary()
        s[t] ~ Categorical([p, 1 - p] if s[t-1] == 1 else [0.2, 0.8])
        observe u[t] ~ Normal(mu[s[t]] + sum(phi[j] * (u[t-j] - mu[s[t-j]]) for j in K), 1)""",
    "periodic": """a ~ Normal(0, 1)
        input u[t]
        z[t] ~ Bernoulli(expit(a))
        c[0] = 0
        c[t] = 1 - c[t-1]
        s[0] = 0
        s[t] ~ Bernoulli(1 - s[t-1])
        m[0] = 2 * a
        m[-1] = a^2
        m[t] = exp(a * (s[t] + z[t]) * u[t] / 4)
        observe y[t] ~ Normal(m[t-2] + a * c[t], sd=exp(m[t-1] / 4))""",
    "local": """dim K = 2
        a ~ Normal(0, 1)
        b ~ Gamma(3, rate=2)
        s[1] ~ Bernoulli(0.4)
        s[t] ~ Bernoulli(expit(a * s[t-1]))
        g[t] ~ Gamma(b + s[t], rate=2)
        n[t] ~ Normal(s[t], b)
        observe counts[t] ~ Poisson(exp(a) * g[t])
        observe y[t] ~ Normal(a + 2 * n[t], 1)
        observe w[t] ~ MultivariateNormal([a, s[t]], cov=[[1 + b, s[t] * b / 4], [s[t] * b / 4, b^2 + 1]])""",
    **{f"{size} regimes": CHAIN.format(size) for size in (2, 3, 4, 5)},
}
DATA = {"y": Y, "u": U, "counts": np.array([3, NAN, 0, 1, 7, 2, 0, 1]), "w": np.column_stack([Y[::-1], Y])}


def filter_at(problem, chain, values):
    """The filter's log-likelihood at each row of values."""
    likelihood = BatchLikelihood(batch_filter_for(problem, False, paths=False), [GIVEN] * len(chain.z))
    return np.array([likelihood.log_likelihood(chain, each[: len(chain.z)]) for each in values])


@pytest.mark.parametrize(
    "name",
    [
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("spells", "3 regimes")),
        *(
            pytest.param(name, marks=pytest.mark.long)
            for name in ("window", "deviations", "periodic", "local", "2 regimes", "4 regimes", "5 regimes")
        ),
    ],
)
def test_the_value_is_the_filter_s_and_the_gradient_is_that_of_differences(name):
    text = MODELS[name]
    problem, chain = problem_and_chain(text, {key: DATA[key] for key in DATA if f" {key}[t]" in text})
    target = Target(problem, FORWARD)

    @settings(max_examples=5)
    @given(st.integers(0, 2**32))
    def check(seed):
        positions, change = np.random.default_rng(seed).normal(size=(2, 8, target.size))
        gradient, observed = target(positions).gradient, target.space.totals[1].copy()
        np.testing.assert_allclose(observed, filter_at(problem, chain, target.space.work.T), rtol=1e-10)
        above, below = (target(positions + step * change).log_density for step in (1e-6, -1e-6))
        np.testing.assert_allclose(
            (gradient * change).sum(axis=1), (above - below) / 2e-6, rtol=1e-5, atol=1e-6
        )

    check()


CHANGE = """p ~ Normal(0.5, 0.1)
mu ~ Normal(0, 1)
v ~ Normal(1, 1)
s[0] = 0
s[t] ~ Bernoulli(1 if s[t-1] else p)
observe y[t] ~ Normal(mu * s[t], sd=sqrt(v if s[t] else 1))"""


def evaluated(y, lanes):
    """The log-likelihoods of CHANGE and their gradients, at (p, mu, v) in each lane."""
    problem, _ = problem_and_chain(CHANGE, y)
    target, order = Target(problem, FORWARD, priors=False), [item.label for item in problem.program.unknowns]
    rows, space = [order.index(label) for label in ("p", "mu", "v")], target.space
    space.work[rows] = np.resize(lanes, (8, 3)).T
    run_kernel(target.address, space)
    return space.totals[0, : len(lanes)], space.slopes[rows, : len(lanes)].T


@pytest.mark.kernels
@pytest.mark.parametrize("mu", [1.0, 15.0, 25.0, 40.0, 1e4])
@pytest.mark.parametrize(
    "pattern", [[1], [0, 0, 1, 1], [1, 0, 0, 0], [1, 1, 1, 0, 0, 0, 0, 0, 1], [0] * 2000]
)
def test_a_state_whose_chance_underflows_can_still_turn_out_to_be_the_right_one(mu, pattern):
    p, y = 0.3, mu * np.array(pattern, float) + 0.1
    after = np.arange(len(y)) >= (waits := np.arange(len(y) + 1))[:, None]
    joint = stats.norm.logpdf(y, mu * after).sum(axis=1) + waits * np.log(1 - p) + after[:, -1] * np.log(p)
    scores = [after[:, -1] / p - waits / (1 - p), after @ (y - mu), after @ ((y - mu) ** 2 - 1) / 2]
    (value,), (gradient,) = evaluated(y, [(p, mu, 1.0)])
    assert value == pytest.approx(special.logsumexp(joint), rel=1e-11)
    np.testing.assert_allclose(gradient, scores @ special.softmax(joint), rtol=1e-6, atol=1e-9)


@pytest.mark.kernels
def test_a_fault_counts_only_in_its_own_lane_and_only_where_the_states_can_be():
    values, gradients = evaluated(Y, [(0.3, 1.0, 2.0), (0.3, 1.0, -1.0), (0.0, 1.0, -1.0)])
    (value,), (gradient,) = evaluated(Y, [(0.3, 1.0, 2.0)])
    assert values[0] == pytest.approx(value) and gradients[0] == pytest.approx(gradient)
    assert is_mistake(fault_codes(values)).tolist() == [False, True, False]
    assert values[2] == pytest.approx(np.nansum(stats.norm.logpdf(Y))) and (gradients[2, 1:] == 0).all()
