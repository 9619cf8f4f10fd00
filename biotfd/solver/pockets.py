"""Pockets: sets of transient unknowns that the Darcy matrix joins strongly, and how fast they drain."""

import numpy as np
from firedrake.petsc import PETSc

from biotfd.fem.constraints import Constraints
from biotfd.fem.matrices import Block, local_rows
from biotfd.fem.operator import Operator
from biotfd.fem.sparsity import Rows, reciprocal, select
from biotfd.parallel import global_sum
from biotfd.solver.modes import components
from biotfd.solver.weights import Weights, decades

# An entry below this share of the diagonal at both of its ends crosses a seal.
_WEAK = 1e-2


def decay_rates(operator: Operator, weights: Weights) -> np.ndarray:
    """The decay rates of single unknowns, and of whole pockets: a seal one cell thick has no unknown of its own."""
    rows = operator.exchanges.square_rows()
    pockets = _Pockets(_strong(rows, operator, weights), operator.content_constraints)
    rates = pockets.leaks(rows) * reciprocal(pockets.sums(weights.capacity))
    return np.union1d(weights.rates, decades(operator.unknowns.comm, rates))


def _strong(rows: Rows, operator: Operator, weights: Weights) -> Rows:
    """The entries that are not weak in their own row."""
    least = np.where(operator.content_constraints.fixed, np.inf, _WEAK * weights.conductance)
    return select(rows, abs(rows.data) > np.repeat(least, np.diff(rows.indptr)))


class _Pockets:
    """The sets of free unknowns that some entries join. Each rank holds some of them."""

    def __init__(self, links: Rows, constraints: Constraints) -> None:
        self._layout = layout = constraints.layout
        count, labels = connected(links, constraints)
        self._labels = labels
        free = ~constraints.fixed | constraints.tied
        entries = np.arange(layout.size + 1, dtype=PETSc.IntType), labels.astype(PETSc.IntType), free.astype(float)
        self._members = PETSc.Mat().createAIJ(((layout.size, None), (None, count)), csr=entries, comm=layout.comm)

    def leaks(self, rows: Rows) -> np.ndarray:
        """The sum of a matrix over the rows and the columns of each pocket."""
        by_pocket = local_rows(Block(self._layout, self._layout).fill(rows, spare=True).mat.matMult(self._members))
        own = by_pocket.indices == np.repeat(self._labels, np.diff(by_pocket.indptr))
        return self.sums(select(by_pocket, own).sum(axis=1))

    def sums(self, vector: np.ndarray) -> np.ndarray:
        sums = self._members.createVecRight()
        self._members.multTranspose(self._layout.vec(vector), sums)
        return sums.array_r.copy()


def connected(matrix: Rows, constraints: Constraints) -> tuple[int, np.ndarray]:
    """The number of sets of unknowns that the nonzero entries and the ties join, and the set of each unknown."""
    layout = constraints.layout
    ties = (np.flatnonzero(constraints.tied), constraints.leaders[constraints.tied])
    rows, columns = np.hstack([matrix.nonzero(), ties])
    local = columns - layout.start
    own = (local >= 0) & (local < layout.size)
    count, labels = components(rows[own], local[own], layout.size)
    counts = layout.comm.allgather(count)
    labels = labels + sum(counts[: layout.comm.rank])
    links = np.hstack(layout.comm.allgather(np.unique([labels[rows[~own]], columns[~own]], axis=1)))
    # Each rank tells the sets of its own unknowns among those that the links end at.
    ends = links[1] - layout.start
    mine = (ends >= 0) & (ends < layout.size)
    named = np.zeros(len(ends))
    named[mine] = labels[ends[mine]]
    count, merged = components(links[0], global_sum(layout.comm, named).astype(int), sum(counts))
    return count, merged[labels]
