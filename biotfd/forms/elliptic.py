"""The elliptic equation by itself: its matrix, its check for support, and one-off solves with it."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from petsctools import OptionsManager
from scipy import sparse

from biotfd.errors import ConvergenceError
from biotfd.forms.assembly import BilinearForm, BlockAssembler, Load
from biotfd.forms.constraints import Constraints
from biotfd.forms.layout import Blocks, Layout, join_blocks
from biotfd.forms.matrices import Block, direct_options, iterative_options, prefers_direct
from biotfd.forms.modes import free_field, low_energy_modes, near_nullspace
from biotfd.parallel import global_sum


def mean_diagonal(blocks: Blocks, layout: Layout) -> np.ndarray:
    """The mean size of the diagonal entries, field by field."""
    sums = [
        abs(blocks[i, i].diagonal(start)).sum() if (i, i) in blocks else 0.0
        for i, start in enumerate(layout.field_starts)
    ]
    return global_sum(layout.comm, np.array(sums)) / layout.field_sizes


def balancing_scale(diagonal: np.ndarray) -> np.ndarray:
    """Factors that bring each field's diagonal near 1. Powers of two add no round-off."""
    return 2.0 ** -np.round(np.log2(np.where(np.isfinite(diagonal) & (diagonal > 0), diagonal, 1.0)) / 2)


class EllipticBlock(Block):
    """The matrix of the form a, with the Dirichlet unknowns eliminated."""

    def __init__(self, constraints: Constraints) -> None:
        super().__init__(constraints.layout, constraints.layout)
        self._constraints = constraints
        self._modes = low_energy_modes(constraints.layout)
        self.definite = False

    def assign(self, matrix: sparse.csr_array) -> "EllipticBlock":
        layout = self._constraints.layout
        self.fill(self._constraints.eliminated(matrix))
        if free_field(layout, self._modes, self.__matmul__) is not None:
            raise ValueError(
                "the body, or a piece of it, has no support against rigid motion, so its displacement is "
                "undetermined. Add a Displacement (DirichletBC) or an ElasticSupport that holds it"
            )
        # A mixed elliptic unknown usually means a saddle point.
        self.definite = len(layout.fields) == 1 and self.mat.getDiagonal().min()[1] > 0 and self.is_symmetric()
        self.prepare(self.mat)
        return self

    def prepare(self, mat: PETSc.Mat) -> None:
        """Tell PETSc what is known of this matrix, or of a stabilised copy."""
        mat.setOption(PETSc.Mat.Option.SPD, self.definite)
        if self.definite and len(self._modes):
            mat.setNearNullSpace(near_nullspace(self._constraints.layout, self._modes))

    def inverse(self) -> Callable[[np.ndarray], np.ndarray]:
        layout = self._constraints.layout
        direct = prefers_direct(layout) or not self.definite
        options = (
            direct_options(self.definite, layout.comm.size) if direct else iterative_options(True, "gamg", 1e-12)
        )
        return inverse(self, layout, options)


def inverse(block: Block, layout: Layout, options: dict) -> Callable[[np.ndarray], np.ndarray]:
    """A solver for work outside the time loop. The command line's solver options do not reach it."""
    ksp = PETSc.KSP().create(layout.comm)
    ksp.setOperators(block.mat)
    manager = OptionsManager(options, "biotfd_setup_")
    manager.set_from_options(ksp)

    def solve(load: np.ndarray) -> np.ndarray:
        result = np.zeros(layout.size)
        with manager.inserted_options():
            ksp.solve(layout.vec(load), layout.vec(result))
        if ksp.getConvergedReason() < 0:
            raise ConvergenceError("a solve before the first step failed: a matrix is singular or not finite")
        return result

    return solve


def solve_equilibrium(a: ufl.Form, load: ufl.Form, bcs: Sequence[fd.DirichletBC], u: fd.Function) -> None:
    layout = Layout(u.function_space())
    constraints = Constraints(bcs, layout)
    blocks = BlockAssembler().blocks(BilinearForm(a, factorize=False))
    factors = balancing_scale(mean_diagonal(blocks, layout))
    matrix, scale = join_blocks(blocks, layout, layout, factors, factors), layout.spread(factors)
    lifted = np.zeros(layout.size)
    constraints.impose(lifted)
    residual = scale * Load(load, layout).vector - Block(layout, layout).fill(matrix) @ (lifted / scale)
    correction = EllipticBlock(constraints).assign(matrix).inverse()(np.where(constraints.fixed, 0, residual))
    layout.scatter(lifted + scale * correction, u.subfunctions)
