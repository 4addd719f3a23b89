"""The optimisers that users pick. Their settings were chosen on small meshes."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from scripts.benchmark.problems import Kind

from . import ipopt, lbfgsb, mma, rol, tao


class Peer(NamedTuple):
    """``solve`` takes a ``Programme``, or without a tape a ``SparseQP`` and the referee."""

    solve: Callable[..., None]
    takes: set[Kind]
    uses_tape: bool = True


_BOX = {Kind.NOTHING, Kind.BOUNDS}
_NUMBERS = {Kind.BOUNDS_AND_VOLUME, Kind.EQUALITIES}

#: The likely leaders come first, for their times cap the others'.
PEERS = {
    "L-BFGS-B": Peer(lbfgsb.solve, _BOX),
    "TAO bqnls": Peer(partial(tao.solve, options=tao.QUASI_NEWTON), _BOX),
    "TAO bnls": Peer(partial(tao.solve, options=tao.NEWTON), _BOX),
    "ROL Lin-Moré": Peer(partial(rol.solve, parameters=rol.LIN_MORE), {Kind.BOUNDS}),
    "ROL line search": Peer(partial(rol.solve, parameters=rol.LINE_SEARCH), {Kind.NOTHING}),
    "MMA": Peer(mma.solve, {Kind.BOUNDS, Kind.BOUNDS_AND_VOLUME}),
    "IPOPT": Peer(ipopt.solve, _BOX | _NUMBERS),
    "IPOPT with matrices": Peer(ipopt.solve_sparse, {Kind.STATE}, uses_tape=False),
    "TAO almm": Peer(partial(tao.solve, options=tao.AUGMENTED_LAGRANGIAN), _NUMBERS),
    "ROL AL": Peer(partial(rol.solve, parameters=rol.AUGMENTED_LAGRANGIAN), _NUMBERS),
}
