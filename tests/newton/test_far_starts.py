"""Starts that show neither a field's unit nor the way off a symmetry."""

import numpy as np
import pytest
from firedrake import *
from models import entries, square

from firedrake_bilinear import Constraint, semismooth_newton


@pytest.mark.parametrize(
    "size, start", [(1e-8, 1.0), (1e-7, 1.0), (1e4, 0.0), (1e6, 1.0), (1e8, 0.0)]
)
def test_the_least_peak_is_found_in_any_unit(size, start):
    """The peak of (1 + x) u at the five nodes is least if all are equal."""
    V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
    (x,) = SpatialCoordinate(V.mesh())

    def model(controls):
        u, peak = controls
        y = Function(V).interpolate(Constant(size) * (1 + x) * u)
        return 1 * peak, [Constraint(y, upper=peak), Constraint(assemble(u * dx), 0.5, 0.5)]

    result = semismooth_newton(model, [0, None], [1, None], start=[Function(V), start])
    nodes = np.linspace(0, 1, 5)
    assert result.objective / size == pytest.approx(0.5 / np.trapezoid(1 / (1 + nodes), nodes))


@pytest.mark.parametrize("size", [1e6, 1e8])
@pytest.mark.parametrize("is_squared", [False, True])
def test_a_number_that_must_go_far_is_no_proof_of_infeasibility(size, is_squared):
    def model(x):
        limits = [Constraint(size * x[0] - x[1], upper=0), Constraint(x[0], 0.5, 0.5)]
        return x[1] * (x[1] if is_squared else 1), limits

    result = semismooth_newton(model, [0, None], [1, None], start=[0.0, 0.0])
    assert result.control == pytest.approx([0.5, size / 2])


@pytest.mark.parametrize("size", [1e-7, 1e-4, 1e8])
def test_a_norm_of_any_size_is_reached_from_zero(size):
    def model(u):
        norm = assemble(u**2 * dx)
        return assemble(inner(grad(u), grad(u)) * dx) + norm, [Constraint(norm, size**2, size**2)]

    result = semismooth_newton(model, start=Function(square(2)[0]))
    assert abs(entries(result.control)) / size == pytest.approx(1.0)


@pytest.mark.parametrize(
    "model, start, least",
    [
        (lambda x, y: (x**2 + (y**2 - 1) ** 2, []), [1.0, 0.0], 0.0),
        (lambda x, y: ((x - 3) ** 2 + (y - 3) ** 2, [Constraint(x * y, upper=1)]), [0.5, 0.5], 7),
        (lambda x, y: ((x - 0.2) ** 2 + y**2, [Constraint(x**2 + y**2, 1)]), [-2.0, 0.0], 0.64),
    ],
)
def test_a_symmetric_path_does_not_end_at_its_saddle(model, start, least):
    result = semismooth_newton(lambda x: model(*x), start=start)
    assert result.objective == pytest.approx(least, abs=1e-7)


def test_a_uniform_mixture_separates():
    def model(u):
        energy = assemble(((u**2 - 1) ** 2 + 0.01 * inner(grad(u), grad(u))) * dx)
        return energy, [Constraint(assemble(u * dx), 0.2, 0.2)]

    result = semismooth_newton(model, parameters={"certify": True}, start=Function(square(6)[0]))
    assert result.objective < 0.5 * (1 - 0.2**2) ** 2 and result.certificate.is_strict_local_minimum


@pytest.mark.parametrize("size, start", [(1e6, 0.0), (1e8, 1.0)])
def test_a_fit_in_the_maximum_norm_has_room_for_any_error(size, start):
    """The control is at most 1, and the data rise to 3."""
    V = FunctionSpace(UnitIntervalMesh(4), "P", 1)
    (x,) = SpatialCoordinate(V.mesh())

    def model(controls):
        u, error = controls
        gap = Function(V).interpolate(Constant(size) * (x * u - 3 * x**2 + x * (1 - x)))
        return 1 * error, [Constraint(gap, -error, error)]

    result = semismooth_newton(model, [0, None], [1, None], start=[Function(V), start])
    assert result.objective / size == pytest.approx(2)
