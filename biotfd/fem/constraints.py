"""Dirichlet conditions and multi-point constraints, as index sets and values in a layout."""

from collections.abc import Callable, Iterator

import firedrake as fd
import numpy as np
from pyop2 import op2
from ufl.classes import Expr

from biotfd.fem.layout import Layout
from biotfd.fem.sparsity import Rows, add, diagonal_rows, select
from biotfd.parallel import global_sum
from biotfd.spaces import is_nodal
from biotfd.system.boundary import BoundaryValue, MultiPointConstraint, whole_space
from biotfd.system.expressions import is_uniform, uniform_reader
from biotfd.system.system import System


def _held(bc: fd.DirichletBC, field: int, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """This rank's nodes of a condition, and a row of unknowns for each."""
    whole = whole_space(bc)
    component = bc.function_space().component
    nodes = np.unique(bc.nodes[bc.nodes < whole.dof_dset.size])
    dofs = np.arange(layout.size)[layout.where(field)].reshape(-1, whole.block_size)[nodes]
    return nodes, dofs if component is None else dofs[:, [component]]


class _Condition:
    """The values of one Dirichlet condition at its unknowns."""

    def __init__(self, value: BoundaryValue, layout: Layout) -> None:
        self.value = value
        self.nodes, self.dofs = _held(value.bc, value.field, layout)
        self._nodal = is_nodal(value.bc.function_space())
        self._coordinates = layout.spaces[0].mesh().coordinates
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
            read = uniform_reader(expression)
            components = list(np.ndindex(expression.ufl_shape))
            return lambda: np.array([read(at) for at in components])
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


class DirichletValues:
    """The prescribed values in a state. Where two conditions overlap, the later one holds."""

    def __init__(self, system: System, constraints: "Constraints") -> None:
        self._constraints = constraints
        self._conditions = [_Condition(value, constraints.layout) for value in system.boundary_values]

    def update(self, changed: frozenset) -> None:
        for condition in self._conditions:
            condition.update(changed)

    def imposed_on(self, state: np.ndarray) -> np.ndarray:
        """A copy of the state that meets all conditions and constraints."""
        state = state.copy()
        for condition in self._conditions:
            state[condition.dofs] = condition.values
        return self._constraints.distribute(state)

    def by_condition(self, load: np.ndarray) -> Iterator[tuple[BoundaryValue, fd.Cofunction]]:
        """The transpose of `imposed_on`: each condition with the load on the unknowns that it sets."""
        load = self._constraints.summed(load)
        for condition in reversed(self._conditions):
            share = fd.Cofunction(condition.value.bc.function_space().collapse().dual())
            share.dat.data_wo.reshape(-1, condition.dofs.shape[1])[condition.nodes] = load[condition.dofs]
            load[condition.dofs] = 0
            yield condition.value, share


class Constraints:
    """The unknowns of a layout that Dirichlet conditions and multi-point constraints take from the solver.

    Attributes:
        fixed: The unknowns that no solver sees.
        tied: Those of them that follow another unknown, their master.
    """

    def __init__(self, system: System, layout: Layout) -> None:
        self.layout = layout
        self.fixed = np.zeros(layout.size, dtype=bool)
        self.tied = np.zeros(layout.size, dtype=bool)
        for value in system.boundary_values:
            if value.field in layout.position:
                self.fixed[_held(value.bc, value.field, layout)[1]] = True
        #: For each unknown of this rank, the global index of its master, or else its own.
        self.leaders = np.arange(layout.size, dtype=fd.utils.IntType) + layout.start
        ties = [self._tie(each) for each in system.constraints if each.field in layout.position]
        self.has_ties = bool(ties)
        self._fixed_indices = np.flatnonzero(self.fixed)
        #: The global indices of all masters.
        self._masters = np.unique(np.array(ties, dtype=int))
        self._is_own = (self._masters >= layout.start) & (self._masters < layout.start + layout.size)
        self._own_masters = self._masters[self._is_own] - layout.start
        self._own_followers = np.flatnonzero(self.tied)
        #: For each follower, the place of its master among those.
        self._groups = np.searchsorted(self._masters, self.leaders[self.tied])
        self._followers = self._everywhere(np.flatnonzero(self.tied) + layout.start)
        self._followed = self._everywhere(self.leaders[self.tied])

    def _everywhere(self, local: np.ndarray) -> np.ndarray:
        return np.concatenate(self.layout.comm.allgather(local))

    def _tie(self, tie: MultiPointConstraint) -> int:
        """Mark its followers, and return the global index of its master."""
        layout = self.layout
        members = _held(tie.members, tie.field, self.layout)[1].ravel()
        members = members[~self.fixed[members]]
        first = self._everywhere(members[:1] + layout.start)
        master = first[0] if tie.master is None else layout.number_index(tie.master)
        followers = members[members + layout.start != master]
        self.fixed[followers] = True
        self.tied[followers] = True
        self.leaders[followers] = master
        return int(master)

    def distribute(self, vector: np.ndarray) -> np.ndarray:
        """Give the followers their masters' values, in place."""
        if self.has_ties:
            values = np.zeros(len(self._masters))
            values[self._is_own] = vector[self._own_masters]
            vector[self._own_followers] = global_sum(self.layout.comm, values)[self._groups]
        return vector

    def expand(self, solution: np.ndarray) -> np.ndarray:
        """From a solver's free unknowns to all. What an inexact solver leaves at the others is dropped."""
        return self.distribute(self._without_fixed(solution.copy()))

    def _without_fixed(self, vector: np.ndarray) -> np.ndarray:
        vector[self._fixed_indices] = 0
        return vector

    def summed(self, load: np.ndarray) -> np.ndarray:
        """A copy of the load, with the followers' entries added to their masters'."""
        load = load.copy()
        if self.has_ties:
            sums = np.bincount(self._groups, load[self._own_followers], len(self._masters)).astype(float)
            load[self._own_masters] += global_sum(self.layout.comm, sums)[self._is_own].astype(load.dtype)
        return load

    def restrict(self, load: np.ndarray) -> np.ndarray:
        """The load on the free unknowns."""
        return self._without_fixed(self.summed(load))

    def free_part(self, matrix: Rows, columns: "Constraints | None" = None) -> Rows:
        """A matrix on the free unknowns. Dropping the other entries spares the factors their fill."""
        columns = columns or self
        if self.has_ties or columns.has_ties:
            matrix = self._merged(matrix, columns)
        return select(matrix, self._free_entries(matrix, columns))

    def _free_entries(self, matrix: Rows, columns: "Constraints") -> np.ndarray:
        keep = columns.layout.values_at(~columns.fixed, matrix.indices)
        keep &= np.repeat(~self.fixed, np.diff(matrix.indptr))
        return keep

    def _merged(self, matrix: Rows, columns: "Constraints") -> Rows:
        """The matrix with each follower's row and column added to its master's."""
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

    def eliminated(self, matrix: Rows, held: float = 1.0) -> Rows:
        """A diagonal block whose fixed rows and columns have only `held` on the diagonal. All of that is stored."""
        own = np.arange(self.layout.size, dtype=matrix.indices.dtype) + self.layout.start
        diagonal = np.flatnonzero(matrix.indices == np.repeat(own, np.diff(matrix.indptr)))
        if self.has_ties or len(diagonal) < len(own):
            return add(self.free_part(matrix), diagonal_rows(held * self.fixed, self.layout))
        keep = self._free_entries(matrix, self)
        keep[diagonal] = True
        result = select(matrix, keep)
        result.data[result.indptr[:-1][self.fixed]] = held
        return result

    def scale_for(self, diagonal: np.ndarray) -> np.ndarray:
        """Factors that bring each field's mean diagonal near 1. Powers of two add no round-off."""
        mean = self.layout.means(abs(diagonal))
        factors = 2.0 ** -np.round(np.log2(np.where(np.isfinite(mean) & (mean > 0), mean, 1.0)) / 2)
        return np.where(self.fixed, 1.0, self.layout.spread(factors))
