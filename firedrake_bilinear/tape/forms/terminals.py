"""What a form or an expression reads, and when two of them are the same."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import firedrake as fd
import ufl
from tsfc.ufl_utils import extract_firedrake_constants, hash_expr
from ufl.algorithms import extract_coefficients
from ufl.domain import extract_domains


def terminals(expression: Any) -> list[Any]:
    """The Functions and Constants of a form or an expression, in the order of its signature."""
    if isinstance(expression, ufl.Form):
        numbered = expression.terminal_numbering()
        return [*expression.coefficients(), *(t for t in numbered if isinstance(t, fd.Constant))]
    return [*extract_coefficients(expression), *extract_firedrake_constants(expression)]


def signature(expression: Any) -> Hashable:
    """Equal for expressions that differ only in the values of their terminals."""
    kinds = tuple((t.function_space(), t.ufl_shape) for t in terminals(expression))
    if not isinstance(expression, ufl.Form):
        return hash_expr(expression), tuple(extract_domains(expression)), kinds
    subsets = tuple(id(integral.subdomain_data()) for integral in expression.integrals())
    return expression.signature(), expression.ufl_domains(), kinds, subsets, expression.arguments()


def vanishes(expression: Any) -> bool:
    if isinstance(expression, ufl.Form):
        return expression.empty()
    return isinstance(expression, ufl.ZeroBaseForm | ufl.classes.Zero)
