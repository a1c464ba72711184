"""Files are replaced as a user expects, on file systems that lack what a laptop's has."""

import errno
import os
import stat
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from helpers import unjudged
from saved.make import LEVEL, Y

import ppl
from ppl.cli.commands import main
from ppl.execution import sampling
from ppl.runtime import cache, files
from ppl.storage import netcdf as storage
from ppl.storage import outputs

pytestmark = pytest.mark.filterwarnings("ignore::ppl.ConvergenceWarning")
posix_only = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX permissions, links or locks")


@pytest.fixture(scope="module")
def fit():
    return unjudged(LEVEL, Y, draws=5)


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@posix_only
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o640])
def test_a_file_keeps_its_permissions(mode, fit, tmp_path):
    (path := tmp_path / "fit.nc").write_text("old")
    path.chmod(mode)
    os.utime(path, (0, 0))
    with outputs.replacing(path) as partial:
        assert mode_of(partial) & 0o077 == 0
    fit.save(path)
    assert mode_of(path) == mode and path.stat().st_mtime > 0 and ppl.open(path).plan.draws == 5


@posix_only
def test_a_file_keeps_its_group_and_a_new_one_gets_the_usual_permissions(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    (tmp_path / "usual").touch()
    assert mode_of(path) == mode_of(tmp_path / "usual")
    group = 12345 if os.geteuid() == 0 else max(os.getgroups(), default=os.getegid())
    os.chown(path, -1, group)
    fit.save(path)
    assert path.stat().st_gid == group


@posix_only
def test_a_symbolic_link_is_written_through(fit, tmp_path):
    (tmp_path / "store").mkdir()
    (link := tmp_path / "latest.nc").symlink_to("store/fit.nc")
    for _ in ("while it leads nowhere", "and once it does"):
        fit.save(link)
        assert link.is_symlink() and os.listdir(tmp_path / "store") == ["fit.nc"]
    (loop := tmp_path / "loop.nc").symlink_to("loop.nc")
    with pytest.raises(ppl.DataError, match="symbolic link"):
        fit.save(loop)


def test_a_file_system_with_no_permissions_and_no_flush_takes_a_fit(fit, tmp_path, monkeypatch):
    def unsupported(*_, **__):
        raise OSError(errno.ENOTSUP, "Operation not supported")

    (path := tmp_path / "fit.nc").write_text("old")
    for name in ("chmod", "chown", "fsync"):
        monkeypatch.setattr(os, name, unsupported, raising=False)
    fit.save(path)
    assert ppl.open(path).plan.draws == 5


@posix_only
@pytest.mark.parametrize("free_memory", [0, 1e9])
def test_saving_and_opening_take_no_lock(free_memory, fit, tmp_path, monkeypatch):
    """HDF5 fails alike whether a lock is held by another or cannot be had at all."""
    import fcntl

    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    monkeypatch.setattr(storage, "available_bytes", lambda: free_memory)
    touch, held = Path.touch, []

    def touch_and_lock(path, *arguments):
        touch(path, *arguments)
        held.append(path.open())
        fcntl.flock(held[-1], fcntl.LOCK_EX | fcntl.LOCK_NB)

    monkeypatch.setattr(Path, "touch", touch_and_lock)
    try:
        fit.save(path := tmp_path / "fit.nc")
        assert os.path.samestat(os.fstat(held[-1].fileno()), path.stat())
        assert ppl.open(path).plan.draws == 5
    finally:
        for file in held:
            file.close()


FULL_DISK = """
import resource, signal, sys, ppl
fit = ppl.open(sys.argv[1])
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
for size in (0, 3000, 20_000, 60_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    try:
        fit.save(sys.argv[1])
    except ppl.DataError as error:
        print(error)
"""


@posix_only
def test_a_disk_that_fills_at_any_point_leaves_the_old_file(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    content = path.read_bytes()
    done = subprocess.run([sys.executable, "-Wignore", "-c", FULL_DISK, path], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout == 4 * f"Cannot write {path}: {os.strerror(errno.EFBIG)}. Choose another path.\n"
    assert os.listdir(tmp_path) == ["fit.nc"] and path.read_bytes() == content


@pytest.fixture
def held_open(monkeypatch):
    """As on Windows: maps a path to the number of attempts to replace it that will fail."""
    refusals, replace = {}, os.replace

    def as_on_windows(source, target):
        if refusals.get(Path(target), 0) > 0:
            refusals[Path(target)] -= 1
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(files, "FIRST_PAUSE", 1e-4)
    monkeypatch.setattr(outputs, "SECONDS_TO_WAIT", 0.01)
    return refusals


def test_a_file_that_is_open_for_a_moment_is_waited_for(fit, held_open, tmp_path):
    (path := tmp_path / "fit.nc").write_text("old")
    held_open[path] = 3
    fit.save(path)
    assert os.listdir(tmp_path) == ["fit.nc"] and ppl.open(path).plan.draws == 5


def test_a_file_that_stays_open_is_left_and_the_new_one_gets_another_name(fit, held_open, tmp_path):
    for name in ("fit.nc", "fit-1.nc", "page.html"):
        (tmp_path / name).write_text("old")
        held_open[tmp_path / name] = 10**6
    with pytest.raises(ppl.DataError, match=r"has it open.*saved as .*fit-2\.nc"):
        fit.save(tmp_path / "fit.nc")
    arguments = ["summary", str(tmp_path / "fit-2.nc"), "--report", str(tmp_path / "page.html")]
    result = CliRunner().invoke(main, arguments)
    assert result.exit_code == 2 and "tau" in result.stdout and "page-1.html" in result.stderr
    assert "<html" in (tmp_path / "page-1.html").read_text("utf-8")
    assert {path.read_text() for path in held_open} == {"old"}


@pytest.mark.parametrize(("refusals", "left"), [(10, ["run.nc"]), (10**6, ["run-1.nc"])])
def test_a_run_outlives_a_checkpoint_that_is_open(refusals, left, held_open, tmp_path, monkeypatch, caplog):
    settings = {"draws": 40, "sampler": "gibbs"}
    monkeypatch.setattr(sampling, "SEGMENT_WORK", 10 * unjudged(LEVEL, Y, **settings)._run.job.sampler.work)
    monkeypatch.setattr("ppl.execution.saving.SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr("ppl.execution.saving.SAVING_SHARE", float("inf"))
    held_open[tmp_path / "run.nc"] = refusals
    fit = unjudged(LEVEL, Y, checkpoint=tmp_path / "run.nc", **settings)
    assert caplog.text.count("The run goes on") == 1 and os.listdir(tmp_path) == left
    assert fit.plan.draws == 40 and ppl.open(tmp_path / left[0]).posterior.identical(fit.posterior)


def test_a_cache_entry_that_another_process_is_reading_costs_no_message(
    held_open, tmp_path, monkeypatch, caplog
):
    monkeypatch.setenv("PPL_CACHE_DIR", str(tmp_path))
    entry = tmp_path / cache._release() / "entry"
    for refusals in (2, 10**6):
        held_open[entry] = refusals
        cache.write("entry", b"code")
        assert cache.read("entry") == b"code" and os.listdir(entry.parent) == ["entry"]
    assert not caplog.text
