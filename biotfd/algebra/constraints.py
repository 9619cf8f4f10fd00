"""Dirichlet conditions, as index sets and values in a layout."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
from pyop2 import op2
from ufl.classes import Expr

from biotfd.algebra.layout import Layout
from biotfd.algebra.sparsity import Rows, add, diagonal_rows, select
from biotfd.forms.boundary import BoundaryValue
from biotfd.forms.expressions import is_uniform, uniform_value
from biotfd.spaces import is_nodal


class _Condition:
    def __init__(self, value: BoundaryValue, layout: Layout) -> None:
        self._value, bc = value, value.bc
        space = bc.function_space()
        whole = space if space.component is None else space.parent
        field = whole.index if len(layout.fields) > 1 else 0
        self._nodes = np.unique(bc.nodes[bc.nodes < whole.dof_dset.size])
        dofs = np.arange(layout.size)[layout.slices[field]].reshape(-1, whole.block_size)[self._nodes]
        self.dofs = dofs if space.component is None else dofs[:, [space.component]]
        self._nodal, self._coordinates = is_nodal(whole), layout.fields[0].mesh().coordinates
        self._expression: Expr | None = None

    def update(self, changed: frozenset) -> None:
        expression = self._value.expression
        if expression is not self._expression:
            self._evaluate = self._evaluator(expression)
        elif not changed & self._value.inputs and self._coordinates not in changed:
            return
        self.values, self._expression = self._evaluate(), expression

    def _evaluator(self, expression: Expr) -> Callable[[], np.ndarray]:
        bc, nodes, shape = self._value.bc, self._nodes, self.dofs.shape
        if self._nodal and is_uniform(expression):
            return lambda: np.array([uniform_value(expression, at) for at in np.ndindex(expression.ufl_shape)])
        space = bc.function_space().collapse()
        result = fd.Function(space)
        if not self._nodal or isinstance(expression, fd.Function) and expression.function_space() == space:
            return lambda: result.assign(bc.function_arg).dat.data_ro[nodes].reshape(shape)
        # Interpolates in the cells at the boundary alone, and without the millisecond that function_arg takes.
        mesh, cells = space.mesh(), None
        if not mesh.extruded:
            touching = np.isin(space.cell_node_list, bc.nodes).any(axis=1)
            cells = op2.Subset(mesh.cell_set, np.flatnonzero(touching))
        interpolator = fd.get_interpolator(fd.interpolate(expression, space, subset=cells))
        interpolate = interpolator._get_callable(tensor=result)
        return lambda: interpolate().dat.data_ro[nodes].reshape(shape)


class Constraints:
    """The Dirichlet conditions of one split. Where two overlap, the later one holds."""

    def __init__(self, values: Sequence[BoundaryValue], layout: Layout) -> None:
        self.layout = layout
        self._conditions = [_Condition(value, layout) for value in values]
        self.fixed = np.zeros(layout.size, dtype=bool)
        for condition in self._conditions:
            self.fixed[condition.dofs] = True
        self._global_fixed = np.concatenate(layout.comm.allgather(np.flatnonzero(self.fixed) + layout.start))

    def update(self, changed: frozenset) -> "Constraints":
        for condition in self._conditions:
            condition.update(changed)
        return self

    def impose(self, vector: np.ndarray) -> np.ndarray:
        for condition in self._conditions:
            vector[condition.dofs] = condition.values
        return vector

    def free_part(self, matrix: Rows, columns: "Constraints | None" = None) -> Rows:
        """A matrix without the fixed rows and columns. Dropping the entries spares the factors their fill."""
        free_rows = np.repeat(~self.fixed, np.diff(matrix.indptr))
        return select(matrix, free_rows & ~np.isin(matrix.indices, (columns or self)._global_fixed))

    def eliminated(self, matrix: Rows) -> Rows:
        """A diagonal block whose fixed rows and columns are those of the identity. Its whole diagonal is stored."""
        return add(self.free_part(matrix), diagonal_rows(self.fixed.astype(float), self.layout))

    def scale_for(self, diagonal: np.ndarray) -> np.ndarray:
        """Factors that bring each field's mean diagonal near 1. Powers of two add no round-off."""
        mean = self.layout.means(abs(diagonal))
        factors = 2.0 ** -np.round(np.log2(np.where(np.isfinite(mean) & (mean > 0), mean, 1.0)) / 2)
        return np.where(self.fixed, 1.0, self.layout.spread(factors))
