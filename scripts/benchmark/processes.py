"""Running a job in processes of its own, and remembering what has been measured."""

from __future__ import annotations

import hashlib
import importlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]


def in_a_process(
    job: Callable[..., Any], *arguments: Any, ranks: int = 1, **environment: str
) -> Any:
    """What ``job`` returns on the first rank, through JSON. Its peak memory is its own."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder, "answer.json")
        call = json.dumps([job.__module__, job.__name__, arguments, str(answer)])
        # A copy of os.environ lacks what MPI has set behind Python's back, which stops mpiexec.
        variables = {**os.environ, **environment}
        subprocess.run([*launcher, sys.executable, "-m", __name__, call], env=variables, check=True)
        return json.loads(answer.read_text())


def remembered(path: Path, settings: Any, measure: Callable[[], Any]) -> Any:
    """What ``measure`` returns, unless ``path`` has that for the same code and ``settings``."""
    key = hashlib.sha256(json.dumps(settings).encode())
    for folder in ("firedrake_bilinear", "scripts/benchmark", "demos"):
        for source in sorted((ROOT / folder).rglob("*.py")):
            key.update(source.read_bytes())
    if path.exists() and (stored := json.loads(path.read_text()))["key"] == key.hexdigest():
        print(f"Kept from {path}", flush=True)
        return stored["figures"]
    figures, partial = measure(), path.with_suffix(".partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial.write_text(json.dumps({"key": key.hexdigest(), "figures": figures}))
    partial.replace(path)
    return figures


def _work(module: str, name: str, arguments: list[Any], answer: str) -> None:
    from firedrake.petsc import PETSc

    PETSc.Options()["options_left"] = False  # PETSc has seen our arguments too
    value = getattr(importlib.import_module(module), name)(*arguments)
    if PETSc.COMM_WORLD.rank == 0:
        Path(answer).write_text(json.dumps(value))


if __name__ == "__main__":
    _work(*json.loads(sys.argv[1]))
