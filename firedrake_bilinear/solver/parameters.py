"""The solver's parameters: their defaults, their checks, and PETSc's options database."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from difflib import get_close_matches
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from firedrake_bilinear.controls.problem import one_each
from firedrake_bilinear.errors import InputError
from firedrake_bilinear.tape import DEFAULT_MEMORY_BUDGET

ALGORITHMS = ("safeguarded", "paper")


@dataclass(frozen=True)
class Parameters:
    """``tikhonov`` and ``l1_weight`` have one value for each control."""

    tikhonov: tuple[float, ...] | None
    l1_weight: tuple[float, ...]
    tolerance: float = 1e-8
    relative_tolerance: float = 0.0
    max_iterations: int = 100
    max_seconds: float = math.inf
    max_hessian_actions: float = math.inf
    algorithm: str = "safeguarded"
    quiet: bool = False
    fast_tape: bool = True
    certify: bool = False
    memory_budget: float = DEFAULT_MEMORY_BUDGET

    @classmethod
    def read(cls, given: Mapping[str, Any] | None, prefix: str | None, controls: int) -> Parameters:
        """Check ``given``, over which the options database has the last word."""
        if not isinstance(given, Mapping | None):
            raise InputError(f"parameters must be a dictionary, not a {type(given).__name__}.")
        names = [field.name for field in fields(cls)]
        values = {**(given or {}), **_options(prefix, names)}
        for name in values.keys() - set(names):
            close = get_close_matches(str(name), names, 1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise InputError(f"Unknown parameter {name!r}. {hint}There are: {', '.join(names)}.")

        tikhonov = values.pop("tikhonov", None)
        if tikhonov is not None:
            each = one_each("tikhonov", tikhonov, controls)
            tikhonov = tuple(number("tikhonov", nu, hint=_TIKHONOV_HINT) for nu in each)
        weights = one_each("l1_weight", values.pop("l1_weight", None), controls)
        l1_weight = tuple(0.0 if w is None else number("l1_weight", w, zero=True) for w in weights)
        return cls(
            tikhonov, l1_weight, **{name: _CHECKS[name](name, v) for name, v in values.items()}
        )


def number(name: str, value: Any, zero: bool = False, hint: str = "") -> float:
    try:
        result = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        result = math.nan
    if not (0 < result < math.inf or (zero and result == 0)):
        kind = "zero or a positive number" if zero else "a positive number"
        raise InputError(f"{name} must be {kind}, not {value!r}.{hint}")
    return result


def _fraction(name: str, value: Any) -> float:
    if (result := 0.0 if value is None else number(name, value, zero=True)) >= 1:
        raise InputError(f"{name} must be below 1, not {value!r}.")
    return result


def _count(name: str, value: Any) -> int:
    result = number(name, value, zero=True)
    if not result.is_integer():
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    return int(result)


def _or_unlimited(check: Callable[[str, Any], float]) -> Callable[[str, Any], float]:
    def checked(name: str, value: Any) -> float:
        is_unlimited = value is None or (isinstance(value, float) and value == math.inf)
        return math.inf if is_unlimited else check(name, value)

    return checked


def _flag(name: str, value: Any) -> bool:
    if isinstance(value, Integral | np.bool_) and value in (0, 1):
        return bool(value)
    words = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
    if str(value).lower() not in words:
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return words[str(value).lower()]


def _algorithm(name: str, value: Any) -> str:
    if value not in ALGORITHMS:
        raise InputError(f"{name} must be {' or '.join(map(repr, ALGORITHMS))}, not {value!r}.")
    return str(value)


def _options(prefix: str | None, names: list[str]) -> dict[str, Any]:
    if prefix is None:
        return {}
    prefix = prefix.removesuffix("_") + "_" if prefix else ""
    database, found = PETSc.Options(), {}
    for key, text in database.getAll().items():
        name = key.removeprefix(prefix)
        # Other solvers may share the prefix, so only a near miss counts as a misspelling.
        if key.startswith(prefix) and get_close_matches(name, names, 1, cutoff=0.85):
            database.getString(key, "")  # marks it as used, for -options_left
            found[name] = True if not text else text.split(",") if "," in text else text
    return found


_TIKHONOV_HINT = " It is the ν of the cost ν/2 ‖u‖² on the tape; leave it out to have it estimated."
_CHECKS: dict[str, Any] = {
    "tolerance": number,
    "relative_tolerance": _fraction,
    "max_iterations": _count,
    "max_seconds": _or_unlimited(partial(number, zero=True)),
    "max_hessian_actions": _or_unlimited(_count),
    "algorithm": _algorithm,
    "quiet": _flag,
    "fast_tape": _flag,
    "certify": _flag,
    "memory_budget": partial(number, zero=True),
}
