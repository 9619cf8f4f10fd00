"""The matrix that fieldsplit takes its blocks from: the coupled one, with one diagonal block stabilised."""

from firedrake.petsc import PETSc

from biotfd.fem.matrices import Block, nest, touch
from biotfd.fem.operator import Operators
from biotfd.fem.sparsity import add
from biotfd.solver.modes import near_nullspace
from biotfd.solver.stabilization import Stabilization
from biotfd.solver.step_matrix import StepMatrix


class SplitMatrix:
    """Holds `mat`, and refills only the blocks that a change touches, so the others keep their factors."""

    def __init__(
        self, operators: Operators, matrix: StepMatrix, stabilization: Stabilization | None, split: str | None
    ) -> None:
        self._operators = operators
        self._matrix = matrix
        self._stabilization = stabilization
        self.blocks = {"flow": matrix.F, "mechanics": matrix.A}
        self._split = split
        self._flow_seen = 0
        self._seen: tuple = (None, None)
        self._parts_seen: tuple = ()
        if split:
            layout = getattr(operators.unknowns, split)
            self.blocks[split] = Block(layout, layout)
        flow = operators.unknowns.flow
        if not split and (flow.sums(matrix.F.diagonal())[flow.real] == 0).any():
            raise ValueError(
                "a splitting without stabilisation cannot be combined with a Compartment that has neither a "
                "compliance nor an outlet; use fixed_stress"
            )
        self._refill()
        self.mat = nest(self.blocks["mechanics"], matrix.minus_Dt, matrix.lower, self.blocks["flow"])

    @property
    def definite(self) -> dict[str, bool]:
        return {"flow": self._flow_definite, "mechanics": self._matrix.A.definite}

    def update(self, matrix_changed: bool) -> bool:
        """Follow a `StepMatrix.update`. Returns whether anything is new."""
        if changed := self._refill() or matrix_changed:
            touch(self.mat)
        return changed

    def _refill(self) -> bool:
        matrix = self._matrix
        flow = self.blocks["flow"]
        refilled = self._stabilization is not None and self._stabilize(self._stabilization)
        if flow.version != self._flow_seen:
            self._flow_definite = not self._operators.differentiated and flow.is_symmetric()
            self._flow_seen = flow.version
            flow.mat.setOption(PETSc.Mat.Option.SPD, self._flow_definite)
            if flow.row_layout.facet_fields:  # cells and facets are scaled apart, which multigrid must know
                flow.mat.setNearNullSpace(near_nullspace(flow.row_layout, 1 / matrix.scale_p[None]))
        if refilled and self._split == "mechanics":
            matrix.A.prepare(self.blocks["mechanics"].mat)
        return refilled

    def _stabilize(self, stabilization: Stabilization) -> bool:
        operators = self._operators
        matrix = self._matrix
        on_flow = self._split == "flow"
        now = (stabilization.version, (matrix.F if on_flow else matrix.A).version)
        if now == self._seen:
            return False
        if now[0] != self._seen[0]:
            self._term = (operators.on_p if on_flow else operators.on_u).free_part(stabilization.rows(matrix))
        if on_flow:
            if self._parts_seen != (versions := (now[0], operators.B.version, operators.C.version)):
                self._parts = matrix.with_stabilization(self._term)
                self._parts_seen = versions
            matrix.fill_flow(self.blocks["flow"], *self._parts)
        else:
            factors = matrix.A.factors
            unscaled = (
                Block(matrix.A.row_layout, matrix.A.row_layout)
                .fill(matrix.A.rows())
                .scale(1 / factors, 1 / factors)
            )
            self.blocks["mechanics"].fill(add(unscaled.rows(), self._term)).scale(factors, factors)
        self._seen = now
        return True
