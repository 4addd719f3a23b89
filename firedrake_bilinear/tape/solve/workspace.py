"""What the solves of one fast tape share: accuracy, counts and the memory budget."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

from firedrake_bilinear.arrays import Array

#: Jacobians kept beyond the budget, for the steps that found no room to share.
SPARES = 3


@dataclass
class Work:
    """Running totals of the expensive operations."""

    evaluations: int = 0
    hessian_actions: int = 0
    newton_steps: int = 0
    factorisations: int = 0
    model_runs: int = 0

    def include(self, other: Work) -> None:
        for name, count in vars(other).items():
            vars(self)[name] += count


@dataclass(frozen=True)
class Accuracy:
    """The relative error allowed in each kind of solve."""

    state: float = 1e-13
    adjoint: float = 1e-13
    hessian: float = 1e-13
    #: Start from the user's guess, and factorise anew at every Newton step, as the paper does.
    exact_newton: bool = False
    #: Leave the curvature of the model's fields out of a Hessian action, and keep J's own.
    gauss_newton: bool = False


@dataclass
class Workspace:
    budget: float  # bytes on each rank
    accuracy: Accuracy = Accuracy()
    work: Work = field(default_factory=Work)
    _kept: dict[Hashable, Jacobian] = field(default_factory=dict)
    _spares: dict[Hashable, Jacobian] = field(default_factory=dict)
    _kinds: dict[Hashable, int] = field(default_factory=dict)
    _solvers: dict[Hashable, Any] = field(default_factory=dict)
    _full: bool = False

    def kind(self, key: Hashable) -> int:
        """A small stand-in for the signature of a Jacobian, which is slow to compare."""
        return self._kinds.setdefault(key, len(self._kinds))

    def jacobian(self, kind: int, key: Hashable, build: Callable[[], Jacobian]) -> Jacobian:
        """The Jacobian kept for ``key`` or, past the budget, one that its whole kind shares."""
        if (kind, key) in self._kept:
            return self._kept[kind, key]
        if not self._full:
            sizes = [jacobian.memory for jacobian in self._kept.values()]
            self._full = sum(sizes) + max(sizes, default=0) > self.budget
        if not self._full:
            return self._kept.setdefault((kind, key), build())
        self._spares[kind] = self._spares.pop(kind) if kind in self._spares else build()
        if len(self._spares) > SPARES:
            self._spares.pop(next(iter(self._spares))).destroy()
        return self._spares[kind]

    def solver(self, key: Hashable, build: Callable[[], Any]) -> Any:
        """One that all steps of an equation share."""
        if key not in self._solvers:
            self._solvers[key] = build()
        return self._solvers[key]

    @contextmanager
    def passing_through(self) -> Iterator[None]:
        """Keep no Jacobian for later: each step is visited once."""
        budget, self.budget = self.budget, 0.0
        try:
            yield
        finally:
            self.budget = budget
            self.release()

    def release(self) -> None:
        """Free every matrix and factorisation. They are rebuilt on demand."""
        for owner in (*self._kept.values(), *self._spares.values(), *self._solvers.values()):
            owner.destroy()
        self._kept, self._spares, self._solvers, self._full = {}, {}, {}, False


class Jacobian(Protocol):
    """∂F/∂y of an equation at ``point``, with identity rows and columns at Dirichlet nodes."""

    @property
    def point(self) -> tuple[Array, ...] | None: ...

    @property
    def memory(self) -> float:
        """Bytes held on a rank, the same figure on all of them."""

    def move_to(self, point: tuple[Array, ...]) -> None: ...

    def solve(
        self, rhs: Array, rtol: float, transpose: bool = False, guess: Array | None = None
    ) -> Array: ...

    def forget(self) -> None:
        """Trust nothing computed so far: the last solve failed."""

    def destroy(self) -> None: ...


def same_point(first: tuple[Array, ...] | None, second: tuple[Array, ...] | None) -> bool:
    if first is None or second is None:
        return False
    return all(a is b for a, b in zip(first, second, strict=True))
