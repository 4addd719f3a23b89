"""The Laplace approximation at a result, as the user sees it."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from pyadjoint import stop_annotating

from firedrake_bilinear.arrays import is_real
from firedrake_bilinear.errors import InputError, warn
from firedrake_bilinear.optimum.joint import check_quantity
from firedrake_bilinear.optimum.kkt import Optimum, primal_dual
from firedrake_bilinear.optimum.laplace import Laplace
from firedrake_bilinear.tape import Work

from .taped_problem import TapedProblem


class Posterior:
    """The Gaussian whose mean is the result, and whose covariance is the inverse of J's Hessian.

    ``eigenvalues`` are those of the rest of that Hessian relative to the prior's, the largest
    first. ``work`` is all that it has taken so far.
    """

    def __init__(
        self,
        taped: TapedProblem,
        at_result: Callable[[Work], AbstractContextManager[Optimum]],
        tolerance: float,
    ) -> None:
        if not (isinstance(tolerance, int | float) and 0 < tolerance < 1):
            raise InputError(f"tolerance must be a number between 0 and 1, not {tolerance!r}.")
        self._taped, self._at_result, self.work = taped, at_result, Work()
        with at_result(self.work) as optimum:
            self._laplace, self._z = Laplace(optimum, tolerance), primal_dual(optimum.point)
            self._objective = optimum.problem.objective
        self.eigenvalues = self._laplace.eigenvalues
        self.mean = self._controls(optimum.point.control, "")
        self._warn_of_held(optimum)
        self._warn_of_unseen(optimum)
        self._warn_of_roughness()
        if self._laplace.error > tolerance:
            warn(
                f"memory_budget has room for {len(self.eigenvalues)} directions, which leave an "
                f"error of {self._laplace.error:.1%} in the variance at the nodes. Raise it. The "
                "variance of a number is not affected."
            )

    @property
    def error(self) -> float:
        """An estimate of the relative error of :meth:`variance` at the worst node."""
        laplace = self._laplace
        return laplace.error + (0.0 if laplace.is_exact else self._scatter(laplace.variance[1]))

    def variance(self, number: Any = None) -> Any:
        """At each node, in the controls' spaces. Or that of a taped ``number``, as a float."""
        if number is not None:
            return self._variance_of(number)
        variance, spread = self._laplace.variance
        if spread:
            warn(
                "The prior's exact variance is too dear here, so it was sampled. That leaves a "
                f"standard error of up to {spread:.1%} in the variance at a node."
            )
        return self._controls(variance, "variance of ")

    def standard_deviation(self) -> Any:
        """The root of :meth:`variance`, node by node."""
        self.variance()
        return self._controls(np.sqrt(self._laplace.variance[0]), "standard deviation of ")

    def sample(self, rng: Any = None) -> Any:
        """A control drawn from it, with the first rank's NumPy generator or seed."""
        try:
            seed = np.random.default_rng(rng).integers(2**63)
        except (TypeError, ValueError) as error:
            raise InputError(f"rng must be a NumPy generator or a seed, not {rng!r}.") from error
        deviation = self._laplace.sample(np.random.default_rng(self._taped.team.world.bcast(seed)))
        return self._controls(self._z[: deviation.size] + deviation, "sample of ")

    def __repr__(self) -> str:
        return (
            f"Laplace approximation of rank {len(self.eigenvalues)}, with "
            f"{np.sum(self.eigenvalues > 1)} directions in which the data outweigh the prior"
        )

    def _variance_of(self, number: Any) -> float:
        taped = self._taped
        with taped.team.apart():
            check_quantity(taped.rf, number, "The argument of variance")
        with self._at_result(self.work) as optimum:
            joint = taped.joint(self._objective, (), number)
            with joint.in_use():
                joint.evaluate(self._z, np.zeros(0))
                gradient = joint.of_quantity()[0][: taped.space.size]
            self.work.include(joint.work)
            if joint.functional.runs_stock_blocks:  # its adjoint has replaced the solver's
                self._objective.gradient()
            return self._laplace.variance_along(gradient, optimum)

    def _controls(self, vector: Any, prefix: str) -> Any:
        with stop_annotating():
            return self._taped.rf.controls.delist(self._taped.space.functions(vector, prefix))

    def _scatter(self, spread: float) -> float:
        """The largest of many normal errors."""
        nodes = self._taped.space.sum(self._laplace.prior.nodes)
        return spread * math.sqrt(2 * math.log(1 + nodes))

    def _warn_of_held(self, optimum: Optimum) -> None:
        space, team = optimum.space, self._taped.team
        at_bounds = int(space.sum(optimum.problem.metric.free & ~optimum.nodes))
        counts = {"active nodes, at a bound or at zero": at_bounds}
        if optimum.point.dual:
            limits = optimum.point.dual.linearisation.jacobian.limits
            counts["active limits"] = limits.count(optimum.held & (limits.lower < limits.upper))
        if team.any(any(counts.values())):
            held = " and ".join(f"{count} {name}" for name, count in counts.items() if count)
            warn(
                f"The result has {held}. The posterior takes them to stay active, so "
                "they get no variance, and that of their neighbours is too small."
            )

    def _warn_of_unseen(self, optimum: Optimum) -> None:
        if count := int(optimum.space.sum(optimum.nodes & ~self._laplace.prior.nodes)):
            warn(
                f"J's Hessian does not reach {count} nodes, so they get no variance. If the "
                "control acts on a part of its mesh only, give that as the solver's measure."
            )

    def _warn_of_roughness(self) -> None:
        """Values at points have a variance only if the prior's order exceeds the dimension."""
        space, orders = self._taped.space, self._laplace.prior.orders
        if orders is None and not self._objective.functional.regulariser():
            return  # the stock tape shows no prior to judge
        for field in space.fields:
            order, mesh = orders[field.control] if orders else 0, field.space.mesh()
            dimension = 0 if is_real(field.space) else mesh.topological_dimension
            dimension -= bool(dimension) and space.is_on_facets[field.control]
            if dimension and order <= dimension:
                return warn(
                    f"The prior of control {field.control} has {order} derivatives in its "
                    f"Hessian, in {dimension} dimensions. So the variance at a node grows without "
                    "limit as the mesh is refined, unless data pin every node. That of an "
                    "integral converges. docs/uncertainty.md has a prior that is smooth enough."
                )


def require_posterior(given: Any) -> Posterior:
    if not isinstance(given, Posterior):
        raise InputError(f"Expected what solver.posterior() returns, not a {type(given).__name__}.")
    return given
