"""The options that forms were assembled with, which their blocks do not keep."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import ufl

from .operands import is_solver_object

_CACHE = "firedrake.assemble.FormAssembler"


def assemblers(form: Any) -> list[Any]:
    """Firedrake leaves each assembler on its form, with the options that it was built with."""
    if isinstance(form, ufl.FormSum):
        return [assembler for part in form.components() for assembler in assemblers(part)]
    return list(form._cache.get(_CACHE, {}).values()) if isinstance(form, ufl.Form) else []


def assembly_options(form: Any) -> tuple[dict | None, tuple[Any, ...]]:
    """The compiler's parameters and the boundary conditions that ``assemble`` was given."""
    found = [(_compiler(a._form_compiler_params), tuple(a._bcs)) for a in assemblers(form)]
    # A form that also serves a solver has that solver's assembler too.
    return min(found, key=lambda options: (len(options[1]), bool(options[0])), default=(None, ()))


def _compiler(parameters: Mapping[str, Any] | None) -> dict | None:
    return {k: v for k, v in (parameters or {}).items() if k != "scalar_type"} or None


def solver_compiler(block: Any) -> dict | None:
    """The form compiler's parameters in a solve. A solver object has them from its problem."""
    if not is_solver_object(block):
        return _compiler(block.forward_kwargs.get("form_compiler_parameters"))
    used = [*assemblers(block.lhs), *assemblers(block.problem_J)]
    return next(filter(None, (_compiler(a._form_compiler_params) for a in used)), None)
