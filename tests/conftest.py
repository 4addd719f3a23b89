import matplotlib.pyplot as plt
import pytest
from firedrake.adjoint import Tape, continue_annotation, pause_annotation, set_working_tape
from firedrake.petsc import PETSc

plt.switch_backend("Agg")
PETSc.Log.begin()  # for counts of factorisations


@pytest.fixture(autouse=True)
def tape():
    """Each test records on a tape of its own, with annotation on, as a user's script does."""
    with set_working_tape(Tape()) as fresh:
        continue_annotation()
        yield fresh
        pause_annotation()
    plt.close("all")
