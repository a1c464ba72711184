"""Saving, resuming, extending and interrupting."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, assert_same, model, unjudged
from saved.make import LEVEL, MIXTURE, Y

import ppl
from ppl.execution import run, sampling

pytestmark = pytest.mark.filterwarnings("ignore:Do not trust this fit")


@pytest.fixture(autouse=True)
def short_segments(monkeypatch):
    monkeypatch.setattr("ppl.methods.batched.sampler.BATCHES_A_CALL", 1)
    monkeypatch.setattr("ppl.adaptation.constants.SHORTEST_STRETCH", 8)


SAMPLERS = [
    (LEVEL, {}),
    (LEVEL.replace("Normal(x[t], sd=0.7)", "Normal(0, sd=exp(x[t]))"), {"scheme": "pseudo"}),
    (LEVEL, {"scheme": "parameters", "sampler": "pmmh", "filter": "adapted"}),
    (LEVEL, {"scheme": "pseudo", "sampler": "pmmh", "filter": "bootstrap", "states": False}),
    (LEVEL, {"scheme": "pseudo", "sampler": "gibbs", "thin": 2}),
    (LEVEL, {"scheme": "pseudo", "sampler": "pmmh", "filter": "learning"}),
    (LEVEL.replace("Normal(x[t], sd=0.7)", "Normal(0, sd=exp(x[t]))"), {"sampler": "nuts"}),
    (MIXTURE, {"scheme": "collapsed"}),
    (MIXTURE, {"scheme": "pseudo", "sampler": "pmmh"}),
    (MIXTURE, {"scheme": "pseudo", "sampler": "gibbs"}),
    (MIXTURE, {"scheme": "parameters", "sampler": "pmmh"}),
]
each_sampler = pytest.mark.parametrize(
    ("text", "settings"),
    SAMPLERS,
    ids=lambda value: "-".join(map(str, value.values())) if isinstance(value, dict) else "",
)


@each_sampler
def test_a_saved_fit_opens_whole_and_goes_on_as_it_would_have(text, settings, tmp_path):
    fit = unjudged(text, Y, draws=30, **settings)
    fit.save(tmp_path / "fit.nc")
    opened = ppl.open(tmp_path / "fit.nc")
    assert_same(opened, fit)
    before = fit.posterior
    assert_same(opened.extend(20), fit.extend(20))
    assert fit.plan.draws == 50
    xr.testing.assert_identical(fit.posterior.isel(draw=slice(30)), before)


@each_sampler
@pytest.mark.slow
def test_a_run_stopped_after_every_segment_gives_the_draws_of_an_unbroken_one(
    text, settings, tmp_path, monkeypatch
):
    monkeypatch.setattr(
        sampling, "SEGMENT_WORK", 80 * unjudged(text, Y, draws=1, **settings)._run.job.sampler.work
    )
    whole, segment, calls = unjudged(text, Y, ess=150, **settings), sampling.Sampling._segment, []

    def only_once(self):
        calls.append(self)
        if calls.count(self) > 1:
            raise KeyboardInterrupt
        segment(self)

    monkeypatch.setattr(sampling.Sampling, "_segment", only_once)
    with pytest.warns(ppl.ConvergenceWarning, match="stopped before its end"):
        while (
            fit := ppl.infer(model(text), Y, ess=150, seed=1, checkpoint=tmp_path / "run.nc", **settings)
        )._run.doubts == [run.UNFINISHED]:
            assert fit.plan.draws
    assert_same(fit, whole)
    assert_same(ppl.open(tmp_path / "run.nc"), whole)


def command(folder, *more):
    (folder / "model.ppl").write_text(LEVEL)
    (folder / "data.csv").write_text("y\n" + "2\n1.6\nNA\n-0.6\n" * 25)
    arguments = ["infer", "model.ppl", "data.csv", "--seed=1", "--sampler=pmmh", "--particles=400", *more]
    return subprocess.Popen(
        [Path(sys.executable).with_name("ppl"), *arguments],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def wait_for_a_save(path, process):
    last = path.exists() and path.stat().st_mtime_ns
    while process.poll() is None and (path.exists() and path.stat().st_mtime_ns) == last:
        time.sleep(0.01)


@pytest.mark.slow
def test_a_run_killed_at_random_moments_resumes_to_the_same_draws(tmp_path):
    arguments, statuses = ("--draws=3000", "--checkpoint=run.nc"), []
    for pause in np.random.default_rng(1).uniform(0, 0.6, 3):
        with command(tmp_path, *arguments) as process:
            wait_for_a_save(tmp_path / "run.nc", process)
            time.sleep(pause)
            process.kill()
        statuses.append(process.returncode)
    assert statuses[0] == -signal.SIGKILL
    files, settings = (
        (tmp_path / "model.ppl", tmp_path / "data.csv"),
        {"sampler": "pmmh", "particles": 400, "draws": 3000},
    )
    assert_same(
        ppl.infer(*files, checkpoint=tmp_path / "run.nc", **settings), ppl.infer(*files, seed=1, **settings)
    )
    assert sorted(os.listdir(tmp_path)) == ["data.csv", "model.ppl", "run.nc"]


@each_sampler
@pytest.mark.slow
def test_an_interruption_inside_a_segment_leaves_a_state_that_goes_on_exactly(
    text, settings, tmp_path, monkeypatch
):
    monkeypatch.setattr(
        sampling, "SEGMENT_WORK", 45 * unjudged(text, Y, draws=1, **settings)._run.job.sampler.work
    )
    whole, appended, calls = unjudged(text, Y, draws=100, **settings), sampling.Sampling._appended, []

    def after_the_chains_have_moved(*arguments):
        calls.append(appended(*arguments))
        if len(calls) == 2:
            raise KeyboardInterrupt
        return calls[-1]

    monkeypatch.setattr(sampling.Sampling, "_appended", after_the_chains_have_moved)
    with pytest.warns(ppl.ConvergenceWarning, match="stopped before its end"):
        unjudged(text, Y, draws=100, checkpoint=tmp_path / "run.nc", **settings)
    assert_same(unjudged(text, Y, draws=100, checkpoint=tmp_path / "run.nc", **settings), whole)


def test_control_c_keeps_the_draws_so_far(tmp_path):
    with command(tmp_path, "--draws=200000", "--no-states", "--checkpoint=run.nc", "-o", "fit.nc") as process:
        wait_for_a_save(tmp_path / "run.nc", process)
        process.send_signal(signal.SIGINT)
        printed, complaints = process.communicate()
    assert process.returncode == 130 and b"tau" in printed
    assert complaints.decode() == f"ConvergenceWarning: {run.UNFINISHED}\n"
    with pytest.warns(ppl.ConvergenceWarning, match="stopped before its end"):
        assert 0 < ppl.open(tmp_path / "fit.nc").plan.draws < 200_000


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"text": LEVEL.replace("0.7", "0.8")}, "another model"),
        ({"data": [*Y[:-1], 2.5]}, "other data"),
        ({"seed": 2}, r"other settings \(seed\)"),
        ({"particles": 9, "chains": 2}, r"other settings \(chains, particles\)"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_left_alone(change, message, tmp_path):
    call = {"text": LEVEL, "data": Y, "draws": 10, "checkpoint": tmp_path / "run.nc"}
    fit, content = unjudged(**call), (tmp_path / "run.nc").read_bytes()
    with pytest.raises(ppl.InferenceError, match=message):
        unjudged(**call | change)
    assert_same(unjudged(**call | {"text": f"# a comment\n{LEVEL}"}), fit)
    assert (tmp_path / "run.nc").read_bytes() == content


def test_a_file_that_is_not_a_whole_fit_gets_a_clear_error(tmp_path):
    unjudged(LEVEL, Y, draws=200).save(path := tmp_path / "fit.nc")
    content = path.read_bytes()
    with h5py.File(path, "r+") as file:
        file.attrs["ppl_format_version"], draws = 99, file["posterior/x"].id.get_chunk_info(0).byte_offset
    with pytest.raises(ppl.DataError, match=r"format version 99.*Upgrade"):
        ppl.open(path)
    flipped = content[:draws] + bytes([content[draws] ^ 1]) + content[draws + 1 :]
    for damaged in (b"", content[:3], content[:3000], content[:-1], flipped):
        path.write_bytes(damaged)
        with pytest.raises(ppl.DataError, match="truncated or damaged"):
            ppl.open(path)
    path.write_text("y\n1")
    with pytest.raises(ppl.DataError, match="not a fit"):
        unjudged(LEVEL, Y, checkpoint=path)
    assert path.read_text() == "y\n1"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"checkpoint": "absent/run.nc"}, "Cannot write"),
        ({"checkpoint": "."}, "a folder"),
        ({"draws": 10**6, "data": np.zeros(10**6)}, "memory"),
    ],
)
def test_what_cannot_work_is_refused_before_tuning(settings, message, monkeypatch):
    monkeypatch.setattr("ppl.api.inference.tune_best", None)
    with pytest.raises(ppl.Error, match=message):
        unjudged(**{"text": LEVEL, "data": Y} | settings)


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/saved/*.nc")), ids=lambda path: path.name)
def test_the_files_of_every_release_open_and_go_on(path):
    fit = ppl.open(path)
    with xr.open_dataset(path, group="posterior") as posterior:
        xr.testing.assert_equal(fit.posterior, posterior)
    assert fit.extend(5).posterior.sizes["draw"] == posterior.sizes["draw"] + 5
    assert np.isfinite(fit.posterior_predictive()["y"]).all()
