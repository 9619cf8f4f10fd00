"""PETSc matrices filled from SciPy rows, and PETSc's solver settings for single blocks."""

import zlib

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from biotfd.forms.layout import Layout
from biotfd.parallel import on_any_rank


class Block:
    """A PETSc matrix that keeps its identity when refilled, so that nests and solvers notice the change."""

    def __init__(self, rows: Layout, columns: Layout) -> None:
        self._rows, self._columns = rows, columns
        self._pattern: int | None = None
        self.mat = PETSc.Mat().create(rows.comm)
        sizes = ((rows.size, rows.global_size), (columns.size, columns.global_size))
        self.mat.setSizes(sizes, (rows.block_size, columns.block_size))
        self.mat.setType("aij")

    def fill(self, matrix: sparse.csr_array) -> "Block":
        matrix.sort_indices()
        indptr, indices = (np.ascontiguousarray(part, PETSc.IntType) for part in (matrix.indptr, matrix.indices))
        pattern = zlib.crc32(indices.data, zlib.crc32(indptr.data))
        if on_any_rank(self._rows.comm, pattern != self._pattern):
            self.mat.setPreallocationCSR((indptr, indices, matrix.data))
        else:
            self.mat.setValuesCSR(indptr, indices, matrix.data)
        self.mat.assemble()
        self._pattern = pattern
        return self

    def rows(self) -> sparse.csr_array:
        return local_rows(self.mat)

    def transposed_rows(self) -> sparse.csr_array:
        return local_rows(self.mat.transpose(PETSc.Mat()))

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        result = np.empty(self._rows.size)
        self.mat.mult(self._columns.vec(vector), self._rows.vec(result))
        return result

    def is_symmetric(self) -> bool:
        probe = self._rows.vec(np.random.default_rng(0).random(self._rows.size))
        forward, backward = probe.duplicate(), probe.duplicate()
        self.mat.mult(probe, forward)
        self.mat.multTranspose(probe, backward)
        return (forward - backward).norm() <= 1e-12 * forward.norm()


def local_rows(mat: PETSc.Mat) -> sparse.csr_array:
    indptr, indices, data = mat.getValuesCSR()
    return sparse.csr_array((data, indices, indptr), (len(indptr) - 1, mat.size[1]))


def direct_options(definite: bool, ranks: int) -> dict:
    """A factorisation: Cholesky for a symmetric positive definite block, else LU with pivoting."""
    cholmod = definite and ranks == 1 and PETSc.Sys.hasExternalPackage("cholmod")
    options = {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if definite else "lu",
        "pc_factor_mat_solver_type": "cholmod" if cholmod else "mumps",
    }
    # Pivoting in a saddle point can need far more room than MUMPS estimates.
    return options if definite else options | {"mat_mumps_icntl_14": 200}


def iterative_options(definite: bool, pc_type: str, rtol: float) -> dict:
    krylov = {"ksp_type": "cg", "ksp_norm_type": "natural"} if definite else {"ksp_type": "gmres"}
    return krylov | {"ksp_rtol": rtol, "ksp_max_it": 500, "pc_type": pc_type}


def prefers_direct(layout: Layout) -> bool:
    """Whether a block that is factorised once is small enough for that to beat multigrid."""
    return layout.global_size <= (200_000 if layout.fields[0].mesh().topological_dimension == 3 else 2_000_000)
