"""Small MPI helpers."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from mpi4py import MPI

T = TypeVar("T")


def on_root(comm: MPI.Comm, work: Callable[[], T], *, share: bool = False) -> T:
    """Do `work` on rank 0 and raise its error on every rank. Other ranks get None unless `share`."""
    if comm.size == 1:
        return work()
    result, error = None, None
    if comm.rank == 0:
        try:
            result = work()
        except Exception as caught:
            error = caught
    shared_result, shared_error = comm.bcast((result if share else None, error))
    if shared_error is not None:
        raise error or shared_error
    return shared_result if share else result  # type: ignore[return-value]


def global_sum(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    if comm.size == 1:
        return local
    total = np.array(local, dtype=float)
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def on_any_rank(comm: MPI.Comm, flag: object) -> bool:
    return comm.allreduce(bool(flag), op=MPI.LOR)
