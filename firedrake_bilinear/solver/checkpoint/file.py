"""One checkpoint file, which can be read back on any number of ranks.

It is a Firedrake ``CheckpointFile`` with the meshes, the fields, the dataset ``/preconditioner``
and the dataset ``/firedrake_bilinear``, which is JSON in UTF-8.
"""

from __future__ import annotations

import json
import os
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

import firedrake as fd
import h5py
import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.space import ControlSpace
from firedrake_bilinear.errors import CheckpointError
from firedrake_bilinear.ranks import on_root
from firedrake_bilinear.solver.metrics import Estimates
from firedrake_bilinear.solver.result import Record
from firedrake_bilinear.tape import UNSUPPORTED

from .contents import FORMAT_VERSION, Saved, decode_state, encode_state
from .stored_fields import Mismatch, StoredFields, carry, summary

DATASET, IMAGES = "firedrake_bilinear", "preconditioner"
T = TypeVar("T")


class CheckpointFile:
    """``limited`` is the space of the constrained quantities."""

    def __init__(self, path: Path, space: ControlSpace, limited: ControlSpace | None) -> None:
        # Resolved, so that replacing the file does not replace a link to it.
        self.path, self._space = path.resolve(), space
        self._partial = self.path.with_name(self.path.name + ".partial")
        self._meshes: list[Any] = []
        self._control = StoredFields("control", space, self._meshes)
        self._columns = StoredFields("column", space, self._meshes)
        self._shared = len(self._meshes)  # the controls' meshes come first
        self._multipliers = limited and StoredFields("multiplier", limited, self._meshes)
        if len({mesh.name for mesh in self._meshes}) < len(self._meshes):
            raise CheckpointError(
                "To be saved, the meshes of the controls and the constraints need different names."
            )
        self._on_root("cannot be written", self._probe)

    def exists(self) -> bool:
        return self._on_root("cannot be read", self.path.exists)

    def save(self, saved: Saved) -> None:
        """Replace the file in one step, so that a crash leaves the old iterate or the new."""
        sizes, images = (
            self._space.comm.allgather(self._space.size),
            saved.state.preconditioner.images,
        )
        first = sum(sizes[: self._space.comm.rank])
        vectors = [(self._control, saved.control)]
        if self._multipliers and saved.multipliers is not None:
            vectors.append((self._multipliers, saved.multipliers))
        described = [field for fields, _ in vectors[1:] for field in fields.describe()]
        vectors.append((self._columns, first + np.arange(self._space.size, dtype=float)))
        contents = {
            "version": FORMAT_VERSION,
            "meshes": [mesh.name for mesh in self._meshes],
            "fields": self._control.describe(),
            "multipliers": described,
            "numbers": {
                k: v for fields, vector in vectors for k, v in fields.numbers(vector).items()
            },
            "history": [asdict(record) for record in saved.history],
            "metric": asdict(saved.estimates),
            "state": encode_state(saved.state),
        }
        self._on_root("cannot be written", self._probe)
        try:
            with fd.CheckpointFile(str(self._partial), "w", comm=self._space.comm) as file:
                for mesh in self._meshes:
                    file.save_mesh(mesh)
                for fields, vector in vectors:
                    fields.write(file, vector)
                if images is not None and len(images):
                    # A name for the dataset would keep it open, and PETSc could not close the file.
                    file.h5pyfile.create_dataset(IMAGES, (len(images), sum(sizes)), float)
                    file.h5pyfile[IMAGES][:, first : first + self._space.size] = images
        except (*UNSUPPORTED, OSError) as error:
            self._on_root("cannot be written", partial(self._partial.unlink, missing_ok=True))
            raise self._refusal(f"cannot be written ({error!r})") from error
        self._space.comm.barrier()
        self._on_root("cannot be written", lambda: self._finish(contents))

    def load(self) -> Saved | None:
        """What the file holds, or ``None`` if there is no file yet."""
        contents = self._on_root("is damaged or truncated", self._read_contents)
        try:
            return None if contents is None else self._interpret(contents)
        except CheckpointError:
            raise
        except Mismatch as error:
            raise self._refusal(f"is from another mesh or control space: {error}") from error
        except (*UNSUPPORTED, OSError) as error:
            raise self._refusal(f"is damaged or truncated ({error!r})") from error

    def _interpret(self, contents: dict[str, Any]) -> Saved:
        if contents["version"] > FORMAT_VERSION:
            raise self._refusal(f"has format version {contents['version']}, from a later release")
        here = self._control.describe()
        if contents["fields"] != here:
            raise Mismatch(
                f"it holds {summary(contents['fields'])}, and this problem has {summary(here)}"
            )
        # With other constraints than before, their multipliers start from zero.
        limited, multipliers = self._multipliers, None
        is_alike = limited and contents.get("multipliers") == limited.describe()
        with fd.CheckpointFile(str(self.path), "r", comm=self._space.comm) as file:
            names = contents["meshes"][: len(self._meshes) if is_alike else self._shared]
            stored = [file.load_mesh(name) for name in names]
            for old, new in zip(stored, self._meshes, strict=False):
                carry(fd.Function(fd.FunctionSpace(old, "DG", 0)), fd.FunctionSpace(new, "DG", 0))
            control = self._control.read(file, stored, contents["numbers"])
            if limited and is_alike:
                multipliers = limited.read(file, stored, contents["numbers"])
            images = self._images(file, stored, contents["numbers"])
        history = [Record(**record) for record in contents["history"]]
        # The metric of an earlier version is estimated again, unless it is diagonal.
        metric = contents.get("metric") or {"kind": "diagonal", "tikhonov": contents["tikhonov"]}
        estimates = Estimates(**metric)
        numbers = np.array(
            [*estimates.tikhonov, estimates.spread, estimates.smooth, *estimates.scales],
            dtype=float,
        )
        is_sound = history and len(estimates.tikhonov) == len(here) and numbers.min() > 0
        is_sound = is_sound and set(estimates.guessed) <= set(range(len(here)))
        if not (
            is_sound and np.isfinite([*numbers, *(r.objective + r.residual for r in history)]).all()
        ):
            raise self._refusal("is damaged: its history or its parameters make no sense")
        return Saved(control, multipliers, history, estimates, decode_state(contents, images))

    def _images(self, file: Any, meshes: list[Any], numbers: Any) -> Array | None:
        """The entries of a field that are not values cannot be followed to another partition."""
        if IMAGES not in file.h5pyfile:
            return None
        columns = self._columns.read(file, meshes, numbers)
        (count, width), index = file.h5pyfile[IMAGES].shape, np.rint(columns).astype(int)
        if self._space.any((abs(columns - index) > 1e-3) | (index < 0) | (index >= width)):
            return None
        images = np.array([file.h5pyfile[IMAGES][row][index] for row in range(count)])
        if self._space.any(~np.isfinite(images)):
            raise ValueError("its preconditioner is not finite")
        return images

    def keep_copy(self) -> Path:
        """Copy the file to the first free name of the form ``<name>.<number>``."""

        def copy() -> Path:
            names = (self.path.with_name(f"{self.path.name}.{i}") for i in count(1))
            backup = next(name for name in names if not name.exists())
            return Path(shutil.copy2(self.path, backup))

        return self._on_root("cannot be copied", copy)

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
