"""A model that has used what only one rank knows, and so is another on each."""

from __future__ import annotations

import numpy as np

from firedrake_bilinear.errors import InputError
from firedrake_bilinear.ranks import RANK_LOCAL, ROUNDING
from firedrake_bilinear.tape.history.timeline import Timeline


def refuse_unlike_tapes(timeline: Timeline) -> None:
    if timeline.comm.size == 1:
        return
    kinds = [type(block).__name__ for block in timeline.needed]
    numbers = [
        float(node.saved_output)
        for block in timeline.needed
        for node in block.get_dependencies()
        if isinstance(node.output, float) and node not in timeline.producer
        if node not in timeline.controls
    ]
    (first_kinds, first_numbers), *others = timeline.comm.allgather((kinds, numbers))
    for kinds, numbers in others:
        if kinds != first_kinds or len(numbers) != len(first_numbers):
            raise InputError(
                f"The model has taken other steps on one rank than on another. {RANK_LOCAL}"
            )
        if not np.allclose(numbers, first_numbers, ROUNDING, 0, equal_nan=True):
            raise InputError(f"A number in the model differs between the ranks. {RANK_LOCAL}")
