"""The matrix of a step, as solvers see it::

    [ A        -Dᵀ     ]
    [ D + hE    C + hB ]

E is zero unless the flow depends on u. Constrained unknowns are eliminated. Each field is scaled to a unit
diagonal, so that no solver sees the user's units or the length of the step.
"""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from firedrake.petsc import PETSc

from biotfd.fem.matrices import Block, nest, touch
from biotfd.fem.operator import Operators
from biotfd.fem.sparsity import Rows, add, aligned, diagonal_rows, with_values
from biotfd.parallel import on_any_rank
from biotfd.solver.elliptic import EllipticBlock
from biotfd.solver.pockets import decay_rates
from biotfd.solver.sealed import SealedParts
from biotfd.solver.weights import Weights, refuse_undetermined_pressure

# Where hB outweighs the capacity by more than this, its round-off hides the fluid that a residual stands for.
_STORING = 1e11


class StepMatrix:
    def __init__(self, operators: Operators, h: float, names: Sequence[str]) -> None:
        self._operators = operators
        self._names = names
        mechanics = operators.unknowns.mechanics
        flow = operators.unknowns.flow
        self.A = EllipticBlock(operators.on_u, operators.forms.floating)
        self.F = Block(flow, flow)
        self.D = Block(flow, mechanics)
        self.minus_Dt = Block(mechanics, flow)
        self.lower = self.D if operators.E is None else Block(flow, mechanics)
        self._seen: dict[str, float] = {}
        self.scale = np.zeros(operators.unknowns.size)
        self.scale_p = np.zeros(flow.size)
        self._refill(h, rescale=True)
        self.mat = nest(self.A, self.minus_Dt, self.lower, self.F)

    def update(self, h: float, rescale: bool) -> bool:
        """Follow h and the operators. Only what they touch is refilled, so the rest keeps its factors."""
        if changed := self._refill(h, rescale):
            touch(self.mat)
        return changed

    def _refill(self, h: float, rescale: bool) -> bool:
        operators = self._operators
        on_u = self._operators.on_u
        on_p = self._operators.on_p
        now = dict(zip("abcdh", (*operators.versions, h), strict=True))
        stale = {name for name, version in now.items() if self._seen.get(name) != version}
        if not stale:
            return False
        self._seen = {}  # should this be cut short, the next call does it all
        if "a" in stale:
            self.A.assign(operators.A)
        if stale & set("ad"):
            self.A.motions.refuse_driven_by(operators.D)
        if stale != {"h"}:
            self.weights: Weights = Weights.of(operators, None if stale & set("ad") else self.weights)
            self.sealed = SealedParts(operators, self.weights, self.A)
            self.decay_rates = cache(partial(decay_rates, operators, self.weights))
        if stale & set("cd" if operators.forms.nonlinear else "bcd"):
            refuse_undetermined_pressure(operators, self.weights, self._names)
        if stale & set("bc"):
            self._parts = aligned(on_p.eliminated(operators.C.rows()), on_p.free_part(operators.B.rows()))
        diagonal = self.weights.capacity + h * self.weights.conductance
        scale_p = on_p.scale_for(diagonal) if rescale else self.scale_p
        scale = np.concatenate([self.A.factors, scale_p])
        rescaled = not np.array_equal(scale, self.scale)
        if on_any_rank(on_p.layout.comm, rescaled) or "d" in stale:
            stale.add("h")
            self.D.fill(on_p.free_part(operators.D.rows(), on_u)).scale(scale_p, self.A.factors)
            self.minus_Dt.fill(-self.D.transposed_rows())
        if operators.E is not None:
            slopes = operators.E.rows()
            lower = add(operators.D.rows(), with_values(slopes, h * slopes.data))
            self.lower.fill(on_p.free_part(lower, on_u)).scale(scale_p, self.A.factors)
        self.h = h
        self.scale = scale
        self.scale_p = scale_p
        self._leak = self.sealed.leak(h) + self.weights.idle / scale_p**2
        if stale & set("bch") or on_any_rank(on_p.layout.comm, self._leak.any()):
            self.fill_flow(self.F, *self._parts)
        #: The free rows on which an amount of fluid means something in this step.
        self.storing = ~on_p.fixed & (_STORING * self.weights.capacity > h * self.weights.conductance)
        #: The scales are those of whole fields, so contrasts raise this above 1.
        self.largest_diagonal = max(1.0, *(block.mat.getDiagonal().max()[1] for block in (self.A, self.F)))
        self._seen = now
        return True

    def with_stabilization(self, term: Rows) -> list[Rows]:
        """C + L and B, for `fill_flow`."""
        return aligned(add(self._parts[0], term), self._parts[1])

    def fill_flow(self, block: Block, storage: Rows, conduction: Rows) -> None:
        rows = with_values(storage, storage.data + self.h * conduction.data)
        if self._leak.any():
            rows = add(rows, diagonal_rows(self._leak, block.row_layout))
        block.fill(rows).scale(self.scale_p, self.scale_p)

    def right_side(self, residual: np.ndarray) -> np.ndarray:
        """From the user's units and unknowns to the solver's."""
        unknowns = self._operators.unknowns
        on_p = self._operators.on_p
        return np.concatenate(
            [self.A.right_side(residual[unknowns.u]), self.scale_p * on_p.restrict(residual[unknowns.p])]
        )

    def correction(self, solution: np.ndarray) -> np.ndarray:
        """And back."""
        unknowns = self._operators.unknowns
        on_p = self._operators.on_p
        return np.concatenate(
            [self.A.displacement(solution[unknowns.u]), on_p.expand(self.scale_p * solution[unknowns.p])]
        )

    def scaled(self, state: np.ndarray) -> np.ndarray:
        """The free part of a state, in the solver's units."""
        return np.where(self._operators.fixed, 0, state / self.scale)

    def monolithic(self) -> PETSc.Mat:
        """The whole matrix in one piece, for preconditioners that do not split."""
        return self.mat.convert("aij", PETSc.Mat())
