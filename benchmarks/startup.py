"""A whole `ppl infer` of the Nile case, beside the time to import its libraries.

Usage: python benchmarks/startup.py
"""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from filter_speed import median_seconds
from references import CASES

REPEATS = 7


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PPL_CACHE_DIR": folder}
        counter = itertools.count(1)
        model = CASES / "nile" / "model.ppl"

        def python(*arguments: object) -> None:
            subprocess.run(
                [sys.executable, *map(str, arguments)], env=environment, check=True, capture_output=True
            )

        def infer(path: Path) -> None:
            python("-m", "ppl", "infer", path, CASES / "nile" / "data.csv", "--seed", next(counter))

        def infer_new_model() -> None:
            # Other names give other kernels, none of which is in the cache.
            tag = next(counter)
            renamed = Path(folder, f"{tag}.ppl")
            renamed.write_text(
                model.read_text(encoding="utf-8").replace("x[", f"x{tag}[").replace("beta", f"beta{tag}"),
                encoding="utf-8",
            )
            infer(renamed)

        start = time.perf_counter()
        infer(model)
        cold = time.perf_counter() - start
        runs = {
            "importing numba, pandas, xarray and sympy": lambda: python(
                "-c", "import numba, pandas, xarray, sympy"
            ),
            "`ppl infer`, warm cache": lambda: infer(model),
            "`ppl infer`, new model": infer_new_model,
        }
        seconds = median_seconds(runs, REPEATS) | {"`ppl infer`, empty cache": cold}
    print("| Command | Seconds | Ratio |\n|---|---|---|")
    for name, value in seconds.items():
        print(f"| {name} | {value:.2f} | {value / next(iter(seconds.values())):.2f}× |")


if __name__ == "__main__":
    main()
