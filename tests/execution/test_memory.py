"""The paths are held once. A sampler of noise stands in for a real one, so nothing is compiled."""

import tracemalloc

import numpy as np
import pytest
from helpers import assert_same, model, unjudged

from ppl.execution import room, run, sampling
from ppl.mcmc import effective_size
from ppl.mcmc.plan import Plan
from ppl.mcmc.sampler import StateSpaceSampler
from ppl.methods import registry
from ppl.methods.interface import Method, Tuned
from ppl.models.binding import bind

pytestmark = pytest.mark.filterwarnings("ignore:Do not trust this fit")
DATA = {"y": np.zeros(300)}
# The elements of u are defined apart, and v's lie on either side of w.
IN_ORDER = """
dim J = 8
a ~ Normal(0, 1)
x[0, j] ~ Normal(0, 1) for j in J
x[t, j] ~ Normal(a * x[t-1, j], 1) for j in J
u[0, 1] = 0
u[0, 2] = 0
u[t, 1] ~ Normal(u[t-1, 1], 1)
u[t, 2] ~ Normal(u[t-1, 2], 1)
observe y[t] ~ Normal(x[t, 1] + u[t, 1] + u[t, 2], 1)
"""
OUT_OF_ORDER = """
a ~ Normal(0, 1)
v[t, 1] ~ Normal(a, 1)
v[t, 3] ~ Normal(v[t, 1], 1)
w[t] ~ Normal(v[t, 3], 1)
v[t, 2] ~ Normal(w[t], 1)
observe y[t] ~ Normal(v[t, 2], 1)
"""


class NoiseSampler(StateSpaceSampler):
    work = 1e7

    def fill(self, chain, trace, kept_steps, thin):
        for draw in range(len(trace.accepted)):
            random = np.random.default_rng(chain.stream[0, :2])
            chain.stream[0, 0] += 1
            chain.values[:] = 0.6**thin * chain.values + random.normal(size=len(chain.values))
            trace.values[draw], trace.paths[draw] = chain.values, random.random(trace.paths.shape[1:])


class Noise(Method):
    name, samplers = "noise", {"noise": "noise"}

    def tune(self, problem, request, seed, workers):
        chains = [
            problem.new_chain(own).saved() for own in np.random.SeedSequence(seed).spawn(request.chains)
        ]
        tightness = problem.by_label([0] * len(problem.program.unknowns))
        return Tuned({}, Plan("none", "noise", "bootstrap", 1, tightness), chains, 1.0)

    def build(self, problem, config):
        return NoiseSampler()


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(registry.METHODS, "noise", Noise())
    monkeypatch.setattr(run, "PART_BYTES", 1_000_000)
    monkeypatch.setattr(effective_size, "CHUNK_NUMBERS", 10_000)


def peak_of(task):
    tracemalloc.start()
    try:
        return task(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("text", "copies"), [(IN_ORDER, 1), (OUT_OF_ORDER, 1.75)], ids=["views", "copies"])
def test_a_fit_takes_the_memory_that_was_foreseen(text, copies, monkeypatch):
    bound, asked = bind(model(text), DATA), []
    assert bound.held_bytes(True) / bound.draw_bytes(True) == pytest.approx(copies, abs=0.01)
    unjudged(text, DATA, sampler="noise", draws=10)
    monkeypatch.setattr(run, "require_bytes", lambda needed, _: asked.append(needed))
    monkeypatch.setattr(room, "LARGE_BYTES", 0)
    _, peak = peak_of(lambda: unjudged(text, DATA, sampler="noise", draws=600, threads=1))
    assert peak == pytest.approx(asked[0], rel=0.15)


@pytest.mark.parametrize("text", [IN_ORDER, OUT_OF_ORDER], ids=["views", "copies"])
def test_extending_gives_the_draws_of_one_run_and_a_forecast_reads_only_their_ends(text):
    fit = unjudged(text, DATA, sampler="noise", draws=400)
    _, peak = peak_of(lambda: fit.extend(20))
    assert_same(fit, unjudged(text, DATA, sampler="noise", draws=420))
    assert peak < 1.3 * 4 * 420 * fit._run.bound.held_bytes(True)
    whole, ends = fit._run.trace(), fit._run.trace(only_ends=True)
    np.testing.assert_array_equal(ends.paths, whole.paths[:, :, -1:])


@pytest.mark.parametrize("most_kept", [40_000, 1600], ids=["whole", "thinned"])
def test_later_rounds_write_into_the_same_array_and_give_the_same_draws(most_kept, monkeypatch):
    monkeypatch.setattr(sampling, "MOST_KEPT", most_kept)
    data, places, appended = {"y": np.zeros(5)}, [], room.Room.appended
    copied = unjudged(IN_ORDER, data, sampler="noise")

    def noted(*arguments):
        trace = appended(*arguments)
        places.append((arguments[-1], trace.paths.base))
        return trace

    monkeypatch.setattr(room, "LARGE_BYTES", 0)
    monkeypatch.setattr(room.Room, "appended", noted)
    assert_same(unjudged(IN_ORDER, data, sampler="noise"), copied)
    assert len({needed for needed, _ in places}) > 1 and (copied.plan.thin > 1) == (most_kept == 1600)
    assert 2 ** (len({id(base) for _, base in places}) - 1) == copied.plan.thin
