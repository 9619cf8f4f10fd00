"""Where the fields of a function space sit in a PETSc vector."""

from collections.abc import Sequence
from typing import TypeAlias

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from pyop2 import Global

from biotfd.facets import is_on_facets
from biotfd.parallel import global_sum
from biotfd.spaces import is_real

Fields: TypeAlias = fd.Function | fd.Cofunction


class Layout:
    """The unknowns of one split. Fields follow one another on each rank.

    Equal scalar fields are interleaved instead, node by node, which suits incomplete factorisations and multigrid.
    """

    def __init__(self, space: WithGeometry) -> None:
        self.fields = [field.collapse() for field in space]
        self.comm = space.comm
        sizes = [field.dof_dset.size * field.block_size for field in self.fields]
        table = np.array(self.comm.allgather(sizes))
        self.size = sum(sizes)
        self.global_size = int(table.sum())
        self.field_sizes = table.sum(axis=0)
        self.start = int(table[: self.comm.rank].sum())
        self._field_ends = table.cumsum(axis=0)
        self._shifts = table.ravel().cumsum().reshape(table.shape) - self._field_ends

        self.real = [is_real(field) for field in self.fields]
        #: The fields that hold, in the same order, the values of the first ones on the facets.
        self.facet_fields = [index for index, field in enumerate(self.fields) if is_on_facets(field)]
        count = len(self.fields)
        first = self.fields[0]
        self.interleaved = (
            count > 1
            and first.block_size == 1
            and not any(self.real)
            and all(field == first for field in self.fields)
        )
        if self.interleaved:
            self.block_size = count
            self.slices = [slice(index, self.size, count) for index in range(count)]
        else:
            self.block_size = first.block_size if count == 1 else 1
            self.slices = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]

    def gather(self, function: Fields) -> np.ndarray:
        return _gather(function, self.slices, self.size)

    def scatter(self, vector: np.ndarray, function: Fields) -> Fields:
        return _scatter(vector, self.slices, function)

    def sums(self, vector: np.ndarray) -> np.ndarray:
        """The sum of each field's entries."""
        return global_sum(self.comm, np.array([vector[where].sum() for where in self.slices]))

    def means(self, vector: np.ndarray) -> np.ndarray:
        return self.sums(vector) / self.field_sizes

    def spread(self, per_field: np.ndarray) -> np.ndarray:
        """A vector that holds each field's number at all of its unknowns."""
        vector = np.empty(self.size)
        for where, number in zip(self.slices, per_field, strict=True):
            vector[where] = number
        return vector

    def on_facets(self) -> np.ndarray:
        return self.spread(np.isin(np.arange(len(self.fields)), self.facet_fields)) > 0

    def real_index(self, field: int) -> int:
        """The global index of a Real field's unknown."""
        return int(self.renumber(field, np.zeros(1, dtype=int))[0])

    def renumber(self, field: int, indices: np.ndarray) -> np.ndarray:
        """From a field's global numbering to the split's."""
        if len(self.fields) == 1:
            return indices
        if self.interleaved:
            return indices * self.block_size + field
        owners = np.searchsorted(self._field_ends[:, field], indices, side="right")
        return (indices + self._shifts[owners, field]).astype(indices.dtype)

    def vec(self, values: np.ndarray | None = None) -> PETSc.Vec:
        array = np.zeros(self.size) if values is None else np.ascontiguousarray(values)
        return PETSc.Vec().createWithArray(array, (self.size, self.global_size), self.block_size, self.comm)


class Unknowns:
    """Both splits in one vector, u before p."""

    def __init__(self, V: WithGeometry, Q: WithGeometry) -> None:
        self.mechanics = Layout(V)
        self.flow = Layout(Q)
        self.comm = V.comm
        start = self.mechanics.size
        self.size = start + self.flow.size
        self.u = slice(0, start)
        self.p = slice(start, None)
        self.fields = self.mechanics.fields + self.flow.fields
        self.field_sizes = np.concatenate([self.mechanics.field_sizes, self.flow.field_sizes])
        shifted = [slice(start + at.start, start + at.stop, at.step) for at in self.flow.slices]
        self.slices = self.mechanics.slices + shifted

    def gather(self, function: fd.Function) -> np.ndarray:
        return _gather(function, self.slices, self.size)

    def scatter(self, vector: np.ndarray, function: fd.Function) -> fd.Function:
        return _scatter(vector, self.slices, function)

    def scatter_apart(self, vector: np.ndarray, u: fd.Function, p: fd.Function) -> None:
        self.mechanics.scatter(vector[self.u], u)
        self.flow.scatter(vector[self.p], p)

    def vec(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI((self.size, None), comm=self.comm)


def _gather(function: Fields, slices: Sequence[slice], size: int) -> np.ndarray:
    vector = np.empty(size)
    for where, part in zip(slices, function.dat, strict=True):
        vector[where] = part.data_ro.ravel()
    return vector


def _scatter(vector: np.ndarray, slices: Sequence[slice], function: Fields) -> Fields:
    for where, part in zip(slices, function.dat, strict=True):
        # Rank 0 owns a Real unknown, and every rank has a copy.
        part.data_wo.reshape(-1)[:] = (
            function.comm.bcast(vector[where]) if isinstance(part, Global) else vector[where]
        )
    return function
