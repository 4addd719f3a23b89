"""What the guards found out about a tape."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from firedrake_bilinear.errors import InputError
from firedrake_bilinear.tape.history.operands import describe, name_of
from firedrake_bilinear.tape.history.record import AUDITED

from .slopes import WRONG


@dataclass
class Findings:
    """``faults`` holds a message for ``"replay"`` or ``"gradient"``, if that is wrong."""

    faults: dict[str, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def doubt(self, message: str) -> None:
        if message not in self.doubts:
            self.doubts.append(message)

    def note_slope(self, message: str, error: float, is_loose: bool) -> None:
        sentence = f"{message[0].upper()}{message[1:]}."
        if error > WRONG and not is_loose:
            self.faults.setdefault("gradient", sentence)
        elif error and not is_loose:
            self.doubt(sentence)

    def announce(self) -> None:
        """Refuse a tape with a fault, and warn of each doubt."""
        for message in self.faults.values():
            raise InputError(message)
        for message in self.doubts:
            warnings.warn(message, stacklevel=4)

    def recall(self, nodes: Sequence[Any]) -> bool:
        """Take over the doubts about ``nodes``, and return whether all were audited before."""
        for node in nodes:
            for message in AUDITED.get(node, ()):
                self.doubt(message)
        return all(node in AUDITED for node in nodes)

    def remember(self, nodes: Sequence[Any]) -> None:
        """Optimising overwrites the record, so it can be consulted only once."""
        if not self.faults:
            AUDITED.update(dict.fromkeys(nodes, tuple(self.doubts)))


def not_as_run(block: Any) -> str:
    return (
        f"The tape does not reproduce {describe(block)}. Something changed its result or its "
        "inputs unrecorded: a write to .dat.data, assign with a subset, bc.apply(), a moved mesh, "
        "or work done with annotation off. Use assign() or interpolate() on whole Functions, "
        "with annotation on."
    )


def perhaps_changed(block: Any, items: Iterable[Any]) -> str:
    names = ", ".join(sorted({repr(name_of(item)) for item in items}))
    return (
        f"The tape does not reproduce {describe(block)} with the present value of {names}. That "
        "is as it should be if you changed it after taping. If not, the model did something "
        "unrecorded, and the result is not its optimum: run check_tape(rf, model=...)."
    )


def was_ever_written(item: Any) -> bool:
    return bool(getattr(item.dat, "dat_version", 1))
