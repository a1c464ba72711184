"""The studies of Fearnhead and Meligkotsidou, as figures and tables.

Usage: python benchmarks/studies.py full              (about ten minutes; writes docs/studies/)
       python benchmarks/studies.py full --only population_structure
       python benchmarks/studies.py quick -o FOLDER   (a tenth as long, and too noisy to quote)
"""

import argparse
import re
from pathlib import Path

import numpy as np
from harness import Bench, Run, race, table, with_random_walk
from matplotlib.figure import Figure
from population import population_structure
from scipy.signal import fftconvolve

EFFORTS = {"quick": 0.1, "full": 1.0}
SCHEMES = {"none": "Z = ∅", "parameters": "Z = θ", "initial": "Z = (θ, X₁)"}
PROPOSALS = {
    "the paper's random walk": lambda tuned: with_random_walk(tuned, True),
    "tuned proposals": lambda tuned: tuned,
}
VOLATILITY = ("gamma", "beta_x", "beta_y")


def draw_curves(
    path: Path, x: tuple[float, ...], label: str, curves: dict[tuple[str, str], list[float]]
) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = dict(zip(PROPOSALS, figure.subplots(1, 2, sharey=True), strict=True))
    for (proposal, name), times in curves.items():
        panels[proposal].loglog(x, times, "o-", label=name)
        panels[proposal].set(title=f"With {proposal}", xlabel=label)
    figure.axes[0].set_ylabel("Autocorrelation time")
    figure.axes[1].legend()
    figure.savefig(path, dpi=110)


def curves_table(x: tuple[float, ...], label: str, curves: dict[tuple[str, str], list[float]]) -> str:
    return table(
        [label, *(f"{value:,g}" for value in x)],
        [[f"{name}, {proposal}", *times] for (proposal, name), times in curves.items()],
    )


def against_first_sd(folder: Path, effort: float) -> str:
    sds = (1, 10, 30, 100, 300, 1000, 3000)
    curves: dict[tuple[str, str], list[float]] = {
        (proposal, name): [] for proposal in PROPOSALS for name in SCHEMES.values()
    }
    for sd in sds:
        bench = Bench("linear_gaussian", constants={"sd_theta": 100, "sd_first": sd})
        contenders = {
            (proposal, name): adjust(bench.tuned(scheme=scheme, particles=100))
            for proposal, adjust in PROPOSALS.items()
            for scheme, name in SCHEMES.items()
        }
        for key, run in race(contenders, iterations=int(40_000 * effort)).items():
            curves[key].append(run.autocorrelation_time("theta"))
    draw_curves(folder / "first_sd.png", sds, "σ₁", curves)
    return "## Linear Gaussian: θ's autocorrelation time against σ₁\n\n" + curves_table(sds, "σ₁", curves)


def against_tightness(folder: Path, effort: float) -> str:
    tightnesses, bench = (0.01, 0.1, 1, 3, 10, 100, 1000), Bench("linear_gaussian")
    contenders = {
        (proposal, k): adjust(bench.tuned(tightness=k, particles=100))
        for proposal, adjust in PROPOSALS.items()
        for k in tightnesses
    }
    runs = race(contenders, iterations=int(40_000 * effort))
    curves = {
        (proposal, title): [runs[proposal, k].autocorrelation_time(name) for k in tightnesses]
        for proposal in PROPOSALS
        for title, name in (("X₁", "x[1]"), ("its pseudo-observation", "z[x[1]]"))
    }
    draw_curves(folder / "tightness.png", tightnesses, "Tightness k", curves)
    return "## Linear Gaussian: autocorrelation times against the tightness\n\n" + curves_table(
        tightnesses, "k", curves
    )


def rates_table(runs: dict[str, Run]) -> str:
    rows = [
        [
            name,
            run.tuned.choice.particles,
            run.seconds,
            *map(run.rate, VOLATILITY),
            min(map(run.ess, VOLATILITY)),
        ]
        for name, run in runs.items()
    ]
    return table(
        ["Sampler", "Particles", "CPU seconds", *(f"{name}, ESS/s" for name in VOLATILITY), "Least ESS"], rows
    )


def draw_autocorrelations(path: Path, runs: dict[str, Run], seconds: float) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    for panel, parameter in zip(figure.subplots(1, 3, sharey=True), VOLATILITY, strict=True):
        for name, run in runs.items():
            draws = run.draws(parameter) if parameter == "gamma" else np.log(run.draws(parameter))
            offsets = draws - draws.mean()
            products = fftconvolve(offsets, offsets[:, ::-1], axes=1).sum(axis=0)[draws.shape[1] - 1 :]
            lags = np.arange(len(products)) * run.seconds / draws.size
            panel.plot(lags[lags < seconds], (products / products[0])[lags < seconds], label=name)
        panel.set(
            title=parameter if parameter == "gamma" else f"log {parameter}", xlabel="Lag, in CPU seconds"
        )
    figure.axes[0].set_ylabel("Autocorrelation")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=110)


def particle_gibbs(folder: Path, effort: float) -> str:
    bench = Bench("sv_paper_diffuse")
    schemes = {
        "Z = θ": {"scheme": "parameters"},
        "pseudo": {"scheme": "pseudo"},
        "Z = ∅": {"scheme": "none", "particles": 512},
    }
    contenders = {
        name + ", ancestor sampling" * rejuvenate: bench.tuned(
            sampler="gibbs", rejuvenate=rejuvenate, **settings
        )
        for rejuvenate in (False, True)
        for name, settings in schemes.items()
    }
    runs = race(contenders, 45 * effort)
    draw_autocorrelations(folder / "gibbs.png", runs, 1.0)
    return "## Volatility with diffuse priors: particle Gibbs\n\n" + rates_table(runs)


def particle_learning(folder: Path, effort: float) -> str:
    bench = Bench("sv_paper")
    settings = {f"Z = θ ({count})": {"scheme": "parameters", "particles": count} for count in (256, 512)}
    settings |= {
        f"learning at k = {k} ({count})": {"filter": "learning", "tightness": k, "particles": count}
        for k, count in ((1, 448), (4, 448), (4, 800))
    }
    contenders = {
        f"{name}, random walk": with_random_walk(bench.tuned(**given)) for name, given in settings.items()
    }
    contenders |= {f"{name}, tuned proposals": bench.tuned(**given) for name, given in settings.items()}
    runs = race(contenders, 25 * effort)
    shown = [name for name in runs if name.startswith(("Z = θ (512)", "learning at k = 4 (448)"))]
    draw_autocorrelations(folder / "learning.png", {name: runs[name] for name in shown}, 0.2)
    return "## Volatility: PMMH with and without particle learning\n\n" + rates_table(runs)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("setting", choices=EFFORTS)
    parser.add_argument(
        "-o", "--output", type=Path, default=Path(__file__).resolve().parents[1] / "docs" / "studies"
    )
    studies = (against_first_sd, against_tightness, particle_gibbs, particle_learning, population_structure)
    parser.add_argument(
        "--only", choices=[study.__name__ for study in studies], help="Keep the others' results."
    )
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    results = options.output / "results.md"
    earlier = re.split(r"\n(?=## )", results.read_text(encoding="utf-8"))[1:] if results.exists() else []
    sections = [f"# Results of the studies\n\nWritten by `python benchmarks/studies.py {options.setting}`.\n"]
    for place, study in enumerate(studies):
        if options.only in (None, study.__name__):
            sections.append(study(options.output, EFFORTS[options.setting]))
            print(sections[-1], flush=True)
        else:
            sections += earlier[place : place + 1]
    results.write_text("\n".join(sections), encoding="utf-8")


if __name__ == "__main__":
    main()
