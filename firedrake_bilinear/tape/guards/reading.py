"""Reading a tape into a program that has passed the guards."""

from __future__ import annotations

from contextlib import nullcontext

from firedrake.petsc import PETSc

from firedrake_bilinear.tape.forms.idle_compiler import IdleCompiler
from firedrake_bilinear.tape.history.record import preserved
from firedrake_bilinear.tape.history.timeline import Timeline
from firedrake_bilinear.tape.read.program import Program
from firedrake_bilinear.tape.replay.block_step import BlockStep
from firedrake_bilinear.tape.solve.workspace import Workspace

from .audit import Audit
from .data import DataWatch
from .findings import Findings


def read_program(
    timeline: Timeline, workspace: Workspace, findings: Findings, compiler: IdleCompiler
) -> tuple[Program, DataWatch]:
    program = Program(timeline, workspace)
    compiler.start(program.kernels())
    unrecorded = {*timeline.controls, *timeline.targets[1:]}
    nodes = [node for node in program.computed if node not in unrecorded]
    if findings.recall(nodes):
        return program, DataWatch(timeline, outdated=())
    for message in program.doubts:
        findings.doubt(message)
    runs_blocks = any(isinstance(step, BlockStep) for step in program.steps)
    with (
        preserved(timeline.tape) if runs_blocks else nullcontext(),
        program.meshes.at_rest(),
        workspace.passing_through(),
        PETSc.Log.Event("BilinearAudit"),
    ):
        audit = Audit(program, findings)
        audit.run()
    findings.remember(nodes)
    watch = DataWatch(timeline, audit.updated, audit.outdated)
    return Program(timeline, workspace) if audit.has_pinned else program, watch
