import gc
import os
import signal
import subprocess

import matplotlib.pyplot as plt
import petsctools
import pytest
from firedrake.adjoint import Tape, continue_annotation, pause_annotation, set_working_tape
from firedrake.petsc import PETSc
from pyop2.compilation import set_default_compiler

plt.switch_backend("Agg")
PETSc.Options()["options_left"] = False  # PETSc has seen pytest's arguments too
PETSc.Log.begin()  # for counts of factorisations

# Each of these saves a tenth of the time. PyOP2 would ask the compiler its name for every kernel,
# and Python would search the imported modules and UFL's many small objects for garbage.
set_default_compiler(petsctools.get_petscvariables()["CC"])
gc.freeze()
gc.set_threshold(50_000, 10, 10)

# A shell starts background jobs with Ctrl-C ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Starting MPI set variables behind Python's back, and they would stop a child's mpiexec.
for entry in subprocess.check_output(["env", "-0"], text=True).split("\0"):
    if (name := entry.partition("=")[0]) and name not in os.environ:
        os.unsetenv(name)


@pytest.fixture(autouse=True)
def tape():
    """Each test records on a tape of its own, with annotation on, as a user's script does."""
    with set_working_tape(Tape()) as fresh:
        continue_annotation()
        yield fresh
        pause_annotation()
    plt.close("all")
