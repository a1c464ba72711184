"""A Dask cluster on loopback that fails, or whose workers have another working directory."""

import os
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import dask
import psutil
import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster
from helpers import assert_same, model, unjudged
from saved.make import LEVEL, Y

import ppl
from ppl.cli.commands import main
from ppl.execution import batches, cluster, run, sampling, scheduler

pytestmark = pytest.mark.filterwarnings("ignore:.*Do not trust this fit")
SETTINGS = {"sampler": "gibbs", "chains": 2, "draws": 200}
SERVER = """
import asyncio, distributed

async def serve():
    where = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    async with distributed.Scheduler(port=0, **where) as scheduler:
        async with distributed.Worker(scheduler.address, nthreads=1, **where):
            print(scheduler.address, flush=True)
            await asyncio.sleep(300)

asyncio.run(serve())
"""


@pytest.fixture(autouse=True)
def short_segments(monkeypatch):
    monkeypatch.setattr(sampling, "SEGMENT_WORK", 50 * unjudged(LEVEL, Y, **SETTINGS)._run.job.sampler.work)


@pytest.fixture
def server(tmp_path):
    """A scheduler and a worker in a process of their own, which has the scheduler's `address`."""
    (folder := tmp_path / "elsewhere").mkdir()
    environment = os.environ | {"PYTHONPATH": str(Path(ppl.__file__).parents[1])}
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", SERVER], cwd=folder, env=environment, **streams) as process:
        try:
            process.address = process.stdout.readline().decode().strip()
            yield process
        finally:
            process.kill()


@pytest.fixture
def remote(server):
    with Client(server.address, timeout=2, set_as_default=False) as client:
        yield client
        server.kill()


@pytest.fixture
def local():
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "n_workers": 1,
        "threads_per_worker": 1,
    }
    with (
        LocalCluster(processes=False, protocol="tcp", **settings) as workers,
        Client(workers, set_as_default=False) as client,
    ):
        yield client


def after_results(count, action, monkeypatch, module=cluster):
    """Do this once so many results have been fetched."""
    result_of, fetched = module.result_of, []

    def fetch(future):
        fetched.append(result_of(future))
        if len(fetched) == count:
            action()
        return fetched[-1]

    monkeypatch.setattr(module, "result_of", fetch)


@pytest.mark.parametrize("fate", ["kill", "suspend"])
@pytest.mark.slow
def test_a_lost_scheduler_leaves_draws_that_go_on_exactly(fate, server, remote, tmp_path, monkeypatch):
    def lose():
        getattr(psutil.Process(server.pid), fate)()
        monkeypatch.setattr(scheduler, "_timeout_seconds", lambda: 1)

    after_results(4, lose, monkeypatch)
    with pytest.raises(ppl.InferenceError, match="scheduler was lost") as caught:
        unjudged(LEVEL, Y, client=remote, checkpoint=tmp_path / "run.nc", **SETTINGS)
    fit, whole = caught.value.fit, unjudged(LEVEL, Y, **SETTINGS)
    assert f"The {fit.plan.draws} draws so far" in str(caught.value) and 0 < fit.plan.draws < 200
    assert fit.posterior.identical(whole.posterior.isel(draw=slice(fit.plan.draws)))
    with pytest.warns(ppl.ConvergenceWarning, match="stopped before its end"):
        assert_same(ppl.open(tmp_path / "run.nc"), fit)
    assert_same(unjudged(LEVEL, Y, checkpoint=tmp_path / "run.nc", **SETTINGS), whole)


def test_extend_keeps_what_it_added_and_a_closed_client_changes_nothing(local, monkeypatch):
    fit, other = unjudged(LEVEL, Y, **SETTINGS), unjudged(LEVEL, Y, **SETTINGS)
    after_results(2, local.close, monkeypatch)
    with pytest.raises(ppl.InferenceError, match="client is closed") as caught:
        fit.extend(200, client=local)
    assert 200 < fit.plan.draws < 400 and fit._run.record.extended
    assert_same(caught.value.fit, fit)
    with pytest.raises(ppl.InferenceError, match="client is closed"):
        other.extend(200, client=local)
    assert other.plan.draws == 200 and run.UNFINISHED not in other._run.doubts


def test_a_task_that_the_scheduler_drops_is_an_error_with_no_draws(local, monkeypatch):
    result_of = cluster.result_of
    monkeypatch.setattr(cluster, "result_of", lambda future: (future.cancel(), result_of(future)))
    with pytest.raises(ppl.InferenceError, match="dropped a task") as caught:
        unjudged(LEVEL, Y, client=local, **SETTINGS)
    assert caught.value.fit is None


def test_a_scheduler_that_answers_is_waited_for_though_it_has_no_workers(monkeypatch, caplog):
    monkeypatch.setattr(scheduler, "PING_SECONDS", 0.0)
    monkeypatch.setattr(scheduler, "QUIET_PINGS", 2)
    client = mock.Mock(status="running", nthreads=dict)
    with dask.config.set({"distributed.comm.timeouts.tcp": "1s"}):
        assert scheduler.result_of(mock.Mock(client=client, result=lambda: time.sleep(2) or 1)) == 1
    assert caplog.text.count("has no workers") == 1


@pytest.mark.slow
def test_the_command_line_saves_the_draws_of_a_lost_scheduler(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.ppl").write_text(LEVEL, encoding="utf-8")
    Path("data.csv").write_text("y\n1\n2", encoding="utf-8")
    command = ["infer", "model.ppl", "data.csv", "--seed=1", "--sampler=gibbs", "--draws=1000", "--chains=2"]
    after_results(2, server.kill, monkeypatch)
    lost = CliRunner().invoke(main, [*command, "--scheduler", server.address, "-o", "fit.nc"])
    assert lost.exit_code == 2 and "tau" in lost.stdout
    assert "scheduler was lost" in lost.stderr and "--checkpoint fit.nc" in lost.stderr
    resumed = CliRunner().invoke(main, [*command, "--checkpoint", "fit.nc"])
    assert resumed.stdout == CliRunner().invoke(main, command).stdout


def test_infer_many_keeps_the_fits_that_had_ended(server, remote, monkeypatch):
    after_results(1, server.kill, monkeypatch, batches)
    with pytest.warns(ppl.ConvergenceWarning, match="There is no fit. The Dask scheduler was lost"):
        fits = ppl.infer_many(model(LEVEL), [Y] * 3, seed=1, client=remote, **SETTINGS)
    assert sorted(isinstance(fit, ppl.InferenceError) for fit in fits) == [False, True, True]


@pytest.mark.slow
def test_relative_paths_are_those_of_the_caller(remote, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (fit,) = ppl.infer_many(model(LEVEL), [Y], seed=1, client=remote, checkpoint="saved", draws=500)
    assert_same(ppl.open("saved/1.nc"), fit)
    Path("inputs.csv").write_text("u\n1\n2\n3\n", encoding="utf-8")
    text = "input u[t]\nb ~ Normal(0, 1)\nobserve y[t] ~ Normal(b * u[t], 1)"
    settings = {"inputs": "inputs.csv", "simulations": 10, "seed": 1, "draws": 50}
    there, here = (ppl.calibrate(model(text), 3, client=client, **settings) for client in (remote, None))
    assert there.ranks.equals(here.ranks) and not there.failures
