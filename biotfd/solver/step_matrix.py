"""The Jacobian of a step as solvers see it: M' + h F' in the transient rows, and G' in the algebraic ones.

For poroelasticity, with E the derivative of the flow by the displacement::

    [ A        -Dᵀ     ]
    [ D + hE    C + hB ]

Constrained unknowns are eliminated, and local fields are condensed. Each field is scaled to a unit diagonal,
so that no solver sees the user's units or the length of the step.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache, partial

import numpy as np
from firedrake.petsc import PETSc

from biotfd.fem.block_matrix import Pair
from biotfd.fem.matrices import Block, nest, touch
from biotfd.fem.operator import Operator
from biotfd.fem.sparsity import diagonal_rows, reciprocal
from biotfd.solver.algebraic import AlgebraicBlock, with_schur_complement
from biotfd.solver.blocks.options import LinearMap
from biotfd.solver.equilibrium import algebraic_block
from biotfd.solver.pockets import decay_rates
from biotfd.solver.sealed import TIGHT, SealedParts
from biotfd.solver.step_blocks import AppliedBlock, Scaling, StepBlock, Summand
from biotfd.solver.tight import TightPockets
from biotfd.solver.weights import Weights, refuse_undetermined_level

# Where hB outweighs the capacity by more than this, its round-off hides the content that a residual stands for.
_STORING = 1e11
_FAINT = 1e-8
# A pocket's rate below this share of the fastest may be the round-off of the matrix.
_CLEAR = 1e-13
# The round-off of B over its diagonal; and the factor of h within which a history remembers it.
_DRIFT = 1e-15
_AROUND = 30
# The noise that is left in a part that is held.
_HELD = 1e-11


class StepMatrix:
    """A PETSc nest of the blocks between the splits. Those that a change does not touch keep their factors.

    Attributes:
        blocks: By the names of their row and column split.
        algebraic: The diagonal blocks of the algebraic splits, by name.
        scale: The scale of each unknown of a state; `content_scale` is its transient part.
        storing: Marks the free transient rows on which an amount of content means something in this step.
        per_capacity, jacobi: The reciprocals of the capacity, and of that plus h times the conductance.
        largest_diagonal: The scales are those of whole fields, so contrasts raise this above 1.
        version: Changes with any entry.
        coupling_version: Changes with A, D or the upper block, but not within a nonlinear solve.
    """

    def __init__(self, operator: Operator, h: float, applied: bool = False) -> None:
        """If only its products are needed, it may be `applied`. Then it stores the algebraic blocks alone."""
        self._operator = operator
        self._unknowns = unknowns = operator.unknowns
        self.algebraic = {
            name: AlgebraicBlock(operator.split_constraints[name], operator.system.floating)
            for name in unknowns.algebraic_layout.at
        }
        self._condensation = operator.condensation
        pairs = dict.fromkeys(pair for each in self._condensation.jacobians.values() for pair in each.blocks)
        kind = AppliedBlock if applied else StepBlock
        self._others = {
            pair: kind(*self._parts_of(pair))
            for pair in pairs
            if pair[0] != pair[1] or pair[0] not in self.algebraic
        }
        self.version = 0
        self.blocks: dict[Pair, Block | AppliedBlock] = {
            **{(name, name): block for name, block in self.algebraic.items()},
            **self._others,
        }
        if name := unknowns.local_split:
            layout = unknowns.splits[name]
            self.blocks[name, name] = Block(layout, layout).fill(diagonal_rows(np.ones(layout.size), layout))
        self._seen: dict[object, object] = {}
        self._refill(h, True, TIGHT)
        self.mat = nest(self.blocks, list(unknowns.splits))

    def new_block(self, pair: Pair, *more: Summand) -> StepBlock:
        """An empty block of this matrix, with more summands if any are given. `refill` fills it."""
        return StepBlock(*self._parts_of(pair, *more))

    def _parts_of(self, pair: Pair, *more: Summand) -> tuple:
        operator = self._operator
        blocks: dict = {part: each.blocks for part, each in self._condensation.jacobians.items()}
        own = blocks[operator.G if pair[0] in self.algebraic else operator.M].get(pair)
        rows, columns = (operator.split_constraints[name] for name in pair)
        return rows, columns, [each for each in (own, *more) if each], blocks[operator.F].get(pair)

    def refill(self, pair: Pair, block: StepBlock | AppliedBlock) -> bool:
        if pair not in self._scalings:
            rows, columns = (self._unknowns.at[name] for name in pair)
            extra = self._extra[rows] if pair[0] == pair[1] else None
            self._scalings[pair] = Scaling(self.h, self.scale[rows], self.scale[columns], extra)
        return block.refill(self._scalings[pair])

    def update(self, h: float, rescale: bool, tight: float) -> bool:
        """Follow h and the operator, and hold the pockets that are this `tight`. True if anything is new."""
        if changed := self._refill(h, rescale, tight):
            touch(self.mat)
        return changed

    def _refill(self, h: float, rescale: bool, tight: float) -> bool:
        operator = self._operator
        unknowns = self._unknowns
        self._condensation.update(h)
        of_solid: Mapping = self._condensation.jacobians[operator.G].blocks
        stiffnesses = {name: of_solid[name, name] for name in self.algebraic}
        lower = operator.M.jacobian.columns_of(unknowns.algebraic_layout)
        now: dict[object, object] = {
            "h": h,
            "tight": tight,
            "materials": operator.material_version,
            "coupling": (operator.G.jacobian.version, lower.version, self._condensation.version),
            "transient": (operator.M.jacobian.version, operator.F.jacobian.version),
            "storage": self._storage_version(),
            **{(name, name): block.version for name, block in stiffnesses.items()},
        }
        stale = {key for key, version in now.items() if self._seen.get(key) != version}
        if not stale - {"materials"}:
            return False
        self._seen = {}  # should this be cut short, the next call does it all
        self.version += 1
        for name, block in self.algebraic.items():
            if (name, name) in stale:
                block.assign(stiffnesses[name], rescale=rescale, same_body="materials" not in stale)
        if "coupling" in stale:
            for (row, column), coupling in lower.blocks.items():
                if row != unknowns.local_split:
                    self.algebraic[column].motions.refuse_driven_by(coupling)  # type: ignore[arg-type]
        if stale & {"coupling", "transient"}:
            self.weights: Weights = Weights.of(operator, None if "coupling" in stale else self.weights)
            self.algebraic_inverse: Callable[[], LinearMap] = cache(partial(_inverse, operator, self.algebraic))
            self.sealed = SealedParts(operator, self.weights, self.algebraic_inverse)
            self.decay_rates = cache(partial(decay_rates, operator, self.weights))
        if stale & {"coupling", "transient", "tight"}:
            self.tight_pockets = TightPockets(operator, self.weights, self.sealed, tight)
        if "storage" in stale:
            self._refuse_undetermined_level()
        if rescale:
            self.content_scale = self._content_scale(h)
            self.coupling_version = now["coupling"], operator.M.linear.version
        self.h = h
        self.scale = np.concatenate([*(block.factors for block in self.algebraic.values()), self.content_scale])
        anchors = self.sealed.anchor(h) + self.tight_pockets.anchor(h) + self.weights.idle / self.content_scale**2
        self._extra = np.concatenate([*(block.springs for block in self.algebraic.values()), anchors])
        self._scalings: dict[Pair, Scaling] = {}
        for pair, other in self._others.items():
            self.refill(pair, other)
        self.per_capacity = reciprocal(self.weights.capacity)
        self.jacobi = reciprocal(self.weights.capacity + h * self.weights.conductance)
        self.storing = ~operator.content_constraints.fixed & (
            _STORING * self.weights.capacity > h * self.weights.conductance
        )
        largest = [abs(self.blocks[name, name].diagonal()).max(initial=1) for name in unknowns.splits]
        self.largest_diagonal = float(np.max(unknowns.comm.allgather(largest)))
        self._seen = now
        return True

    def _storage_version(self) -> object:
        """It changes when the fields' levels must be checked again. What the solution changes is no reason."""
        operator = self._operator
        if operator.system.upstream:
            return operator.material_version
        return operator.M.linear.version, () if operator.system.nonlinear else operator.F.linear.version

    def _content_scale(self, h: float) -> np.ndarray:
        """A field that F does not join to itself, such as a multiplier, is weighed through the others."""
        operator = self._operator
        layout = self._unknowns.content_layout
        diagonal = self.weights.capacity + h * self.weights.conductance
        for name, where in layout.at.items():
            split = self._unknowns.splits[name]
            rate = operator.F.jacobian.blocks.get((name, name))
            if len(split.fields) == 1 or rate is None:
                continue
            if (indirect := split.sums(self.weights.conductance[where]) == 0).any() and not indirect.all():
                rows = split.spread(indirect) > 0
                fixed = operator.split_constraints[name].fixed
                others = np.where(rows, 0, diagonal[where])
                diagonal[where] += h**2 * rows * with_schur_complement(rate, others, rows, fixed)
        scale = operator.content_constraints.scale_for(diagonal)
        # Where nothing flows, a long step leaves the diagonal too far below its mean for multigrid's arithmetic.
        scaled = diagonal * scale**2
        faint = (self.weights.conductance == 0) & (scaled > 0) & (scaled < _FAINT)
        faint &= ~operator.content_constraints.fixed
        scale[faint] *= 2.0 ** -np.round(np.log2(scaled[faint]) / 2)
        return scale

    def _refuse_undetermined_level(self) -> None:
        layout = self._unknowns.content_layout
        # A step at which storage and conductance weigh alike, so that the round-off of neither hides the other.
        times = layout.means(self.weights.capacity) * reciprocal(layout.means(self.weights.conductance))
        # At exactly that step, a growth term could cancel the storage.
        h = min(times[times > 0], default=1.0) / math.e
        refuse_undetermined_level(self._operator, self.weights, self._content_scale(h), h)

    @property
    def is_nearly_singular(self) -> bool:
        """Whether the step is so long that the level of a sealed part or of a tight pocket is found apart."""
        return bool(self.sealed.nearly_singular(self.h) or len(self.tight_pockets.nearly_singular(self.h)))

    def drift(self) -> float:
        """How far round-off moves a sealed part or a tight pocket in a step, relative to its pressure.

        It ends where steps get so long that the part is held. Error control must not take that for a kink.
        """
        h = self.h
        for parts in (self.sealed, self.tight_pockets):
            if len(parts.nearly_singular(_AROUND * h)) > len(parts.nearly_singular(h / _AROUND)):
                return _DRIFT * h * self.fastest_rate
        return _HELD if self.is_nearly_singular else 0.0

    @property
    def fastest_rate(self) -> float:
        """About how fast the fastest unknown decays; 1 if none does."""
        return max(self.weights.rates, default=1.0)

    def slowest_rate(self, state: np.ndarray) -> float:
        """The same for the slowest unknown or pocket."""
        clear = [rate for rate in self.decay_rates() if rate > _CLEAR * self.fastest_rate]
        return min(
            (rate for rate in [*self.weights.rates, *clear, *self.tight_pockets.rates(state)] if rate > 0),
            default=1.0,
        )

    def refuse_unbalanced_loads(self, t: float) -> None:
        loads = self._operator.G.loads
        for name, block in self.algebraic.items():
            where = self._unknowns.at[name]
            block.motions.refuse_unbalanced(-loads.vector[where], loads.sizes[where], t)

    def right_side(self, load: np.ndarray) -> np.ndarray:
        """From the user's units and unknowns to the solver's."""
        return self.scale * self._operator.constraints.restrict(
            self._condensation.without_local(self.balanced(load))
        )

    def correction(self, solution: np.ndarray) -> np.ndarray:
        """From the solver's units and unknowns to the user's."""
        change = self.scale * solution
        # No equation would undo what multigrid leaves there.
        change[self._unknowns.transient][self.weights.idle] = 0
        return self._condensation.following(self.without_free_motions(self._operator.constraints.expand(change)))

    def balanced(self, load: np.ndarray) -> np.ndarray:
        """The load without the part that would move a floating body."""
        for name, block in self.algebraic.items():
            if block.motions.count:
                load = load.copy()
                load[self._unknowns.at[name]] = block.motions.balanced(load[self._unknowns.at[name]])
        return load

    def without_free_motions(self, state: np.ndarray) -> np.ndarray:
        """The state, from which the rigid motions of a floating body are removed in place."""
        for name, block in self.algebraic.items():
            if block.motions.count:
                state[self._unknowns.at[name]] = block.motions.removed_from(state[self._unknowns.at[name]])
        return state

    def scaled(self, state: np.ndarray) -> np.ndarray:
        """The free part of a state, in the solver's units."""
        return np.where(self._operator.constraints.fixed, 0, self._condensation.without_local(state) / self.scale)

    def monolithic(self) -> PETSc.Mat:
        """The whole matrix in one piece, for preconditioners that do not split."""
        return self.mat.convert("aij", PETSc.Mat())


def _inverse(operator: Operator, blocks: dict[str, AlgebraicBlock]) -> LinearMap:
    """The inverse of the Jacobian of the algebraic rows by the algebraic fields."""
    if not blocks:
        return lambda load: load
    return (next(iter(blocks.values())) if len(blocks) == 1 else algebraic_block(operator)).inverse()
