import json
import subprocess
import sys
import warnings

import pytest
from click.testing import CliRunner

import ppl
from ppl.cli.commands import main


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def data(tmp_path):
    path = tmp_path / "flow.csv"
    assert (
        run(
            "simulate", "local_level", "--steps", 40, "--params", "beta_x=7e-4", "--seed", 1, "-o", path
        ).exit_code
        == 0
    )
    return path


def test_infer_prints_the_plan_and_the_summary(data):
    result = run("infer", "local_level", data, "--scheme", "pseudo", "--seed", 1)
    assert (result.exit_code, result.stderr) == (0, "")
    assert result.stdout == f"{ppl.infer('local_level', data, scheme='pseudo', seed=1)}\n"


def test_flags_reach_infer_and_warnings_go_to_stderr(data):
    flags = (
        "--scheme pseudo --sampler gibbs --particles 9 --tightness beta_x=2 --draws 20 --thin 2 --warmup 5"
    )
    flags += " --chains 2 --init beta_y=1e-4 --columns y=x --const rate_x=1000 --no-states --threads 1 --seed 3 --json"
    result = run("infer", "local_level", data, *flags.split())
    with pytest.warns(ppl.ConvergenceWarning):
        fit = ppl.infer(
            ppl.load("local_level", {"rate_x": 1000}),
            data,
            scheme="pseudo",
            sampler="gibbs",
            particles=9,
            tightness={"beta_x": 2},
            draws=20,
            thin=2,
            warmup=5,
            chains=2,
            init={"beta_y": 1e-4},
            columns={"y": "x"},
            seed=3,
        )
    assert json.loads(result.stdout) == fit.summary().to_dict("index")
    assert result.stderr.startswith("ConvergenceWarning: ")


@pytest.mark.parametrize(
    "command", ["infer local_level DATA", "simulate local_level", "calibrate local_level"]
)
def test_a_doubt_about_the_data_is_shown_once_and_before_the_run(command, data, monkeypatch):
    def doubting(*_, **__):
        warnings.warn("Later.", ppl.ConvergenceWarning, stacklevel=1)
        for _ in range(2):
            warnings.warn("Rows are missing.", ppl.DataWarning, stacklevel=1)
        print("running", file=sys.stderr, flush=True)
        raise ppl.InferenceError("It failed.")

    monkeypatch.setitem(vars(ppl), command.split()[0], doubting)
    result = run(*(data if word == "DATA" else word for word in command.split()))
    assert (
        result.stderr == "DataWarning: Rows are missing.\nrunning\nConvergenceWarning: Later.\nIt failed.\n"
    )


def test_every_listed_model_checks_and_explains():
    names = [line.split()[0] for line in run("models").stdout.splitlines()]
    assert {"stochastic_volatility", "linear_gaussian", "local_level"} <= set(names)
    for name in names:
        assert run("check", name).stdout.startswith("ok: ")
        assert "log p(z)" in run("explain", name).stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("check absent.ppl", "E001"),
        ("infer local_level absent.csv", "Cannot read the data file"),
        ("infer local_level absent.csv --particles 0", "particles must be"),
        ("simulate local_level --params beta_x", "NAME=VALUE"),
        ("simulate local_level --params beta_x=one", "not a number"),
        ("simulate local_level -o absent/out.csv", "Cannot write"),
    ],
)
def test_a_mistake_exits_with_2(arguments, message):
    result = run(*arguments.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import ppl", "numba sympy"),
        ("from ppl.cli.commands import main; main(['--help'], standalone_mode=False)", "numba sympy"),
        ("import ppl; m = ppl.load('local_level'); m.explain(); m.source()", "numba"),
    ],
)
def test_heavy_libraries_load_only_when_needed(code, absent):
    check = f"{code}; import sys; sys.exit(any(name in sys.modules for name in {absent.split()}))"
    assert subprocess.run([sys.executable, "-c", check], capture_output=True).returncode == 0


def test_the_inputs_of_a_simulation_take_the_option_that_their_error_names(tmp_path):
    (tmp_path / "model.ppl").write_text("input u[t]\nobserve y[t] ~ Normal(u[t], sd=1)")
    (tmp_path / "u.csv").write_text("u\n5,234\n")
    command = ["simulate", tmp_path / "model.ppl", 1, "--inputs", tmp_path / "u.csv"]
    assert "--read 'decimal=,'" in run(*command).output
    assert run(*command, "--read", "decimal=,").output.endswith(",5.234\n")
