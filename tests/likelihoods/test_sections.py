import threading
import time
from unittest import mock

import exact
import numpy as np
import pytest
from helpers import assert_moments, model, unjudged
from scipy import stats

import ppl
from ppl.execution import sampling
from ppl.likelihoods.bootstrap import filter as particle_filter
from ppl.likelihoods.bootstrap import helpers
from ppl.runtime import jit, sharing, sleeping

WALK = "x[1] ~ Normal(0, 1)\nx[t] ~ Normal(0.8 * x[t-1], 1)\nobserve y[t] ~ Normal(x[t], 0.5)"
Y = np.array([1.0, np.nan, 2.5, -1.0, 0.2] * 4)


@pytest.fixture(autouse=True)
def many_cores(monkeypatch):
    """So that there are helpers on any machine, and more of them than it has cores."""
    monkeypatch.setattr(helpers, "cpu_limit", lambda: 64)
    monkeypatch.setattr(sampling, "cpu_limit", lambda: 64)


@pytest.fixture
def small_sections(monkeypatch):
    monkeypatch.setattr(particle_filter, "SECTION", 40)


@pytest.mark.kernels
def test_a_filter_in_sections_matches_kalman(small_sections):
    runs = [ppl.particle_filter(model(WALK), Y, particles=333, seed=seed, threads=1) for seed in range(300)]
    known, means, sds = exact.kalman(Y, 0.8, 1, 0.25, 0, 1)
    ratios = np.exp([run.log_likelihood - known for run in runs])
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.3
    np.testing.assert_allclose(np.mean([run.filtered["x"] for run in runs], axis=0), [means, sds], atol=0.05)


@pytest.mark.parametrize("sampler", ["pmmh", "gibbs"])
def test_a_sampler_on_sections_that_carry_parameters_matches_the_exact_posterior(sampler, small_sections):
    text, data, posterior = exact.autoregression()
    settings = {"scheme": "pseudo", "filter": "bootstrap", "particles": 131, "draws": 3000}
    assert_moments(unjudged(text, data, sampler=sampler, **settings), posterior)


@pytest.mark.kernels
@pytest.mark.parametrize("name", ["stochastic_volatility", "sir"])
def test_helpers_change_nothing_and_leave(name, monkeypatch):
    data, assist, calls = ppl.simulate(name, 60, seed=1), helpers.assist, []
    monkeypatch.setattr(helpers, "assist", lambda *arguments: calls.append(assist(*arguments)))
    one, *more = (
        ppl.particle_filter(name, data, data.attrs["params"], 9001, seed=1, threads=threads)
        for threads in (1, 2, 5)
    )
    for run in more:
        assert run.log_likelihood == one.log_likelihood and run.filtered.identical(one.filtered)
    assert calls and "ppl-helper" not in [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize("sampler", ["pmmh", "gibbs"])
def test_one_chain_gives_the_same_draws_with_helpers(sampler, small_sections):
    text, data, _ = exact.drifting()
    one, four = (
        unjudged(text, data, sampler=sampler, particles=300, chains=1, draws=300, threads=threads)
        for threads in (1, 4)
    )
    assert one.posterior.identical(four.posterior)


@pytest.mark.parametrize(("cores", "expected"), [(0.5, 0), (1.9, 0), (3, 2)])
def test_a_filter_has_no_more_threads_than_whole_cores(cores, expected, monkeypatch):
    assist, calls = helpers.assist, []
    monkeypatch.setattr(helpers, "assist", lambda *arguments: calls.append(assist(*arguments)))
    monkeypatch.setattr(helpers, "cpu_limit", lambda: cores)
    ppl.particle_filter(model(WALK), Y, particles=9001, seed=1, threads=8)
    assert len(calls) == expected


def test_idle_helpers_use_no_processor_time():
    with helpers.helped(mock.Mock(), sections=4, threads=4):
        time.sleep(0.1)
        began = time.process_time()
        time.sleep(0.3)
        assert time.process_time() - began < 0.03


def test_a_sleeping_thread_is_always_woken():
    """Two threads take turns, and each is often asleep or just falling asleep when its turn comes."""

    @jit.entry(jit.INTEGERS, jit.INTEGER, jit.INTEGER)
    def move(board, player, goal):
        sleeping.wait_until(board, goal, board[2 + 2 * player :], player == 1)
        sharing.atomic_increment(board, 0)
        sleeping.wake(board[4 - 2 * player :])

    def play(player):
        for turn, pause in enumerate(np.random.default_rng(player).uniform(0, 3e-4, 500)):
            time.sleep(pause)
            move(board, player, 2 * turn + player)

    board = np.array([0, 0, 0, sleeping.take_lock(), 0, sleeping.take_lock()], np.int64)
    players = [threading.Thread(target=play, args=(player,), daemon=True) for player in (0, 1)]
    for player in players:
        player.start()
    for player in players:
        player.join(30)
    assert board[0] == 1000 and board[2] + board[4] > 0


def test_a_fault_in_a_later_section_names_its_place(small_sections):
    text = "x[t] ~ Normal(3.3, 1)\nobserve y[t] ~ Normal(sqrt(x[t]), 1)"
    with pytest.raises(ppl.InferenceError, match="line 2 is NaN at row"):
        ppl.particle_filter(model(text), np.ones(30), particles=2000, seed=1)
