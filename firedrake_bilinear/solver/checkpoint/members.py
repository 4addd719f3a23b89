"""The checkpoint of a run, which for an ensemble may be a file for each member."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

from firedrake_bilinear.controls.space import ControlSpace
from firedrake_bilinear.errors import CheckpointError, warn
from firedrake_bilinear.newton.state import LowRank

from .contents import Saved
from .file import CheckpointFile


class Checkpoint:
    """``limited`` is the space of this member's constrained quantities, if any member has one.

    The first member has the file ``path``. The others have files beside it, unless they have
    neither controls nor multipliers of their own.
    """

    def __init__(
        self, path: str | os.PathLike[str], space: ControlSpace, limited: ControlSpace | None
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise CheckpointError(f"checkpoint must be a path, not {path!r}.")
        self._team = team = space.team
        self._path = own = Path(path).expanduser()
        if not team.is_leader:
            own = own.with_name(f"{own.stem}.member{team.members.rank}{own.suffix}")
        has_file = team.is_leader or limited is not None or not team.shares_controls
        with team.apart():
            self._file = CheckpointFile(own, space.own, limited) if has_file else None

    def save(self, saved: Saved) -> None:
        with self._team.apart():
            if self._file:
                self._file.save(saved)

    def load(self) -> Saved | None:
        """What the files hold, or ``None`` if there are none yet."""
        team = self._team
        with team.apart():
            own = self._file.load() if self._file else None
        if team.shares_controls:
            first = team.common(own)
            if first is None:
                return None
            has_multipliers = not team.any(own is None or own.multipliers is None)
            return replace(first, multipliers=own.multipliers if own and has_multipliers else None)
        if not team.any(own is not None):
            return None
        if team.any(own is None) or own is None:
            raise CheckpointError(
                f"The checkpoint {self._path} lacks the file of a member. Nothing was overwritten; "
                "give another path."
            )
        # A crash may have come between the saves of two members.
        history, estimates, state = team.members.bcast((own.history, own.estimates, own.state))
        known = own.state.preconditioner
        if team.any(own.history != history or known.images is None):
            known = LowRank()
        multipliers = None if team.any(own.multipliers is None) else own.multipliers
        state = replace(state, preconditioner=known)
        return Saved(own.control, multipliers, history, estimates, state)

    def set_aside(self, saved: Saved, value: float) -> None:
        """Warn that the objective is now ``value``, and keep a copy of the files."""
        with self._team.apart():
            copy = self._file.keep_copy() if self._file and self._file.exists() else None
        warn(
            f"The checkpoint {self._path} has the objective {saved.history[-1].objective!r}, but "
            f"the tape now gives {value!r}: the problem has changed. A new run starts from its "
            f"control, and the old file is kept as {self._team.first(copy)}."
        )
