"""Writing a result or a posterior to files: numbers as CSV or JSON, and fields for ParaView."""

from __future__ import annotations

import csv
import json
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, fields
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import firedrake as fd
from pyadjoint import stop_annotating
from pyadjoint.enlisting import Enlist

from .arrays import FIELDS, is_real
from .controls.elements import as_function, embedded, is_nodal
from .errors import InputError
from .ranks import on_root
from .solver.posterior import Posterior, require_posterior
from .solver.result import Record, Result

_FIELDS = ("control", "multiplier", "active_lower", "active_upper", "active_zero", "inactive")
_OF_CONSTRAINTS = ("constraint_values", "constraint_multipliers", "constraint_active")


def write_history(result: Result, path: str | os.PathLike[str]) -> None:
    """Write a row for each iterate, in the format that the suffix names: .csv or .json."""
    path = Path(path)
    if path.suffix.lower() not in (".csv", ".json"):
        raise InputError(f"The history is written as .csv or .json, not as {path.name!r}.")
    rows = [asdict(record) for record in result.history]

    def write() -> None:
        with path.open("w", newline="", encoding="utf-8") as file:
            if path.suffix.lower() == ".csv":
                writer = csv.DictWriter(file, [field.name for field in fields(Record)])
                writer.writeheader()
                writer.writerows(rows)
                return
            summary = {name: getattr(result, name) for name in ("converged", "reason", "tape")}
            for name in ("objective", "residual"):  # JSON has no NaN
                summary[name] = value if math.isfinite(value := getattr(result, name)) else None
            json.dump({**summary, "history": rows}, file, indent=2)

    _on_first_rank(write, path, result.control)


def write_vtk(result: Result, path: str | os.PathLike[str]) -> None:
    """Write the control, its sets and multiplier, the state and the adjoint to a .pvd file."""
    names = (*_FIELDS, "state", "adjoint", *_OF_CONSTRAINTS)
    fields = {name: getattr(result, name) for name in names}
    _write_fields(fields, [*Enlist(result.control), result.state], path, "write_history")


def write_posterior(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    """Write the mean and the standard deviation to a .pvd file, or the spectrum to a .csv file."""
    posterior, path = require_posterior(posterior), Path(path)
    if path.suffix == ".pvd":
        fields = {"mean": posterior.mean, "standard_deviation": posterior.standard_deviation()}
        return _write_fields(fields, Enlist(posterior.mean), path, "a .csv file")
    if path.suffix.lower() != ".csv":
        raise InputError(f"A posterior is written as .pvd or .csv, not as {path.name!r}.")

    def write() -> None:
        with path.open("w", newline="", encoding="utf-8") as file:
            rows = enumerate(posterior.eigenvalues.tolist(), 1)
            csv.writer(file).writerows([("index", "eigenvalue"), *rows])

    _on_first_rank(write, path, posterior.mean)


def _on_first_rank(write: Callable[[], None], path: Path, controls: Any) -> None:
    comm = next((c.comm for c in Enlist(controls) if isinstance(c, FIELDS)), fd.COMM_WORLD)
    on_root(comm, write, lambda cause: InputError(f"{path} cannot be written ({cause})."))


def _write_fields(
    fields: dict[str, Any], leading: Sequence[Any], path: str | os.PathLike[str], instead: str
) -> None:
    """Those that lie on the first mesh among the ``leading`` ones, for one file holds one mesh."""
    if find_spec("vtkmodules") is None:
        raise ImportError(
            'A .pvd file needs the package "vtk", which the extra "paraview" installs.'
        )
    if Path(path).suffix != ".pvd":
        raise InputError(f"ParaView output goes to a .pvd file, not to {Path(path).name!r}.")
    spaces = (V for f in leading if isinstance(f, FIELDS) for V in f.function_space())
    mesh = next((V.mesh() for V in spaces if V.mesh().topological_dimension), None)
    if mesh is None:
        raise InputError(f"This result has only numbers, and no field to write. Use {instead}.")
    with stop_annotating():
        named = []
        for name, given in fields.items():
            functions = [
                as_function(f, mesh) for f in Enlist(given) if isinstance(f, (*FIELDS, float))
            ]
            parts = [part for function in functions for part in function.subfunctions]
            for i, part in enumerate(parts):
                if part.function_space().mesh() is mesh:
                    named.append(_copy(part, f"{name}_{i}" if len(parts) > 1 else name))
        fd.VTKFile(str(path), comm=mesh.comm).write(*named)


def _copy(function: Any, name: str) -> Any:
    space = function.function_space()
    if is_real(space):
        return fd.Function(fd.FunctionSpace(space.mesh(), "DG", 0), name=name).assign(function)
    if not is_nodal(space):
        function = embedded(function)
    return fd.Function(function.function_space().collapse(), name=name).assign(function)
