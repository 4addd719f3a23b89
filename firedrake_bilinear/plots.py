"""Figures of a result. Each function takes ``ax=`` and returns the axes that it drew on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np
from firedrake import pyplot as fdplt
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from pyadjoint import stop_annotating
from pyadjoint.enlisting import Enlist

from .arrays import is_real, read
from .controls.elements import as_function, is_nodal
from .errors import InputError
from .sensitivity.curve import PathPoint
from .sensitivity.weight import WeightChoice
from .solver.posterior import Posterior, require_posterior
from .solver.result import Result

#: The attribute, label, line style and colour in 1D of each active set.
_SETS = (
    ("active_upper", "at upper bound", "solid", "tab:red"),
    ("active_lower", "at lower bound", "dashed", "tab:blue"),
    ("active_zero", "zero", "dotted", "tab:gray"),
)
_SEQUENTIAL = ListedColormap(plt.get_cmap("YlOrRd")(np.linspace(0, 0.75, 256)))


def plot_control(result: Result, ax: Any = None, *, index: int = 0, part: int = 0) -> Any:
    """The control with its active sets outlined.

    ``index`` picks one of a list of controls, and ``part`` a field or a component of it.
    A list of ``R`` controls is drawn whole, against its index.
    """
    controls = Enlist(result.control)
    with stop_annotating():
        if not -len(controls) <= index < len(controls):
            raise InputError(f"index must be from 0 to {len(controls) - 1}, not {index}.")
        if all(map(_is_number, controls)) or isinstance(controls[index], float):
            return _plot_numbers(result, ax)
        control = _scalar(as_function(controls[index], None), part)
        ax = _plot_field(control, ax, "$u$")
        handles = []
        has_sets = (
            isinstance(controls[index], fd.Function)
            and control.function_space().mesh().topological_dimension
        )
        for name, label, style, colour in _SETS if has_sets else ():
            indicator = _scalar(Enlist(getattr(result, name))[index], part)
            if indicator.dat.data_ro.any():
                handles.append(_outline(indicator, ax, label, style, colour))
    if handles:
        _legend_above(ax, handles)
    return ax


def plot_state(result: Result, ax: Any = None, *, part: int = 0) -> Any:
    """The state of the model's last solve, with an outline where a constraint holds it."""
    ax = _plot_solution(result.state, ax, part, "$y$")
    for values, active in zip(result.constraint_values, result.constraint_active, strict=True):
        if isinstance(values, fd.Function) and np.array_equal(read(values), read(result.state)):
            _outline_limit(active, part, ax)
    return ax


def plot_constraint(result: Result, ax: Any = None, *, index: int = 0, part: int = 0) -> Any:
    """A constrained Function, with an outline where it is at its limit."""
    values = result.constraint_values
    if not -len(values) <= index < len(values) or not isinstance(values[index], fd.Function):
        raise InputError(f"This result has no constraint {index} on a Function.")
    ax = _plot_solution(values[index], ax, part, "$c$")
    _outline_limit(result.constraint_active[index], part, ax)
    return ax


def plot_adjoint(result: Result, ax: Any = None, *, part: int = 0) -> Any:
    """The adjoint of the model's last solve."""
    return _plot_solution(result.adjoint, ax, part, r"$\varphi$")


def plot_convergence(
    results: Result | Sequence[Result] | Mapping[str, Result], ax: Any = None
) -> Any:
    """The residual at each iterate, for one result, a list, or a dictionary by label."""
    if isinstance(results, Result):
        results = {"": results}
    elif not isinstance(results, Mapping):
        results = {f"run {i}": result for i, result in enumerate(results, 1)}
    ax = ax or _new_axes()
    for i, (label, result) in enumerate(results.items()):
        # An exact zero has no place on a logarithmic axis.
        residuals = [max(record.residual, 1e-17) for record in result.history]
        ax.semilogy(residuals, marker="os^Dv"[i % 5], markerfacecolor="none", label=label)
    ax.set(xlabel="iteration $j$", ylabel=r"residual $\|F(u_j)\|$")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    if any(results):
        ax.legend(frameon=False)
    return ax


def plot_l_curve(choice: WeightChoice | Sequence[PathPoint], ax: Any = None) -> Any:
    """The regulariser against the misfit, for a choice or for the ``path`` of a WeightError."""
    points = choice.path if isinstance(choice, WeightChoice) else choice
    if not (isinstance(points, Sequence) and all(isinstance(p, PathPoint) for p in points)):
        raise InputError("plot_l_curve takes what choose_weight returns, or a WeightError's path.")
    ax = ax or _new_axes()
    ax.loglog([p.misfit for p in points], [p.regulariser for p in points], "k.-", linewidth=1)
    for point in points:
        is_chosen = point.weight == getattr(choice, "weight", None)
        place, label = (point.misfit, point.regulariser), f"$w$ = {point.weight:.3g}"
        if is_chosen:
            ax.plot(*place, "o", color="tab:red", label=f"chosen, {label}")
            ax.legend(frameon=False)
        elif point in (points[0], points[-1]):
            ax.annotate(label, place, (4, 4), textcoords="offset points", fontsize="small")
    ax.set(xlabel="misfit", ylabel="regulariser")
    ax.margins(0.15)
    ax.grid(alpha=0.3)
    return ax


def plot_standard_deviation(
    posterior: Posterior, ax: Any = None, *, index: int = 0, part: int = 0
) -> Any:
    """``index`` and ``part`` are as in :func:`plot_control`. Numbers are drawn as bars."""
    fields = Enlist(require_posterior(posterior).standard_deviation())
    if not -len(fields) <= index < len(fields):
        raise InputError(f"index must be from 0 to {len(fields) - 1}, not {index}.")
    if not _is_number(fields[index]):
        return _plot_solution(as_function(fields[index], None), ax, part, "standard deviation")
    ax, numbers = ax or _new_axes(), [i for i, field in enumerate(fields) if _is_number(field)]
    ax.bar(numbers, [float(fields[i]) for i in numbers], color="tab:gray")
    ax.set(xlabel="control", ylabel="standard deviation", xticks=numbers)
    return ax


def plot_spectrum(posterior: Posterior, ax: Any = None) -> Any:
    """The posterior's eigenvalues. Above the line at 1, the data outweigh the prior."""
    values, ax = require_posterior(posterior).eigenvalues, ax or _new_axes()
    rounding = 1e-12 * abs(values).max(initial=1.0)
    for sign, style, label in ((1, "k.", "positive"), (-1, "rx", "negative")):
        if (chosen := np.flatnonzero(sign * values > rounding)).size:
            ax.semilogy(chosen + 1, sign * values[chosen], style, label=label)
    if len(ax.lines) > 1:
        ax.legend(frameon=False)
    ax.axhline(1, color="tab:gray", linestyle="dashed", linewidth=1)
    ax.set(xlabel="$i$", ylabel=r"eigenvalue $|\lambda_i|$")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    return ax


def _is_number(control: Any) -> bool:
    return isinstance(control, float) or is_real(control.function_space())


def _outline_limit(active: Any, part: int, ax: Any) -> None:
    with stop_annotating():
        indicator = _scalar(active, part)
        if indicator.dat.data_ro.any() and indicator.function_space().mesh().topological_dimension:
            _legend_above(ax, [_outline(indicator, ax, "at its limit", "solid", "tab:red")])


def _new_axes() -> Any:
    return plt.subplots(figsize=(5.2, 4.2), layout="constrained")[1]


def _legend_above(ax: Any, handles: list[Any]) -> None:
    ax.legend(
        handles=handles,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=len(handles),
        frameon=False,
        fontsize="small",
        columnspacing=1,
    )


def _plot_solution(function: Any, ax: Any, part: int, label: str) -> Any:
    if function is None:
        raise InputError(
            "This result has no state or adjoint: they come from the fast tape's solves."
        )
    with stop_annotating():
        return _plot_field(_scalar(function, part), ax, label)


def _scalar(function: Any, part: int) -> Any:
    """Entry ``part`` among all the components of all the fields."""
    components = [(f, index) for f in function.subfunctions for index in np.ndindex(f.ufl_shape)]
    if not 0 <= part < len(components):
        raise InputError(f"part must be from 0 to {len(components) - 1}, not {part}.")
    field, index = components[part]
    mesh = field.function_space().mesh()
    if mesh.geometric_dimension > 2 or mesh.extruded:
        raise InputError(
            "Only plain 1D and 2D meshes are drawn. Use export.write_vtk and ParaView."
        )
    if mesh.comm.size > 1:
        raise InputError("Figures are drawn on one rank only. In parallel, use export.write_vtk.")
    if not index and is_nodal(field.function_space()) and not is_real(field.function_space()):
        return field
    degree = field.ufl_element().embedded_superdegree
    return fd.Function(fd.FunctionSpace(mesh, "DG", degree)).interpolate(
        field[index] if index else field
    )


def _plot_field(function: Any, ax: Any, label: str) -> Any:
    ax, mesh = ax or _new_axes(), function.function_space().mesh()
    if mesh.topological_dimension == 0:
        points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension).T
        x, y = points if len(points) == 2 else (points[0], function.dat.data_ro)
        ax.figure.colorbar(ax.scatter(x, y, c=function.dat.data_ro), ax=ax, label=label)
        return ax
    if mesh.geometric_dimension == 1:
        fdplt.plot(function, axes=ax, edgecolor="black")
        ax.set(xlabel="$x$", ylabel=label)
        return ax
    low, high = function.dat.data_ro.min(), function.dat.data_ro.max()
    largest = max(-low, high)
    # A signed field gets a scale centred on zero. Neither scale is so dark as to hide an outline.
    scale = (
        {"cmap": "coolwarm", "vmin": -largest, "vmax": largest}
        if low < 0 < high
        else {"cmap": _SEQUENTIAL}
    )
    samples = 1 if function.ufl_element().embedded_superdegree <= 1 else 10
    colours = fdplt.tripcolor(
        function, axes=ax, num_sample_points=3 * samples, rasterized=True, **scale
    )
    ax.figure.colorbar(colours, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)
    ax.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    ax.margins(0)
    return ax


def _outline(indicator: Any, ax: Any, label: str, style: Any, colour: str) -> Any:
    mesh = indicator.function_space().mesh()
    V = fd.FunctionSpace(mesh, "CG", 1)
    if indicator.function_space() != V:  # a contour needs a continuous function
        v = fd.TestFunction(V)
        share = fd.assemble(indicator * v * fd.dx).dat.data_ro / fd.assemble(v * fd.dx).dat.data_ro
        indicator = fd.Function(V, val=share)
    if mesh.geometric_dimension == 2:
        if indicator.dat.data_ro.min() < 0.5 < indicator.dat.data_ro.max():
            line = {"colors": "black", "linestyles": style, "linewidths": 1.1}
            ax.tricontour(*_connected_samples(indicator), levels=[0.5], **line)
        return Line2D([], [], color="black", linestyle=style, linewidth=1.1, label=label)
    x = fd.Function(V).interpolate(fd.SpatialCoordinate(mesh)[0]).dat.data_ro
    order = np.argsort(x)
    inside = indicator.dat.data_ro[order] >= 0.5
    band = {"transform": ax.get_xaxis_transform(), "alpha": 0.15, "linewidth": 0}
    return ax.fill_between(x[order], 0, 1, where=inside, color=colour, label=label, **band)


def _connected_samples(function: Any) -> tuple[Any, ...]:
    """Firedrake samples each cell apart, which would restart the dashes of a line in every cell."""
    plotter = fdplt.FunctionPlotter(function.function_space().mesh(), 3)
    points = plotter.triangulation.x + 1j * plotter.triangulation.y
    rounded = np.round(points / np.abs(points).max(), 10)
    _, first, merged = np.unique(rounded, return_index=True, return_inverse=True)
    triangles = merged[plotter.triangulation.triangles]
    return points[first].real, points[first].imag, triangles, plotter(function)[first]


def _plot_numbers(result: Result, ax: Any) -> Any:
    ax = ax or _new_axes()
    values = np.array([float(control) for control in Enlist(result.control) if _is_number(control)])
    ax.plot(values, color="black", marker="o", markersize=3, linewidth=1)
    handles = []
    for name, label, _, colour in _SETS:
        at = np.flatnonzero(
            [
                float(indicator)
                for indicator in Enlist(getattr(result, name))
                if _is_number(indicator)
            ]
        )
        if at.size:
            handles += ax.plot(at, values[at], "o", color=colour, label=label)
    ax.set(xlabel="control", ylabel="$u$")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if handles:
        _legend_above(ax, handles)
    return ax
