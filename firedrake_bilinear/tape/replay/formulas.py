"""The formulas of ``assign`` and of arithmetic on numbers, with their partial derivatives."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from typing import Any

import firedrake as fd
import sympy
import ufl

from firedrake_bilinear.arrays import FIELDS
from firedrake_bilinear.errors import Unrecognised

Partials = Callable[[tuple[int, ...]], Callable[..., Any] | None]

_OPERATORS: dict[type, Callable[..., Any]] = {
    ufl.classes.Sum: operator.add,
    ufl.classes.Product: operator.mul,
    ufl.classes.Division: operator.truediv,
    ufl.classes.Power: operator.pow,
    ufl.classes.Abs: lambda x: sympy.Piecewise((x, x >= 0), (-x, True)),
}


def of_assignment(expression: Any) -> tuple[Partials, list[Any]]:
    """The formula of an assigned expression, and its inputs: fields, Constants and floats.

    Literals become inputs too, so that the steps of a time loop share one formula.
    """
    inputs: list[Any] = []

    def outline(node: Any) -> Any:
        if isinstance(node, (*FIELDS, fd.Constant, float)):
            inputs.append(node)
            return len(inputs) - 1
        if isinstance(node, ufl.classes.RealValue | ufl.classes.Zero):
            return outline(0.0 if isinstance(node, ufl.classes.Zero) else float(node))
        if isinstance(node, ufl.classes.Indexed | ufl.classes.ComponentTensor):
            operand, indices = node.ufl_operands
            if all(isinstance(index, ufl.classes.Index) for index in indices):
                return outline(operand)  # how UFL spells a scalar times a vector
        if isinstance(node, ufl.classes.Power) and isinstance(
            node.ufl_operands[1], ufl.classes.RealValue
        ):
            # With a symbol for the exponent, the derivative would divide by the base.
            return (type(node), outline(node.ufl_operands[0]), repr(float(node.ufl_operands[1])))
        if type(node) not in _OPERATORS:
            raise Unrecognised(f"an assignment uses {type(node).__name__}")
        return (type(node), *map(outline, node.ufl_operands))

    return partial(_assignment_partial, outline(expression), len(inputs)), inputs


def of_sum(terms: int) -> Partials:
    """x₀ + x₁ + …"""
    outline: Any = 0
    for i in range(1, terms):
        outline = (ufl.classes.Sum, outline, i)
    return partial(_assignment_partial, outline, terms)


def of_pair(operation: type) -> Partials:
    """x₀ and x₁ under a UFL operator."""
    return partial(_assignment_partial, (operation, 0, 1), 2)


@lru_cache(maxsize=256)
def _assignment_partial(outline: Any, count: int, by: tuple[int, ...]) -> Any:
    if _is_sum(outline):  # the commonest case need not wait for SymPy's first use
        return {0: lambda *terms: reduce(operator.add, terms), 1: lambda *_: 1}.get(len(by))
    symbols = sympy.symbols(f"x:{count}", real=True)

    def build(node: Any) -> Any:
        if isinstance(node, int):
            return symbols[node]
        if isinstance(node, str):
            return sympy.Rational(node)
        return _OPERATORS[node[0]](*map(build, node[1:]))

    derivative = _differentiate(build(outline), tuple(symbols[i] for i in by))
    return None if by and derivative == 0 else sympy.lambdify(symbols, derivative, "numpy")


def _is_sum(outline: Any) -> bool:
    return isinstance(outline, int) or (
        outline[0] is ufl.classes.Sum and all(map(_is_sum, outline[1:]))
    )


def of_arithmetic(block: Any) -> Partials:
    """The formula of one of pyadjoint's operations on ``AdjFloat``."""
    return partial(_arithmetic_partial, block._operator)


@lru_cache(maxsize=256)
def _arithmetic_partial(operation: Any, by: tuple[int, ...]) -> Any:
    if by and _differentiate(operation.expr, tuple(operation.symbols[i] for i in by)) == 0:
        return None
    return operation.codegen(diff=by)


def _differentiate(formula: Any, symbols: tuple[Any, ...]) -> Any:
    for symbol in symbols:
        formula = formula.diff(symbol)
    return formula
