"""What a file must hold to be opened, and what is said of one that does not."""

import copy
import errno
import lzma
import shutil
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT, unjudged
from hypothesis import given
from hypothesis import strategies as st
from saved import make
from saved.make import LEVEL, MIXTURE, Y

import ppl
from ppl.execution.record import check_fit
from ppl.storage import cf_times, netcdf
from ppl.storage.schema import Mismatch

pytestmark = pytest.mark.filterwarnings("ignore::ppl.ConvergenceWarning")
RELEASED = ROOT / "tests" / "saved" / "0.1.0"


def released(name, folder):
    (path := folder / "fit.nc").write_bytes(lzma.decompress((RELEASED / f"{name}.nc.xz").read_bytes()))
    return path


def arrays_in(item, place=()):
    if isinstance(item, np.ndarray):
        yield place, item
    elif isinstance(item, Mapping | list):
        for key, part in item.items() if isinstance(item, Mapping) else enumerate(item):
            yield from arrays_in(part, (*place, key))


def with_part(record, place, value):
    record = holder = copy.deepcopy(record)
    for key in place[:-1]:
        holder = holder[key]
    holder[place[-1]] = value
    return record


def alterations(array):
    yield array.astype(np.float32)
    yield array[None]
    for axis, length in enumerate(array.shape):
        yield np.pad(array, [(0, int(other == axis)) for other in range(array.ndim)])
        if length:
            yield np.delete(array, -1, axis)


@pytest.mark.parametrize("name", [*make.FITS, *make.CHECKPOINTS])
@pytest.mark.slow
def test_any_array_of_another_shape_or_type_is_refused(name, tmp_path):
    """The fit is made afresh, so that an array that a sampler gains cannot go without a field in the schema."""
    is_released = any(Path(make.__file__).parent.glob(f"*/{name}.nc.xz"))
    older = [ppl.open(released(name, tmp_path))] if is_released else []
    for fit in (*older, make.fitted(name, tmp_path)):
        run, record = fit._run, fit._run.record.stored()
        check_fit(record, run.datasets, run.bound)
        parts = {key: record[key] for key in ("config", "chains", "trace")}
        parts["problem"] = {key: record["problem"][key] for key in ("data", "categories")}
        for place, array in arrays_in(parts):
            for altered in alterations(array):
                with pytest.raises(Mismatch):
                    check_fit(with_part(record, place, altered), run.datasets, run.bound)


def keys_in(item, place=()):
    """Those that ppl chose, and not the names in a model."""
    for key, part in item.items() if isinstance(item, Mapping) else enumerate(item):
        if isinstance(item, Mapping):
            yield (*place, key)
        if isinstance(part, Mapping | list | tuple) and key not in ("tightness", "compared", "pilot"):
            yield from keys_in(part, (*place, key))


@pytest.mark.parametrize(
    "name", ["twisted_pseudo", "learning_pmmh", "gibbs_pseudo", "mixture_pseudo_pmmh", "dates"]
)
def test_a_new_file_has_the_keys_that_a_released_one_migrates_to(name, tmp_path):
    """A field that is renamed without its key in mind fails this."""
    old = netcdf.read(released(name, tmp_path))[0]
    make.fitted(name, tmp_path).save(tmp_path / "new.nc")
    assert {*keys_in(netcdf.read(tmp_path / "new.nc")[0])} == {*keys_in(old)}


def test_a_checkpoint_that_is_older_than_a_keyword_resumes_with_its_default_alone(tmp_path):
    record, groups = netcdf.read(path := released("checkpoint_gibbs", tmp_path))
    del record["settings"]["ess"]
    netcdf.write(path, record, groups)
    with pytest.raises(ppl.InferenceError, match=r"other settings \(ess\)"):
        make.fitted("checkpoint_gibbs", tmp_path, checkpoint=path, ess=7)
    assert make.fitted("checkpoint_gibbs", tmp_path, checkpoint=path).plan.draws == 12


@pytest.mark.parametrize(
    ("name", "place", "change", "message"),
    [
        (
            "gibbs_pseudo",
            ("chains", 1, "path"),
            lambda path: path[:2],
            r"chains\[1\].path has the shape \(2, 1\)",
        ),
        ("gibbs_pseudo", ("chains",), lambda chains: chains[:1], "chains has 1 entries"),
        ("gibbs_pseudo", ("chains", 0, "stream"), lambda _: None, "stream is missing"),
        ("gibbs_pseudo", ("config", "filter", "particles"), lambda _: 0, "particles .* out of range"),
        ("gibbs_pseudo", ("config", "filter", "modes"), lambda modes: modes[:1], "modes has 1 entries"),
        ("gibbs_pseudo", ("config", "filter", "modes"), lambda _: [1, 7], "modes.* out of range"),
        ("kalman", ("config", "target", "group"), lambda _: 33, "group .* out of range"),
        ("kalman", ("trace", "overflow"), lambda codes: codes + 999, "overflow .* out of range"),
        (
            "twisted",
            ("config", "twist", "limits"),
            lambda limits: limits + 2,
            "limits .* out of range",
        ),
        ("twisted", ("config", "particles"), lambda _: 3, "paired .* out of range"),
        ("mixture_collapsed", ("chains", 0, "labels"), lambda labels: labels - 1, "labels .* out of range"),
        (
            "mixture_collapsed",
            ("chains", 0, "labels"),
            lambda labels: labels * 0 + 6,
            "labels does not number",
        ),
        (
            "mixture_parameters_gibbs",
            ("trace", "labels"),
            lambda labels: labels + 6,
            "labels .* out of range",
        ),
    ],
)
@pytest.mark.slow
def test_a_file_that_would_go_out_of_bounds_is_refused_on_opening(name, place, change, message, tmp_path):
    record, groups = netcdf.read(path := released(name, tmp_path))
    part = record
    for key in place:
        part = part[key]
    netcdf.write(path, with_part(record, place, change(part)), groups)
    with pytest.raises(ppl.DataError, match=f"changed after ppl saved it: .*{message}"):
        ppl.open(path)
    with pytest.raises(ppl.DataError, match="changed after ppl saved it"):
        make.fitted(name, tmp_path, checkpoint=path)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("kalman", lambda posterior: posterior.isel(time=slice(3))),
        ("kalman", lambda posterior: posterior.drop_vars("x")),
        ("bootstrap_pseudo_no_states", lambda posterior: posterior.isel(draw=slice(None, None, 2))),
        ("mixture_collapsed", lambda posterior: posterior.assign(x=posterior["x"] - np.int32(1))),
    ],
)
def test_a_posterior_that_was_edited_is_refused_on_opening(name, change, tmp_path):
    record, groups = netcdf.read(path := released(name, tmp_path))
    netcdf.write(path, record, groups | {"posterior": change(groups["posterior"])})
    with pytest.raises(ppl.DataError, match="changed after ppl saved it: posterior"):
        ppl.open(path)


def test_the_draws_of_a_model_that_is_now_refused_can_be_read_and_not_extended(tmp_path):
    record, groups = netcdf.read(path := released("kalman", tmp_path))
    netcdf.write(path, with_part(record, ("problem", "model"), "a ~ Gamma(1, 2)"), groups)
    fit = ppl.open(path)
    assert list(fit.summary().index) == ["tau"]
    with pytest.raises(ppl.ModelError):
        fit.extend(1)


def test_opening_loads_no_compiler(tmp_path):
    code = "import sys, ppl\nppl.open(sys.argv[1])\nassert 'ppl.runtime.jit' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, released("twisted", tmp_path)], check=True)


@pytest.mark.parametrize(
    ("first", "step"),
    [
        ("1665-06-01", (1, "D")),
        ("2300-01-01", (365, "D")),
        ("1500-01-01", (200 * 365, "D")),
        ("1348-06-01T12:30:01.5", (7, "ms")),
        ("-0500-01-01", (365, "D")),
        ("2020-01-01T00:00:00.000000001", (7, "ns")),
    ],
)
@pytest.mark.slow
def test_any_dates_come_back(first, step, tmp_path):
    dates = np.datetime64(first) + np.arange(6) * np.timedelta64(*step)
    unjudged(LEVEL, {"date": dates, "y": Y}, draws=5).save(tmp_path / "fit.nc")
    fit = ppl.open(tmp_path / "fit.nc")
    np.testing.assert_array_equal(fit.posterior["time"], dates)
    np.testing.assert_array_equal(fit.extend(2).posterior["time"], dates)


def test_released_dates_before_1677_come_back(tmp_path):
    fit = ppl.open(released("dates_before_1677", tmp_path))
    np.testing.assert_array_equal(fit.posterior["time"], np.datetime64("1665-06-01") + np.arange(6))


@given(st.lists(st.integers(-(2**52), 2**52), min_size=1), st.sampled_from(["s", "ms", "us", "ns"]))
def test_the_coding_of_dates_loses_nothing(counts, unit):
    dates = np.array(counts, f"datetime64[{unit}]")
    back = cf_times.decoded(cf_times.encoded(xr.Variable("time", dates)))
    np.testing.assert_array_equal(back.values.astype(dates.dtype), dates)


def test_other_programs_read_the_dates_and_the_attributes(tmp_path):
    (fit := make.fitted("dates", tmp_path)).save(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        xr.testing.assert_identical(tree["posterior"].to_dataset(), fit.posterior)
        assert (tree.attrs["model"], tree.attrs["seed"]) == (LEVEL, "1")


def test_a_name_that_hdf5_cannot_hold_does_not_stop_a_save(tmp_path):
    unjudged(MIXTURE, pd.DataFrame({"y": Y}, ["a\0b", *"cdefé"]), draws=5).save(tmp_path / "fit.nc")
    assert list(ppl.open(tmp_path / "fit.nc").partition().index) == ["a\0b", *"cdefé"]


def complaint(path):
    with pytest.raises(ppl.DataError) as caught:
        ppl.open(path)
    message = str(caught.value).replace(str(path), "FILE")
    assert "damaged" not in message
    return message


def test_a_whole_file_is_never_called_damaged(tmp_path, monkeypatch):
    path, other = released("kalman", tmp_path), tmp_path / "other.nc"
    with h5py.File(other, "w") as file:
        file["group/numbers"], file["group/more"] = np.eye(3), np.ones(2)
    assert "not a fit saved by ppl" in complaint(other)
    with h5py.File(shutil.copy(path, other), "r+") as file:
        del file["ppl"]
    assert "has no part 'ppl'" in complaint(other)
    for error, message in [
        (MemoryError(), "does not fit in memory"),
        (OSError(errno.EIO, "Input/output error"), "Cannot read FILE: Input/output error"),
        (TypeError("a new keyword"), "is whole, but ppl cannot make a fit of it (TypeError: a new keyword)"),
    ]:

        def fail(*_, error=error, **__):
            raise error

        monkeypatch.setattr(xr, "open_datatree", fail)
        assert message in complaint(path)


def test_a_flipped_bit_in_the_dates_is_noticed(tmp_path):
    make.fitted("dates", tmp_path).save(path := tmp_path / "fit.nc")
    with h5py.File(path) as file:
        place = file["posterior/time"].id.get_chunk_info(0).byte_offset
    content = bytearray(path.read_bytes())
    content[place] ^= 1
    path.write_bytes(content)
    with pytest.raises(ppl.DataError, match="truncated or damaged"):
        ppl.open(path)
