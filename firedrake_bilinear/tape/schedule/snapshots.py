"""Where a schedule keeps values for later: in memory or on disk."""

from __future__ import annotations

import tempfile
from contextlib import suppress
from typing import IO, Any

import numpy as np
from checkpoint_schedules import StorageType

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.errors import CheckpointError
from firedrake_bilinear.tape.replay.variables import Variable

#: The value and the tangent of each variable.
Snapshot = dict[Variable, tuple[Array | None, Array | None]]


class Snapshots:
    """Each rank has one nameless file in ``directory``, which vanishes however the run ends."""

    def __init__(self, directory: str | None, comm: Any) -> None:
        self._directory, self._comm = directory, comm
        self._file: IO[bytes] | None = None
        self._end = 0
        self._in_memory: dict[int, Snapshot] = {}
        #: The offset, and the sizes of each variable's arrays.
        self._on_disk: dict[int, tuple[int, dict[Variable, list[int | None]]]] = {}
        self._vacant: dict[int, list[int]] = {}  # offsets, by length
        self.has_failed = False

    def put(self, stage: int, storage: StorageType, snapshot: Snapshot) -> None:
        if storage != StorageType.DISK:
            self._in_memory[stage] = snapshot
            return
        self.drop(stage, storage)
        arrays = [a for pair in snapshot.values() for a in pair if a is not None]
        entries, cause = np.concatenate([[], *arrays]), None
        sizes = {v: [None if a is None else a.size for a in pair] for v, pair in snapshot.items()}
        self._on_disk[stage] = (offset := self._allot(entries.size), sizes)
        try:
            self._write(offset, entries)
        except OSError as error:
            cause = error.strerror
        if causes := [cause for cause in self._comm.allgather(cause) if cause]:
            self.has_failed = True
            raise CheckpointError(
                f"The states of the checkpoint schedule cannot be written to {self._directory} "
                f"({causes[0]}). If the disk is full, make room or give another directory to "
                "enable_disk_checkpointing(). The solver's own checkpoint, if any, is intact."
            )

    def get(self, stage: int, storage: StorageType) -> Snapshot:
        if storage != StorageType.DISK:
            return self._in_memory[stage]
        offset, sizes = self._on_disk[stage]
        file = self._file
        assert file
        file.seek(8 * offset)

        def next_array(size: int | None) -> Array | None:
            return None if size is None else np.frombuffer(file.read(8 * size)).copy()

        return {
            v: (next_array(value), next_array(tangent)) for v, (value, tangent) in sizes.items()
        }

    def drop(self, stage: int, storage: StorageType) -> None:
        if storage != StorageType.DISK:
            self._in_memory.pop(stage, None)
        elif stage in self._on_disk:
            offset, sizes = self._on_disk.pop(stage)
            length = sum(size or 0 for pair in sizes.values() for size in pair)
            self._vacant.setdefault(length, []).append(offset)

    def clear(self) -> None:
        if self._file:
            with suppress(OSError):  # it still holds what a full disk refused
                self._file.close()
        self._file, self._end = None, 0
        self._in_memory, self._on_disk, self._vacant = {}, {}, {}

    def _allot(self, length: int) -> int:
        if self._vacant.get(length):
            return self._vacant[length].pop()
        self._end += length
        return self._end - length

    def _write(self, offset: int, entries: Array) -> None:
        self._file = self._file or tempfile.TemporaryFile(dir=self._directory)  # noqa: SIM115
        self._file.seek(8 * offset)
        self._file.write(entries.data)
        self._file.flush()
