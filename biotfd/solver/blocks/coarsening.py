"""The coarser spaces inside a split's: linear elements under higher ones, and those of a MeshHierarchy."""

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc
from scipy import sparse

from biotfd.fem.layout import Layout
from biotfd.fem.matrices import Block, local_rows
from biotfd.fem.sparsity import Parts, Rows, join, select
from biotfd.spaces import is_continuous_nodal, is_real, scalar_element


def coarser(layout: Layout) -> Layout | None:
    """The next level down, if there is one."""
    fields = [field for field in layout.spaces if not is_real(field)]
    if not fields or not all(map(is_continuous_nodal, fields)):
        return None
    mesh = fields[0].mesh()
    if not any(map(is_higher, fields)):
        hierarchy, level = get_level(mesh)
        if not level:
            return None
        mesh = hierarchy[level - 1]
    spaces = [_linear(field, mesh) for field in layout.spaces]
    return Layout.of(*spaces)


def with_linear_displacement(layout: Layout) -> Layout | None:
    first, *others = layout.spaces
    return Layout.of(_linear(first, first.mesh()), *others) if is_higher(first) else None


def is_higher(field: WithGeometry) -> bool:
    return is_continuous_nodal(field) and np.max(scalar_element(field).degree()) > 1


def _linear(field: WithGeometry, mesh: fd.MeshGeometry) -> WithGeometry:
    if is_real(field):
        return fd.FunctionSpace(mesh, "R", 0)
    return (
        fd.VectorFunctionSpace(mesh, "CG", 1, dim=field.block_size)
        if field.value_shape
        else fd.FunctionSpace(mesh, "CG", 1)
    )


def interpolation(fine: Layout, coarse: Layout, fixed: np.ndarray) -> tuple[Block, np.ndarray]:
    """The prolongation P, and the coarse unknowns that lie on `fixed` ones.

    Those reach nothing else, which keeps Pᵀ A P regular.
    """
    pairs = zip(fine.fields, coarse.fields, strict=True)
    parts: Parts = {(above.index, below.index): _between(above.space, below.space) for above, below in pairs}
    matrix = join(parts, fine, coarse)
    held_row = np.repeat(fixed, np.diff(matrix.indptr))
    twins = held_row & (abs(matrix.data - 1) < 1e-6)
    held = np.concatenate(fine.comm.allgather(matrix.indices[twins]))
    kept = select(matrix, twins | ~held_row & ~np.isin(matrix.indices, held))
    return Block(fine, coarse).fill(kept), np.isin(np.arange(coarse.size) + coarse.start, held)


def _between(fine: WithGeometry, coarse: WithGeometry) -> Rows:
    if is_real(fine):
        scalar = Rows(np.ones((fine.dof_dset.size, 1)))
    else:
        source, target = (fd.FunctionSpace(each.mesh(), scalar_element(each)) for each in (coarse, fine))
        evaluation = fd.interpolate(fd.TrialFunction(source), target, allow_missing_dofs=True)
        scalar = local_rows(fd.assemble(evaluation, mat_type="aij").petscmat)
        scalar = select(scalar, abs(scalar.data) > 1e-10)
    whole = sparse.kron(scalar, sparse.eye_array(fine.block_size), format="csr")
    return Rows((whole.data, whole.indices.astype(PETSc.IntType), whole.indptr.astype(PETSc.IntType)), whole.shape)
