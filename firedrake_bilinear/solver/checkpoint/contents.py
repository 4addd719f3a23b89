"""What a checkpoint holds, and the part of it that is JSON. docs/reference.md lists the keys.

Version 1 has no multipliers. Versions 1 and 2 have of the state only ``shift`` and ``passes``.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from firedrake_bilinear.arrays import Array
from firedrake_bilinear.newton.state import LowRank, State
from firedrake_bilinear.solver.metrics import Estimates
from firedrake_bilinear.solver.result import Record

FORMAT_VERSION = 3


@dataclass(frozen=True)
class Saved:
    control: Array
    multipliers: Array | None
    history: list[Record]
    estimates: Estimates
    state: State

    def has_objective(self, value: float) -> bool:
        stored, first = self.history[-1].objective, self.history[0].objective
        return abs(value - stored) <= 1e-9 * max(abs(stored), 1e-3 * abs(first))


def encode_state(state: State) -> dict[str, Any]:
    """Without the vectors of the preconditioner."""
    known = state.preconditioner
    return {
        **{field.name: getattr(state, field.name) for field in fields(state)},
        "preconditioner": {"level": known.level, "values": known.values.tolist()},
    }


def decode_state(contents: Mapping[str, Any], images: Array | None) -> State:
    """Without ``images``, the preconditioner starts afresh."""
    if contents["version"] < 3:
        given = {"regularisation": contents["shift"], "is_model_accurate": contents["passes"] > 1}
        known = LowRank()
    else:
        given = {k: tuple(v) if isinstance(v, list) else v for k, v in contents["state"].items()}
        stored = given.pop("preconditioner")
        values = np.array(stored["values"] if images is not None else [], dtype=float)
        known = LowRank(float(stored["level"]), values, images)
        if not (
            known.level > 0
            and np.all(values > 0)
            and (images is None or len(images) == len(values))
        ):
            raise ValueError("its preconditioner is not positive definite")
    signed = ("first_cost", "saddle_cost")
    for name, value in given.items():
        numbers = np.array(0.0 if value is None else value, dtype=float)
        if not np.isfinite(numbers).all() or (name not in signed and np.any(numbers < 0)):
            raise ValueError(f"its {name} makes no sense")
    for name in ("radius", "sizes"):
        if len(given.get(name) or contents["fields"]) != len(contents["fields"]):
            raise ValueError(f"its {name} are not those of its fields")
    return State(**given, preconditioner=known)
