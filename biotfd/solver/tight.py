"""Tight pockets: sets of transient unknowns whose leak is so small that the round-off of the matrix hides it.

In a long step, the matrix cannot tell at what level such a pocket's pressure stands. So the solvers hold it at
one unknown, and `solver/deflation.py` finds the level from the pocket's balance.
"""

import math
import warnings
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from biotfd.fem.matrices import Block
from biotfd.fem.operator import Operator
from biotfd.fem.sparsity import Rows, reciprocal, select
from biotfd.parallel import global_sum
from biotfd.solver.pockets import connected
from biotfd.solver.sealed import SealedParts
from biotfd.solver.weights import Weights

_EPSILON = float(np.finfo(float).eps)
#: A leak below this share has fewer than five digits in the matrix, and cannot be left to it.
VERY_TIGHT = 1e-11
# Each pocket costs a solve and some assemblies.
_MOST = 40
# Up to this ratio of hB to the capacity, round-off moves a pocket by less than 1e-7 in a step. No search is made.
_SAFE = 1e9


class TightPockets:
    """The tight pockets for one state of the Jacobian. They are found when they are first asked for.

    Vectors of content are over the transient unknowns.
    """

    def __init__(self, operator: Operator, weights: Weights, sealed: SealedParts, share: float) -> None:
        """A pocket is tight if its leak is below this share of its conductance."""
        self._share = share
        self._operator = operator
        self._weights = weights
        self._sealed = sealed
        self._unknowns = operator.unknowns

    def nearly_singular(self, h: float) -> np.ndarray:
        """A row for each pocket for which this step is that long, with ones at its unknowns."""
        if 10 * h * self._weights.rates.max(initial=0) < _SAFE:
            return np.zeros((0, self._unknowns.content_layout.size))
        marks = self._marks
        return marks[
            h * self.sums(marks, self._weights.conductance) > _SAFE * self.sums(marks, self._weights.capacity)
        ]

    def anchor(self, h: float) -> np.ndarray:
        """What to add to the diagonal of the transient blocks: a spring that holds one unknown of each pocket."""
        return h * self._weights.conductance * self._anchors(self.nearly_singular(h)).sum(axis=0)

    def without_net(self, residual: np.ndarray, h: float) -> np.ndarray:
        """A residual whose sum over each such pocket is taken out at its anchor."""
        if not len(marks := self.nearly_singular(h)):
            return residual
        net = self.sums(marks, residual[self._unknowns.transient])
        return residual - self._unknowns.padded(net @ self._anchors(marks))

    def _anchors(self, marks: np.ndarray) -> np.ndarray:
        """Marks the unknown of each pocket that is joined best."""
        comm = self._unknowns.comm
        anchors = np.zeros_like(marks)
        for anchor, mark in zip(anchors, marks, strict=True):
            joined = np.where(self._operator.content_constraints.fixed, 0, mark * self._weights.conductance)
            if np.argmax(comm.allgather(joined.max(initial=0))) == comm.rank:
                anchor[joined.argmax()] = 1
        return anchors

    def sums(self, marks: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return global_sum(self._unknowns.comm, marks @ vector)

    def outflow(self, mark: np.ndarray, state: np.ndarray) -> tuple[float, float]:
        """F summed over a pocket, and the round-off in that."""
        tested = self._operator.tested
        summands = tested.summands(mark, state)
        # With another scale, the same sum is rounded in another way.
        scatter = abs(math.fsum(tested.summands(math.pi * mark, state)) / math.pi - math.fsum(summands))
        return math.fsum(summands), scatter + _EPSILON * np.abs(summands).sum()

    def rates(self, state: np.ndarray) -> np.ndarray:
        """About how fast each pocket drains."""
        leaks = [self._operator.tested.leak(mark, state) for mark in self._marks]
        return np.abs(leaks) * reciprocal(self.sums(self._marks, self._weights.capacity))

    @cached_property
    def _marks(self) -> np.ndarray:
        for share in (self._share, VERY_TIGHT):
            if (marks := self._tighter_than(share)) is not None:
                return marks
        warnings.warn(
            f"more than {_MOST} pockets lie behind very tight seals. After long times, round-off decides their "
            "pressures. Make the seals less tight, or give them no mobility",
            stacklevel=2,
        )
        return np.zeros((0, self._unknowns.content_layout.size))

    def _tighter_than(self, share: float) -> np.ndarray | None:
        """The smallest such sets, among those that the entries above any threshold join. None if too many."""
        constraints = self._operator.content_constraints
        layout = constraints.layout
        conductance = np.where(constraints.fixed, 0, self._weights.conductance)
        marks = np.zeros((0, layout.size))
        for threshold, links in self._strong_entries():
            count, labels = connected(links, constraints)
            escaping = abs(Block(layout, layout).fill(links).transposed_times(np.ones(layout.size)))
            columns = escaping, conductance * (conductance > threshold), self._sealed.closed, marks.sum(axis=0)
            leak, size, whole, taken = (
                global_sum(layout.comm, np.bincount(labels, each, count)) for each in columns
            )
            tight = np.flatnonzero((leak < share * size) & (whole < 1 - 1e-9) & (taken == 0))
            if len(marks) + len(tight) > _MOST:
                return None
            marks = np.vstack([marks, labels == tight[:, None]])
        return marks

    def _strong_entries(self) -> Iterator[tuple[float, Rows]]:
        """Falling thresholds, each with the entries between free unknowns that exceed it."""
        operator = self._operator
        comm = self._unknowns.comm
        rows = operator.content_constraints.free_part(operator.exchanges.square_rows())
        magnitudes = np.unique(np.floor(np.log10(abs(rows.data[rows.data != 0])) / 2))
        for power in np.unique(np.concatenate(comm.allgather(magnitudes)))[::-1]:
            yield 100.0**power, select(rows, abs(rows.data) >= 100.0**power)
