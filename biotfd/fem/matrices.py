"""PETSc matrices filled from SciPy rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from biotfd.fem.layout import Layout
from biotfd.fem.sparsity import Rows
from biotfd.parallel import length


class Matrix:
    """A linear map from the unknowns of one layout to those of another. Vectors are this rank's parts."""

    def __init__(self, rows: Layout, columns: Layout) -> None:
        self.row_layout = rows
        self.column_layout = columns
        #: How often it has changed. Whatever is derived from it compares this with the count it last saw.
        self.version = 0

    @property
    def sizes(self) -> tuple[tuple[int, int], ...]:
        """As PETSc takes them."""
        return tuple((each.size, each.global_size) for each in (self.row_layout, self.column_layout))

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def transposed_times(self, vector: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def diagonal(self) -> np.ndarray:
        raise NotImplementedError

    def rows(self) -> Rows:
        """A copy of this rank's rows."""
        raise NotImplementedError

    def transposed_rows(self) -> Rows:
        raise NotImplementedError

    def stored(self) -> "Block":
        """The same as one PETSc matrix, which may be a copy."""
        return Block(self.row_layout, self.column_layout).fill(self.rows(), spare=True)

    def is_symmetric(self, tolerance: float = 1e-12) -> bool:
        probe = np.random.default_rng(0).random(self.row_layout.size)
        forward = self @ probe
        comm = self.row_layout.comm
        return length(comm, forward - self.transposed_times(probe)) <= tolerance * length(comm, forward)


class Block(Matrix):
    """A PETSc matrix that keeps its identity when refilled, so that nests and solvers notice the change.

    The first fill makes it, and fixes its pattern.
    """

    def __init__(self, rows: Layout, columns: Layout) -> None:
        super().__init__(rows, columns)
        self.mat = PETSc.Mat().create(rows.comm)
        self.mat.setSizes(self.sizes, (rows.block_size, columns.block_size))
        self.mat.setType("aij")
        #: On one rank, the memory of the matrix itself.
        self._arrays: tuple[np.ndarray, ...] = ()
        self._dense: dict[tuple, tuple[PETSc.Mat, PETSc.Mat]] = {}
        self._row_values = np.zeros(rows.size)
        self._column_values = np.zeros(columns.size)
        self._row_vec = rows.vec(self._row_values)
        self._column_vec = columns.vec(self._column_values)

    def fill(self, matrix: Rows, *, spare: bool = False) -> "Block":
        """If nothing else uses the rows, they are `spare`, and on one rank become the matrix without a copy."""
        indptr, indices = (np.ascontiguousarray(part, PETSc.IntType) for part in (matrix.indptr, matrix.indices))
        if self._arrays and np.array_equal(indptr, self._arrays[0]) and np.array_equal(indices, self._arrays[1]):
            self._arrays[2][:] = matrix.data
        elif self.version:
            self.mat.setValuesCSR(indptr, indices, matrix.data)
        elif self.row_layout.comm.size == 1 and matrix.has_canonical_format:
            self._arrays = tuple(each if spare else each.copy() for each in (indptr, indices, matrix.data))
            blocks = self.row_layout.block_size, self.column_layout.block_size
            self.mat = PETSc.Mat().createAIJWithArrays(self.mat.sizes, self._arrays, blocks, self.row_layout.comm)
        else:
            self.mat.setPreallocationCSR((indptr, indices, matrix.data))
        self.mat.assemble()
        self.version += 1
        return self

    def scale(self, left: np.ndarray, right: np.ndarray) -> "Block":
        self._row_values[:] = left
        self._column_values[:] = right
        self.mat.diagonalScale(self._row_vec, self._column_vec)
        return self

    def rows(self) -> Rows:
        return local_rows(self.mat)

    def transposed_rows(self) -> Rows:
        return local_rows(self.mat.transpose(PETSc.Mat()))

    def diagonal(self) -> np.ndarray:
        return self.mat.getDiagonal(self._row_vec).array_r.copy()

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        self._column_values[:] = vector
        self.mat.mult(self._column_vec, self._row_vec)
        return self._row_values.copy()

    def transposed_times(self, vector: np.ndarray) -> np.ndarray:
        self._row_values[:] = vector
        self.mat.multTranspose(self._row_vec, self._column_vec)
        return self._column_values.copy()

    def times_each(self, vectors: np.ndarray) -> np.ndarray:
        """The product with each row of `vectors`, in one pass. They hold until the next call."""
        if len(vectors) == 1:
            return (self @ vectors[0])[None]
        key = len(vectors), self.mat.handle
        if key not in self._dense:
            dense = PETSc.Mat().createDense((self.sizes[1], (None, len(vectors))), comm=self.row_layout.comm)
            dense.assemble()
            self._dense[key] = dense, self.mat.matMult(dense)
        dense, product = self._dense[key]
        dense.getDenseArray().T[:] = vectors
        return self.mat.matMult(dense, result=product).getDenseArray(readonly=True).T

    def transposed_times_each(self, vectors: np.ndarray) -> np.ndarray:
        return np.array([self.transposed_times(each) for each in vectors])

    def stored(self) -> "Block":
        return self


def local_rows(mat: PETSc.Mat) -> Rows:
    """This rank's rows of a PETSc matrix, with global column indices."""
    indptr, indices, data = mat.getValuesCSR()
    return Rows((data, indices, indptr), (len(indptr) - 1, mat.size[1]))


class NegativeTranspose(Matrix):
    """Minus the transpose of a block, which takes no assembly and no memory."""

    def __init__(self, block: Matrix) -> None:
        self._block = block
        self.row_layout = block.column_layout
        self.column_layout = block.row_layout

    @property
    def version(self) -> int:  # type: ignore[override]
        return self._block.version

    def rows(self) -> Rows:
        return -self._block.transposed_rows()

    def transposed_rows(self) -> Rows:
        return -self._block.rows()

    def diagonal(self) -> np.ndarray:
        return -self._block.diagonal()

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        return -self._block.transposed_times(vector)

    def transposed_times(self, vector: np.ndarray) -> np.ndarray:
        return -(self._block @ vector)


def weighted_squares(matrix: Matrix, weights: np.ndarray) -> np.ndarray:
    """Σ_k a_ik² weights_k for each row i of a block."""
    rows = matrix.rows()
    np.square(rows.data, out=rows.data)
    return Block(matrix.row_layout, matrix.column_layout).fill(rows, spare=True) @ weights


def nest(blocks: Mapping[tuple[str, str], Any], names: Sequence[str]) -> PETSc.Mat:
    """One PETSc matrix that shares the blocks of the named splits. For a single split, that is its block."""
    if len(names) == 1:
        return blocks[names[0], names[0]].mat
    rows = [[blocks[row, column].mat if (row, column) in blocks else None for column in names] for row in names]
    matrix = PETSc.Mat().createNest(rows, comm=blocks[names[0], names[0]].mat.comm)
    matrix.assemble()
    return matrix


def touch(matrix: PETSc.Mat) -> None:
    """Tell solvers that a block of a nest has changed. Assembling the nest would mark all of its blocks."""
    matrix.stateIncrease()
