"""PETSc matrices filled from SciPy rows."""

from collections.abc import Mapping, Sequence

import numpy as np
from firedrake.petsc import PETSc

from biotfd.fem.layout import Layout
from biotfd.fem.sparsity import Rows, with_values
from biotfd.parallel import length


class Block:
    """A PETSc matrix that keeps its identity when refilled, so that nests and solvers notice the change.

    The first fill makes it, and fixes its pattern.
    """

    def __init__(self, rows: Layout, columns: Layout) -> None:
        self.row_layout = rows
        self.column_layout = columns
        #: How often it has been filled. Whatever is derived from it compares this with the count it last saw.
        self.version = 0
        self.mat = PETSc.Mat().create(rows.comm)
        sizes = ((rows.size, rows.global_size), (columns.size, columns.global_size))
        self.mat.setSizes(sizes, (rows.block_size, columns.block_size))
        self.mat.setType("aij")
        #: On one rank, the memory of the matrix itself.
        self._arrays: tuple[np.ndarray, ...] = ()
        self._row_vec = rows.vec()
        self._column_vec = columns.vec()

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
        self._row_vec.array[:] = left
        self._column_vec.array[:] = right
        self.mat.diagonalScale(self._row_vec, self._column_vec)
        return self

    def rows(self) -> Rows:
        return local_rows(self.mat)

    def transposed_rows(self) -> Rows:
        return local_rows(self.mat.transpose(PETSc.Mat()))

    def diagonal(self) -> np.ndarray:
        return self.mat.getDiagonal(self._row_vec).array_r.copy()

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        self._column_vec.array[:] = vector
        self.mat.mult(self._column_vec, self._row_vec)
        return self._row_vec.array_r.copy()

    def transposed_times(self, vector: np.ndarray) -> np.ndarray:
        self._row_vec.array[:] = vector
        self.mat.multTranspose(self._row_vec, self._column_vec)
        return self._column_vec.array_r.copy()

    def is_symmetric(self, tolerance: float = 1e-12) -> bool:
        probe = np.random.default_rng(0).random(self.row_layout.size)
        forward = self @ probe
        comm = self.row_layout.comm
        return length(comm, forward - self.transposed_times(probe)) <= tolerance * length(comm, forward)


def local_rows(mat: PETSc.Mat) -> Rows:
    """This rank's rows of a PETSc matrix, with global column indices."""
    indptr, indices, data = mat.getValuesCSR()
    return Rows((data, indices, indptr), (len(indptr) - 1, mat.size[1]))


class NegativeTranspose:
    """Minus the transpose of a block, which takes no assembly and no memory."""

    def __init__(self, block: Block) -> None:
        self._block = block
        self.row_layout = block.column_layout
        self.column_layout = block.row_layout

    @property
    def version(self) -> int:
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


def weighted_squares(block: Block, weights: np.ndarray) -> np.ndarray:
    """Σ_k a_ik² weights_k for each row i of a block."""
    scaled = block.mat.copy()
    scaled.diagonalScale(None, block.column_layout.vec(np.sqrt(weights)))
    rows = local_rows(scaled)
    return with_values(rows, rows.data**2).sum(axis=1)


def nest(blocks: Mapping[tuple[str, str], Block], names: Sequence[str]) -> PETSc.Mat:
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
