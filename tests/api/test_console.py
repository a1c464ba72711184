"""Output under a narrow encoding, and a process with numba's compiler off. Each needs a process of its own."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import ppl
from ppl.cli.commands import main

GREEK = """
σ ~ Gamma(3, rate=2)
ξ[1] ~ Normal(0, sd=2)
ξ[t] ~ Normal(0.8 * ξ[t-1], sd=σ)
observe 量[t] ~ Normal(ξ[t], sd=0.7)
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.ppl").write_text(GREEK, encoding="utf-8")
    Path("wrong.ppl").write_text(GREEK.replace("sd=σ", "sd=τ"), encoding="utf-8")
    Path("data.csv").write_text("量\n1\n2\n0.5\n", encoding="utf-8")


def python(*arguments, **variables):
    environment = os.environ | {"PYTHONPATH": str(Path(ppl.__file__).parents[1])} | variables
    return subprocess.run([sys.executable, *arguments], env=environment, capture_output=True)


@pytest.mark.parametrize(
    ("command", "status", "shown"),
    [
        ("check model.ppl", 0, r"\u03c3"),
        ("check wrong.ppl", 2, r"\u03c4"),
        ("explain model.ppl", 0, r"\u03c3"),
        ("infer model.ppl data.csv --seed 1 --draws 20", 0, r"\u03c3"),
        ("calibrate model.ppl 3 --seed 1 --draws 50 --simulations 10", 0, r"\u03be[1]"),
    ],
)
def test_a_command_escapes_what_the_encoding_lacks(command, status, shown):
    result = CliRunner(charset="cp1252").invoke(main, command.split(), catch_exceptions=False)
    assert result.exit_code == status and shown in result.output


@pytest.mark.parametrize("charset", ["cp1252", "ascii"])
def test_csv_and_json_keep_every_name(charset):
    invoke = CliRunner(charset=charset).invoke
    table = invoke(main, ["simulate", "model.ppl", "5", "--seed=1"]).stdout_bytes
    assert list(pd.read_csv(io.BytesIO(table))) == ["ξ", "量"]
    Path("simulated.csv").write_bytes(table)
    summary = invoke(main, ["infer", "model.ppl", "simulated.csv", "--seed=1", "--json"]).stdout
    assert list(json.loads(summary)) == ["σ"]


@pytest.mark.parametrize("encoding", ["cp1252", "ascii:surrogateescape"])
@pytest.mark.slow
def test_a_script_prints_and_saves_greek_names_in_any_locale(encoding):
    script = """if True:
        import warnings, ppl
        from ppl.cli.commands import main
        warnings.filterwarnings("error", category=EncodingWarning, module="ppl")
        model = ppl.load("model.ppl")
        ppl.infer(model, "data.csv", seed=1).save("fit.nc")
        fit = ppl.open("fit.nc")
        for item in (model, model.explain(), fit, fit.summary()):
            print(item, end="|||")
        main(["simulate", "model.ppl", "-o", "simulated.csv"])
    """
    narrow = {"PYTHONIOENCODING": encoding, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = python("-X", "warn_default_encoding", "-c", script, **narrow)
    assert done.returncode == 0, done.stderr
    assert [rb"\u03c3" in part for part in done.stdout.split(b"|||")[:-1]] == [True] * 4
    assert Path("simulated.csv").read_text(encoding="utf-8").startswith("ξ,量\n")


def test_importing_ppl_leaves_a_unicode_stream_alone():
    done = python("-c", "import sys, ppl; print(sys.stdout.errors)", PYTHONIOENCODING="utf-8")
    assert done.stdout.strip() == b"strict"


@pytest.mark.slow
def test_without_the_compiler_a_run_is_refused_and_the_rest_works():
    ppl.infer("model.ppl", "data.csv", seed=1).save("fit.nc")
    script = """if True:
        import ppl
        fit = ppl.open("fit.nc")
        assert str(fit) and ppl.load("model.ppl").explain() and len(ppl.read_data("data.csv")) == 3
        for call in (
            lambda: ppl.simulate("model.ppl", 3),
            lambda: ppl.infer("model.ppl", "data.csv"),
            lambda: ppl.infer("normal_mixture", [1.0, 2.0]),
            lambda: ppl.particle_filter("model.ppl", "data.csv", {"\\u03c3": 1}, filter="exact"),
            lambda: ppl.calibrate("model.ppl", 3),
            lambda: fit.extend(5),
            lambda: fit.forecast(2),
            fit.log_evidence,
        ):
            try:
                call()
            except ppl.InferenceError as error:
                print("NUMBA_DISABLE_JIT" in str(error))
    """
    done = python("-c", script, NUMBA_DISABLE_JIT="1")
    assert (done.stdout.split(), done.stderr) == ([b"True"] * 8, b"")
    done = python("-m", "ppl", "infer", "model.ppl", "data.csv", NUMBA_DISABLE_JIT="1")
    assert done.returncode == 2 and done.stderr.startswith(
        b"numba's compiler is switched off by NUMBA_DISABLE_JIT"
    )
