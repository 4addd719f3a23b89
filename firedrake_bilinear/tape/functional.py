"""The fast tape as a pyadjoint reduced functional."""

from __future__ import annotations

import inspect
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.checkpointing import DelegatedFunctionCheckpoint
from firedrake.petsc import PETSc
from pyadjoint import AdjFloat, ReducedFunctional, set_working_tape, stop_annotating
from pyadjoint.enlisting import Enlist
from pyadjoint.reduced_functional import AbstractReducedFunctional

from firedrake_bilinear.arrays import read
from firedrake_bilinear.errors import EvaluationError, InputError, Unrecognised

from .read.program import Program
from .replay.block_step import BlockStep, invalidate_jacobians, store
from .replay.graph import upstream
from .replay.solve_step import SolveStep
from .replay.steps import Step
from .replay.variables import Variable
from .solve.failures import numerical_failures
from .solve.workspace import Accuracy, Work, Workspace
from .stock import StockFunctional, has_schedule

#: The releases of Firedrake whose blocks this package can read.
KNOWN_FIREDRAKE = ("2026.10.",)
DEFAULT_MEMORY_BUDGET = 2048.0  # MiB on each rank


class FastReducedFunctional(AbstractReducedFunctional):
    """The value, derivative and Hessian action of ``rf``, from forms that are derived once.

    Values live here, not on the user's tape, until :meth:`publish`. Each nonlinear solve
    starts from the state at the last :meth:`accept`, and at first from the taped one.
    ``memory_budget`` caps the Jacobians and factorisations kept, in MiB on each rank.

    Raises ``InputError`` for a tape that only pyadjoint itself can run.
    """

    hessian_fault = None
    is_leader = True

    def __init__(self, rf: Any, *, memory_budget: float = DEFAULT_MEMORY_BUDGET) -> None:
        _check_supported(rf)
        self.rf = rf
        self._workspace = Workspace(memory_budget * 2**20)
        with stop_annotating(), PETSc.Log.Event("BilinearReadTape"):
            self._program = program = Program(rf, self._workspace)
        if not program.functional.is_scalar or program.functional.layout:
            raise InputError("The functional must be a number, such as assemble() of a 0-form.")
        self._active = _leading_to(program.functional, program.steps)
        self._tangent_steps = _feeding_curvature(self._active)
        moved = [v for step in program.steps if step.active for v in step.outputs]
        self._variables = [*program.controls, *moved]
        used = {program.functional, *(v for step in self._active for v in step.inputs)}
        self.unused_controls = [i for i, v in enumerate(program.controls) if v not in used]
        own = {type(s.block).__name__ for s in self._active if isinstance(s, BlockStep)}
        self.description = "fast tape" + (f", with stock {', '.join(sorted(own))}" if own else "")
        defaults = inspect.signature(ReducedFunctional).parameters
        self._is_watched = any(
            getattr(rf, name) is not defaults[name].default for name in defaults if "_cb_" in name
        )
        self.refresh()

    @property
    def controls(self) -> Any:
        return self.rf.controls

    def refresh(self) -> None:
        """Read the data and the starting states from the user's tape again."""
        self._pending: list[Step] = self._program.steps
        self._adjoint_at: Any = None
        self.work = self._workspace.work = Work()
        self._workspace.accuracy = Accuracy()
        with stop_annotating():
            for variable, fetch in self._program.leaves:
                variable.value = variable.unwrap(fetch())
            for variable in self._program.computed.values():
                variable.value = variable.accepted = None
            nodes = {variable: node for node, variable in self._program.computed.items()}
            for step in self._program.steps:
                if isinstance(step, SolveStep):
                    state = read(nodes[step.output].saved_output)
                    is_finite = math.isfinite(step.equation.layout.norm(state))
                    step.recorded = state if is_finite else None

    def __call__(self, values: Any) -> Any:
        values = Enlist(values)
        self._check_controls(values)
        with self._sweep("BilinearForward"):
            self.rf.eval_cb_pre(self.controls.delist(values))
            self.work.evaluations += 1
            try:
                for variable, value in zip(self._program.controls, values, strict=True):
                    variable.value = variable.unwrap(value)
                for step in self._pending:
                    step.forward()
            except BaseException:
                self.restore()
                raise
            self._pending = [step for step in self._program.steps if step.active]
            value = AdjFloat(self.rf.scale * self._program.functional.value[0])
            if self._is_watched:
                self._store()
            self.rf.eval_cb_post(value, self.controls.delist(values))
        return value

    def derivative(self, adj_input: float = 1.0, apply_riesz: bool = False) -> Any:
        self._ensure_value()
        with self._sweep("BilinearAdjoint"):
            chosen = self.rf.derivative_cb_pre(self.controls)
            self._adjoint_at = None
            for variable in self._variables:
                variable.adjoint = None
            functional = self._program.functional
            functional.adjoint = np.array([float(adj_input) * self.rf.scale])
            for step in reversed(self._active):
                if any(output.adjoint is not None for output in step.outputs):
                    step.adjoint()
            self._adjoint_at = functional.value
            every = self._cofunctions("adjoint", apply_riesz)
            by_control = dict(zip(map(id, self.controls), every, strict=True))
            derivatives = [by_control[id(control)] for control in chosen]
            if self._is_watched:
                point = [control.tape_value() for control in self.controls]
                derivatives = self.rf.derivative_cb_post(functional.value[0], derivatives, point)
        return self.controls.delist(derivatives)

    def tlm(self, m_dot: Any) -> Any:
        self._ensure_value()
        with self._sweep("BilinearTangent"):
            self._push_tangents(m_dot, self._active)
            return self._program.functional.wrap(self._program.functional.tangent) * self.rf.scale

    def hessian(
        self,
        m_dot: Any,
        hessian_input: float | None = None,
        evaluate_tlm: bool = True,
        apply_riesz: bool = False,
    ) -> Any:
        functional = self._program.functional
        if self._adjoint_at is None or self._adjoint_at is not functional.value:
            self.derivative()
        self.work.hessian_actions += 1
        with self._sweep("BilinearHessian"):
            point = self._is_watched and self.controls.delist(
                [c.tape_value() for c in self.controls]
            )
            self.rf.hessian_cb_pre(point)
            if evaluate_tlm:
                self._push_tangents(m_dot, self._tangent_steps)
            for variable in self._variables:
                variable.second = None
            functional.second = functional.unwrap(hessian_input)
            for step in reversed(self._active):
                if any(output.adjoint is not None for output in step.outputs):
                    step.second()
                for output in step.outputs:
                    output.second = None
            action = self.controls.delist(self._cofunctions("second", apply_riesz))
            self.rf.hessian_cb_post(functional.value[0], action, point)
        return action

    def accept(self) -> None:
        """Make the latest point the one that solves start from and :meth:`restore` returns to."""
        for variable in self._variables:
            variable.accepted = variable.value

    def restore(self) -> None:
        """Go back to the accepted point, as if nothing had been evaluated since."""
        is_complete = self._program.functional.accepted is not None
        for variable in self._variables:
            variable.value = variable.accepted if is_complete else None

    def publish(self) -> None:
        """Leave the user's tape at the accepted point, as if ``rf`` had been called there."""
        self.restore()
        if self._program.functional.value is None:
            return
        with self._sweep("BilinearPublish"):
            self._store()
            invalidate_jacobians(self.rf.tape.get_blocks())
            # J does not need these, so one that diverges must not cost the user the result.
            with suppress(EvaluationError), numerical_failures():
                for block in self._program.timeline.bystanders:
                    block.recompute()

    def set_accuracy(self, **allowed: Any) -> None:
        """Set the relative error allowed in the ``state``, ``adjoint`` or ``hessian`` solves."""
        self._workspace.accuracy = replace(self._workspace.accuracy, **allowed)

    def last_solve(self) -> tuple[Any, Any]:
        """The state and the adjoint of the last solve that depends on a control."""
        for step in reversed(self._active):
            if isinstance(step, SolveStep) and step.multiplier is not None:
                return step.output.wrap(step.output.value), step.output.wrap(step.multiplier)
        return None, None

    def release(self) -> None:
        """Free the factorisations. A later call makes them again."""
        self._workspace.release()

    @contextmanager
    def _sweep(self, event: str) -> Iterator[None]:
        with (
            stop_annotating(),
            set_working_tape(self.rf.tape),
            np.errstate(all="ignore"),  # overflow at a wild trial point is found by value
            PETSc.Log.Event(event),
            numerical_failures(),
        ):
            yield

    def _check_controls(self, values: Any) -> None:
        spaces = [control.control.function_space() for control in self.controls]
        if [isinstance(v, fd.Function) and v.function_space() for v in values] != spaces:
            raise InputError("Give one Function for each control, in the control's space.")

    def _ensure_value(self) -> None:
        if self._program.functional.value is None:
            self([v.wrap(v.unwrap(c.tape_value())) for v, c in self._paired(self.controls)])

    def _paired(self, items: Any) -> Iterator[tuple[Variable, Any]]:
        return zip(self._program.controls, Enlist(items), strict=True)

    def _push_tangents(self, direction: Any, steps: list[Step]) -> None:
        for variable, tangent in self._paired(direction):
            variable.tangent = variable.unwrap(tangent)
        for step in steps:
            step.tangent()

    def _cofunctions(self, attribute: str, apply_riesz: bool) -> list[Any]:
        duals = [v.wrap(getattr(v, attribute), dual=True) for v in self._program.controls]
        if not apply_riesz:
            return duals
        maps = [control.riesz_map or "L2" for control in self.controls]
        return [dual.riesz_representation(riesz) for dual, riesz in zip(duals, maps, strict=True)]

    def _store(self) -> None:
        controls = set(self._program.controls)
        store(
            (node, variable)
            for node, variable in self._program.computed.items()
            # A delegated checkpoint follows its source, but a control must hold its own value.
            if variable in controls or not isinstance(node.checkpoint, DelegatedFunctionCheckpoint)
        )


def choose_functional(
    rf: Any, *, fast: bool, memory_budget: float
) -> FastReducedFunctional | StockFunctional:
    """The fast tape if it can be trusted with ``rf``, and otherwise the stock one."""
    rf = rf.rf if isinstance(rf, FastReducedFunctional) else rf
    if not fast:
        return StockFunctional(rf, "fast_tape is off")
    try:
        return FastReducedFunctional(rf, memory_budget=memory_budget)
    except Unrecognised as reason:
        return StockFunctional(rf, str(reason))
    except InputError:
        raise
    except (AttributeError, LookupError, NotImplementedError, TypeError, ValueError) as error:
        return StockFunctional(rf, f"a block has an unfamiliar layout ({error!r})")


def _check_supported(rf: Any) -> None:
    if not version("firedrake").startswith(KNOWN_FIREDRAKE):
        raise Unrecognised(f"the blocks of Firedrake {version('firedrake')} are not known")
    overridden = ("__call__", "derivative", "hessian")
    if not isinstance(rf, ReducedFunctional) or any(
        getattr(type(rf), name) is not getattr(ReducedFunctional, name) for name in overridden
    ):
        raise Unrecognised(f"{type(rf).__name__} evaluates the tape in its own way")
    if has_schedule(rf):
        raise Unrecognised("the tape has a checkpoint schedule")
    if "firedrake" in rf.tape._package_data:
        raise Unrecognised("the tape keeps its states on disk")
    if not all(isinstance(control.control, fd.Function) for control in rf.controls):
        raise Unrecognised("a control is not a Function")


def _leading_to(functional: Variable, steps: list[Step]) -> list[Step]:
    """The steps through which a control changes the functional."""
    active = [step for step in steps if step.active]
    return upstream(active, [functional], lambda step: step.inputs, lambda step: step.outputs)


def _feeding_curvature(steps: list[Step]) -> list[Step]:
    """The steps whose tangents a Hessian action uses. The terms of a sum J are not among them."""
    curved = [step for step in steps if not step.is_linear]
    implicit = [step for step in curved if isinstance(step, SolveStep | BlockStep)]
    used = [*(v for s in curved for v in s.inputs), *(v for s in implicit for v in s.outputs)]
    return upstream(steps, used, lambda step: step.inputs, lambda step: step.outputs)
