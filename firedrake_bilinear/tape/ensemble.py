"""An ``EnsembleReducedFunctional`` on the fast tape, with each member on a tape of its own."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from pyadjoint import AdjFloat, set_working_tape, stop_annotating
from pyadjoint.enlisting import Enlist
from pyadjoint.reduced_functional import AbstractReducedFunctional

from firedrake_bilinear.arrays import FIELDS, read, write
from firedrake_bilinear.errors import OptimisationError, Unrecognised

from .functional import FastFunctional
from .history.record import taped_controls
from .solve.failures import UNSUPPORTED


class FastEnsemble(AbstractReducedFunctional):
    """G(J₁, …, Jₘ), where G is the ``gather_functional`` or else the sum.

    Whatever one member raises, all raise, so that none is left waiting.
    """

    hessian_fault = timeline = None

    def __init__(self, rf: Any, memory_budget: float) -> None:
        self.rf, self._members = rf, rf.ensemble.ensemble_comm
        self.is_leader = self._members.rank == 0
        self.spread_over = None if rf.scatter_control else rf.ensemble.global_comm
        if not isinstance(rf.local_reduced_functional.functional, float):
            raise Unrecognised("the members' results are not numbers")
        with together(self._members):
            self._local = local = FastFunctional(rf.local_reduced_functional, memory_budget)
        self.comm, self.findings = rf.ensemble.comm, local.findings
        self.description, self.notice = local.description, local.notice
        for faults, doubts in self._members.allgather(
            (local.findings.faults, local.findings.doubts)
        ):
            self.findings.faults.update(faults)
            self.findings.doubts += [doubt for doubt in doubts if doubt not in self.findings.doubts]
        self.runs_stock_blocks = any(self._members.allgather(local.runs_stock_blocks))
        self.recomputes = any(self._members.allgather(local.recomputes))
        unused = map(set, self._members.allgather(local.unused_controls))
        self.unused_controls = sorted(set.intersection(*unused))
        self._values: list[AdjFloat] = []
        self._accepted, self._adj_input = self._values, 1.0
        self._adjoint_at: list[AdjFloat] | None = None

    @property
    def controls(self) -> Any:
        return self.rf.controls

    @property
    def work(self) -> Any:
        """This member's."""
        return self._local.work

    def __call__(self, values: Any) -> Any:
        try:
            with together(self._members):
                own = self._local(values)
        except BaseException:
            self.restore()
            raise
        self._values = self._gathered(own)
        if self.rf.gather_functional is None:
            return AdjFloat(sum(map(float, self._values)))
        with self._gather() as gather:
            return gather(self._values)

    def derivative(self, adj_input: float = 1.0, apply_riesz: bool = False) -> Any:
        self._ensure_value()
        weight = self._adj_input = adj_input
        if self.rf.gather_functional is not None:
            with self._gather() as gather:
                gather(self._values)
                weight = float(Enlist(gather.derivative(adj_input))[self._members.rank])
        with together(self._members):
            own = self._local.derivative(weight, apply_riesz)
        self._adjoint_at = self._values
        return self._combined(own)

    def tlm(self, m_dot: Any) -> Any:
        self._ensure_value()
        with together(self._members):
            own = self._local.tlm(m_dot)
        tangents = self._gathered(own)
        if self.rf.gather_functional is None:
            return AdjFloat(sum(map(float, tangents)))
        with self._gather() as gather:
            gather(self._values)
            return gather.tlm(tangents)

    def hessian(
        self,
        m_dot: Any,
        hessian_input: float | None = None,
        evaluate_tlm: bool = True,
        apply_riesz: bool = False,
    ) -> Any:
        if self._adjoint_at is not self._values:
            self.derivative(self._adj_input)
        if self.rf.gather_functional is not None:
            self.tlm(m_dot)
            with self._gather() as gather:
                gather.derivative(self._adj_input)
                weights = gather.hessian(None, hessian_input, evaluate_tlm=False)
            scale = self.rf.local_reduced_functional.scale
            hessian_input, evaluate_tlm = float(Enlist(weights)[self._members.rank]) * scale, False
        with together(self._members):
            own = self._local.hessian(m_dot, hessian_input, evaluate_tlm, apply_riesz)
        return self._combined(own)

    def refresh(self) -> None:
        self._local.refresh()
        self._values = self._accepted = []

    def accept(self) -> None:
        self._local.accept()
        self._accepted = self._values

    def restore(self) -> None:
        self._local.restore()
        self._values = self._accepted

    def publish(self) -> None:
        self.restore()
        self._local.publish()
        if self._values and self.rf.gather_functional is not None:
            with self._gather() as gather:
                gather(self._values)

    def release(self) -> None:
        self._local.release()

    def set_accuracy(self, **allowed: Any) -> None:
        self._local.set_accuracy(**allowed)

    def last_solve(self) -> tuple[Any, Any]:
        """This member's."""
        return self._local.last_solve()

    def supports(self) -> list[Any]:
        """A control acts on its whole mesh unless all members find the same part."""

        def outline(measure: Any) -> Any:
            return None if measure is None else re.sub(r"#\d+", "", str(measure))

        own = self._local.supports()
        every = self._members.allgather(list(map(outline, own)))
        return [m if len({found[i] for found in every}) == 1 else None for i, m in enumerate(own)]

    def regulariser(self) -> _Regulariser:
        return _Regulariser(self._local.regulariser(), self._members, self.rf.scatter_control)

    def find_wrong_derivative(self) -> str | None:
        self.restore()
        self._adjoint_at = None
        with together(self._members):
            own = self._local.find_wrong_derivative()
        return next(filter(None, self._members.allgather(own)), None)

    def _ensure_value(self) -> None:
        if not self._values:
            self(self.controls.delist(taped_controls(self.rf)))

    def _gathered(self, number: float) -> list[AdjFloat]:
        return [AdjFloat(value) for value in self._members.allgather(float(number))]

    def _combined(self, derivatives: Any) -> Any:
        """Shared controls get the sum over the members."""
        if not self.rf.scatter_control:
            return derivatives
        listed, totals = Enlist(derivatives), []
        for own in listed:
            self._members.Allreduce(MPI.IN_PLACE, total := read(own))
            totals.append(write(own, total) if isinstance(own, FIELDS) else AdjFloat(total[0]))
        return listed.delist(totals)

    @contextmanager
    def _gather(self) -> Iterator[Any]:
        gather = self.rf.gather_functional
        with stop_annotating(), set_working_tape(getattr(gather, "tape", None)):
            yield gather


class _Regulariser:
    """Those of all members as one. See :class:`~.structure.regulariser.Regulariser`."""

    def __init__(self, own: Any, members: Any, is_shared: bool) -> None:
        self._own, self._members, self._is_shared = own, members, is_shared
        flags = members.allgather((own.exists, own.is_stiff, own.has_matrix, own.varies))
        self.exists, self.is_stiff, self.has_matrix, self.varies = map(
            any, zip(*flags, strict=True)
        )

    def matrix(self, entries: Sequence[slice], size: int) -> Any:
        with together(self._members):
            rows = self._own.matrix(entries, size)
        return sum(self._members.allgather(rows)) if self._is_shared else rows


@contextmanager
def together(members: Any) -> Iterator[None]:
    """Raise on every member the first error that any of them meets."""
    error = None
    try:
        yield
    except (OptimisationError, Unrecognised, NotImplementedError, *UNSUPPORTED) as caught:
        error = caught
    for member, report in enumerate(members.allgather(error and (type(error), str(error)))):
        if report:
            kind, message = report
            raise error if member == members.rank and error else kind(message)
