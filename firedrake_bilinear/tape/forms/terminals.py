"""What a form or an expression reads, and when two of them are the same."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any

import firedrake as fd
import ufl
from tsfc.ufl_utils import extract_firedrake_constants, hash_expr
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal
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


def expanded(expression: Any) -> Any:
    """With its derivatives applied. UFL leaves a choice between two zeros, which hides that."""
    expression = expand_derivatives(expression)
    return map_integrands(partial(map_expr_dag, _WithoutEmptyChoices()), expression)


class _WithoutEmptyChoices(MultiFunction):
    ufl_type = MultiFunction.reuse_if_untouched

    def conditional(self, node: Any, condition: Any, first: Any, second: Any) -> Any:
        if vanishes(first) and vanishes(second):
            return first
        return self.reuse_if_untouched(node, condition, first, second)


def derivatives_in(expression: Any, of: Any = None) -> int:
    """The order of its highest spatial derivative, of the terminal ``of`` if that is given."""

    def order(node: Any) -> int:
        return 1 + order(node.ufl_operands[0]) if isinstance(node, ufl.classes.Grad) else 0

    def counts(node: Any) -> bool:
        return of is None or any(t is of for t in traverse_unique_terminals(node))

    nodes = unique_pre_traversal(expand_derivatives(expression))
    return max((order(node) for node in nodes if order(node) and counts(node)), default=0)
