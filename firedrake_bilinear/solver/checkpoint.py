"""Saving an iterate to a ``CheckpointFile``, and reading it back on any number of ranks.

The file holds the meshes, a Function ``control_<i>_<part>`` for each field that is not in ``R``,
and the dataset ``/firedrake_bilinear``, which is JSON in UTF-8. docs/reference.md lists its keys.
"""

from __future__ import annotations

import json
import os
import shutil
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

import firedrake as fd
import h5py
import numpy as np

from firedrake_bilinear.arrays import Array, is_real, owned_entries, write
from firedrake_bilinear.controls.elements import (
    embedded,
    is_nodal,
    node_positions,
    restore_embedded,
)
from firedrake_bilinear.controls.matching import match
from firedrake_bilinear.controls.space import ControlSpace, Field
from firedrake_bilinear.errors import CheckpointError
from firedrake_bilinear.newton.safeguard import Safeguard
from firedrake_bilinear.ranks import on_root
from firedrake_bilinear.tape import UNSUPPORTED

from .result import Record

FORMAT_VERSION = 1
DATASET = "firedrake_bilinear"
T = TypeVar("T")


@dataclass(frozen=True)
class Saved:
    control: Array
    history: list[Record]
    tikhonov: list[float]  # for each field
    safeguard: Safeguard


class Checkpoint:
    """Where ``writes`` is false the file is only read, as on all but one member of an ensemble."""

    def __init__(self, path: str | os.PathLike[str], space: ControlSpace, writes: bool) -> None:
        if not isinstance(path, str | os.PathLike):
            raise CheckpointError(f"checkpoint must be a path, not {path!r}.")
        # Resolved, so that replacing the file does not replace a link to it.
        self.path, self._space, self._writes = Path(path).expanduser().resolve(), space, writes
        self._partial = self.path.with_name(self.path.name + ".partial")
        meshes = {id(f.space.mesh()): f.space.mesh() for f in space.fields}
        self._meshes = list(meshes.values())
        if len({mesh.name for mesh in self._meshes}) < len(self._meshes):
            raise CheckpointError("To be saved, the controls' meshes need different names.")
        self._on_root("cannot be written", self._probe)

    def save(self, saved: Saved) -> None:
        """Replace the file in one step, so that a crash leaves the old iterate or the new."""
        if not self._writes:
            return
        space = self._space
        sums = space.sum_by_field(saved.control)
        contents = {
            "version": FORMAT_VERSION,
            "meshes": [mesh.name for mesh in self._meshes],
            "fields": [self._describe(field) for field in space.fields],
            "numbers": {_name(f): sums[i] for i, f in enumerate(space.fields) if is_real(f.space)},
            "history": [asdict(record) for record in saved.history],
            "tikhonov": saved.tikhonov,
            **asdict(saved.safeguard),
        }
        self._on_root("cannot be written", self._probe)
        try:
            self._write_fields(saved.control)
        except (*UNSUPPORTED, OSError) as error:
            self._on_root("cannot be written", partial(self._partial.unlink, missing_ok=True))
            raise self._refusal(f"cannot be written ({error!r})") from error
        space.comm.barrier()
        self._on_root("cannot be written", lambda: self._finish(contents))

    def _write_fields(self, control: Array) -> None:
        with fd.CheckpointFile(str(self._partial), "w", comm=self._space.comm) as file:
            for mesh in self._meshes:
                file.save_mesh(mesh)
            for field in self._space.fields:
                if not is_real(field.space):
                    function = fd.Function(_plain(field.space), name=_name(field))
                    with function.dat.vec_wo as vec:
                        vec.array[:] = control[field.entries]
                    file.save_function(function)

    def load(self) -> Saved | None:
        """What the file holds, or ``None`` if there is no file yet."""
        contents = self._on_root("is damaged or truncated", self._read_contents)
        try:
            return None if contents is None else self._interpret(contents)
        except CheckpointError:
            raise
        except (*UNSUPPORTED, OSError) as error:
            raise self._refusal(f"is damaged or truncated ({error!r})") from error

    def _interpret(self, contents: dict[str, Any]) -> Saved:
        space = self._space
        if contents["version"] > FORMAT_VERSION:
            raise self._refusal(f"has format version {contents['version']}, from a later release")
        here = [self._describe(field) for field in space.fields]
        if contents["fields"] != here:
            raise self._refusal(
                f"is from another mesh or control space: it holds {_summary(contents['fields'])}, "
                f"and this problem has {_summary(here)}"
            )
        control = np.empty(space.size)
        with fd.CheckpointFile(str(self.path), "r", comm=space.comm) as file:
            stored = [file.load_mesh(name) for name in contents["meshes"]]
            for old, new in zip(stored, self._meshes, strict=True):
                cells = fd.Function(fd.FunctionSpace(old, "DG", 0))
                self._carry(cells, fd.FunctionSpace(new, "DG", 0))
            for field, described in zip(space.fields, here, strict=True):
                if is_real(field.space):
                    control[field.entries] = contents["numbers"][_name(field)]
                else:
                    function = file.load_function(stored[described["mesh"]], _name(field))
                    control[field.entries] = self._carry(function, field.space)
        if space.any(~np.isfinite(control)):
            raise self._refusal("is damaged: its control is not finite")
        history = [Record(**record) for record in contents["history"]]
        tikhonov = [float(nu) for nu in contents["tikhonov"]]
        safeguard = Safeguard(float(contents["shift"]), int(contents["passes"]))
        numbers = [safeguard.shift, *(record.objective + record.residual for record in history)]
        is_sound = history and len(tikhonov) == len(here) and min(tikhonov) > 0 <= safeguard.shift
        if not (is_sound and np.isfinite([*numbers, *tikhonov]).all()):
            raise self._refusal("is damaged: its history or its parameters make no sense")
        return Saved(control, history, tikhonov, safeguard)

    def confirm(self, saved: Saved, value: float) -> bool:
        """Whether ``value`` is the objective that was saved. If not, warn and keep a copy."""
        stored, first = saved.history[-1].objective, saved.history[0].objective
        if abs(value - stored) <= 1e-9 * max(abs(stored), 1e-3 * abs(first)):
            return True
        warnings.warn(
            f"The checkpoint {self.path} has the objective {stored!r}, but the tape now gives "
            f"{value!r}: the problem has changed. A new run starts from its control, and the "
            f"old file is kept as {self._keep_copy()}.",
            stacklevel=4,
        )
        return False

    def _keep_copy(self) -> Path:
        """Copy the file to the first free name of the form ``<name>.<number>``."""

        def copy() -> Path:
            names = (self.path.with_name(f"{self.path.name}.{i}") for i in count(1))
            backup = next(name for name in names if not name.exists())
            return Path(shutil.copy2(self.path, backup)) if self._writes else backup

        return self._on_root("cannot be copied", copy)

    def _describe(self, field: Field) -> dict[str, Any]:
        element = field.space.ufl_element()
        return {
            "name": _name(field),
            "mesh": [id(mesh) for mesh in self._meshes].index(id(field.space.mesh())),
            "element": f"{element.family()} {element.embedded_superdegree}",
            "shape": list(field.space.value_shape),
            "size": int(field.space.dim()),
            "cells": int(fd.FunctionSpace(field.space.mesh(), "DG", 0).dim()),
        }

    def _carry(self, function: Any, space: Any) -> Array:
        if not is_nodal(space):
            there = embedded(function)
            here = fd.Function(there.function_space().reconstruct(mesh=space.mesh()))
            write(here, self._carry(there, here.function_space()))
            return owned_entries(restore_embedded(here, fd.Function(_plain(space))))
        known, wanted = (node_positions(V) for V in (function.function_space(), space))
        values = owned_entries(function).reshape(-1, space.block_size)
        same_dimension = known.shape[1] == wanted.shape[1]
        carried = match(self._space.comm, known, values, wanted) if same_dimension else None
        if carried is None:
            raise self._refusal("is from another mesh or control space: its nodes lie elsewhere")
        return carried.ravel()

    def _probe(self) -> None:
        if self.path.is_dir():
            raise IsADirectoryError("it is a directory")
        if self.path.exists() and not os.access(self.path, os.W_OK):
            raise PermissionError("it is read-only")
        tempfile.TemporaryFile(dir=self.path.parent).close()

    def _finish(self, contents: dict[str, Any]) -> None:
        with h5py.File(self._partial, "a") as file:
            file[DATASET] = np.frombuffer(json.dumps(contents).encode(), dtype=np.uint8)
        with open(self._partial, "rb+") as written:
            os.fsync(written.fileno())
        os.replace(self._partial, self.path)

    def _read_contents(self) -> Any:
        if not self.path.exists():
            return None
        with h5py.File(self.path, "r") as file:
            if DATASET not in file:
                raise ValueError("this solver did not write it")
            return json.loads(np.asarray(file[DATASET]).tobytes()) or {}

    def _on_root(self, fault: str, action: Callable[[], T]) -> T:
        return on_root(self._space.comm, action, lambda cause: self._refusal(f"{fault} ({cause})"))

    def _refusal(self, cause: str) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint {self.path} {cause}. Nothing was overwritten; give another path."
        )


def _name(field: Field) -> str:
    return f"control_{field.control}_{field.part}"


def _plain(space: Any) -> Any:
    return fd.FunctionSpace(space.mesh(), space.ufl_element())


def _summary(fields: list[dict[str, Any]]) -> str:
    first = fields[0]
    more = f" and {len(fields) - 1} more fields" if len(fields) > 1 else ""
    return f"{first['size']} values of {first['element']} on {first['cells']} cells{more}"
