"""Where the fields of a function space sit in a PETSc vector."""

from collections.abc import Mapping, Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from scipy import sparse

Blocks = Mapping[tuple[int, ...], sparse.csr_array]

CONTINUOUS_FAMILIES = {"Lagrange", "Q"}
NODAL_FAMILIES = CONTINUOUS_FAMILIES | {"Discontinuous Lagrange", "DQ"}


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
        self.field_starts = table[: self.comm.rank].sum(axis=0)
        self.start = int(self.field_starts.sum())
        self._field_ends = table.cumsum(axis=0)
        self._shifts = table.ravel().cumsum().reshape(table.shape) - self._field_ends

        count, first = len(self.fields), self.fields[0]
        self.interleaved = count > 1 and first.block_size == 1 and all(field == first for field in self.fields)
        if self.interleaved:
            self.block_size = count
            self.slices = [slice(index, self.size, count) for index in range(count)]
        else:
            self.block_size = first.block_size if count == 1 else 1
            self.slices = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]

    def gather(self, parts: Sequence[fd.Function | fd.Cofunction]) -> np.ndarray:
        vector = np.empty(self.size)
        for where, part in zip(self.slices, parts, strict=True):
            vector[where] = part.dat.data_ro.ravel()
        return vector

    def scatter(self, vector: np.ndarray, parts: Sequence[fd.Function | fd.Cofunction]) -> None:
        for where, part in zip(self.slices, parts, strict=True):
            part.dat.data_wo.reshape(-1)[:] = vector[where]

    def spread(self, per_field: np.ndarray) -> np.ndarray:
        """A vector that holds each field's number at all of its unknowns."""
        vector = np.empty(self.size)
        for where, number in zip(self.slices, per_field, strict=True):
            vector[where] = number
        return vector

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


def join_blocks(
    blocks: Blocks, rows: Layout, columns: Layout, row_scale: np.ndarray, column_scale: np.ndarray
) -> sparse.csr_array:
    """This rank's rows of the matrix whose field-by-field blocks are given, scaled by field."""
    bands = []
    for i, where in enumerate(rows.slices):
        shape = (len(range(rows.size)[where]), columns.global_size)
        band = sparse.csr_array(shape)
        for j in range(len(columns.fields)):
            if (block := blocks.get((i, j))) is not None:
                data = block.data * (row_scale[i] * column_scale[j])
                part = sparse.csr_array((data, columns.renumber(j, block.indices), block.indptr), shape)
                band = band + part if band.nnz else part
        bands.append(band)
    joined = bands[0] if len(bands) == 1 else sparse.vstack(bands, format="csr")
    if rows.interleaved:
        return joined[np.arange(rows.size).reshape(rows.block_size, -1).T.ravel()]
    return joined


def scalar_element(space: WithGeometry) -> fd.FiniteElementBase:
    element = space.ufl_element()
    return element.sub_elements[0] if isinstance(element, fd.VectorElement | fd.TensorElement) else element


def families(space: WithGeometry) -> set[str]:
    element = scalar_element(space)
    return {factor.family() for factor in getattr(element, "factor_elements", [element])}


def at_nodes(space: WithGeometry, vector_field: ufl.classes.Expr) -> np.ndarray:
    """The values of a vector expression at the owned nodes of a Lagrange space, a row a node."""
    mesh = space.mesh()
    nodes = fd.VectorFunctionSpace(mesh, scalar_element(space))
    known = isinstance(vector_field, fd.Function) and vector_field.function_space() == nodes
    values = vector_field if known else fd.Function(nodes).interpolate(vector_field)
    return values.dat.data_ro.reshape(-1, mesh.geometric_dimension)
