"""Writing a result to files: its history as CSV or JSON, and its fields for ParaView."""

from __future__ import annotations

import csv
import json
import math
import os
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

    comm = next((c.comm for c in Enlist(result.control) if isinstance(c, FIELDS)), fd.COMM_WORLD)
    on_root(comm, write, lambda cause: InputError(f"{path} cannot be written ({cause})."))


def write_vtk(result: Result, path: str | os.PathLike[str]) -> None:
    """Write the control, its sets and multiplier, the state and the adjoint to a .pvd file."""
    if find_spec("vtkmodules") is None:
        raise ImportError('write_vtk needs the package "vtk", which the extra "paraview" installs.')
    if Path(path).suffix != ".pvd":
        raise InputError(f"ParaView output goes to a .pvd file, not to {Path(path).name!r}.")
    fields = [f for f in (*Enlist(result.control), result.state) if isinstance(f, FIELDS)]
    spaces = [V for f in fields for V in f.function_space() if V.mesh().topological_dimension]
    if not spaces:
        raise InputError("This result has only numbers, and no field to write. Use write_history.")
    mesh = spaces[0].mesh()
    with stop_annotating():
        named = []
        for name in (*_FIELDS, "state", "adjoint", *_OF_CONSTRAINTS):
            functions = [
                as_function(f, mesh)
                for f in Enlist(getattr(result, name))
                if isinstance(f, (*FIELDS, float))
            ]
            parts = [part for function in functions for part in function.subfunctions]
            for i, part in enumerate(parts):
                if part.function_space().mesh() is mesh:  # one file holds one mesh
                    named.append(_copy(part, f"{name}_{i}" if len(parts) > 1 else name))
        fd.VTKFile(str(path), comm=mesh.comm).write(*named)


def _copy(function: Any, name: str) -> Any:
    space = function.function_space()
    if is_real(space):
        return fd.Function(fd.FunctionSpace(space.mesh(), "DG", 0), name=name).assign(function)
    if not is_nodal(space):
        function = embedded(function)
    return fd.Function(function.function_space().collapse(), name=name).assign(function)
