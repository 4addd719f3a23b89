"""Constraints that no control reaches: some are ordinary, and some are mistakes."""

from __future__ import annotations

from firedrake_bilinear.errors import InputError
from firedrake_bilinear.tape.history.operands import name_of
from firedrake_bilinear.tape.history.timeline import Timeline


def check_reach(timeline: Timeline) -> list[str]:
    """Refuse a constraint that is not on the tape, and doubt one that was made too early."""
    pairs = list(zip(timeline.observations, timeline.targets[1:], strict=True))
    reached = {id(seen.quantity) for seen, target in pairs if target in timeline.moved}
    doubts = []
    for seen in (seen for seen, _ in pairs if id(seen.quantity) not in reached):
        name = "a number" if isinstance(seen.quantity, float) else repr(name_of(seen.quantity))
        if not any(node in timeline.producer for node in timeline.reads(seen)):
            raise InputError(
                f"The constraint on {name} is not on the functional's tape. Compute it from the "
                "control with annotation on, and make the Constraint after that."
            )
        writes = (
            block.get_outputs()[0].output
            for block in timeline.needed
            if block is not seen and seen.node in block.get_dependencies()
        )
        if timeline.is_moved(seen.quantity) and all(item is seen.quantity for item in writes):
            doubts.append(
                f"The constraint on {name} was made before the control reaches it, so it limits "
                "only a first guess. Make the Constraint after the solve."
            )
    return doubts
