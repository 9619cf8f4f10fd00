"""The diagonal block of an algebraic split, such as the stiffness of the solid."""

from functools import cached_property

import numpy as np
import ufl
from firedrake.petsc import PETSc

from biotfd.fem.assembly import TangentMatrix
from biotfd.fem.condensation import CondensedMatrix
from biotfd.fem.constraints import Constraints
from biotfd.fem.layout import Layout
from biotfd.fem.matrices import Block, Matrix, local_rows
from biotfd.fem.sparsity import reciprocal, with_values
from biotfd.solver.blocks.multigrid import Hierarchy
from biotfd.solver.blocks.options import LinearMap, direct_options, inverse, iterative_options, prefers_direct
from biotfd.solver.blocks.saddle import SaddlePoint
from biotfd.solver.floating import FreeMotions
from biotfd.solver.modes import OTHER_GUESS, free_modes, low_energy_modes, near_nullspace
from biotfd.spaces import is_continuous_nodal, is_nodal

_SYMMETRIC = 1e-12
# A load that follows its wall makes a tangent this far from symmetric at most. Multigrid does not mind.
_NEARLY_SYMMETRIC = 1e-2


class AlgebraicBlock(Block):
    """The block as a solver sees it: scaled, and with the constrained unknowns eliminated.

    Attributes:
        factors: The scale of each unknown.
        strengths: The scaled diagonal; for a multiplier, roughly that of the Schur complement, without its sign.
        motions: The rigid motions of a floating body.
        springs: What is added to the diagonal to stop them, in the user's units.
        definite: Whether it is symmetric and positive definite; if it `may_buckle`, whether it looks nearly so.
        may_buckle: Whether it is the tangent of a nonlinear solid, which a trial state can make indefinite.
        drifts: Whether it changes by itself: with the state, or with the step of a solid that creeps.
        saddle: Whether it is the symmetric saddle point of a continuous field and one scalar multiplier.
    """

    def __init__(self, constraints: Constraints, floating: ufl.Form | None) -> None:
        super().__init__(constraints.layout, constraints.layout)
        self._constraints = constraints
        self._floating = floating

    def assign(self, stiffness: Matrix, *, rescale: bool = True, same_body: bool = False) -> "AlgebraicBlock":
        """From the block in the user's units. The `same_body` at another state needs no check of its supports."""
        layout = self.row_layout
        constraints = self._constraints
        diagonal = stiffness.diagonal()
        is_condensed = isinstance(stiffness, CondensedMatrix)
        self.may_buckle = isinstance(stiffness.own if is_condensed else stiffness, TangentMatrix)  # type: ignore[attr-defined]
        self.drifts = self.may_buckle or is_condensed
        skew = _NEARLY_SYMMETRIC if self.may_buckle else _SYMMETRIC
        self.saddle = _has_total_pressure(layout) and layout.means(diagonal)[0] > 0 and stiffness.is_symmetric(skew)
        if layout.multipliers:
            # A multiplier's own diagonal vanishes, or does so as λ grows, and is no measure of it.
            diagonal = with_schur_complement(
                stiffness, abs(diagonal), layout.marks(layout.multipliers), constraints.fixed
            )
        if rescale:
            self.factors = constraints.scale_for(diagonal)
        self.strengths = diagonal * self.factors**2
        self.fill(constraints.eliminated(stiffness.rows()), spare=True).scale(self.factors, self.factors)
        if not same_body:
            self._find_free_motions()
        self.springs = np.zeros(layout.size)
        if self.motions.count:
            springs = self.diagonal() * self.motions.anchors(~constraints.fixed)
            self.mat.setDiagonal(layout.vec(self.diagonal() + springs))
            self.springs = springs / self.factors**2
        # Several algebraic fields usually mean a saddle point.
        self.definite = len(layout.fields) == 1 and self.mat.getDiagonal().min()[1] > 0 and self.is_symmetric(skew)
        self.prepare(self.mat, self.definite)
        return self

    def _find_free_motions(self) -> None:
        layout = self.row_layout
        constraints = self._constraints
        self._modes = low_energy_modes(layout) * ~constraints.tied
        vars(self).pop("_near_nullspace", None)
        free = free_modes(layout, self._modes, self.__matmul__, joined=constraints.has_ties)
        if len(free) and self._floating is None:
            raise ValueError(_singular(layout, free[0]) + (OTHER_GUESS if self.may_buckle else ""))
        motions = np.reshape([constraints.distribute(each * self.factors) for each in free], free.shape)
        motions[:, ~layout.marks(layout.fields[:1])] = 0  # the other fields hold only round-off
        self.motions = FreeMotions(layout, motions, self._floating)

    @cached_property
    def _near_nullspace(self) -> PETSc.NullSpace:
        return near_nullspace(self.row_layout, self._modes)

    def prepare(self, mat: PETSc.Mat, definite: bool) -> None:
        """Tell PETSc what is known of this matrix, or of a stabilised copy."""
        mat.setOption(PETSc.Mat.Option.SPD, definite)
        if self.definite and len(self._modes):
            mat.setNearNullSpace(self._near_nullspace)

    def inverse(self) -> LinearMap:
        """From a load to the fields, which are zero where they are held, in the user's units."""
        layout = self.row_layout
        constraints = self._constraints
        iterative = iterative_options(self.definite and not self.may_buckle, "gamg", 1e-12)
        if prefers_direct(layout) or not (self.definite or self.saddle):
            solve = inverse(self, direct_options(self.definite and not self.may_buckle, layout.comm.size))
        elif self.saddle:
            saddle = SaddlePoint(layout, constraints.fixed)
            solve = inverse(self, iterative | saddle.options({}), lambda pc: saddle.set_up(pc, self.strengths))
        else:
            levels = Hierarchy(layout, constraints.fixed)
            solve = inverse(
                self, iterative | levels.options(True, {}), lambda pc: levels.set_up(pc, self.mat, True)
            )

        def response(load: np.ndarray) -> np.ndarray:
            scaled = solve(self.factors * constraints.restrict(self.motions.balanced(load)))
            return self.motions.removed_from(constraints.expand(self.factors * scaled))

        return response


def _has_total_pressure(layout: Layout) -> bool:
    first, *others = layout.fields
    if len(others) != 1 or layout.multipliers != others:
        return False
    return is_continuous_nodal(first.space) and is_nodal(others[0].space) and not others[0].space.value_shape


def _singular(layout: Layout, mode: np.ndarray) -> str:
    field = layout.fields[int(layout.sums(mode**2).argmax())]
    block = f"the block of the split {', '.join(map(repr, layout.at))} is singular"
    if field.space.value_shape:
        return (
            f"{block}: the body, or a piece of it, has no support against rigid motion, so its displacement is "
            "undetermined. Add a Displacement (DirichletBC) or an ElasticSupport that holds it, or give the "
            "BiotProblem floating=True"
        )
    return (
        f"{block}: the field {field.name!r} is undetermined up to a constant. Set its level with a DirichletBC, "
        "or with a multiplier in a Real space"
    )


def with_schur_complement(matrix: Matrix, diagonal: np.ndarray, rows: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """A positive diagonal d, with Σ_k a_ik² / d_k over the other free unknowns k added in the marked rows i."""
    layout = matrix.row_layout
    marked, others = (
        PETSc.IS().createGeneral(layout.start + np.flatnonzero(each).astype(PETSc.IntType), layout.comm)
        for each in (rows, ~rows)
    )
    coupling = matrix.stored().mat.createSubMatrix(marked, others)
    flexibility = coupling.createVecRight()
    flexibility.array[:] = np.sqrt(reciprocal(diagonal) * ~fixed)[~rows]
    coupling.diagonalScale(None, flexibility)
    entries = local_rows(coupling)
    result = diagonal.copy()
    result[rows] += with_values(entries, entries.data**2).sum(axis=1)
    return result
