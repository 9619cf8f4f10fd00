"""Dirichlet conditions and ties, as index sets and values in a layout."""

from collections.abc import Callable, Iterator, Sequence

import firedrake as fd
import numpy as np
from pyop2 import op2
from ufl.classes import Expr

from biotfd.fem.layout import Layout
from biotfd.fem.sparsity import Rows, add, diagonal_rows, select
from biotfd.spaces import is_nodal
from biotfd.system.boundary import BoundaryValue
from biotfd.system.definition import MultiPointConstraint
from biotfd.system.expressions import is_uniform, uniform_value


def _held(bc: fd.DirichletBC, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """This rank's nodes of a condition, and a row of unknowns for each."""
    space = bc.function_space()
    whole = space if space.component is None else space.parent
    field = whole.index if len(layout.fields) > 1 else 0
    nodes = np.unique(bc.nodes[bc.nodes < whole.dof_dset.size])
    dofs = np.arange(layout.size)[layout.slices[field]].reshape(-1, whole.block_size)[nodes]
    return nodes, dofs if space.component is None else dofs[:, [space.component]]


class _Condition:
    def __init__(self, value: BoundaryValue, layout: Layout) -> None:
        self.value = value
        self.nodes, self.dofs = _held(value.bc, layout)
        self._nodal = is_nodal(value.bc.function_space())
        self._coordinates = layout.fields[0].mesh().coordinates
        self._expression: Expr | None = None

    def update(self, changed: frozenset) -> None:
        expression = self.value.expression
        if expression is not self._expression:
            self._evaluate = self._evaluator(expression)
        elif not changed & self.value.inputs and self._coordinates not in changed:
            return
        self.values = self._evaluate()
        self._expression = expression

    def _evaluator(self, expression: Expr) -> Callable[[], np.ndarray]:
        bc = self.value.bc
        nodes = self.nodes
        shape = self.dofs.shape
        if self._nodal and is_uniform(expression):
            return lambda: np.array([uniform_value(expression, at) for at in np.ndindex(expression.ufl_shape)])
        space = bc.function_space().collapse()
        result = fd.Function(space)
        if not self._nodal or isinstance(expression, fd.Function) and expression.function_space() == space:
            return lambda: result.assign(bc.function_arg).dat.data_ro[nodes].reshape(shape)
        # Interpolates in the cells at the boundary alone, and without the millisecond that function_arg takes.
        mesh = space.mesh()
        cells = None
        if not mesh.extruded:
            touching = np.isin(space.cell_node_list, bc.nodes).any(axis=1)
            cells = op2.Subset(mesh.cell_set, np.flatnonzero(touching))
        interpolator = fd.get_interpolator(fd.interpolate(expression, space, subset=cells))
        interpolate = interpolator._get_callable(tensor=result)
        return lambda: interpolate().dat.data_ro[nodes].reshape(shape)


class Constraints:
    """The Dirichlet conditions and ties of one split. Where two conditions overlap, the later one holds.

    Attributes:
        fixed: The unknowns that no solver sees.
        tied: Those of them that follow another unknown, their master.
    """

    def __init__(
        self, values: Sequence[BoundaryValue], ties: Sequence[MultiPointConstraint], layout: Layout
    ) -> None:
        self.layout = layout
        self.has_ties = bool(ties)
        self._conditions = [_Condition(value, layout) for value in values]
        self.fixed = np.zeros(layout.size, dtype=bool)
        self.tied = np.zeros(layout.size, dtype=bool)
        for condition in self._conditions:
            self.fixed[condition.dofs] = True
        #: For each unknown of this rank, the global index of its master, or else its own.
        self.leaders = np.arange(layout.size) + layout.start
        self._ties = [self._tie(tie) for tie in ties]
        self._globally_free = self._everywhere(~self.fixed)
        self._followers = self._everywhere(np.flatnonzero(self.tied) + layout.start)
        self._followed = self._everywhere(self.leaders[self.tied])

    def _everywhere(self, local: np.ndarray) -> np.ndarray:
        return np.concatenate(self.layout.comm.allgather(local))

    def _tie(self, tie: MultiPointConstraint) -> tuple[np.ndarray, np.ndarray]:
        """This rank's followers, and the master if it has that."""
        layout = self.layout
        members = _held(tie.members, self.layout)[1].ravel()
        members = members[~self.fixed[members]]
        first = self._everywhere(members[:1] + layout.start)
        master = first[0] if tie.master is None else layout.real_index(tie.master)
        followers = members[members + layout.start != master]
        self.fixed[followers] = True
        self.tied[followers] = True
        self.leaders[followers] = master
        return followers, np.flatnonzero(np.arange(layout.size) + layout.start == master)

    def update(self, changed: frozenset) -> "Constraints":
        for condition in self._conditions:
            condition.update(changed)
        return self

    def impose(self, vector: np.ndarray) -> np.ndarray:
        for condition in self._conditions:
            vector[condition.dofs] = condition.values
        return self.distribute(vector)

    def by_condition(self, load: np.ndarray) -> Iterator[tuple[BoundaryValue, fd.Cofunction]]:
        """The transpose of `impose`: each condition with the load on the unknowns that it sets."""
        load = self.summed(load)
        for condition in reversed(self._conditions):
            share = fd.Cofunction(condition.value.bc.function_space().collapse().dual())
            share.dat.data_wo.reshape(-1, condition.dofs.shape[1])[condition.nodes] = load[condition.dofs]
            load[condition.dofs] = 0
            yield condition.value, share

    def distribute(self, vector: np.ndarray) -> np.ndarray:
        """Gives the followers their masters' values, in place."""
        for followers, master in self._ties:
            vector[followers] = self.layout.comm.allreduce(vector[master].sum())
        return vector

    def expand(self, solution: np.ndarray) -> np.ndarray:
        """From a solver's free unknowns to all. What an inexact solver leaves at the others is dropped."""
        return self.distribute(np.where(self.fixed, 0, solution))

    def summed(self, load: np.ndarray) -> np.ndarray:
        """With the followers' entries added to their masters'."""
        load = load.copy()
        for followers, master in self._ties:
            load[master] += self.layout.comm.allreduce(load[followers].sum())
        return load

    def restrict(self, load: np.ndarray) -> np.ndarray:
        """The load on the free unknowns."""
        return np.where(self.fixed, 0, self.summed(load) if self._ties else load)

    def free_part(self, matrix: Rows, columns: "Constraints | None" = None) -> Rows:
        """A matrix on the free unknowns. Dropping the other entries spares the factors their fill."""
        columns = columns or self
        if self._ties or columns._ties:
            matrix = self._merged(matrix, columns)
        return select(matrix, self._free_entries(matrix, columns))

    def _free_entries(self, matrix: Rows, columns: "Constraints") -> np.ndarray:
        keep = columns._globally_free[matrix.indices]
        keep &= np.repeat(~self.fixed, np.diff(matrix.indptr))
        return keep

    def _merged(self, matrix: Rows, columns: "Constraints") -> Rows:
        """With each follower's row and column added to its master's."""
        entries = matrix.tocoo()
        rows = self.leaders[entries.row]
        indices = entries.col.copy()
        moves = self.tied[entries.row]
        follows = np.isin(indices, columns._followers)
        indices[follows] = columns._followed[np.searchsorted(columns._followers, indices[follows])]
        rows, indices, data = (
            np.concatenate([each[~moves], self._everywhere(each[moves])]) for each in (rows, indices, entries.data)
        )
        mine = (rows >= self.layout.start) & (rows < self.layout.start + self.layout.size)
        return Rows((data[mine], (rows[mine] - self.layout.start, indices[mine])), matrix.shape)

    def eliminated(self, matrix: Rows) -> Rows:
        """A diagonal block whose fixed rows and columns are those of the identity. Its whole diagonal is stored."""
        own = np.arange(self.layout.size, dtype=matrix.indices.dtype) + self.layout.start
        diagonal = np.flatnonzero(matrix.indices == np.repeat(own, np.diff(matrix.indptr)))
        if self._ties or len(diagonal) < len(own):
            return add(self.free_part(matrix), diagonal_rows(self.fixed.astype(float), self.layout))
        keep = self._free_entries(matrix, self)
        keep[diagonal] = True
        result = select(matrix, keep)
        result.data[result.indptr[:-1][self.fixed]] = 1
        return result

    def scale_for(self, diagonal: np.ndarray) -> np.ndarray:
        """Factors that bring each field's mean diagonal near 1. Powers of two add no round-off."""
        mean = self.layout.means(abs(diagonal))
        factors = 2.0 ** -np.round(np.log2(np.where(np.isfinite(mean) & (mean > 0), mean, 1.0)) / 2)
        return np.where(self.fixed, 1.0, self.layout.spread(factors))
