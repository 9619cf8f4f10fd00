"""Copies of the values of Constants and Functions. Comparing them misses no way of assigning."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from biotfd.adjoint.block import in_order
from biotfd.parallel import global_sum

#: This rank's bytes of each part of each Constant or Function, in the same order on every rank.
Values = dict[Any, list[bytes]]


def value_of(item: Any) -> list[bytes]:
    return [part.data_ro.tobytes() for part in item.dat]


def values_of(items: Iterable[Any]) -> Values:
    return {item: value_of(item) for item in items}


def differing(comm: MPI.Comm, values: Mapping, known: Mapping) -> frozenset:
    """Those of the values that are not known, or differ on any rank."""
    flags = np.array([known.get(item) != value for item, value in values.items()], dtype=float)
    return frozenset(item for item, flag in zip(values, global_sum(comm, flags), strict=True) if flag)


@contextmanager
def holding(comm: MPI.Comm, values: Values) -> Iterator[frozenset]:
    """Gives the items these values for a while, and yields those that had others."""
    live = values_of(values)
    changed = differing(comm, values, live)
    try:
        _write(values, changed)
        yield changed
    finally:
        _write(live, changed)


def _write(values: Values, items: frozenset) -> None:
    for item in in_order(items):
        for part, data in zip(item.dat, values[item], strict=True):
            part.data[...] = np.frombuffer(data, part.data_ro.dtype).reshape(part.data_ro.shape)
