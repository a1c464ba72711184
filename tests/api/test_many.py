"""Many series, and a Dask cluster on loopback."""

import os
import signal

import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster
from helpers import assert_same, model, unjudged
from saved.make import LEVEL, MIXTURE, Y

import ppl
from ppl.cli.commands import main
from ppl.execution import cluster, sampling

pytestmark = pytest.mark.filterwarnings("ignore:.*Do not trust this fit")
SERIES = {"first": Y, "text": [1, "two"], "impossible": [1e200], "last": Y[::-1]}


@pytest.fixture(scope="module")
def client():
    unjudged(LEVEL, Y, draws=1)  # compiles once, and not in each worker
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "n_workers": 2,
        "threads_per_worker": 1,
    }
    with LocalCluster(**settings) as local, Client(local, set_as_default=False) as client:
        yield client


def many(**settings):
    with pytest.warns(ppl.ConvergenceWarning, match="Data set '(text|impossible)': There is no fit"):
        return ppl.infer_many(model(LEVEL), SERIES, seed=1, draws=20, **settings)


def test_one_bad_series_does_not_lose_the_others(tmp_path):
    fits = many(checkpoint=tmp_path)
    assert [type(fit) for fit in fits.values()] == [ppl.Fit, ppl.DataError, ppl.InferenceError, ppl.Fit]
    assert_same(fits["last"], unjudged(LEVEL, Y[::-1], fits["last"].plan.seed, draws=20))
    assert_same(fits["last"], ppl.open(tmp_path / "4.nc"))
    assert fits["first"].plan.seed != fits["last"].plan.seed


def test_a_bad_setting_is_refused_once():
    with pytest.raises(ppl.InferenceError, match="Did you mean draws"):
        ppl.infer_many(model(LEVEL), [Y], draw=5)


@pytest.mark.slow
def test_many_series_on_a_cluster_give_the_same_fits(client):
    there, here = many(client=client), many()
    assert_same(there["last"], here["last"])
    assert str(there["impossible"]) == str(here["impossible"])


def test_a_mixture_on_a_cluster_gives_the_same_draws(client):
    assert_same(unjudged(MIXTURE, Y, draws=20), unjudged(MIXTURE, Y, draws=20, client=client))


def test_the_command_line_takes_a_scheduler(client, tmp_path):
    (tmp_path / "model.ppl").write_text(LEVEL)
    (tmp_path / "data.csv").write_text("y\n1\n2")
    arguments = ["infer", str(tmp_path / "model.ppl"), str(tmp_path / "data.csv"), "--seed=1", "--draws=20"]
    there = CliRunner().invoke(main, [*arguments, "--scheduler", client.scheduler.address])
    assert there.exit_code == 0 and there.output == CliRunner().invoke(main, arguments).output


def test_a_lost_workers_chain_is_redone(client, monkeypatch):
    monkeypatch.setattr(sampling, "SEGMENT_WORK", 2e7)
    whole, result_of, waits = unjudged(LEVEL, Y, draws=3000, particles=500), cluster.result_of, []
    victim = min(client.run(os.getpid).values())

    def killing(future):
        waits.append(future.key)
        if len(waits) == 5:  # the second segment has just been sent out
            os.kill(victim, signal.SIGKILL)
        return result_of(future)

    monkeypatch.setattr(cluster, "result_of", killing)
    assert_same(unjudged(LEVEL, Y, draws=3000, particles=500, client=client), whole)
    assert len(waits) > 5 and victim not in client.run(os.getpid).values()
