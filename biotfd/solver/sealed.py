"""Parts of the body that no fluid can leave; in general, sets of transient unknowns whose content F conserves.

Their mean pressure is set by the capacity alone. In a very long step the round-off of hB hides that, and the
block is nearly singular. So the mean is worked out from the balance of the content, apart from the solve.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from biotfd.fem.operator import Operator
from biotfd.fem.sparsity import reciprocal
from biotfd.parallel import global_sum
from biotfd.solver.blocks.options import LinearMap
from biotfd.solver.pockets import connected
from biotfd.solver.weights import Weights

# Up to this ratio of hB to the capacity, round-off costs less than 1e-9 of the fluid.
_SAFE = 1e7
# Just enough to keep the round-off of B from making the flow block indefinite.
_ANCHOR = 4e-15
# A leak below this share of the conductance behind it has lost half of its digits in the matrix.
TIGHT = 1e-8
# Even in the forms, round-off gives a leak of about the square of the machine's precision.
_FAINTEST = 1e-27
# A sum below this share of its terms is round-off.
_CANCELLED = 1e-12


class SealedParts:
    """The connected parts for one state of the Jacobian. They are found when they are first asked for.

    Vectors of content are over the transient unknowns.
    """

    def __init__(self, operator: Operator, weights: Weights, algebraic_inverse: Callable[[], LinearMap]) -> None:
        self._operator = operator
        self._weights = weights
        self._algebraic_inverse = algebraic_inverse
        self._unknowns = operator.unknowns
        self._responses: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def nearly_singular(self, h: float) -> list[int]:
        """The sealed parts for which this step is that long."""
        if 10 * h * self._weights.rates.max(initial=0) < _SAFE:
            return []
        conductance = self.net(self._weights.conductance)
        capacity = self.net(self._weights.capacity)
        return np.flatnonzero((h * conductance > _SAFE * capacity) & (capacity > 0)).tolist()

    def anchor(self, h: float) -> np.ndarray:
        """What to add to the diagonal of the transient blocks."""
        parts = self.nearly_singular(h)
        return _ANCHOR * h * self._weights.conductance * (np.isin(self._labels[1], parts) if parts else 0)

    def conserving(self, state: np.ndarray, h: float, past: np.ndarray) -> np.ndarray:
        """The state, with each such part's pressure shifted until it holds `past` plus h times its sources."""
        if not self.nearly_singular(h):
            return state
        missing = self._sums(past - self._operator.whole_content(state))
        return self._shifted(state, h, missing + h * self.inflows())

    def adding(self, change: np.ndarray, h: float, content: np.ndarray) -> np.ndarray:
        """The same for a change of the state, until it adds this content to each such part."""
        if not self.nearly_singular(h):
            return change
        return self._shifted(change, h, self._sums(content - self._operator.M.jacobian @ change))

    def _shifted(self, state: np.ndarray, h: float, missing: np.ndarray) -> np.ndarray:
        parts = self.nearly_singular(h)
        shifts, contents = zip(*map(self._response, parts), strict=True)
        return state + np.linalg.solve(np.array(contents)[:, parts].T, missing[parts]) @ np.array(shifts)

    def without_net(self, residual: np.ndarray, h: float) -> np.ndarray:
        """A residual less its sum over each such part, which is round-off once `conserving` has been at work."""
        if not (parts := self.nearly_singular(h)):
            return residual
        net = self._sums(residual[self._unknowns.transient]) * np.isin(np.arange(self._labels[0]), parts)
        return residual - self._unknowns.padded(self.spread(net))

    def inflows(self) -> np.ndarray:
        """The net source in each sealed part. Sources that cancel but for round-off give none."""
        rate = self._operator.F
        net = self.net(rate.loads.vector)
        sizes = self._sums(rate.loads.sizes)
        if rate.nonlinear.terms:  # they may hold a source too, such as a well whose limit is not reached
            values = self._unknowns.content_layout.gather(self._operator.system.iterate.fields)
            if self._operator.system.has_energy:  # then a uniform pressure adds no flow, and little round-off
                values = abs(values - self.means(values)) + 1e-3 * abs(values)
            own = self._sums(abs(rate.nonlinear.vector) + self._weights.conductance * abs(values))
            added = self.net(rate.nonlinear.vector)
            is_clear = abs(added) > _CANCELLED * own
            net = net + is_clear * added
            sizes = sizes + is_clear * own
        return np.where(abs(net) > _CANCELLED * sizes, -net, 0)

    @cached_property
    def closed(self) -> np.ndarray:
        """A vector whose sum is 1 over each part without a faint outlet, and 0 over the others."""
        ones = np.ones(self._unknowns.content_layout.size)
        return (~self._faint_outlets / self._sums(ones))[self._labels[1]]

    def capacity(self) -> float:
        """That of all sealed parts together."""
        return self.net(self._weights.capacity).sum()

    def means(self, vector: np.ndarray) -> np.ndarray:
        """At each unknown, the mean over its part by capacity, or zero if that is not sealed."""
        capacity = self._weights.capacity
        return (self.net(capacity * vector) * reciprocal(self._sums(capacity)))[self._labels[1]]

    def net(self, content: np.ndarray) -> np.ndarray:
        """The sum over each part, or zero if it is not sealed."""
        return self._sums(content) * self._sealed

    def spread(self, amounts: np.ndarray, by: np.ndarray | None = None) -> np.ndarray:
        """An amount of content for each part, shared out in proportion to a vector; by default, to the capacity."""
        by = self._weights.capacity if by is None else by
        return (amounts * reciprocal(self._sums(by)))[self._labels[1]] * by

    @cached_property
    def _labels(self) -> tuple[int, np.ndarray]:
        return connected(self._operator.exchanges.square_rows(), self._operator.content_constraints)

    def _sums(self, vector: np.ndarray) -> np.ndarray:
        count, labels = self._labels
        return global_sum(self._unknowns.comm, np.bincount(labels, vector, count))

    @cached_property
    def _sealed(self) -> np.ndarray:
        """Whether F conserves each part's content, and a uniform pressure there drives no flow."""
        operator = self._operator
        unknowns = self._unknowns
        layout = unknowns.content_layout
        constraints = operator.content_constraints
        darcy = operator.exchanges.columns_of(layout)
        escaping = self._escaping
        # Newton's method mends what a shift does to a nonlinear flow.
        if not any(term.block[1] in layout.position for term in operator.F.terms.slopes):
            escaping = escaping + self._sums(abs(darcy @ unknowns.padded(np.ones(layout.size))))
        drained = self._sums(constraints.fixed & ~constraints.tied) > 0
        if (by_solid := operator.F.jacobian.columns_of(unknowns.algebraic_layout)).blocks:
            moved = by_solid @ np.sin(np.arange(unknowns.size))
            harmless = 1e-10 * self._sums(abs(moved)) if operator.system.nonlinear else 0
            drained |= abs(self._sums(moved if operator.system.nonlinear else abs(moved))) > harmless
        return (escaping <= 1e-14 * self._sums(self._weights.conductance)) & ~drained & ~self._faint_outlets

    @cached_property
    def _escaping(self) -> np.ndarray:
        """How far F is from conserving each part's content."""
        layout = self._unknowns.content_layout
        darcy = self._operator.exchanges.columns_of(layout)
        return self._sums(abs(darcy.transposed_times(np.ones(layout.size))[self._unknowns.transient]))

    @cached_property
    def _faint_outlets(self) -> np.ndarray:
        """Whether each part loses fluid, but too slowly for the matrix to show."""
        operator = self._operator
        found = np.zeros(self._labels[0], dtype=bool)
        held = self._sums(operator.content_constraints.fixed & ~operator.content_constraints.tied) > 0
        conductance = self._sums(self._weights.conductance)
        suspects = np.flatnonzero((self._escaping < TIGHT * conductance) & ~held)
        has_outlets = any(
            self._unknowns.fields[term.block[0]].is_real
            or all(each.integral_type().startswith("exterior") for each in term.form.integrals())
            for term in operator.F.terms.jacobian
        )
        # Advection by a flow without divergence leaks round-off, which is no outlet.
        if len(suspects) and (has_outlets or operator.is_symmetric()):
            for part in suspects:
                leak = operator.tested.leak((self._labels[1] == part).astype(float))
                found[part] = _FAINTEST < leak / conductance[part] < TIGHT
        return found

    def _response(self, part: int) -> tuple[np.ndarray, np.ndarray]:
        """The fields of a unit pressure in a part, and the content that they put into each part."""
        if part not in self._responses:
            state = self._unknowns.padded((self._labels[1] == part).astype(float))
            state[self._unknowns.algebraic] = self._algebraic_inverse()(-(self._operator.G.jacobian @ state))
            self._operator.condensation.following(state)
            self._responses[part] = state, self._sums(self._operator.M.jacobian @ state)
        return self._responses[part]
