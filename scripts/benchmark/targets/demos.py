"""The demos' pictures and running times."""

from __future__ import annotations

import subprocess
import sys
from functools import partial
from os import environ
from pathlib import Path

from scripts.benchmark.processes import ROOT

from .measures import Rows, timed


def gallery(folder: Path) -> Rows:
    """The whole script on its second run, when its kernels are cached."""
    folder.mkdir(parents=True, exist_ok=True)
    run = partial(subprocess.run, cwd=folder, env=environ, stdout=subprocess.DEVNULL, check=True)
    rows = []
    for demo in sorted((ROOT / "demos").glob("*.py")):
        print(f"  {demo.name}", flush=True)
        run([sys.executable, demo])
        rows.append([demo.stem, f"{timed(run, [sys.executable, demo])[0]:.0f} s"])
    return rows
