"""Derivatives of J plus weighted observations, by pyadjoint's own sweeps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
from pyadjoint import AdjFloat

from firedrake_bilinear.arrays import read, write
from firedrake_bilinear.errors import InputError
from firedrake_bilinear.tape.history.record import schedule_of
from firedrake_bilinear.tape.observe.observation import Observation


class StockLagrangian:
    """pyadjoint's drivers seed one block variable. Its sweeps serve any number."""

    def __init__(self, rf: Any, observations: Sequence[Observation]) -> None:
        if any(seen.is_view for seen in observations) or schedule_of(rf.tape):
            raise InputError(
                "On the stock tape a constraint needs a whole Function or a number, and no "
                "checkpoint schedule. Assign a subfunction to a Function of its own."
            )
        self._rf, self._nodes = rf, [seen.node for seen in observations]
        self.weights: Sequence[Any] = [0.0] * len(observations)

    def observed(self) -> list[Any]:
        return [node.saved_output for node in self._nodes]

    def derivative(self, adj_input: float) -> Any:
        rf = self._rf
        rf.tape.reset_variables()
        rf.functional.block_variable.adj_value = AdjFloat(adj_input * rf.scale)
        for node, weight in zip(self._nodes, self.weights, strict=True):
            node.add_adj_output(_as_dual(weight, node))
        with rf.tape.marked_control_dependents(rf.controls), rf.marked_controls():
            rf.tape.evaluate_adj(markings=True)
        return rf.controls.delist([control.get_derivative() for control in rf.controls])

    def hessian(self, direction: Any, respond: Callable[[list[Any]], list[Any]] | None) -> Any:
        rf = self._rf
        rf.tlm(direction)
        rf.tape.reset_hessian_values()
        rf.functional.block_variable.hessian_value = AdjFloat(0.0)
        tangents = [
            n.output._ad_init_zero() if n.tlm_value is None else n.tlm_value for n in self._nodes
        ]
        for node, weight in zip(
            self._nodes, respond(tangents) if respond else [0.0] * len(tangents), strict=True
        ):
            node.add_hessian_output(_as_dual(weight, node))
        with rf.tape.marked_control_dependents(rf.controls):
            rf.tape.evaluate_hessian(markings=True)
        return rf.controls.delist([control.get_hessian() for control in rf.controls])


def _as_dual(weight: Any, node: Any) -> Any:
    if isinstance(node.output, float):
        return AdjFloat(weight)
    dual = fd.Cofunction(node.output.function_space().dual())
    return dual if isinstance(weight, float) else write(dual, read(weight))
