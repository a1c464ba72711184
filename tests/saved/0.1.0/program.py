"""Uses every public name, method, attribute, keyword, command and flag of ppl 0.1.0, and passes on that release.

It stands for its users' programs, so it must never be edited to suit a change. It imports nothing private, and
pins no seeded draw and no wording. Run it in an empty folder; it prints the name of each part that passes.
"""

import contextlib
import io
import json
import math
import pickle
import runpy
import sys
import warnings
from pathlib import Path
from unittest import mock

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client, LocalCluster
from IPython.core.interactiveshell import InteractiveShell
from matplotlib import pyplot
from matplotlib.figure import Figure
from traitlets.config import Config

import ppl

LEVEL = """
tau ~ Gamma(3, rate=2)
x[1] ~ Normal(0, sd=2)
x[t] ~ Normal(0.8 * x[t-1], precision=tau)
observe y[t] ~ Normal(x[t], sd=0.7)
"""
WITH_CONSTANT = "const s\n" + LEVEL.replace("0.7", "s")
VOLATILITY = LEVEL.replace("Normal(x[t], sd=0.7)", "Normal(0, sd=exp(x[t]))")
TIMED = """
time day
dim K
input u[t]
a ~ Normal(0, 1)
observe y[t, k] ~ Normal(a * u[t], 1) for k in K
"""
MIXTURE = (
    "a ~ Gamma(2, rate=1)\nx[i] ~ CRP(a)\nm[k] ~ Normal(0, 2) for k in x\nobserve y[i] ~ Normal(m[x[i]], 1)"
)
Y = [2.0, 1.6, None, -0.6, 0.3, 2.4]
LOG_LIKELIHOOD = -9.180591744502959  # of Y under LEVEL, at tau = 1
SUMMARY = ["mean", "sd", "q05", "q50", "q95", "mcse", "ess_bulk", "ess_tail", "r_hat"]
SHORT = {"draws": 20, "chains": 2, "seed": 1}
FILES = {
    "level.ppl": LEVEL,
    "constant.ppl": WITH_CONSTANT,
    "timed.ppl": TIMED,
    "mixture.ppl": MIXTURE,
    "y.csv": "y\n2\n1.6\nNA\n-0.6\n0.3\n2.4\n",
    "inputs.csv": "u\n1\n2\n-1\n",
    "odd.csv": "Flow\ndate;flow\n01/02/2020;1,5\n\n02/02/2020;2,5\n03/02/2020;0,5\n",
    "people.str": "A B\n"
    + "".join(
        f"{name} {home} 0 {alleles}\n"
        for name, home, *rows in [
            ("ann", 1, "1 7", "2 7"),
            ("bob", 1, "1 7", "1 8"),
            ("cat", 2, "3 9", "3 -1"),
        ]
        for alleles in rows
    ),
}
level, timed, mixture = ppl.parse(LEVEL), ppl.parse(TIMED), ppl.parse(MIXTURE)


@contextlib.contextmanager
def raises(kind):
    caught = []
    try:
        yield caught
    except kind as error:
        caught.append(error)
    assert caught and str(caught[0]), f"no {kind.__name__}"


def drawn(figure):
    assert isinstance(figure, Figure) and figure.axes
    pyplot.close(figure)


def errors():
    assert isinstance(ppl.__version__, str)
    assert all(issubclass(kind, ppl.Error) for kind in (ppl.ModelError, ppl.DataError, ppl.InferenceError))
    assert issubclass(ppl.Error, Exception) and issubclass(ppl.ConvergenceWarning, UserWarning)
    assert ppl.ModelError("text", "E104").code == ppl.ModelError(message="text", code="E104").code == "E104"
    with raises(ppl.ModelError) as caught:
        ppl.parse("a ~ Gamma(1, 2)")
    assert caught[0].code == "E104" and isinstance(caught[0].offset, int)
    with raises(ppl.DataError):
        ppl.infer("poisson_autoregression", [3, 1.5])
    with raises(ppl.DataError):
        ppl.open("y.csv")
    with raises(ppl.InferenceError):
        ppl.infer(level, Y, particles=0)
    with warnings.catch_warnings(), raises(ppl.ConvergenceWarning):
        warnings.simplefilter("error", ppl.ConvergenceWarning)
        ppl.infer(level, Y, **SHORT)


def models():
    for model in (
        ppl.parse(WITH_CONSTANT, {"s": 0.7}),
        ppl.parse(text=WITH_CONSTANT, constants={"s": 0.7}),
        ppl.load("constant.ppl", {"s": 0.7}),
        ppl.load(path_or_name=Path("constant.ppl"), constants={"s": 0.7}),
        pickle.loads(pickle.dumps(level)),
    ):
        assert isinstance(model, ppl.Model) and "tau" in str(model) and "tau" in repr(model)
    assert "tau" in level.explain() and "def " in level.source() and "tau" in level._repr_latex_()
    assert isinstance(ppl.load("local_level"), ppl.Model)
    shell = InteractiveShell(config=Config({"HistoryManager": {"enabled": False}}))
    shell.run_line_magic("load_ext", "ppl")
    shell.run_cell_magic("ppl", "mine s=0.7", WITH_CONSTANT)
    assert isinstance(shell.user_ns["mine"], ppl.Model)


def readers():
    options = {"dayfirst": True, "decimal": ",", "blank": "skip", "separator": ";", "header": 2}
    frame = ppl.read_data("odd.csv", **options, encoding="cp1252")
    assert frame["flow"].tolist() == [1.5, 2.5, 0.5] and frame["date"][0] == pd.Timestamp("2020-02-01")
    with pd.ExcelWriter("book.xlsx") as book:
        for name, values in {"first": [1.0, 2.0], "second": [3.0, 4.0]}.items():
            pd.DataFrame({"y": values}).to_excel(book, sheet_name=name, index=False)
    for sheet in ("second", 2):
        assert ppl.read_data(path=Path("book.xlsx"), sheet=sheet)["y"].tolist() == [3, 4]
    layout = {"format": "structure", "rows": 2, "header": True, "labels": True, "population": True}
    for alleles in (
        ppl.read_genotypes("people.str", **layout, extra_columns=1, missing=-1),
        ppl.read_genotypes(path=Path("people.str"), **layout, extra_columns=1, missing=[-1, "?"]),
    ):
        assert alleles.dims == ("individual", "locus", "copy") and alleles.shape == (3, 2, 2)
        assert (
            alleles["individual"].values.tolist() == ["ann", "bob", "cat"] and "population" in alleles.coords
        )
        assert alleles[0, 0].values.tolist() == [1, 2] and alleles.isnull().sum() == 1


def simulations():
    frame = ppl.simulate(level, 5, {"tau": 2.0}, 1)
    assert frame.equals(ppl.simulate(model="level.ppl", steps=5, params={"tau": 2.0}, seed=1))
    assert len(frame) == 5 and {"x", "y"} <= {*frame} and frame.attrs["params"]["tau"] == 2
    frame = ppl.simulate(timed, inputs={"u": [1, 2, -1]}, times=[1, 2, 4], sizes={"K": 2}, seed=1)
    assert frame["day"].tolist() == [1, 2, 4] and {"u", "y1", "y2"} <= {*frame}
    assert "m" in ppl.simulate(mixture, 5, seed=1).attrs["clusters"]


def filters():
    result = ppl.particle_filter(level, Y, {"tau": 1.0}, 4000, 1)
    assert abs(result.log_likelihood - LOG_LIKELIHOOD) < 0.5 and result.filter == "bootstrap"
    assert result.filtered["x"].sel(statistic=["mean", "sd"]).dims == ("statistic", "time")
    assert result.ess.shape == (6,) and not result.notes
    for name in ("auto", "exact", "twisted", "adapted"):
        result = ppl.particle_filter(
            model=level,
            data={"flow": Y},
            params={"tau": 1.0},
            particles=500,
            seed=1,
            filter=name,
            columns={"y": "flow"},
            threads=1,
        )
        assert result.filter == name.replace("auto", "exact")
        assert abs(result.log_likelihood - LOG_LIKELIHOOD) < (1e-6 if result.filter == "exact" else 0.5)
    values = np.array(Y, float)
    for data in (
        "y.csv",
        values,
        pd.Series(values),
        pd.DataFrame({"y": Y}),
        xr.Dataset({"y": ("time", values)}),
    ):
        exact = ppl.particle_filter("level.ppl", data, {"tau": 1.0}, filter="exact")
        assert abs(exact.log_likelihood - LOG_LIKELIHOOD) < 1e-6
    assert math.isfinite(ppl.particle_filter(level, Y, filter="learning", seed=1).log_likelihood)
    assert "clusters" in ppl.particle_filter(mixture, Y, {"a": 1.0}, seed=1, filter="discrete").filtered


def settings():
    fit = ppl.infer(
        model=level,
        data={"flow": Y},
        scheme="pseudo",
        sampler="gibbs",
        filter="bootstrap",
        particles=9,
        tightness={"tau": 2.0},
        rejuvenate=False,
        subset=None,
        draws=20,
        ess=100,
        thin=2,
        states=False,
        warmup=5,
        chains=2,
        init=[{"tau": 1.0}, {"x[1]": 0.0}],
        columns={"y": "flow"},
        seed=3,
        threads=1,
        progress=False,
        checkpoint="settings.nc",
        client=None,
    )
    plan = fit.plan
    assert (plan.scheme, plan.sampler, plan.filter, plan.particles) == ("pseudo", "gibbs", "bootstrap", 9)
    assert (plan.draws, plan.thin, plan.chains, plan.warmup, plan.seed) == (20, 2, 2, 5, 3)
    assert plan.tightness["tau"] == 2 and not (plan.rejuvenate or plan.correlated or plan.of_mixture)
    assert 0 < plan.tuning_share < 1 and isinstance(plan.log_likelihood_variance, float) and str(plan)
    assert all(isinstance(note, str) for note in plan.notes)
    best = plan.compared[0]
    assert best.method and best.particles == 9 and best.autocorrelation_time > 0 and best.cost == 1
    assert "x" not in fit.posterior and "z[tau]" in fit.sample_stats
    assert ppl.open("settings.nc").posterior.identical(fit.posterior)
    for model, scheme, filter in [
        (level, "parameters", "exact"),
        (level, "initial", "adapted"),
        (level, "none", "bootstrap"),
        (level, "pseudo", "learning"),
        (ppl.parse(VOLATILITY), "parameters", "twisted"),
    ]:
        plan = ppl.infer(
            model, Y, scheme=scheme, sampler="pmmh", filter=filter, init={"tau": 1}, **SHORT
        ).plan
        assert (plan.scheme, plan.sampler, plan.filter) == (scheme, "pmmh", filter)
    assert ppl.infer(level, Y, tightness=1.5, **SHORT).plan.scheme == "pseudo"


def fits():
    fit = ppl.infer(level, Y, seed=1)
    summary, draws = fit.summary(), fit.plan.draws
    assert isinstance(fit, ppl.Fit) and list(summary)[:9] == SUMMARY and list(summary.index) == ["tau"]
    assert summary["ess_bulk"]["tau"] >= 400 and "tau" in repr(fit) and "tau" in fit._repr_html_()
    assert fit.posterior["tau"].dims == ("chain", "draw") and fit.posterior["x"].shape == (4, draws, 6)
    assert fit.posterior["time"].values.tolist() == [1, 2, 3, 4, 5, 6]
    assert {"accepted", "log_likelihood"} <= {*fit.sample_stats}
    assert fit.to_arviz().posterior["tau"].shape == (4, draws) and "y" in fit.to_arviz().observed_data
    for built in (
        ppl.Fit(fit.posterior, fit.sample_stats, fit.plan, ("tau",)),
        ppl.Fit(posterior=fit.posterior, sample_stats=fit.sample_stats, plan=fit.plan, parameters=("tau",)),
        pickle.loads(pickle.dumps(fit)),
    ):
        assert built.summary().equals(summary)
    fit.save("fit.nc")
    fit.save(path=Path("fit.nc"))
    assert ppl.open("fit.nc").summary().equals(summary) and ppl.open(path=Path("fit.nc")).plan.seed == 1
    with xr.open_dataset("fit.nc", group="posterior") as posterior:
        assert posterior.equals(fit.posterior)
    assert fit.extend(2) is fit.extend(draws=3, threads=1, progress=False, client=None) is fit
    assert fit.plan.draws == draws + 5
    assert fit.forecast(2)["y"].shape == fit.forecast(steps=2, seed=1)["x"].shape == (4, draws + 5, 2)
    assert fit.posterior_predictive(3)["y"].shape == fit.posterior_predictive(draws=3, seed=1)["y"].shape
    evidence, error = fit.log_evidence(error=0.1, seed=1)
    assert abs(evidence - LOG_LIKELIHOOD) < 2 and 0 <= error <= 0.1
    drawn(fit.plot())
    drawn(fit.plot(kind="filter"))
    drawn(fit.plot("forecast", steps=2, seed=1, names="y"))
    for kind in ("overview", "traces", "autocorrelation", "priors"):
        drawn(fit.plot(kind, names=["tau"]))
    drawn(fit.plot("states", names="x"))

    data = {"day": [1, 2, 4], "u": [1, 2, -1], "left": [0.5, 1, 0], "right": [1, 2, -1]}
    fit = ppl.infer(timed, data, columns={"y": ["left", "right"]}, **SHORT)
    future = {"inputs": {"u": [1, 0]}, "times": [5, 9]}
    assert fit.forecast(**future)["time"].values.tolist() == [5, 9]
    drawn(fit.plot("forecast", **future))


def mixtures():
    fit = ppl.infer(mixture, Y, subset=2, sampler="pmmh", **SHORT)
    assert (fit.plan.scheme, fit.plan.filter, fit.plan.subset) == ("pseudo", "discrete", 2)
    fit = ppl.infer(mixture, Y, scheme="collapsed", **SHORT)
    assert fit.plan.of_mixture and fit.plan.sweep > 0 and fit.plan.split_merges > 0
    assert fit.posterior["x"].dims == ("chain", "draw", "row") and "clusters" in fit.summary().index
    assert fit.coclustering().shape == (6, 6) and fit.partition().min() == 1
    for drawn_parameters in (fit.cluster_parameters(5), fit.cluster_parameters(draws=5)):
        assert drawn_parameters["m"].dims == ("draw", "cluster") and drawn_parameters.sizes["draw"] == 5
    assert list(fit.predictive_density()) == ["mean", "q05", "q95"]
    assert fit.predictive_density([0, 1], None).equals(fit.predictive_density(values=[0, 1], inputs=None))
    drawn(fit.plot_coclustering())
    drawn(fit.plot_coclustering(pyplot.subplots()[1]))
    drawn(fit.plot_coclustering(ax=pyplot.subplots()[1]))


def many():
    first, second = ppl.infer_many(level, [Y, ["text"]], **SHORT)
    assert isinstance(first, ppl.Fit) and isinstance(second, ppl.Error)
    found = ppl.infer_many(
        model=level,
        datasets={"a": {"flow": Y}},
        threads=1,
        progress=False,
        checkpoint="many",
        client=None,
        columns={"y": "flow"},
        **SHORT,
    )
    assert found["a"].plan.draws == 20 and list(Path("many").iterdir())


def calibrations():
    result = ppl.calibrate(level, 4, simulations=10, **SHORT)
    assert isinstance(result, ppl.Calibration) and len(result.ranks) == 10 and result.failures == {}
    assert {"bias", "spread", "p_value", "fault", "passed"} <= {*result.summary()} and "tau" in repr(result)
    assert isinstance(result.passed, bool) and result.verdict and isinstance(result.doubts, dict)
    for figure in (result.plot(), result.plot("tau"), result.plot(names=["tau"])):
        drawn(figure)
    assert ppl.Calibration(result.ranks, {}, {}).passed == result.passed
    assert ppl.Calibration(ranks=result.ranks, failures={}, doubts={}).passed == result.passed
    design = {"inputs": {"u": [1, 2, -1]}, "times": [1, 2, 4], "sizes": {"K": 2}}
    running = {"threads": 1, "progress": False, "client": None}
    assert len(ppl.calibrate(model=timed, steps=3, simulations=10, **design, **running, **SHORT).ranks) == 10


def command(line, statuses=(0,)):
    """As `python -m ppl`, in this process."""
    output = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["ppl", *line.split()]),
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(io.StringIO()) as complaints,
        raises(SystemExit) as caught,
    ):
        runpy.run_module("ppl", run_name="__main__")
    assert (caught[0].code or 0) in statuses, f"ppl {line}: {caught[0].code}, {complaints.getvalue()}"
    return output.getvalue()


def commands():
    assert ppl.__version__ in command("--version") and command("-h") == command("--help")
    assert "local_level" in command("models") and not command("check absent.ppl", [2])
    assert command("check constant.ppl --const s=1") and "tau" in command(
        "explain constant.ppl --constants s=1"
    )
    printed = command("simulate level.ppl 4 --params tau=2 --seed 1")
    command("simulate constant.ppl --steps 4 --param tau=2 --const s=0.7 --seed 1 -o simulated.csv")
    assert len(printed.splitlines()) == 5 and Path("simulated.csv").read_text() == printed
    design = "--times 1,2,4 --inputs inputs.csv --sizes K=2"
    command(f"simulate timed.ppl {design} --output simulated.csv")
    assert pd.read_csv("simulated.csv")["day"].tolist() == [1, 2, 4]

    short = "--draws 20 --chains 2 --seed 1"
    every = (
        f"{short} --scheme pseudo --sampler gibbs --filter bootstrap --particles 9 --tightness tau=2 --ess 100 "
        "--no-rejuvenate --thin 2 --no-states --warmup 5 --init tau=1 --const s=0.7 --threads 1 --no-progress"
    )
    reading = "--read dayfirst=true --read decimal=, --read blank=skip,separator=;,header=2,encoding=cp1252"
    saving = "--checkpoint command.nc -o out.nc --report out.html"
    printed = command(f"infer constant.ppl odd.csv {every} {reading} --columns y=flow {saving} --json")
    assert {*SUMMARY} <= {*json.loads(printed)["tau"]} and "<html" in Path("out.html").read_text("utf-8")
    assert printed == command("summary out.nc --json") == command("summary command.nc --json")
    assert "tau" in command("summary out.nc --report again.html") and Path("again.html").exists()
    defaults = "--scheme auto --sampler auto --filter auto --rejuvenate --states --progress"
    assert "tau" in command(f"infer level.ppl book.xlsx --read sheet=2 {short} {defaults} --tightness 2")
    command(f"infer mixture.ppl y.csv {short} --subset 2 --output out.nc")
    assert ppl.open("out.nc").plan.subset == 2
    layout = "format=structure,rows=2,header=true,labels=true,population=true,extra_columns=1,missing=-1"
    assert "clusters" in command(f"infer population_structure people.str {short} --genotypes {layout}")

    assert "tau" in command(f"calibrate constant.ppl 4 --simulations 10 {every} --plot ranks.png", [0, 1])
    assert Path("ranks.png").read_bytes().startswith(b"\x89PNG")
    assert command(f"calibrate timed.ppl --steps 3 {design} --simulations 10 {short} {defaults}", [0, 1])
    assert command(f"calibrate mixture.ppl 4 --simulations 10 {short} --subset 1", [0, 1])


def cluster():
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "processes": False}
    with LocalCluster(n_workers=1, **settings) as local, Client(local, set_as_default=False) as client:
        assert ppl.infer(level, Y, client=client, **SHORT).extend(5, client=client).plan.draws == 25
        assert ppl.infer_many(level, [Y], client=client, **SHORT)[0].plan.draws == 20
        assert len(ppl.calibrate(level, 4, simulations=10, client=client, **SHORT).ranks) == 10
        flags = f"--draws 20 --seed 1 --scheduler {local.scheduler_address}"
        assert "tau" in command(f"infer level.ppl y.csv {flags}")
        assert command(f"calibrate level.ppl 4 --simulations 10 {flags}", [0, 1])


PARTS = [
    errors,
    models,
    readers,
    simulations,
    filters,
    settings,
    fits,
    mixtures,
    many,
    calibrations,
    commands,
    cluster,
]

if __name__ == "__main__":
    matplotlib.use("Agg")
    warnings.simplefilter("ignore", ppl.ConvergenceWarning)
    for name, content in FILES.items():
        Path(name).write_text(content)
    for part in PARTS:
        part()
        print(part.__name__, flush=True)
