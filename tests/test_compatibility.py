"""What a release did, as `tests/saved` records it, still works."""

import json
import lzma
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT
from saved import interface, make

import ppl

pytestmark = pytest.mark.filterwarnings("ignore::ppl.ConvergenceWarning")

RELEASES = sorted(path.parent for path in ROOT.glob("tests/saved/*/recorded.json"))
SAVED = sorted(path for release in RELEASES for path in release.glob("*.nc.xz"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def name_of(path):
    return path.name.removesuffix(".nc.xz")


def unpacked(path, folder):
    (copy := folder / "fit.nc").write_bytes(lzma.decompress(path.read_bytes()))
    return copy


@each_release
@pytest.mark.slow
def test_a_program_that_uses_everything_in_a_release_still_runs(release, tmp_path):
    environment = os.environ | {"PYTHONPATH": str(Path(ppl.__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, release / "program.py"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.split()[-1] == "cluster"


def breaks(old, new):
    """The parameters that a call could name or place before and cannot now, or must now give."""
    by_name = {name: (place, *rest) for place, (name, *rest) in enumerate(new)}
    for place, (name, kind, *default) in enumerate(old):
        if kind.startswith("VAR_"):
            yield from [name] * all(kind != other for _, other, *_ in new)
            continue
        new_place, new_kind, *new_default = by_name.pop(name, (None, "absent"))
        placed = (new_place, new_kind) == (place, kind) or (kind == "KEYWORD_ONLY" and "KEYWORD" in new_kind)
        if not placed or (default and new_default != default):
            yield name
    yield from (name for name, (_, kind, *default) in by_name.items() if not (default or "VAR_" in kind))


def test_a_moved_renamed_or_newly_required_parameter_counts_as_a_break():
    a, b, c = ["a", "POSITIONAL_OR_KEYWORD"], ["b", "POSITIONAL_OR_KEYWORD", "1"], ["c", "KEYWORD_ONLY", "2"]
    assert not [*breaks([a, b, c], [a, b, ["d", "KEYWORD_ONLY", "None"], c])]
    assert [*breaks([a, b], [b, a])] == ["a", "b"]
    assert [*breaks([a, c], [a, ["c", "KEYWORD_ONLY", "3"], ["d", "KEYWORD_ONLY"]])] == ["c", "d"]
    assert [*breaks([a, c, ["more", "VAR_KEYWORD"]], [a])] == ["c", "more"]


@each_release
def test_every_released_signature_takes_the_same_calls(release):
    now = interface.signatures()
    for name, old in json.loads((release / "signatures.json").read_text()).items():
        assert [*breaks(old, now[name])] == [], name


@each_release
def test_every_released_flag_means_the_same(release):
    now, released = interface.flags(), json.loads((release / "flags.json").read_text())
    for name, old in released.items():
        new = now.pop(name)
        assert not new["choices"] or (old["choices"] and {*old["choices"]} <= {*new["choices"]}), name
        assert (new["default"], new["is_flag"]) == (old["default"], old["is_flag"]), name
        assert new["required"] <= old["required"] and bool(new["multiple"]) >= bool(old["multiple"]), name
    commands = {name.split()[0] for name in released}
    assert not [name for name, new in now.items() if new["required"] and name.split()[0] in commands]


@pytest.mark.parametrize("path", SAVED, ids=name_of)
@pytest.mark.slow
def test_a_released_fit_opens_whole_and_goes_on(path, tmp_path):
    recorded = json.loads((path.parent / "recorded.json").read_text())[name_of(path)]
    fit = ppl.open(copy := unpacked(path, tmp_path))
    summary = pd.DataFrame(**recorded["summary"])
    pd.testing.assert_frame_equal(fit.summary()[summary.columns], summary, rtol=1e-9)
    assert {key: getattr(fit.plan, key) for key in recorded["plan"]} == recorded["plan"]
    before, draws = fit.posterior, fit.plan.draws
    fit.extend(30).save(copy)
    again = ppl.open(copy)
    xr.testing.assert_identical(again.posterior, fit.posterior)
    xr.testing.assert_identical(again.posterior.isel(draw=slice(draws)), before)
    added = again.posterior[summary.index[0]][:, draws:]
    assert added.shape == (2, 30) and np.isfinite(added).all() and added.std() > 0


@pytest.mark.parametrize("path", [path for path in SAVED if name_of(path) in make.CHECKPOINTS], ids=name_of)
def test_a_released_checkpoint_is_resumed_by_the_call_that_made_it(path, tmp_path):
    with pytest.warns(ppl.ConvergenceWarning, match="stopped before its end"):
        before = ppl.open(copy := unpacked(path, tmp_path))
    fit = make.fitted(name_of(path), tmp_path, checkpoint=copy)
    assert fit.plan.draws > before.plan.draws and fit._run.record.progress.finished
    xr.testing.assert_identical(fit.posterior.isel(draw=slice(before.plan.draws)), before.posterior)
    xr.testing.assert_identical(ppl.open(copy).posterior, fit.posterior)
