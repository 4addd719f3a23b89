"""Following a model from branch to branch, until it agrees with its tape at the result."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from firedrake_bilinear.errors import VerificationError
from firedrake_bilinear.ranks import PATIENCE
from firedrake_bilinear.solver.function import Model
from firedrake_bilinear.solver.running.console import Console
from firedrake_bilinear.solver.running.run import Run
from firedrake_bilinear.solver.taped_problem import TapedProblem
from firedrake_bilinear.tape import lent_to_the_model

from .comparison import Disagreement, Verification
from .probes import Probes

#: The branches of a model that one solve follows.
MAX_TAPES = 20


def solve_and_verify(
    model: Model,
    iterate: Callable[[Run | None], tuple[Run, Probes | None]],
    adopt: Callable[[TapedProblem], None],
    console: Console,
) -> Run:
    """``iterate`` goes on from an earlier run, on the tape that ``adopt`` was last given."""
    run, objectives = None, list[float]()
    while True:
        started = time.monotonic()
        run, probes = iterate(run)
        assert probes
        model.patience = PATIENCE + 10 * (time.monotonic() - started)
        verification, work = Verification(probes, model), probes.taped.functional.work
        try:
            with lent_to_the_model(probes.taped.rf):
                new = verification.run()
            is_cycle = np.isclose(objectives, run.result.objective, 1e-9, 0).any()
            if new and (is_cycle or len(objectives) + 1 == MAX_TAPES):
                raise Disagreement(_NO_BRANCH)
        except Disagreement as cause:
            run.amend(converged=False, reason=str(cause), work=replace(work, model_runs=model.runs))
            console.say(f"Not verified: {cause}.")
            console.warn(run.result.doubts)
            raise VerificationError(run.result) from cause.__cause__
        if new is None:
            break
        objectives.append(run.result.objective)
        console.say("The model takes another branch here, and has been taped again.")
        adopt(new)
    run.amend(work=replace(work, model_runs=model.runs))
    if verification.gap:
        run.amend(doubts=(*run.result.doubts, verification.gap))
    else:
        run.amend(verified=True, doubts=tuple(probes.taped.findings.queries))
        console.say("Verified: the model, run again, agrees with the tape.")
    console.warn(run.result.doubts)
    return run


_NO_BRANCH = (
    "the model takes another branch at the minimum of each one that was taped. Its own minimum may "
    "lie where it switches: write the switch as a smooth function, or as a Constraint"
)
