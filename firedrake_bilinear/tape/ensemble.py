"""An ``EnsembleReducedFunctional`` over either tape, with each member on a tape of its own."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
from firedrake.adjoint import EnsembleReducedFunctional
from mpi4py import MPI
from pyadjoint import AdjFloat, ReducedFunctional, set_working_tape, stop_annotating
from pyadjoint.enlisting import Enlist
from pyadjoint.reduced_functional import AbstractReducedFunctional

from firedrake_bilinear.arrays import FIELDS, read, write
from firedrake_bilinear.ranks import Team

from .history.operands import is_a
from .history.record import taped_controls
from .history.timeline import communicator


def team_of(rf: Any) -> Team:
    """The ranks that run ``rf``."""
    rf = getattr(rf, "rf", rf)
    if is_a(rf, "EnsembleReducedFunctional"):
        ensemble = rf.ensemble
        return Team(ensemble.comm, ensemble.global_comm, ensemble.ensemble_comm, rf.scatter_control)
    comm = communicator(rf)
    return Team(comm, comm)


def functional_like(rf: Any, value: Any, controls: Any, tape: Any) -> Any:
    """A reduced functional of ``value``, with the scale and the ensemble of ``rf``, if any."""
    rf = getattr(rf, "rf", rf)
    # The model's own objects go back to their tapes, and lose their block variables on this one.
    node, value = value.block_variable, AdjFloat(float(value))
    value.block_variable = node
    scale = getattr(getattr(rf, "local_reduced_functional", rf), "scale", 1.0)
    if not is_a(rf, "EnsembleReducedFunctional"):
        return ReducedFunctional(value, controls, scale=scale, tape=tape)
    ensemble = rf.ensemble, rf.scatter_control, rf.gather_functional
    return EnsembleReducedFunctional(value, controls, *ensemble, scale=scale, tape=tape)


def is_plain_ensemble(rf: Any) -> bool:
    """A subclass may combine its members in any way."""
    owners = [
        next(kind for kind in type(rf).__mro__ if name in vars(kind))
        for name in ("__call__", "derivative", "hessian")
        if hasattr(rf, name)
    ]
    return {kind.__name__ for kind in owners} == {"EnsembleReducedFunctional"}


class EnsembleFunctional(AbstractReducedFunctional):
    """G(J₁, …, Jₘ), where G is the ``gather_functional`` or else the sum.

    ``read_member`` makes the functional of this member. Whatever one member raises, all raise.
    """

    def __init__(self, rf: Any, read_member: Callable[[Any], Any]) -> None:
        self.rf, self._team = rf, team_of(rf)
        self._members = members = self._team.members
        with self._team.apart():
            self._local = local = read_member(rf.local_reduced_functional)
        self.findings, self.description = local.findings, local.description
        self.notice, self.timeline = local.notice, local.timeline
        self.hessian_fault = None
        if not hasattr(local, "tlm"):
            self.hessian_fault = "an EnsembleReducedFunctional has no Hessian"
        self.runs_stock_blocks = any(members.allgather(local.runs_stock_blocks))
        self.is_exact = all(members.allgather(local.is_exact))
        self.recomputes = any(members.allgather(local.recomputes))
        self.moves_mesh = any(members.allgather(local.moves_mesh))
        unused = map(set, members.allgather(local.unused_controls))
        self.unused_controls = sorted(set.intersection(*unused))
        self._values: list[AdjFloat] = []
        self._accepted, self._adj_input = self._values, 1.0
        self._adjoint_at: list[AdjFloat] | None = None
        self.findings.pool(members)

    @property
    def controls(self) -> Any:
        return self.rf.controls

    @property
    def work(self) -> Any:
        """This member's."""
        return self._local.work

    def __call__(self, values: Any) -> Any:
        try:
            with self._team.apart():
                own = self._local(values)
        except BaseException:
            self.restore()
            raise
        self._values = self._gathered(own)
        return self._total(self._values)

    def total(self, value: float, near: float) -> float:
        """A model may return its own member's result, or G itself. One of them is ``near``."""
        combined = float(self._total(self._gathered(self._local.total(value, near))))
        is_common = len(set(self._gathered(value))) == 1
        return value if is_common and abs(value - near) < abs(combined - near) else combined

    def observed(self) -> list[Any]:
        """This member's, as are the weights."""
        return self._local.observed()

    def weigh(self, weights: Sequence[Any]) -> None:
        self._local.weigh(weights)
        self._adjoint_at = None

    def derivative(self, adj_input: float = 1.0, apply_riesz: bool = False) -> Any:
        self._ensure_value()
        weight = self._adj_input = adj_input
        if self.rf.gather_functional is not None:
            with self._gather() as gather:
                gather(self._values)
                weight = float(Enlist(gather.derivative(adj_input))[self._members.rank])
        with self._team.apart():
            own = self._local.derivative(weight, apply_riesz)
        self._adjoint_at = self._values
        return self._combined(own)

    def tlm(self, m_dot: Any) -> Any:
        self._ensure_value()
        with self._team.apart():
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
        respond: Callable[[list[Any]], list[Any]] | None = None,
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
        with self._team.apart():
            own = self._local.hessian(m_dot, hessian_input, evaluate_tlm, apply_riesz, respond)
        return self._combined(own)

    def refresh(self) -> None:
        with self._team.apart():
            self._local.refresh()
        self.findings.pool(self._members)
        self._values = self._accepted = []

    def accept(self) -> None:
        self._local.accept()
        self._accepted = self._values

    def restore(self) -> None:
        self._local.restore()
        self._values = self._accepted

    def publish(self) -> None:
        self.restore()
        with self._team.apart():
            self._local.publish()
        if self._values:
            self._total(self._values)

    def move_meshes(self) -> None:
        self._local.move_meshes()

    def rewind_meshes(self) -> None:
        self._local.rewind_meshes()

    def release(self) -> None:
        self._local.release()

    def set_accuracy(self, **allowed: Any) -> None:
        self._local.set_accuracy(**allowed)

    def terms(self) -> float:
        return sum(self._members.allgather(self._local.terms()))

    def solver_error(self) -> float:
        return self._members.allreduce(self._local.solver_error(), MPI.MAX)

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

    def regulariser(self) -> _Regulariser | None:
        own = self._local.regulariser()
        return own and _Regulariser(own, self._team)

    def blocks(self, budget: float) -> None:
        """Each member's would be on a communicator of its own."""

    def find_collapse(self) -> str | None:
        if not self.moves_mesh:
            return None
        self.restore()
        with self._team.apart():
            own = self._local.find_collapse()
        return self._team.first(own)

    def find_wrong_derivative(self) -> str | None:
        self.restore()
        self._adjoint_at = None
        with self._team.apart():
            own = self._local.find_wrong_derivative()
        return self._team.first(own)

    def _ensure_value(self) -> None:
        if not self._values:
            self(self.controls.delist(taped_controls(self.rf)))

    def _gathered(self, number: float) -> list[AdjFloat]:
        return [AdjFloat(value) for value in self._members.allgather(float(number))]

    def _total(self, values: list[AdjFloat]) -> Any:
        if self.rf.gather_functional is None:
            return AdjFloat(sum(map(float, values)))
        with self._gather() as gather:
            return gather(values)

    def _combined(self, derivatives: Any) -> Any:
        """Shared controls get the sum over the members."""
        if not self.rf.scatter_control:
            return derivatives
        listed, totals = Enlist(derivatives), []
        for own in listed:
            self._members.Allreduce(MPI.IN_PLACE, total := read(own))
            is_field = isinstance(own, FIELDS)
            totals.append(
                write(fd.Function(own.function_space()), total) if is_field else AdjFloat(total[0])
            )
        return listed.delist(totals)

    @contextmanager
    def _gather(self) -> Iterator[Any]:
        gather = self.rf.gather_functional
        with stop_annotating(), set_working_tape(getattr(gather, "tape", None)):
            yield gather


class _Regulariser:
    """Those of all members as one. See :class:`~.structure.regulariser.Regulariser`."""

    def __init__(self, own: Any, team: Team) -> None:
        self._own, self._team = own, team
        flags = own.exists, own.is_stiff, own.has_matrix, own.varies, own.is_doubtful, *own.shapes
        pooled = list(map(any, zip(*team.members.allgather(flags), strict=True)))
        self.exists, self.is_stiff, self.has_matrix, self.varies, self.is_doubtful = pooled[:5]
        self.shapes = pooled[5:]

    def certain(self) -> _Regulariser:
        return _Regulariser(self._own.certain(), self._team)

    def prior(self) -> _Regulariser:
        return _Regulariser(self._own.prior(), self._team)

    def matrix(self, entries: Sequence[slice], size: int) -> Any:
        with self._team.apart():
            rows = self._own.matrix(entries, size)
        return sum(self._team.members.allgather(rows)) if self._team.shares_controls else rows

    def orders(self) -> list[int]:
        return list(map(max, zip(*self._team.members.allgather(self._own.orders()), strict=True)))

    @property
    def inner_size(self) -> int:
        return self._team.total(self._own.inner_size)

    def system(self, entries: Sequence[slice], first: int, size: int) -> tuple[Any, ...]:
        """On shared controls, the values of each member follow those of the one before."""
        team = self._team
        if team.shares_controls:
            first += team.members.exscan(self._own.inner_size) or 0
        with team.apart():
            own = self._own.system(entries, first, size)
        return tuple(map(sum, map(team.members.allgather, own))) if team.shares_controls else own
