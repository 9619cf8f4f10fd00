"""The matrix that fieldsplit takes its blocks from: that of the step, with some blocks stabilised."""

from collections.abc import Mapping

from firedrake.petsc import PETSc

from biotfd.fem.block_matrix import Pair
from biotfd.fem.matrices import Block, nest, touch
from biotfd.fem.operator import Operator
from biotfd.solver.modes import near_nullspace
from biotfd.solver.step_blocks import AppliedBlock, Summand
from biotfd.solver.step_matrix import StepMatrix


class SplitMatrix:
    """It shares the other blocks with the step's matrix. Its diagonal blocks are always stored.

    Attributes:
        diagonal: The block that each split's solver inverts, by name.
        definite: Whether that block is known to be symmetric and positive definite.
    """

    def __init__(self, operator: Operator, matrix: StepMatrix, stabilization: Mapping[Pair, Summand]) -> None:
        self._operator = operator
        self._matrix = matrix
        names = list(operator.unknowns.splits)
        self._own = {pair: matrix.new_block(pair, term) for pair, term in stabilization.items()}
        for pair in ((name, name) for name in names):
            if pair not in self._own and isinstance(matrix.blocks[pair], AppliedBlock):
                self._own[pair] = matrix.new_block(pair)
        blocks: dict = {**matrix.blocks, **self._own}
        self.diagonal: dict[str, Block] = {name: blocks[name, name] for name in names}
        self.definite: dict[str, bool] = {}
        self._seen: dict[str, int] = {}
        self._refill()
        for name in operator.unknowns.content_layout.at:
            layout = operator.unknowns.splits[name]
            numbers = [layout.position[field.index] for field in layout.real_fields if not field.is_multiplier]
            if numbers and (layout.sums(self.diagonal[name].diagonal())[numbers] == 0).any():
                raise ValueError(
                    "a splitting without stabilisation cannot be combined with a Compartment that has neither a "
                    "compliance nor an outlet; use fixed_stress"
                )
        self.mat = nest(blocks, names)

    def update(self, matrix_changed: bool) -> bool:
        """Follow a `StepMatrix.update`. Returns whether anything is new."""
        if changed := self._refill() or matrix_changed:
            touch(self.mat)
        return changed

    def _refill(self) -> bool:
        matrix = self._matrix
        refilled = [matrix.refill(pair, block) for pair, block in self._own.items()]
        for name, block in self.diagonal.items():
            if self._seen.get(name) == block.version:
                continue
            if name in matrix.algebraic:
                plain = matrix.algebraic[name]
                self.definite[name] = plain.definite and (block is plain or block.is_symmetric())
                plain.prepare(block.mat, self.definite[name])
            else:
                self.definite[name] = self._is_definite(name)
                block.mat.setOption(PETSc.Mat.Option.SPD, self.definite[name])
                if block.row_layout.facet_fields:  # cells and facets are scaled apart, which multigrid must know
                    constant = 1 / matrix.scale[None, self._operator.unknowns.at[name]]
                    block.mat.setNearNullSpace(near_nullspace(block.row_layout, constant))
            self._seen[name] = block.version
        return any(refilled)

    def _is_definite(self, name: str) -> bool:
        """Symmetry is enough for one field, or for several with an energy, unless Newton's method adds slopes."""
        operator = self._operator
        block = self.diagonal[name]
        tangents = [part.tangents.get((name, name)) for part in operator.parts]
        if any(each and each.slopes for each in tangents) or block.row_layout.multipliers:
            return False
        if any(split.has_energy for split in operator.system.splits if split.name == name):
            return block.is_symmetric()
        return len(block.row_layout.fields) == 1 and block.mat.getDiagonal().min()[1] > 0 and block.is_symmetric()
