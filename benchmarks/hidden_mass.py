"""What the check for hidden mass costs, and how often it raises an alarm, in default fits that need none.

Usage: python benchmarks/hidden_mass.py [--seeds 5] [--scheme auto] [CASE_OR_MODEL ...]
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
from bundled import simulated
from references import CASES, USUAL

import ppl
from ppl.execution.run import Run
from ppl.models.stdlib import bundled_models


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*USUAL, *bundled_models()])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--scheme", default="auto")
    options, check, checks = parser.parse_args(), Run._hidden_mass, []

    def timed(*arguments: Any) -> str | None:
        start, finding = time.process_time(), check(*arguments)
        checks.append((time.process_time() - start, finding))
        return finding

    Run._hidden_mass = timed
    warnings.simplefilter("ignore", ppl.ConvergenceWarning)
    for index, name in enumerate(options.names):
        # The one name that is both a case and a model is the case the first time.
        is_case = name in USUAL and name not in options.names[:index]
        model, seconds, findings = ppl.load(CASES / name / "model.ppl" if is_case else name), [], []
        for seed in range(1, options.seeds + 1):
            data = CASES / name / "data.csv" if is_case else simulated(name, 100, seed)
            if seed == 1:
                ppl.infer(model, data, scheme=options.scheme, draws=20, seed=0, progress=False)
            checks.clear()
            start = time.process_time()
            ppl.infer(model, data, scheme=options.scheme, seed=seed, progress=False)
            own = sum(spent for spent, _ in checks)
            seconds.append((own, time.process_time() - start - own))
            findings += [f"seed {seed}: {finding}" for _, finding in checks if finding]
        own, rest = np.transpose(seconds)
        print(
            f"{name:23} {rest.mean():6.1f} s  check {own.sum() / rest.sum():4.0%}, at worst {(own / rest).max():4.0%}"
            f"  alarms {len(findings)}",
            *findings,
            flush=True,
        )


if __name__ == "__main__":
    main()
