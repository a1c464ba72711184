"""Effective samples a second on models with many parameters, and what a gradient costs.

Usage: python benchmarks/gradients.py [PART ...] [--python PYTHON] [--cases CASE ...]

peers     beside NumPyro's NUTS, on phosphorus, diamonds, factor and poisson. PYTHON's environment must have numpyro.
released  beside an earlier commit, on dynamic_factor and four_regimes.
scaling   the cost of an effective sample of the Poisson series, at 50 and at 500 coefficients.
costs     a gradient over the likelihood, for each exact filter at 5 and at 200 parameters.

Each fit has a process of its own. A rate is the worst parameter's bulk ESS over the seconds, with tuning counted and
compiling not. ppl has its defaults and runs to --ess. The others make shorter runs, and get the rate that they would
have at that ESS: their warm-up counts once, and only the time of their draws is scaled up. The least of many noisy
estimates is too low, so in a short run each half of the draws names the worst parameter and the other half measures
it, and that figure is taken if it is higher.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from gradient_costs import MODELS, costs
from harness import table
from large_models import RELEASED_FACTOR, Simulated, factor_model, poisson_series
from references import CASES

from ppl.results.diagnostics import diagnose
from ppl.runtime.resources import available_cores

ROOT, PEERS = Path(__file__).resolve().parents[1], Path(__file__).with_name("peers")
RELEASE = "7d21a26"
TARGET, MOST_GROWTH, MOST_COST, MOST_MEGABYTES, MOST_ERRORS = 10, 30, 4, 2000, 5.0
# NumPyro's forms of each case, with whether the mass matrix is dense. The second list is for --all-forms.
FORMS = {
    "phosphorus": ([("non-centred", False)], [("non-centred", True)]),
    "diamonds": ([("compressed", True), ("by row", True)], [("compressed", False)]),
    "factor": ([("integrated", False), ("sampled", False)], [("integrated", True)]),
    "poisson": ([("non-centred", False)], [("centred", False)]),
}
# The draws in each of NumPyro's two chains. A quick model can afford more.
DRAWS = {"phosphorus": 3000, "diamonds": 5000, "factor": 1000, "poisson": 500}
HEADER = [
    "Case",
    "Package",
    "Method",
    "Least ESS",
    "Seconds",
    "ESS a second",
    "Peak MB",
    "Gap",
    "ppl's over it",
]


@dataclass(frozen=True)
class Case:
    name: str
    texts: list[str]  # a version of ppl takes the first that it can read
    data: Path


@dataclass(frozen=True)
class Run:
    draws: dict[tuple[str, int], np.ndarray]  # by (chains, draws), for each element of a parameter
    seconds: float
    tuning: float
    method: str
    megabytes: float

    def sizes(self, part: slice = slice(None)) -> np.ndarray:
        return np.nan_to_num([diagnose(draws[:, part]).ess_bulk for draws in self.draws.values()], nan=1.0)

    def cells(self, ess: float | None = None) -> list[Any]:
        """The method, the least ESS, the seconds, the rate and the memory. The rate is projected to any `ess`."""
        least = float(self.sizes().min())
        if ess is None:
            return [self.method, least, self.seconds, least / self.seconds, self.megabytes]
        half = next(iter(self.draws.values())).shape[1] // 2
        early, late = self.sizes(slice(half)), self.sizes(slice(half, None))
        least = max(least, float(early[late.argmin()] + late[early.argmin()]))
        rate = max(ess, least) / (self.tuning + (self.seconds - self.tuning) * max(ess / least, 1))
        return [self.method, least, self.seconds, rate, self.megabytes]

    def gap(self, other: "Run") -> float:
        """The largest difference of the means, in Monte Carlo errors."""
        pairs = [(draws, other.draws[key]) for key, draws in self.draws.items()]
        gaps = [abs(a.mean() - b.mean()) / np.hypot(diagnose(a).mcse, diagnose(b).mcse) for a, b in pairs]
        return float(np.max(gaps))


class Benchmark:
    def __init__(self, options: argparse.Namespace, folder: Path) -> None:
        self.options, self.folder = options, folder
        self.misses: list[str] = []

    def wanted(self, *names: str) -> list[str]:
        return [name for name in names if name in (self.options.cases or names)]

    def saved(self, name: str, simulated: Simulated) -> Case:
        np.savez(path := self.folder / f"{name}.npz", **simulated.data)
        return Case(name, [simulated.text], path)

    def case(self, name: str) -> Case:
        if simulate := {"factor": factor_model, "poisson": poisson_series}.get(name):
            return self.saved(name, simulate())
        texts = [(CASES / name / "model.ppl").read_text(), *[RELEASED_FACTOR] * (name == "dynamic_factor")]
        return Case(name, texts, CASES / name / "data.csv")

    def run(self, python: Path | str, script: str, case: Case, source: Path = ROOT, **task: Any) -> Run:
        asked, answered, drawn = (self.folder / name for name in ("task.json", "answer.json", "draws.npz"))
        asked.write_text(
            json.dumps({"data": str(case.data), "draws": str(drawn), "source": str(source), **task})
        )
        environment = os.environ | {"PYTHONPATH": str(source)}
        subprocess.run([python, PEERS / script, asked, answered], check=True, env=environment)
        answer, draws = json.loads(answered.read_text()), {}
        with np.load(drawn) as arrays:
            # A name with an index is a state's.
            for name in (name for name in arrays if "[" not in name):
                elements = np.moveaxis(arrays[name].reshape(*arrays[name].shape[:2], -1), 2, 0)
                draws |= {(name, index): values for index, values in enumerate(elements)}
        print(
            f"{case.name}: {answer['method']}, {answer['seconds']:.1f} s",
            *answer["remarks"],
            sep="; ",
            flush=True,
        )
        return Run(draws, *(answer[key] for key in ("seconds", "tuning", "method", "megabytes")))

    def fit(self, case: Case) -> Run:
        settings = {"ess": self.options.ess, "seed": self.options.seed, "sampler": self.options.sampler}
        run = self.run(sys.executable, "timed_fit.py", case, texts=case.texts, settings=settings)
        if run.megabytes > MOST_MEGABYTES:
            self.misses.append(f"{case.name} takes {run.megabytes:.0f} MB")
        return run

    def compared(self, case: Case, package: str, others: list[Run]) -> list[list[object]]:
        ours = self.fit(case)
        rows = [[case.name, "ppl", *(cells := ours.cells()), "", ""]]
        for other in others:
            theirs, gap = other.cells(self.options.ess), other.gap(ours)
            rows.append([case.name, package, *theirs, gap, ratio := cells[3] / theirs[3]])
            if not gap < MOST_ERRORS:
                self.misses.append(
                    f"the means of {case.name} differ from those of {package} ({other.method})"
                )
            if ratio < TARGET:
                self.misses.append(
                    f"{case.name} has {ratio:.1f} times the rate of {package} ({other.method})"
                )
        return rows

    def peers(self) -> str:
        options, rows = self.options, []
        for case in map(self.case, self.wanted(*FORMS)):
            usual, further = FORMS[case.name]
            task = {"model": case.name, "length": options.draws or DRAWS[case.name], "warmup": options.warmup}
            runs = [
                self.run(options.python, "large_with_numpyro.py", case, form=form, dense=dense, **task)
                for form, dense in usual + further * options.all_forms
            ]
            rows += self.compared(case, "NumPyro", runs)
        return table(HEADER, rows)

    def released(self) -> str:
        options, rows = self.options, []
        (source := self.folder / "released").mkdir()
        archive = subprocess.run(
            ["git", "archive", options.commit], cwd=ROOT, check=True, capture_output=True
        )
        subprocess.run(["tar", "-x"], cwd=source, input=archive.stdout, check=True)
        settings = {"ess": options.released_ess, "seed": options.seed}
        for case in map(self.case, self.wanted("dynamic_factor", "four_regimes")):
            run = self.run(sys.executable, "timed_fit.py", case, source, texts=case.texts, settings=settings)
            rows += self.compared(case, f"ppl at {options.commit}", [run])
        return table(HEADER, rows)

    def scaling(self) -> str:
        cases = {count: self.saved(f"poisson_{count}", poisson_series(count)) for count in (50, 500)}
        found = {count: self.fit(case).cells() for count, case in cases.items()}
        rows = [[count, *cells, found[50][3] / cells[3]] for count, cells in found.items()]
        if rows[-1][-1] > MOST_GROWTH:
            self.misses.append(f"ten times the coefficients cost {rows[-1][-1]:.0f} times as much")
        return table(["Coefficients", *HEADER[2:7], "Cost of an effective sample"], rows)

    def costs(self) -> str:
        rows: list[Any] = [costs(name, count) for name in self.wanted(*MODELS) for count in (5, 200)]
        for name, count, *_, ratio in rows:
            if ratio > MOST_COST:
                self.misses.append(f"a gradient costs {ratio:.1f} likelihoods ({name}, {count} parameters)")
        times = ["Likelihood of 32 lanes, µs", "Gradient of 8 lanes, µs"]
        return table(["Filter", "Parameters", *times, "Ratio for a call", "Ratio for a lane"], rows)


def main() -> None:
    parts = ["peers", "released", "scaling", "costs"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=parts)
    parser.add_argument("--python", type=Path)
    parser.add_argument("--cases", nargs="+", choices=[*FORMS, "dynamic_factor", "four_regimes", *MODELS])
    parser.add_argument("--ess", type=float, default=10_000)
    parser.add_argument("--sampler", default="auto")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--draws", type=int, help="in each of NumPyro's two chains")
    parser.add_argument("--warmup", type=int, default=500, help="NumPyro's")
    parser.add_argument("--all-forms", action="store_true", help="run NumPyro's less promising forms too")
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--released-ess", type=float, default=1000)
    options = parser.parse_args()
    if not {*options.parts} <= {*parts}:
        parser.error(f"the parts are {', '.join(parts)}")
    if "peers" in options.parts and not options.python:
        parser.error("the part peers needs --python")
    with tempfile.TemporaryDirectory() as folder:
        benchmark = Benchmark(options, Path(folder))
        for part in dict.fromkeys(options.parts):
            print(f"\n## {part}, on {available_cores()} cores\n", flush=True)
            print("\n" + getattr(benchmark, part)(), flush=True)
    if benchmark.misses:
        raise SystemExit("\n".join(["Short of the targets:", *benchmark.misses]))


if __name__ == "__main__":
    main()
