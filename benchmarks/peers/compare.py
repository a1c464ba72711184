"""Runs ppl beside particles, pypomp and NumPyro, checks that they agree, and writes docs/peers/results.md.

Usage: python benchmarks/peers/compare.py [--environments FOLDER]

It takes about a quarter of an hour, and more the first time, when it installs the peers.
"""

import argparse
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from contenders import PEERS, Contenders
from scipy import special, stats

import ppl
from ppl.mcmc.coordinates import coordinates_for, positions_of
from ppl.models.model import kernels_of
from ppl.models.stdlib import bundled_models
from ppl.results.diagnostics import diagnose
from ppl.runtime.resources import available_cores

ROOT = Path(__file__).resolve().parents[2]
sys.path.append(str(ROOT / "benchmarks"))
from harness import table  # noqa: E402
from references import CASES  # noqa: E402

ESS, FIRST_ESS, SEEDS, PMMH_SECONDS, TRIAL_DRAWS = 10_000, 400, (1, 2, 3), 20.0, 300
PARTICLES, STEPS_A_ROW = (128, 1024, 16384), {"sv_gbp": 1, "flu": 4}
MOST_ERRORS = 5.0
Task = dict[str, Any]


def tasks() -> dict[str, Task]:
    values = {
        "sv_gbp": {"gamma": 0.98, "beta_x": 140.0, "beta_y": 2.3},
        "nile": {"beta_x": 7e-4, "beta_y": 7e-5},
        "poisson": {"mu": 1.5, "phi": 0.85, "sigma": 0.25},
        "flu": {"beta": 2.0, "g": 0.5, "rho": 0.95},
    }
    found = {}
    for name, own in values.items():
        if name == "poisson":
            path, data = (
                bundled_models()["poisson_autoregression"],
                ppl.simulate("poisson_autoregression", 500, own, seed=1),
            )
        else:
            path, data = CASES / name / "model.ppl", pd.read_csv(CASES / name / "data.csv")
        found[name] = {
            "model": name,
            "text": path.read_text(encoding="utf-8"),
            "y": data["y"].to_numpy(float),
            "values": own,
            "seed": 1,
        }
    return found


def least_ess(answer: Task) -> float:
    return min(diagnose(np.array(draws)).ess_bulk for draws in answer["draws"].values())


def disagreement(answer: Task, ours: Task) -> float:
    """The largest gap between two means, in Monte Carlo errors. A short run's own sd would understate its error."""
    gaps = []
    for name, draws in answer["draws"].items():
        theirs, own = np.array(draws), np.array(ours["draws"][name])
        error = own.std() * math.sqrt(1 / diagnose(theirs).ess_bulk + 1 / diagnose(own).ess_bulk)
        gaps.append(abs(theirs.mean() - own.mean()) / error)
    return max(gaps)


def nuts(contenders: Contenders, task: Task, ess: float) -> Task:
    """In the better of two parameterisations, for about as long as this ESS needs."""
    if "trial" not in task:
        trials = [
            contenders.ask("numpyro", job="sample", centred=centred, draws=TRIAL_DRAWS, **task)
            | {"centred": centred}
            for centred in (False, True)
        ]
        best = max(trials, key=lambda trial: least_ess(trial) / trial["seconds"])
        task["trial"] = {"centred": best["centred"], "draws": TRIAL_DRAWS / least_ess(best)}
    centred, draws = task["trial"]["centred"], math.ceil(ess * task["trial"]["draws"])
    answer = contenders.ask("numpyro", job="sample", centred=centred, draws=draws, **task)
    return answer | {"setting": f"NUTS, {'' if centred else 'non-'}centred"}


def pmmh(contenders: Contenders, peer: str, task: Task, ours: Task) -> Task:
    """A chain on each core. It is given its start, its step and its particles, and is not charged for them."""
    model, values = (
        ppl.parse(task["text"]),
        np.stack([np.ravel(draws) for draws in ours["draws"].values()], axis=1),
    )
    ranges = {item.label: item.range for item in kernels_of(model).program.unknowns}
    scales = coordinates_for(
        {at: (ranges[name].lower, ranges[name].upper, False) for at, name in enumerate(task["values"])}
    )
    positions = positions_of(scales, values, np.random.default_rng(1))
    centre = dict(zip(task["values"], np.median(values, axis=0).tolist(), strict=True))
    data = {"y": task["y"], "day": np.arange(1, len(task["y"]) + 1)}
    particles = next(
        count
        for count in np.geomspace(16, 4096, 17).round().astype(int).tolist()
        if np.var(
            [ppl.particle_filter(model, data, centre, count, seed).log_likelihood for seed in range(200)]
        )
        < 1.2
    )
    given = {
        "job": "sample",
        "values": centre,
        "start": np.median(positions, axis=0),
        "covariance": np.cov(positions.T) * 2.38**2 / len(centre),
        "particles": particles,
        "seconds": PMMH_SECONDS,
    }
    chains = contenders.together(peer, [task | given | {"seed": seed} for seed in range(available_cores())])
    lengths = [len(next(iter(chain["draws"].values()))[0]) for chain in chains]
    return chains[0] | {
        "draws": {name: [chain["draws"][name][0][: min(lengths)] for chain in chains] for name in centre},
        "seconds": np.mean(
            [chain["seconds"] * min(lengths) / length for chain, length in zip(chains, lengths, strict=True)]
        ),
        "megabytes": sum(chain["megabytes"] for chain in chains),
        "setting": f"PMMH, {particles} particles",
    }


def starting(contenders: Contenders, task: Task) -> str:
    def ours() -> Task:
        return contenders.ask("ppl", job="sample", ess=FIRST_ESS, rehearse=False, **task)

    cold, pairs = ours(), [(ours(), nuts(contenders, task, FIRST_ESS)) for _ in range(3)]
    warm, peer = (sorted(each, key=lambda run: run["wall"])[1] for each in zip(*pairs, strict=True))
    runs = {"NumPyro": peer, "ppl, empty cache": cold, "ppl, warm cache": warm}
    rows = [[name, least_ess(run), run["wall"], run["wall"] / peer["wall"]] for name, run in runs.items()]
    return table(["Whole process", "Least ESS", "Seconds", "Over NumPyro's"], rows)


def filtering(contenders: Contenders, chosen: dict[str, Task]) -> str:
    rows = []
    jobs = [("ppl", "filter"), ("particles", "filter"), ("pypomp", "filter")]
    for name, steps in STEPS_A_ROW.items():
        answers = [contenders.ask(who, job=job, particles=PARTICLES, **chosen[name]) for who, job in jobs]
        estimates = [np.array(answer[str(PARTICLES[-1])]["estimates"]) for answer in answers]
        means = [special.logsumexp(own) - math.log(len(own)) for own in estimates]
        error = estimates[0].std() * math.sqrt(2 / min(map(len, estimates)))
        if np.ptp(means) > MOST_ERRORS * error:
            raise SystemExit(f"The likelihoods of {name} disagree: {means}.")
        for count in PARTICLES:
            costs = [
                answer[str(count)]["seconds"] * 1e9 / (count * steps * len(chosen[name]["y"]))
                for answer in answers
            ]
            rows.append([name, f"{count:,}", *costs, min(costs[1:]) / costs[0]])
    header = ["Model", "Particles", "ppl", "particles", "pypomp", "Best peer over ppl"]
    return table(header, rows)


def sampling(contenders: Contenders, chosen: dict[str, Task]) -> str:
    rows = []
    for name, task in chosen.items():
        runs = [
            contenders.ask("ppl", job="sample", ess=ESS, rehearse=True, **task | {"seed": seed})
            for seed in SEEDS
        ]
        ours = sorted(runs, key=lambda run: least_ess(run) / run["seconds"])[len(runs) // 2] | {
            "compiling": runs[0]["compiling"]
        }
        answers = {"ppl": ours} | ({} if name == "flu" else {"numpyro": nuts(contenders, task, ESS)})
        answers |= {peer: pmmh(contenders, peer, task, ours) for peer in ("pypomp", "particles")}
        for who, answer in answers.items():
            rate, gap = least_ess(answer) / answer["seconds"], disagreement(answer, ours)
            if not gap < MOST_ERRORS:
                raise SystemExit(f"The means of {who} and ppl on {name} are {gap:.1f} errors apart.")
            ratio = least_ess(ours) / ours["seconds"] / rate
            rows.append(
                [
                    name,
                    who,
                    answer["setting"],
                    rate,
                    ratio,
                    answer["compiling"],
                    answer["megabytes"],
                    round(gap, 1),
                ]
            )
            print(*rows[-1], flush=True)
    return table(
        ["Model", "Package", "Method", "ESS a second", "ppl's over it", "First use, s", "Peak MB", "Gap"],
        rows,
    )


def lengthening(contenders: Contenders, task: Task) -> str:
    rows = []
    for ess in (FIRST_ESS, 2000):
        seconds = []
        for length in (1000, 10_000):
            series = [
                ppl.simulate(ppl.parse(task["text"]), length, task["values"], seed=seed)["y"]
                for seed in SEEDS
            ]
            runs = [
                contenders.ask("ppl", job="sample", ess=ess, rehearse=True, **task | {"y": y.to_numpy()})
                for y in series
            ]
            seconds.append(float(stats.gmean([run["seconds"] for run in runs])))
        rows.append([ess, *seconds, seconds[1] / seconds[0]])
    return table(["`ess=`", "1,000 rows, s", "10,000 rows, s", "Ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--environments", type=Path, default=ROOT / ".peers")
    contenders, chosen = Contenders(parser.parse_args().environments), tasks()
    versions = ", ".join(f"{name} {contenders.version(name)}" for name in ("ppl", *PEERS))
    parts = [
        "# Beside the peers: results\n",
        f"Written by `benchmarks/peers/compare.py`, on {available_cores()} cores, with {versions}. "
        "[The method](../peers.md) says what each figure is.\n",
    ]
    for title, measure, given in (
        ("From a new process to 400 effective samples of sv_gbp", starting, chosen["sv_gbp"]),
        ("The bootstrap filter, in nanoseconds a particle-step", filtering, chosen),
        ("Sampling", sampling, chosen),
        ("A longer volatility series", lengthening, chosen["sv_gbp"]),
    ):
        parts += [f"## {title}\n", measure(contenders, given)]
        print(*parts[-2:], sep="\n", flush=True)
    path = ROOT / "docs" / "peers" / "results.md"
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(parts), encoding="utf-8")


if __name__ == "__main__":
    main()
