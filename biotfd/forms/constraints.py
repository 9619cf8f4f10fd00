"""Dirichlet conditions, as index sets and values in a layout."""

from collections.abc import Callable, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyop2 import op2
from scipy import sparse
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from biotfd.forms.expressions import as_field, inputs, is_uniform, uniform_value
from biotfd.forms.layout import NODAL_FAMILIES, Layout, families


class _Condition:
    def __init__(self, bc: fd.DirichletBC, layout: Layout) -> None:
        self.bc = bc
        space = bc.function_space()
        whole = space if space.component is None else space.parent
        field = whole.index if len(layout.fields) > 1 else 0
        self.nodes = np.unique(bc.nodes[bc.nodes < whole.dof_dset.size])
        dofs = np.arange(layout.size)[layout.slices[field]].reshape(-1, whole.block_size)[self.nodes]
        self.dofs = dofs if space.component is None else dofs[:, [space.component]]
        # A DirichletBC shows neither the expression it was given nor whether that was replaced.
        self._given = bc._function_arg
        self._expression = expand_derivatives(as_field("a boundary value", bc._original_arg, None))
        self._nodal = families(whole) <= NODAL_FAMILIES
        self._uniform = self._nodal and is_uniform(self._expression)
        self.inputs = inputs(self._expression)

    @property
    def replaced(self) -> bool:
        return self.bc._function_arg is not self._given

    @cached_property
    def _interpolate(self) -> Callable[[], fd.Function]:
        """Interpolates in the cells at the boundary alone, and without the millisecond that function_arg takes."""
        space = self.bc.function_space().collapse()
        mesh, cells = space.mesh(), None
        if not mesh.extruded:
            touching = np.isin(space.cell_node_list, self.bc.nodes).any(axis=1)
            cells = op2.Subset(mesh.cell_set, np.flatnonzero(touching))
        interpolator = fd.get_interpolator(fd.interpolate(self._expression, space, subset=cells))
        return interpolator._get_callable(tensor=fd.Function(space))

    def values(self) -> np.ndarray:
        if self._uniform and not self.replaced:
            return np.array([uniform_value(self._expression, at) for at in np.ndindex(self._expression.ufl_shape)])
        value: Expr = self._interpolate() if self._nodal and not self.replaced else self.bc.function_arg
        if not isinstance(value, fd.Function):
            value = fd.Function(self.bc.function_space()).assign(value)
        return value.dat.data_ro[self.nodes].reshape(self.dofs.shape)


class Constraints:
    """The Dirichlet conditions of one split. Where two overlap, the later one holds."""

    def __init__(self, bcs: Sequence[fd.DirichletBC], layout: Layout) -> None:
        self.layout = layout
        self._conditions = [_Condition(bc, layout) for bc in bcs]
        self.inputs = frozenset().union(*(condition.inputs for condition in self._conditions))
        self.fixed = np.zeros(layout.size, dtype=bool)
        for condition in self._conditions:
            self.fixed[condition.dofs] = True
        self._global_fixed = np.concatenate(layout.comm.allgather(np.flatnonzero(self.fixed) + layout.start))
        self._values = [condition.values() for condition in self._conditions]

    def update(self, changed: frozenset | None) -> None:
        for index, condition in enumerate(self._conditions):
            if changed is None or changed & condition.inputs or condition.replaced:
                self._values[index] = condition.values()

    def impose(self, vector: np.ndarray) -> None:
        for condition, values in zip(self._conditions, self._values, strict=True):
            vector[condition.dofs] = values

    def without_rows(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return _keep(matrix, np.repeat(~self.fixed, np.diff(matrix.indptr)))

    def without_columns(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return _keep(matrix, ~np.isin(matrix.indices, self._global_fixed))

    def with_unit_rows(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Replace the fixed rows of a diagonal block by those of the identity."""
        rows = np.flatnonzero(self.fixed).astype(PETSc.IntType)
        unit = sparse.csr_array((np.ones(len(rows)), (rows, rows + self.layout.start)), matrix.shape)
        return self.without_rows(matrix) + unit

    def eliminated(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """A diagonal block with unit rows and columns. Dropping the entries spares the factors their fill."""
        return self.with_unit_rows(self.without_columns(matrix))


def _keep(matrix: sparse.csr_array, keep: np.ndarray) -> sparse.csr_array:
    kept = sparse.csr_array((matrix.data * keep, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
    kept.eliminate_zeros()
    return kept
