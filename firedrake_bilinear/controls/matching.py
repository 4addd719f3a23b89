"""Carrying nodal values between two copies of a mesh that are partitioned differently."""

from __future__ import annotations

from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

from firedrake_bilinear.arrays import Array


def match(comm: Any, known: Array, values: Array, wanted: Array) -> Array | None:
    """The row of ``values`` for each ``wanted`` point, or ``None`` if one is not ``known``.

    Points meet on the rank that their position picks, so no rank sees more than its share.
    """
    extent = comm.allreduce(np.abs(wanted).max(initial=0.0), MPI.MAX) or 1.0
    weights = np.sqrt([2.0, 3.0, 5.0])[: wanted.shape[1]]

    def hosts(points: Array) -> Any:
        return np.floor(points @ weights * 1009 / extent + np.pi).astype(int) % comm.size

    def send(rows: Array, ranks: Any) -> list[Array]:
        return list(comm.alltoall([rows[ranks == rank] for rank in range(comm.size)]))

    points, rows = (np.concatenate(send(array, hosts(known))) for array in (known, values))
    destinations = hosts(wanted)
    tree = KDTree(points)
    found = [
        tree.query(part, distance_upper_bound=1e-12 * extent)[1]
        for part in send(wanted, destinations)
    ]
    if comm.allreduce(any((index == len(points)).any() for index in found), MPI.LOR):
        return None
    result = np.empty((len(wanted), values.shape[1]))
    for rank, reply in enumerate(comm.alltoall([rows[index] for index in found])):
        result[destinations == rank] = reply
    return result
