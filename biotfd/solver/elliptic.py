"""The elliptic equation by itself: its matrix, its check for support, and one-off solves with it."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from biotfd.fem.assembly import Assembler, Load, stiffness_matrix
from biotfd.fem.constraints import Constraints
from biotfd.fem.layout import Layout
from biotfd.fem.matrices import Block, local_rows
from biotfd.fem.sparsity import reciprocal, with_values
from biotfd.solver.blocks.multigrid import Hierarchy
from biotfd.solver.blocks.options import Operator, direct_options, inverse, iterative_options, prefers_direct
from biotfd.solver.blocks.saddle import SaddlePoint
from biotfd.solver.floating import FreeMotions
from biotfd.solver.modes import free_modes, low_energy_modes, near_nullspace
from biotfd.spaces import is_continuous_nodal, is_nodal
from biotfd.system.definition import Forms


class EllipticBlock(Block):
    """The matrix of the form a for a solver: scaled, and with the constrained unknowns eliminated."""

    def __init__(self, constraints: Constraints, floating: ufl.Form | None) -> None:
        super().__init__(constraints.layout, constraints.layout)
        self._constraints = constraints
        self._floating = floating
        self.definite = False

    def assign(self, stiffness: Block) -> "EllipticBlock":
        layout = self.row_layout
        constraints = self._constraints
        diagonal = stiffness.diagonal()
        self.saddle = _has_total_pressure(stiffness, diagonal)
        if self.saddle:
            diagonal = _with_schur_complement(stiffness, diagonal, constraints.fixed)
        self.factors = constraints.scale_for(diagonal)
        #: The scaled diagonal; for a total pressure, roughly that of the Schur complement, without its sign.
        self.strengths = diagonal * self.factors**2
        self.fill(constraints.eliminated(stiffness.rows()), spare=True).scale(self.factors, self.factors)
        self._modes = low_energy_modes(layout) * ~constraints.tied
        free = free_modes(layout, self._modes, self.__matmul__, joined=constraints.has_ties)
        if len(free) and self._floating is None:
            raise ValueError(
                "the body, or a piece of it, has no support against rigid motion, so its displacement is "
                "undetermined. Add a Displacement (DirichletBC) or an ElasticSupport that holds it, or give the "
                "BiotProblem floating=True"
            )
        motions = np.reshape([constraints.distribute(each * self.factors) for each in free], free.shape)
        motions[:, layout.slices[0].stop :] = 0  # the other fields hold only round-off
        self.motions = FreeMotions(layout, motions, self._floating)
        if len(free):
            self.mat.setDiagonal(layout.vec(self.diagonal() * (1 + self.motions.anchors(~constraints.fixed))))
        # A mixed elliptic unknown usually means a saddle point.
        self.definite = len(layout.fields) == 1 and self.mat.getDiagonal().min()[1] > 0 and self.is_symmetric()
        self.prepare(self.mat)
        return self

    def prepare(self, mat: PETSc.Mat) -> None:
        """Tell PETSc what is known of this matrix, or of a stabilised copy."""
        mat.setOption(PETSc.Mat.Option.SPD, self.definite)
        if self.definite and len(self._modes):
            mat.setNearNullSpace(near_nullspace(self.row_layout, self._modes))

    def right_side(self, load: np.ndarray) -> np.ndarray:
        return self.factors * self._constraints.restrict(self.motions.balanced(load))

    def displacement(self, solution: np.ndarray) -> np.ndarray:
        return self.motions.removed_from(self._constraints.expand(self.factors * solution))

    def inverse(self) -> Operator:
        """From a load to the displacement that is zero where it is held, in the user's units."""
        layout = self.row_layout
        fixed = self._constraints.fixed
        iterative = iterative_options(self.definite, "gamg", 1e-12)
        if prefers_direct(layout) or not (self.definite or self.saddle):
            solve = inverse(self, direct_options(self.definite, layout.comm.size))
        elif self.saddle:
            saddle = SaddlePoint(layout, fixed)
            solve = inverse(self, iterative | saddle.options({}), lambda pc: saddle.set_up(pc, self.strengths))
        else:
            levels = Hierarchy(layout, fixed)
            solve = inverse(
                self, iterative | levels.options(True, {}), lambda pc: levels.set_up(pc, self.mat, True)
            )
        return lambda load: self.displacement(solve(self.right_side(load)))


def _has_total_pressure(stiffness: Block, diagonal: np.ndarray) -> bool:
    """Whether it is the saddle point of a continuous field and a scalar one."""
    layout = stiffness.row_layout
    first, *others = stiffness.row_layout.fields
    if len(others) != 1 or not (is_continuous_nodal(first) and is_nodal(others[0])) or others[0].value_shape:
        return False
    return np.sign(layout.means(diagonal)).tolist() in ([1, -1], [1, 0]) and stiffness.is_symmetric()


def _with_schur_complement(stiffness: Block, diagonal: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """The total pressure's own diagonal vanishes as λ grows, and is no measure of it."""
    layout = stiffness.row_layout
    total = layout.spread(np.array([0, 1])) > 0
    rows, columns = (
        PETSc.IS().createGeneral(layout.start + np.flatnonzero(each).astype(PETSc.IntType), layout.comm)
        for each in (total, ~total)
    )
    coupling = stiffness.mat.createSubMatrix(rows, columns)
    flexibility = coupling.createVecRight()
    flexibility.array[:] = np.sqrt(reciprocal(diagonal) * ~fixed)[~total]
    coupling.diagonalScale(None, flexibility)
    entries = local_rows(coupling)
    result = abs(diagonal)
    result[total] += with_values(entries, entries.data**2).sum(axis=1)
    return result


class Equilibrium:
    """The elliptic equation at the present time."""

    def __init__(self, forms: Forms) -> None:
        self.layout = layout = Layout(forms.V)
        self.stiffness = stiffness_matrix(forms.a, layout).assemble(Assembler(), float(forms.time))
        self.held = Constraints(forms.bcs_u, forms.ties_u, layout).update(frozenset())
        self.block = EllipticBlock(self.held, forms.floating).assign(self.stiffness)


def solve_equilibrium(forms: Forms, u: fd.Function, p: fd.Function, *, homogeneous: bool = False) -> None:
    equation = Equilibrium(forms)
    layout = equation.layout
    block = equation.block
    load = Load.now(forms.f + ufl.action(ufl.adjoint(forms.d), p), layout, forms.sources_u)
    lifted = np.zeros(layout.size) if homogeneous else equation.held.impose(np.zeros(layout.size))
    block.motions.refuse_unbalanced(load, float(forms.time))
    free = block.inverse()(load.vector - equation.stiffness @ lifted)
    layout.scatter(block.motions.removed_from(lifted) + free, u)


def inner_force(forms: Forms, u: fd.Function, p: fd.Function) -> fd.Cofunction:
    """A u - Dᵀ p, each with the quadrature of its matrix."""
    layout = Layout(forms.V)
    force = fd.assemble(ufl.action(forms.a, u))
    return layout.scatter(
        layout.gather(force) - Load.now(ufl.action(ufl.adjoint(forms.d), p), layout).vector, force
    )
