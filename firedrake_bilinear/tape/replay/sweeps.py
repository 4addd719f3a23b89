"""The four sweeps over a program's steps, with every value kept in memory."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from firedrake_bilinear.arrays import Array, add
from firedrake_bilinear.tape.history.graph import upstream

from .steps import Step, inputs_of, outputs_of
from .variables import Variable

#: The weight of each target, or ``None``.
Seeds = Sequence[Array | None]


class Sweeps:
    """Each sweep works at the values of ``controls``, and leaves its results in the variables."""

    #: What to tell the user about how the values are kept.
    description = ""
    keeps_all = can_store = True

    def __init__(
        self, steps: Sequence[Step], controls: Sequence[Variable], targets: Sequence[Variable]
    ) -> None:
        self.steps, self.controls, self.targets = list(steps), list(controls), list(targets)
        self._moved = [step for step in steps if step.active]
        #: The steps through which a control changes a target.
        self.active = upstream(self._moved, targets, inputs_of, outputs_of)
        self._variables = [*controls, *(v for step in self._moved for v in step.outputs)]
        self._curved = _feeding_curvature(self.active, targets[1:])
        self.reset()

    def reset(self) -> None:
        """Forget every value: the data have changed."""
        self._pending = self.steps
        for variable in self._variables:
            variable.value = variable.accepted = None

    def change_data(self) -> None:
        """Compute the data again in the next sweep, which may still start from the old states."""
        self._pending = self.steps

    def forward(self) -> None:
        for step in self._pending:
            step.forward()
        self._pending = self._moved

    def tangent(self, whole: bool) -> None:
        """Unless ``whole``, only as far as a Hessian action and the constraints need it."""
        for step in self.active if whole else self._curved:
            step.tangent()

    def adjoint(self, seeds: Seeds) -> None:
        self._seed("adjoint", seeds)
        for step in reversed(self.active):
            if any(output.adjoint is not None for output in step.outputs):
                step.adjoint()

    def second(self, seeds: Seeds, is_exact: bool = True) -> None:
        """Unless it ``is_exact``, it is Gauss-Newton's."""
        self._seed("second", seeds)
        for step in reversed(self.active):
            if any(output.adjoint is not None for output in step.outputs):
                (step.second if is_exact else step.gauss_newton)()
            for output in step.outputs:
                output.second = None

    def walk(self) -> Iterator[Step]:
        """Each step, at a time when its inputs and outputs have their values."""
        return iter(self.steps)

    def accept(self) -> None:
        for variable in self._variables:
            variable.accepted = variable.value

    def restore(self) -> None:
        is_complete = self.targets[0].accepted is not None
        for variable in self._variables:
            variable.value = variable.accepted if is_complete else None

    def release(self) -> None:
        """Free what a later sweep can make again."""

    def _seed(self, order: str, seeds: Seeds) -> None:
        for variable in self._variables:
            setattr(variable, order, None)
        for target, seed in zip(self.targets, seeds, strict=True):
            if target.active:
                setattr(target, order, add(getattr(target, order), seed))


def _feeding_curvature(steps: list[Step], also: Sequence[Variable]) -> list[Step]:
    """The steps whose tangents a Hessian action uses. The terms of a sum J are not among them."""
    curved = [step for step in steps if not step.is_linear]
    implicit = [step for step in curved if step.is_implicit]
    used = [*(v for s in curved for v in s.inputs), *(v for s in implicit for v in s.outputs)]
    return upstream(steps, [*used, *also], inputs_of, outputs_of)
