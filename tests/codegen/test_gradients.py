"""The generated density on the real line, against central differences and against the kernel `log_joint`."""

import functools

import numba
import numpy as np
import pytest
import sympy
from gradient_models import MODELS, QUICK, SLOW
from helpers import problem_and_chain
from hypothesis import given, settings
from hypothesis import strategies as st

from ppl.analysis.structure.algebra import Unsuited
from ppl.codegen.gradients import parameterisation
from ppl.codegen.gradients.storage import MESSAGES
from ppl.distributions import derivatives, functions
from ppl.likelihoods.gradients.target import Target
from ppl.runtime.codes import FREE
from ppl.runtime.interface import call_path_kernel

STEP = 1e-5
NAMES = [
    pytest.param(name, marks=() if name in QUICK else pytest.mark.slow if name in SLOW else pytest.mark.long)
    for name in MODELS
]
SEEDS = st.integers(0, 2**32 - 1)


@functools.cache
def target_of(name):
    problem, chain = problem_and_chain(*MODELS[name])
    return Target(problem, "path"), chain


@numba.njit
def call(kernel, context):
    return call_path_kernel(kernel, context, 0)


def somewhere(target, seed, with_messages):
    random = np.random.default_rng(seed)
    messages = random.uniform(0, 0.05 * with_messages, target.rows(MESSAGES))
    return target.with_messages(messages), random.uniform(-0.7, 0.7, target.size)


def differences(function, position):
    """By (coordinates, outputs), with an error of the order of STEP²."""
    steps = STEP * np.eye(len(position))
    return (function(position + steps) - function(position - steps)) / (2 * STEP)


def latents(target, positions):
    return target.latents(positions, np.random.default_rng(0))


def sampled(target, positions):
    """The values of the unknowns and of the random states."""
    (values, paths), problem = latents(target, positions), target.problem
    spans = [problem.layout.states.span(item.symbol) for item in problem.program.transitions if item.random]
    states = [paths[:, 1:, span].reshape(len(positions), -1) for span in spans]
    return np.hstack([values[:, : len(problem.program.unknowns)], *states])


def check_gradient(target, position):
    # The other lanes and the run before hold other positions, none of which may leave a trace.
    target(np.full((1, target.size), np.nan))
    found = target(np.array([-position, position, position * np.nan]))
    assert np.isfinite(found.log_density[1])
    expected = differences(lambda positions: target(positions).log_density, position)
    room = 1e-6 * (1 + abs(expected)) + 1e-9 * abs(found.log_density[1])
    wrong = np.flatnonzero(~(abs(found.gradient[1] - expected) <= room))
    assert not [(target.owners[at].label, found.gradient[1, at], expected[at]) for at in wrong]


def check_value(target, chain, position):
    problem = target.problem
    values, paths = latents(target, position[None])
    chain.values[:], chain.path[:] = values[0], paths[0]
    context = chain.context(problem, problem.knowledge([FREE] * len(chain.z)))
    log_joint = call(problem.kernels.address("log_joint"), context)
    log_jacobian = np.linalg.slogdet(differences(functools.partial(sampled, target), position))[1]
    assert target(position[None]).log_density[0] == pytest.approx(
        log_joint + log_jacobian, abs=1e-6, rel=1e-10
    )


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=8)
@given(seed=SEEDS, with_messages=st.booleans())
def test_the_gradient_agrees_with_central_differences(name, seed, with_messages):
    check_gradient(*somewhere(target_of(name)[0], seed, with_messages))


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=8)
@given(seed=SEEDS, with_messages=st.booleans())
def test_the_value_is_the_log_joint_density_plus_the_log_jacobian(name, seed, with_messages):
    target, position = somewhere(target_of(name)[0], seed, with_messages)
    check_value(target, target_of(name)[1], position)


@pytest.mark.long
@pytest.mark.parametrize("name", ["lags", "bounds and slices", "angles"])
@settings(max_examples=4)
@given(seed=SEEDS)
def test_values_are_located_at_the_position_that_gave_them(name, seed):
    target, position = somewhere(target_of(name)[0], seed, True)
    np.testing.assert_allclose(target.located(*latents(target, position[None]))[0], position, atol=1e-8)


@pytest.mark.long
def test_a_sampled_angle_stays_on_one_turn():
    target = target_of("angles")[0]
    assert abs(latents(target, np.full((1, target.size), 4.0))[1]).max() < np.pi


def small_target(comment):
    """The comment keeps a planted bug's kernels apart from the others."""
    text = f"a ~ Uniform(1, 3)  # {comment}\nobserve y[t] ~ Gamma(a, rate=1)"
    problem, chain = problem_and_chain(text, {"y": [1.0, 2.0]})
    return Target(problem, "path"), chain


@pytest.mark.slow
def test_a_wrong_rule_is_noticed(monkeypatch):
    monkeypatch.setitem(derivatives.SLOPES, functions.log_gamma, lambda x: (sympy.log(x),))
    target, chain = small_target("a wrong rule")
    check_value(target, chain, np.array([0.3]))
    with pytest.raises(AssertionError):
        check_gradient(target, np.array([0.3]))


@pytest.mark.slow
def test_a_wrong_jacobian_is_noticed(monkeypatch):
    monkeypatch.setattr(parameterisation._Bounds, "log_jacobian", lambda _, free: free)
    target, chain = small_target("a wrong Jacobian")
    check_gradient(target, np.array([0.3]))
    with pytest.raises(AssertionError):
        check_value(target, chain, np.array([0.3]))


def test_a_function_with_no_rule_is_unsuited(monkeypatch):
    monkeypatch.delitem(derivatives.SLOPES, functions.log_gamma)
    with pytest.raises(Unsuited, match="log_gamma has no derivative"):
        small_target("no rule")[0](np.zeros((1, 1)))
