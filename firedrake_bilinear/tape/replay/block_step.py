"""A block that the fast tape does not specialise, run through its own methods."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from firedrake_bilinear.errors import Unrecognised
from firedrake_bilinear.ranks import together
from firedrake_bilinear.tape.history.record import OVERWRITTEN
from firedrake_bilinear.tape.solve.failures import invalidate_jacobians, no_second_derivative

from .steps import Step
from .variables import Variable


class BlockStep(Step):
    """``computed`` marks the inputs whose checkpoints the fast tape has left behind."""

    is_implicit = True

    def __init__(
        self,
        block: Any,
        inputs: Sequence[Variable],
        computed: Sequence[bool],
        outputs: Sequence[Variable],
        comm: Any,
    ) -> None:
        super().__init__(inputs, outputs)
        if not all(v.is_numeric for v in (*inputs, *outputs) if v.active):
            raise Unrecognised(f"a {type(block).__name__} passes on more than fields and numbers")
        self.block, self._comm = block, comm
        self._inputs = list(zip(block.get_dependencies(), inputs, strict=True))
        self._outputs = list(zip(block.get_outputs(), outputs, strict=True))
        self._computed = [pair for pair, flag in zip(self._inputs, computed, strict=True) if flag]
        # A variable may be a dependency twice; the block then adds both terms to it.
        self._active = list(dict.fromkeys(pair for pair in self._inputs if pair[1].active))

    def forward(self) -> None:
        store(self._computed)
        invalidate_jacobians([self.block])
        self.block.reset()
        for node, variable in self._outputs:
            if variable.is_numeric:  # a solve would write into the recorded Function
                node.checkpoint = None
                OVERWRITTEN.add(node)
        with together(self._comm):
            self.block.recompute()
        for node, variable in self._outputs:
            if variable.is_numeric:
                variable.value = variable.unwrap(node.saved_output)

    def tangent(self) -> None:
        with self._staged():
            _stage_tangents(self._active)
            with no_second_derivative():
                self.block.evaluate_tlm(markings=True)
            for node, variable in self._outputs:
                variable.tangent = variable.unwrap(node.tlm_value)

    def adjoint(self) -> None:
        with self._staged():
            for node, variable in self._outputs:
                node.adj_value = variable.wrap(variable.adjoint, dual=True)
            self.block.evaluate_adj(markings=True)
            for node, variable in self._active:
                variable.add_adjoint(variable.unwrap(node.adj_value))

    def second(self) -> None:
        with self._staged():
            _stage_tangents([*self._active, *self._outputs])
            for node, variable in self._outputs:
                node.adj_value = variable.wrap(variable.adjoint, dual=True)
                node.hessian_value = variable.wrap(variable.second, dual=True)
            with no_second_derivative():
                self.block.evaluate_hessian(markings=True)
            for node, variable in self._active:
                variable.add_second(variable.unwrap(node.hessian_value))

    @contextmanager
    def _staged(self) -> Iterator[None]:
        """Show the block the present point and no derivatives, and clear up after it."""
        store([*self._computed, *self._outputs])
        marked = [node for node, _ in (*self._active, *self._outputs)]
        self.block.reset_variables(("adjoint", "tlm", "hessian"))
        for node in marked:
            node.is_control_dependent = True
        try:
            with together(self._comm):
                yield
        finally:
            self.block.reset_variables(("adjoint", "tlm", "hessian"))
            for node in marked:
                node.is_control_dependent = False


def store(pairs: Iterable[tuple[Any, Variable]]) -> None:
    """Write the values of variables to their block variables."""
    for node, variable in pairs:
        if variable.is_numeric and variable.value is not None:
            node.checkpoint = variable.wrap(variable.value)
            OVERWRITTEN.add(node)


def _stage_tangents(pairs: Sequence[tuple[Any, Variable]]) -> None:
    for node, variable in pairs:
        node.tlm_value = variable.wrap(variable.tangent)
