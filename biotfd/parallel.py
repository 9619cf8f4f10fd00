"""Small MPI helpers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import pandas as pd
from firedrake.petsc import PETSc
from mpi4py import MPI

T = TypeVar("T")


def on_root(comm: MPI.Comm, work: Callable[[], T], *, share: bool = False) -> T:
    """Do `work` on rank 0 and raise its error on every rank. Other ranks get None unless `share`."""
    if comm.size == 1:
        return work()
    result = None
    error = None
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
    """The sum of an array over all ranks, entry by entry."""
    if comm.size == 1:
        return local
    total = np.array(local, dtype=float)
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def on_any_rank(comm: MPI.Comm, flag: object) -> bool:
    """Whether the flag is true on at least one rank. Every rank must call it."""
    return bool(flag) if comm.size == 1 else comm.allreduce(bool(flag), op=MPI.LOR)


def least_of(comm: MPI.Comm, values: np.ndarray, points: np.ndarray) -> list[float]:
    """The point that has the least value on any rank. Some rank must have one."""
    mine = [(values.min(), points[values.argmin()].tolist())] if len(values) else []
    return min(sum(comm.allgather(mine), []))[1]


def length(comm: MPI.Comm, vector: np.ndarray) -> float:
    """The Euclidean norm of a distributed vector."""
    return float(np.sqrt(global_sum(comm, vector @ vector)))


def free_petsc_garbage(comm: MPI.Comm) -> None:
    """Destroy the parallel PETSc objects that Python has dropped.

    petsc4py cannot do that at once, since the ranks must do it together.
    """
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)


def held_by(table: pd.DataFrame, comm: MPI.Comm) -> pd.DataFrame:
    """Note in a table which ranks hold it, if not all do."""
    if comm.size < MPI.COMM_WORLD.size:
        table.attrs["ranks"] = comm.group.Translate_ranks(None, MPI.COMM_WORLD.group)
    return table


@contextmanager
def holders(table: pd.DataFrame) -> Iterator[MPI.Comm]:
    """A communicator of the ranks that hold a table: those that `held_by` has noted, or else all."""
    world = MPI.COMM_WORLD
    ranks = table.attrs.get("ranks")
    if not isinstance(ranks, list) or world.rank not in ranks:
        yield world
        return
    comm = world.Create_group(world.group.Incl(ranks))
    try:
        yield comm
    finally:
        comm.Free()
