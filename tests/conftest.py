import pytest
from firedrake.adjoint import Tape, continue_annotation, pause_annotation, set_working_tape


@pytest.fixture(autouse=True)
def tape():
    """Each test records on a tape of its own, with annotation on, as a user's script does."""
    with set_working_tape(Tape()) as fresh:
        continue_annotation()
        yield fresh
        pause_annotation()
