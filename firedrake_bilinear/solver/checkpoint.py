"""Saving an iterate to a ``CheckpointFile``, and reading it back on any number of ranks.

The file holds the meshes, the fields of the control and of the multipliers, and the dataset
``/firedrake_bilinear``, which is JSON in UTF-8. docs/reference.md lists its keys. Version 1 has no
multipliers, and is otherwise the same.
"""

from __future__ import annotations

import json
import os
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

import firedrake as fd
import h5py
import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.controls.space import ControlSpace
from firedrake_bilinear.errors import CheckpointError, warn
from firedrake_bilinear.newton.safeguard import Safeguard
from firedrake_bilinear.ranks import on_root
from firedrake_bilinear.tape import UNSUPPORTED

from .result import Record
from .stored_fields import Mismatch, StoredFields, carry, summary

FORMAT_VERSION = 2
DATASET = "firedrake_bilinear"
T = TypeVar("T")


@dataclass(frozen=True)
class Saved:
    control: Array
    multipliers: Array | None
    history: list[Record]
    tikhonov: list[float]  # for each field
    safeguard: Safeguard

    def has_objective(self, value: float) -> bool:
        stored, first = self.history[-1].objective, self.history[0].objective
        return abs(value - stored) <= 1e-9 * max(abs(stored), 1e-3 * abs(first))


class Checkpoint:
    """``limited`` is the space of the constrained quantities.

    Of an ensemble, only the first member touches the file.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        space: ControlSpace,
        limited: ControlSpace | None,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise CheckpointError(f"checkpoint must be a path, not {path!r}.")
        # Resolved, so that replacing the file does not replace a link to it.
        self.path, self._space = Path(path).expanduser().resolve(), space
        self._led = space.team.led
        self._partial = self.path.with_name(self.path.name + ".partial")
        self._meshes: list[Any] = []
        self._control = StoredFields("control", space, self._meshes)
        self._shared = len(self._meshes)  # the controls' meshes come first
        self._multipliers = limited and StoredFields("multiplier", limited, self._meshes)
        if len({mesh.name for mesh in self._meshes}) < len(self._meshes):
            raise CheckpointError(
                "To be saved, the meshes of the controls and the constraints need different names."
            )
        self._led(lambda: self._on_root("cannot be written", self._probe))

    def save(self, saved: Saved) -> None:
        """Replace the file in one step, so that a crash leaves the old iterate or the new."""
        self._led(lambda: self._save(saved))

    def load(self) -> Saved | None:
        """What the file holds, or ``None`` if there is no file yet."""
        return self._led(self._load)

    def _save(self, saved: Saved) -> None:
        vectors = [(self._control, saved.control)]
        if self._multipliers and saved.multipliers is not None:
            vectors.append((self._multipliers, saved.multipliers))
        contents = {
            "version": FORMAT_VERSION,
            "meshes": [mesh.name for mesh in self._meshes],
            "fields": self._control.describe(),
            "multipliers": [field for fields, _ in vectors[1:] for field in fields.describe()],
            "numbers": {
                k: v for fields, vector in vectors for k, v in fields.numbers(vector).items()
            },
            "history": [asdict(record) for record in saved.history],
            "tikhonov": saved.tikhonov,
            **asdict(saved.safeguard),
        }
        self._on_root("cannot be written", self._probe)
        try:
            with fd.CheckpointFile(str(self._partial), "w", comm=self._space.comm) as file:
                for mesh in self._meshes:
                    file.save_mesh(mesh)
                for fields, vector in vectors:
                    fields.write(file, vector)
        except (*UNSUPPORTED, OSError) as error:
            self._on_root("cannot be written", partial(self._partial.unlink, missing_ok=True))
            raise self._refusal(f"cannot be written ({error!r})") from error
        self._space.comm.barrier()
        self._on_root("cannot be written", lambda: self._finish(contents))

    def _load(self) -> Saved | None:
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
        history = [Record(**record) for record in contents["history"]]
        tikhonov = [float(nu) for nu in contents["tikhonov"]]
        safeguard = Safeguard(float(contents["shift"]), int(contents["passes"]))
        numbers = [safeguard.shift, *(record.objective + record.residual for record in history)]
        is_sound = history and len(tikhonov) == len(here) and min(tikhonov) > 0 <= safeguard.shift
        if not (is_sound and np.isfinite([*numbers, *tikhonov]).all()):
            raise self._refusal("is damaged: its history or its parameters make no sense")
        return Saved(control, multipliers, history, tikhonov, safeguard)

    def set_aside(self, saved: Saved, value: float) -> None:
        """Warn that the objective is now ``value``, and keep a copy of the file."""
        warn(
            f"The checkpoint {self.path} has the objective {saved.history[-1].objective!r}, but "
            f"the tape now gives {value!r}: the problem has changed. A new run starts from its "
            f"control, and the old file is kept as {self._led(self._keep_copy)}."
        )

    def _keep_copy(self) -> Path:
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
