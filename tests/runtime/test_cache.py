"""The disk cache, as separate processes meet it."""

import os
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest

from ppl.runtime import cache, jit

SCRIPT = """
import sys, ppl
from numba.core import event
with event.install_recorder("numba:compile") as recorder:
    model = ppl.parse("x[1] = {first}\\nx[t] ~ Normal(x[t-1] / 3, 1)\\nobserve y[t] ~ Normal(x[t], 1)")
    result = ppl.particle_filter(model, [0.5] * int(sys.argv[1]), particles=10 * int(sys.argv[1]), seed=1)
print(len(recorder.buffer), result.log_likelihood)
"""


def launch(folder, first, rows=3, **environment):
    command = [sys.executable, "-c", SCRIPT.format(first=first), str(rows)]
    environment = os.environ | {"PPL_CACHE_DIR": str(folder)} | environment
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def finish(process):
    output, errors = process.communicate(timeout=600)
    assert process.returncode == 0, errors
    compiled, likelihood = output.split()
    return int(compiled), float(likelihood)


@pytest.fixture
def folder(tmp_path):
    """A cache that already holds the engines."""
    finish(launch(cache.folder(), first=0))
    ignore = shutil.ignore_patterns("*.tmp", "start-*", "advance*")
    shutil.copytree(cache.folder() / cache._release(), tmp_path / cache._release(), ignore=ignore)
    return tmp_path


@pytest.mark.slow
def test_after_concurrent_writers_new_data_and_particles_compile_nothing(folder):
    results = [finish(process) for process in [launch(folder, first=1) for _ in range(3)]]
    assert len({likelihood for _, likelihood in results}) == 1
    assert max(compiled for compiled, _ in results) > 0
    assert finish(launch(folder, first=1, rows=7))[0] == 0
    assert finish(launch(folder, first=2))[0] > 0


@pytest.mark.slow
def test_a_damaged_entry_is_compiled_again_and_mended(folder):
    _, likelihood = finish(launch(folder, first=1))
    (start,), (advance,) = folder.glob("*/start-*"), folder.glob("*/advance-*")
    start.write_bytes(start.read_bytes()[:100])
    damaged = bytearray(advance.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    advance.write_bytes(damaged)
    compiled, again = finish(launch(folder, first=1))
    assert compiled > 0
    assert again == likelihood
    assert finish(launch(folder, first=1)) == (0, likelihood)


def test_a_folder_that_cannot_be_written_costs_only_a_message(tmp_path, monkeypatch, caplog):
    # Permissions do not bind root, so a file stands where the folder should be.
    (tmp_path / "file").touch()
    monkeypatch.setenv("PPL_CACHE_DIR", str(tmp_path / "file" / "cache"))
    cache.write("entry", b"code")
    assert cache.read("entry") is None
    assert "Set PPL_CACHE_DIR" in caplog.text


def test_another_processor_gets_another_entry():
    class Processor:
        def __init__(self, features):
            self.magic_tuple = lambda: ("x86_64", "generic", features)

    entries = cache.FunctionCache(finish)
    signature = (numba.float64,)
    assert entries._entry(signature, Processor("+avx2")) != entries._entry(signature, Processor("+avx512f"))


LARGE_CONSTANT = """
import numpy as np, ppl
from numba.core import event
from scipy import stats
M = np.asfortranarray(np.random.default_rng(1).normal(size=(354, 354)))
data = {"u": np.array([354, 2]), "v": np.array([1, 353]), "y": np.array([0.3, -1.0])}
residuals = data["y"] - M[data["u"] - 1, data["v"] - 1]
header = "const M\\ninput u[t]\\ninput v[t]\\n"
states = "x[0] = 0\\nx[t] ~ Normal(0, 1)\\nobserve y[t] ~ Normal(x[t] + M[u[t], v[t]], 1)"
mixture = "x[t] ~ CRP(1e12)\\nm[k] ~ Normal(0, 1) for k in x\\nobserve y[t] ~ Normal(m[x[t]] + M[u[t], v[t]], 1)"
with event.install_recorder("numba:compile") as recorder:
    for text, filter in ((states, "exact"), (states, "adapted"), (mixture, "auto")):
        text = header + text if text is states else (header + text).replace("[t]", "[i]")
        found = ppl.particle_filter(ppl.parse(text, {"M": M}), data, particles=8, seed=1, filter=filter)
        assert abs(found.log_likelihood - stats.norm.logpdf(residuals, 0, 2**0.5).sum()) < 1e-6, filter
print(len(recorder.buffer), found.log_likelihood)
"""


@pytest.mark.slow
def test_kernels_with_a_large_constant_are_cached_and_right_in_the_next_process():
    command, pipes = (
        [sys.executable, "-c", LARGE_CONSTANT],
        dict.fromkeys(("stdout", "stderr"), subprocess.PIPE),
    )
    (_, first), second = (finish(subprocess.Popen(command, text=True, **pipes)) for _ in range(2))
    assert second == (0, first)


@pytest.mark.parametrize(
    ("values", "entries"),
    [(np.ones(9), 1), (np.ones(200_000), 0), (np.ones(18)[::2], 0)],
    ids=["small", "large", "strided"],
)
def test_code_that_holds_an_address_is_never_cached(values, entries, tmp_path, monkeypatch):
    monkeypatch.setenv("PPL_CACHE_DIR", str(tmp_path))
    assert jit.entry(jit.INTEGER)(lambda index: values[index])(3) == 1
    assert len(list(tmp_path.glob("*/*"))) == entries
