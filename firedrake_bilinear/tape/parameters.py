"""Parameters: taped values that are not optimised, and that the user changes between solves."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from pyadjoint import AdjFloat

from firedrake_bilinear.arrays import FIELDS, read, write
from firedrake_bilinear.errors import InputError

from .ensemble import functional_like
from .history.operands import describe
from .history.record import PINNED, given_value, make_parameter, tape_of
from .history.timeline import PARAMETERS, Timeline, communicator, parameters_of


@contextmanager
def declaring(rf: Any, parameters: Sequence[Any]) -> Iterator[None]:
    """Make these ``Control`` objects parameters of the tape, and undo that on an error."""
    tape, nodes = tape_of(rf), [parameter.block_variable for parameter in parameters]
    if len(set(nodes)) < len(nodes):
        raise InputError("A parameter is given twice.")
    if not (timeline := Timeline(_local(rf))).moved.isdisjoint(nodes):
        raise InputError(
            "A parameter is a control of the problem, or depends on one. It must be data: a "
            "weight, a price or an observation."
        )
    block = _producer(rf, _local(rf).functional) or tape.get_blocks()[0]
    known = PARAMETERS.get(block, ())
    new = [node for node in nodes if node not in timeline.parameters]
    PARAMETERS[block] = (*known, *new)
    try:
        _refuse_pinned_results(Timeline(_local(rf)))
        for node in new:
            make_parameter(node, tape, node in timeline.producer)
        yield
    except BaseException:
        PARAMETERS[block] = known
        raise


def _refuse_pinned_results(timeline: Timeline) -> None:
    for block in timeline.needed:
        results = (node for node in block.get_outputs() if isinstance(node.output, FIELDS))
        if any(node in PINNED and node in timeline.varied for node in results):
            raise InputError(
                f"A parameter reaches J through {describe(block)}, which the tape cannot repeat "
                "as it ran. Look there for a write to .dat.data, or for options that the tape "
                "loses. docs/limits.md lists them."
            )


def declared(rf: Any) -> tuple[Any, ...]:
    """The block variables of all parameters so far."""
    return parameters_of(tape_of(rf))


def parameter_values(rf: Any, parameters: Sequence[Any]) -> list[Any]:
    return [given_value(parameter.block_variable, tape_of(rf)) for parameter in parameters]


def with_parameters(rf: Any, parameters: Sequence[Any]) -> Any:
    """The same functional of its controls and then the ``parameters``, without its callbacks."""
    return functional_like(rf, _local(rf).functional, [*rf.controls, *parameters], tape_of(rf))


def is_computed_on(rf: Any, number: Any) -> bool:
    """Whether ``number`` is a control of ``rf``, or a result of its tape."""
    is_control = any(control.control is number for control in rf.controls)
    return isinstance(number, AdjFloat) and (is_control or _producer(rf, number) is not None)


@contextmanager
def lent_to_the_model(rf: Any) -> Iterator[None]:
    """The user's Functions hold the tape's parameters, for a model that reads them."""
    changed = _changed(rf)
    own = [read(node.output) for node in changed]
    try:
        for node in changed:
            write(node.output, read(given_value(node, tape_of(rf))))
        yield
    finally:
        for node, values in zip(changed, own, strict=True):
            write(node.output, values)


def can_be_lent(rf: Any) -> bool:
    """A float cannot be changed, and what the tape has computed the model may compute again."""
    if not (changed := _changed(rf)):
        return True
    computed = {node for block in tape_of(rf).get_blocks() for node in block.get_outputs()}
    return computed.isdisjoint(changed) and all(isinstance(n.output, FIELDS) for n in changed)


def _changed(rf: Any) -> list[Any]:
    """The parameters that differ from the user's objects."""

    def differs(node: Any) -> bool:
        is_equal = np.array_equal(read(given_value(node, tape_of(rf))), read(node.output))
        return bool(communicator(_local(rf)).allreduce(not is_equal, MPI.LOR))

    return [n for n in declared(rf) if n.output.block_variable is n and differs(n)]


def _producer(rf: Any, number: Any) -> Any:
    node = number.block_variable
    return next((b for b in tape_of(rf).get_blocks() if node in b.get_outputs()), None)


def _local(rf: Any) -> Any:
    rf = getattr(rf, "rf", rf)
    return getattr(rf, "local_reduced_functional", rf)
