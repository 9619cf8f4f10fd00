"""Where the unknowns of fields sit in a PETSc vector."""

from collections.abc import Sequence
from functools import cached_property
from typing import TypeAlias

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from biotfd.parallel import global_sum
from biotfd.system.system import Field, Split, System

#: A Function or Cofunction on the space of the solution, or the Functions of its fields by their index.
Values: TypeAlias = fd.Function | fd.Cofunction | Sequence[fd.Function] | dict[int, fd.Function]


class Layout:
    """The unknowns of some splits. On each rank the splits follow one another, and so do the fields of a split.

    Equal scalar fields of a split are interleaved instead, node by node, which suits incomplete factorisations and
    multigrid.

    Attributes:
        fields: The fields, by rising index. Arrays with an entry for each field are in this order.
        slices: Where each field lies in this rank's part of a vector.
        at: The same for each split, by name.
    """

    def __init__(self, splits: Sequence[Split], comm: MPI.Comm) -> None:
        self.comm = comm
        self.fields = sorted((field for split in splits for field in split.fields), key=lambda field: field.index)
        self.spaces = [field.space for field in self.fields]
        #: From a field's index in the solution to its place in `fields`.
        self.position = {field.index: place for place, field in enumerate(self.fields)}
        self.slices = [slice(0)] * len(self.fields)
        self.at: dict[str, slice] = {}
        self.size = 0
        for split in splits:
            self._append(split)
        self.interleaved = len(splits) == 1 and _interleaves(splits[0])
        self.block_size = self.spaces[0].block_size if len(self.fields) == 1 else 1
        if self.interleaved:
            self.block_size = len(self.fields)
        self._ranks = comm.allgather((self.size, self.slices, self.at))
        self._starts = np.cumsum([0, *(size for size, _, _ in self._ranks)])
        self.start = int(self._starts[comm.rank])
        self.global_size = int(self._starts[-1])
        self.field_sizes = np.sum([list(map(_length, slices)) for _, slices, _ in self._ranks], axis=0)

    @staticmethod
    def of(*spaces: WithGeometry) -> "Layout":
        """The layout of some function spaces, as one split."""
        fields = tuple(Field(index, space.collapse()) for index, space in enumerate(spaces))
        return Layout([Split("", fields, False)], spaces[0].comm)

    def _append(self, split: Split) -> None:
        start = self.size
        for field in split.fields:
            count = field.space.dof_dset.size * field.space.block_size
            self.slices[self.position[field.index]] = slice(self.size, self.size + count, 1)
            self.size += count
        if _interleaves(split):
            for offset, field in enumerate(split.fields):
                self.slices[self.position[field.index]] = slice(start + offset, self.size, len(split.fields))
        self.at[split.name] = slice(start, self.size, 1)

    def where(self, index: int) -> slice:
        """The slice of the field that has this index in the solution."""
        return self.slices[self.position[index]]

    def gather(self, values: Values) -> np.ndarray:
        """This rank's part of the vector of these fields."""
        vector = np.empty(self.size)
        parts = _dats(values)
        for field, where in zip(self.fields, self.slices, strict=True):
            vector[where] = parts[field.index].data_ro.ravel()
        return vector

    def scatter(self, vector: np.ndarray, values: Values) -> Values:
        """The reverse of `gather`. Other fields are left as they are."""
        parts = _dats(values)
        for field, where in zip(self.fields, self.slices, strict=True):
            # Rank 0 owns a number, and every rank has a copy.
            own = self.comm.bcast(vector[where]) if field.is_real else vector[where]
            parts[field.index].data_wo.reshape(-1)[:] = own
        return values

    def sums(self, vector: np.ndarray) -> np.ndarray:
        """The sum of each field's entries."""
        return global_sum(self.comm, np.array([vector[where].sum() for where in self.slices]))

    def means(self, vector: np.ndarray) -> np.ndarray:
        return self.sums(vector) / self.field_sizes

    def spread(self, per_field: Sequence[float] | np.ndarray) -> np.ndarray:
        """A vector that holds each field's number at all of its unknowns."""
        vector = np.empty(self.size)
        for where, number in zip(self.slices, per_field, strict=True):
            vector[where] = number
        return vector

    def marks(self, fields: Sequence[Field]) -> np.ndarray:
        """True at the unknowns of these fields."""
        chosen = {field.index for field in fields}
        return self.spread([field.index in chosen for field in self.fields]) > 0

    @property
    def real_fields(self) -> list[Field]:
        return [field for field in self.fields if field.is_real]

    @property
    def facet_fields(self) -> list[Field]:
        """The fields that hold, in the same order, the values of the first ones on the facets."""
        return [field for field in self.fields if field.is_on_facets]

    @property
    def multipliers(self) -> list[Field]:
        return [field for field in self.fields if field.is_multiplier]

    def number_index(self, index: int) -> int:
        """The global index of the one unknown of a field that is a number."""
        return int(self.renumber(index, np.zeros(1, dtype=int))[0])

    def renumber(self, part: int | str, indices: np.ndarray) -> np.ndarray:
        """From the global numbering of a field, or of a named split, to that of the layout."""
        slices = [at[part] if isinstance(part, str) else own[self.position[part]] for _, own, at in self._ranks]
        if sum(map(_length, slices)) == self.global_size:
            return indices
        if self.comm.size == 1:
            return indices * slices[0].step + slices[0].start
        ends = np.cumsum(list(map(_length, slices)))
        shifts = self._starts[:-1] + [
            at.start - (end - _length(at)) * at.step for at, end in zip(slices, ends, strict=True)
        ]
        return (indices * slices[0].step + shifts[np.searchsorted(ends, indices, side="right")]).astype(
            indices.dtype
        )

    def values_at(self, values: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """The entries of a vector at global indices, which other ranks may own. Every rank must call it."""
        if self.comm.size == 1:
            return values[indices]
        local = indices - self.start
        is_far = (local < 0) | (local >= self.size)
        far, places = np.unique(indices[is_far], return_inverse=True)
        local[is_far] = self.size + places
        whole = self.vec(values.astype(float))
        fetched = PETSc.Vec().createSeq(len(far), comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(far.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        scatter = PETSc.Scatter().create(whole, wanted, fetched, None)
        scatter.scatter(whole, fetched)
        scatter.destroy()
        whole.destroy()
        return np.concatenate([values, fetched.array_r.astype(values.dtype)])[local]

    def vec(self, values: np.ndarray | None = None) -> PETSc.Vec:
        """A PETSc vector that shares the memory of the values; by default, of new zeros."""
        array = np.zeros(self.size) if values is None else np.ascontiguousarray(values)
        return PETSc.Vec().createWithArray(array, (self.size, self.global_size), self.block_size, self.comm)


class Unknowns(Layout):
    """The layout of a whole state: first the algebraic splits, then the transient ones.

    Attributes:
        splits: The layout of each split by itself, in that order.
        algebraic: The slice of the algebraic splits.
        transient: The slice of the others.
        algebraic_layout: The layout of a vector that holds the algebraic splits alone.
        content_layout: The same for the transient splits. The content M is such a vector.
    """

    def __init__(self, system: System) -> None:
        comm = system.space.comm
        algebraic = [split for split in system.splits if not split.is_transient]
        transient = [split for split in system.splits if split.is_transient]
        super().__init__(algebraic + transient, comm)
        self.splits = {split.name: Layout([split], comm) for split in algebraic + transient}
        self.algebraic_layout, self.content_layout = (
            self.splits[group[0].name] if len(group) == 1 else Layout(group, comm)
            for group in (algebraic, transient)
        )
        #: The name of the split of the local fields, if there is one.
        self.local_split = next((split.name for split in transient if split.is_local), None)
        self.algebraic = slice(0, self.algebraic_layout.size)
        self.transient = slice(self.algebraic_layout.size, self.size)

    @cached_property
    def turn(self) -> np.ndarray:
        """-1 at the transient unknowns, else 1. With these signs on its rows, poroelasticity is symmetric."""
        return 1 - 2 * self.padded(np.ones(self.content_layout.size))

    def padded(self, content: np.ndarray) -> np.ndarray:
        """A vector over the transient splits, with zeros for the algebraic ones."""
        return np.concatenate([np.zeros(self.algebraic_layout.size), content])


def _interleaves(split: Split) -> bool:
    first, *others = split.fields
    alike = all(field.space == first.space for field in others)
    return bool(others) and alike and first.space.block_size == 1 and not first.is_real


def _length(where: slice) -> int:
    return len(range(where.start, where.stop, where.step))


def _dats(values: Values) -> list | dict:
    if isinstance(values, dict):
        return {index: each.dat for index, each in values.items()}
    return [each.dat for each in values] if isinstance(values, list | tuple) else list(values.dat)  # type: ignore[union-attr]
