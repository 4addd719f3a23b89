"""Ordinary programs are right, or refused with their cause. The judge is the model itself."""

import warnings

import pytest
from firedrake import ConvergenceError
from judge import assert_is_a_minimum, assert_is_the_model
from models import smooth
from programs import REFUSED, RIGHT

from firedrake_bilinear import (
    FastReducedFunctional,
    InputError,
    NotConvergedError,
    semismooth_newton,
)

QUIET = {"quiet": True}


@pytest.mark.filterwarnings("error::UserWarning:test_programs", "error::UserWarning:judge")
@pytest.mark.parametrize("name", RIGHT)
def test_a_program_is_right(name):
    model = RIGHT[name]
    rf = model.tape()
    assert_is_the_model(rf, model)
    result = semismooth_newton(rf, 0.1, 3, QUIET)
    assert not result.doubts
    assert_is_a_minimum(result, model, 0.1, 3)
    assert_is_the_model(rf, model)  # although the solve has overwritten the record


@pytest.mark.parametrize("name", REFUSED)
def test_a_program_is_refused_every_time(name):
    rf = REFUSED[name].tape()
    for attempt in (FastReducedFunctional, semismooth_newton):
        with pytest.raises(InputError, match=REFUSED[name].refusal):
            attempt(rf)


def assert_never_silently_wrong(rf, model, parameters):
    try:
        with warnings.catch_warnings(action="ignore"):
            result = semismooth_newton(rf, 0.1, 3, parameters)
    except InputError as error:
        assert len(str(error).split()) > 12  # a cause and a cure
    except NotConvergedError as error:
        assert "fails at the starting control" in str(error) and "dropped" in model.__name__
    else:
        if not result.doubts:
            assert_is_a_minimum(result, model, 0.1, 3)


@pytest.mark.parametrize("name", [*RIGHT, *REFUSED])
def test_the_stock_path_is_never_silently_wrong(name):
    model = {**RIGHT, **REFUSED}[name]
    assert_never_silently_wrong(model.tape(), model, {**QUIET, "fast_tape": False})


@pytest.mark.parametrize("name", [name for name in (*RIGHT, *REFUSED) if "mesh_moved" not in name])
def test_a_tape_that_pyadjoint_has_moved_is_never_silently_wrong(name):
    model = {**RIGHT, **REFUSED}[name]
    rf = model.tape()
    try:
        rf(smooth(rf, 0.9, 2))
    except (ValueError, TypeError, AttributeError, KeyError, NotImplementedError, ConvergenceError):
        rf = model.tape()  # pyadjoint cannot even replay it
    assert_never_silently_wrong(rf, model, QUIET)
