"""Parts of the body that no fluid can leave.

Their mean pressure is set by the capacity alone. In a very long step that drowns in the round-off of hB, so it is
worked out apart from the solve.
"""

from functools import cached_property

import numpy as np

from biotfd.fem.operator import Operators
from biotfd.fem.sparsity import reciprocal
from biotfd.parallel import global_sum
from biotfd.solver.blocks.options import Operator
from biotfd.solver.elliptic import EllipticBlock
from biotfd.solver.pockets import connected
from biotfd.solver.weights import Weights

# Up to this ratio of hB to the capacity, round-off costs less than 1e-9 of the fluid.
_SAFE = 1e7
# Just enough to keep the round-off of B from making the flow block indefinite.
_LEAK = 4e-15


class SealedParts:
    """For one state of the operators."""

    def __init__(self, operators: Operators, weights: Weights, elliptic: EllipticBlock) -> None:
        self._operators = operators
        self._weights = weights
        self._elliptic = elliptic
        self._unknowns = operators.unknowns
        self._responses: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def leak(self, h: float) -> np.ndarray:
        """What to add to the diagonal of the flow block."""
        parts = self.nearly_singular(h)
        return _LEAK * h * self._weights.conductance * (np.isin(self._labels[1], parts) if parts else 0)

    def conserving(self, state: np.ndarray, h: float, past: np.ndarray, *, sources: bool = True) -> np.ndarray:
        """The state, with each such part's pressure shifted until the part holds past + h g."""
        if not (parts := self.nearly_singular(h)):
            return state
        shifts, contents = zip(*map(self._response, parts), strict=True)
        missing = (self._sums(past - self._operators.content(state)) + sources * h * self.inflows())[parts]
        return state + np.linalg.solve(np.array(contents)[:, parts].T, missing) @ np.array(shifts)

    def without_net(self, residual: np.ndarray, h: float) -> np.ndarray:
        """Less its sum over each such part, which is round-off once `conserving` has been at work."""
        if not (parts := self.nearly_singular(h)):
            return residual
        net = self._sums(residual[self._unknowns.p]) * np.isin(np.arange(self._labels[0]), parts)
        return residual - np.concatenate([np.zeros(self._unknowns.mechanics.size), self.spread(net)])

    def inflows(self) -> np.ndarray:
        """The net source in each sealed part. Sources that cancel but for round-off give none."""
        net = self.net(self._operators.g.vector)
        return net * (abs(net) > 1e-12 * self._sums(self._operators.g.sizes))

    def net(self, fluid: np.ndarray) -> np.ndarray:
        """The sum over each part, or zero if it is not sealed."""
        return self._sums(fluid) * self._sealed

    def spread(self, amounts: np.ndarray) -> np.ndarray:
        """An amount of fluid for each part, shared out by capacity."""
        capacity = self._weights.capacity
        return (amounts * reciprocal(self._sums(capacity)))[self._labels[1]] * capacity

    def nearly_singular(self, h: float) -> list[int]:
        """The parts for which this step is that long."""
        if 10 * h * self._weights.rates.max(initial=0) < _SAFE:
            return []
        conductance = self.net(self._weights.conductance)
        capacity = self.net(self._weights.capacity)
        return np.flatnonzero((h * conductance > _SAFE * capacity) & (capacity > 0)).tolist()

    @cached_property
    def _labels(self) -> tuple[int, np.ndarray]:
        return connected(self._operators.B.rows(), self._operators.on_p)

    def _sums(self, vector: np.ndarray) -> np.ndarray:
        count, labels = self._labels
        return global_sum(self._unknowns.comm, np.bincount(labels, vector, count))

    @cached_property
    def _sealed(self) -> np.ndarray:
        operators = self._operators
        ones = np.ones(self._unknowns.flow.size)
        escaping = self._sums(abs(operators.B.transposed_times(ones)))
        if not operators.differentiated:  # else Newton's method mends what a shift does to the flow
            escaping += self._sums(abs(operators.B @ ones))
        drained = self._sums(operators.on_p.fixed & ~operators.on_p.tied) > 0
        if operators.E is not None:
            moved = operators.E @ np.sin(np.arange(self._unknowns.mechanics.size))
            drained |= abs(self._sums(moved)) > 1e-10 * self._sums(abs(moved))
        return (escaping <= 1e-14 * self._sums(self._weights.conductance)) & ~drained

    @cached_property
    def _displacement(self) -> Operator:
        return self._elliptic.inverse()

    def _response(self, part: int) -> tuple[np.ndarray, np.ndarray]:
        """The fields of a unit pressure in a part, and the fluid that they put into each part."""
        if part not in self._responses:
            p = (self._labels[1] == part).astype(float)
            state = np.concatenate([self._displacement(self._operators.D.transposed_times(p)), p])
            self._responses[part] = state, self._sums(self._operators.content(state))
        return self._responses[part]
