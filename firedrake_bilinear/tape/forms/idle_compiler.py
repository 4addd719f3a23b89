"""Compiling on idle cores the kernels that later sweeps will need.

Most of that work is Python's, so it takes processes. They only fill Firedrake's caches on disk.
Nothing waits for them: a sweep compiles what it needs, unless it finds it there.
"""

from __future__ import annotations

import gc
import os
import signal
import sys
import warnings
import weakref
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

import loopy
from mpi4py import MPI
from pyop2.configuration import configuration

from .assembly import Assembly


class IdleCompiler:
    #: Each comes to hold a few hundred MiB of its own.
    max_processes = 3

    def __init__(self) -> None:
        self._processes: list[int] = []
        weakref.finalize(self, _end, self._processes)

    def start(self, kernels: Sequence[Assembly]) -> None:
        """From the last that is needed backwards, so as to meet the sweeps halfway."""
        cores = min(_other_cores(), self.max_processes)
        waiting = [kernel for kernel in reversed(kernels) if cores and not kernel.is_cached]
        count = min(len(waiting), cores)
        # Python warns of MPI's threads, which the children do not use.
        with suppress(OSError), warnings.catch_warnings(action="ignore"):
            for i in range(count):
                if not (process := os.fork()):
                    _work_on(waiting[i::count])
                self._processes.append(process)
                os.setpgid(process, process)  # with its C compiler, and out of Ctrl-C's way

    def stop(self) -> None:
        _end(self._processes)


def _other_cores() -> int:
    """None under MPI, where the ranks have them and a child could not take part."""
    if sys.platform != "linux" or MPI.COMM_WORLD.size > 1 or configuration["no_fork_available"]:
        return 0
    return len(os.sched_getaffinity(0)) - 1


def _work_on(kernels: Sequence[Assembly]) -> NoReturn:
    try:
        _let_go_of_the_parent()
        os.nice(19)
        for kernel in kernels:
            kernel.compile()
    finally:  # a sweep will meet the same error, and report it
        os._exit(0)


def _let_go_of_the_parent() -> None:
    """A child must not finalise its objects, hold its files and sockets, or abort its MPI job."""
    gc.freeze()
    for number in signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP}:
        signal.signal(number, signal.SIG_DFL)
    descriptors, nowhere = os.listdir("/proc/self/fd"), os.open(os.devnull, os.O_RDWR)
    for descriptor in descriptors:
        os.dup2(nowhere, int(descriptor))
    loopy.set_caching_enabled(False)  # its database was among those files


def _end(processes: list[int]) -> None:
    while processes:
        with suppress(OSError):
            os.killpg(process := processes.pop(), signal.SIGKILL)
            os.waitpid(process, 0)
