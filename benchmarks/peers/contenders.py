"""Installs each peer in an environment of its own, and gives tasks to the contenders."""

import json
import os
import subprocess
import sys
import tempfile
import time
import venv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

PEERS = ("particles", "pypomp", "numpyro")


class Contenders:
    def __init__(self, environments: Path) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self._pythons = {"ppl": Path(sys.executable)} | {
            name: environments / name / "bin" / "python" for name in PEERS
        }
        for name in PEERS:
            if not self._pythons[name].exists():
                venv.create(environments / name, with_pip=True)
            subprocess.run([self._pythons[name], "-m", "pip", "install", "--quiet", name], check=True)

    def version(self, name: str) -> str:
        distribution = "ppl-pmcmc" if name == "ppl" else name
        code = f"from importlib.metadata import version; print(version({distribution!r}))"
        return subprocess.check_output([self._pythons[name], "-c", code], text=True).strip()

    def together(self, name: str, tasks: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
        """Each in a process of its own. ppl's cache is empty for the first task that it is given."""
        folder, script = Path(self._folder.name), Path(__file__).with_name(f"with_{name}.py")
        files = [
            (folder / f"task_{index}.json", folder / f"answer_{index}.json") for index in range(len(tasks))
        ]
        for task, (path, _) in zip(tasks, files, strict=True):
            path.write_text(json.dumps(task, default=np.ndarray.tolist))
        environment, start = os.environ | {"PPL_CACHE_DIR": str(folder / "cache")}, time.perf_counter()
        processes = [
            subprocess.Popen([self._pythons[name], script, *pair], env=environment) for pair in files
        ]
        if any([process.wait() for process in processes]):  # noqa: C419
            raise SystemExit(f"{name} failed on {tasks[0]['model']}.")
        wall = time.perf_counter() - start
        replies = [json.loads(path.read_text()) for _, path in files]
        return [reply["answer"] | {"megabytes": reply["megabytes"], "wall": wall} for reply in replies]

    def ask(self, name: str, **task: Any) -> dict[str, Any]:
        return self.together(name, [task])[0]
