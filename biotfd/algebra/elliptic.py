"""The elliptic equation by itself: its matrix, its check for support, and one-off solves with it."""

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from biotfd.algebra.assembly import Assembler, FormMatrix, Load
from biotfd.algebra.constraints import Constraints
from biotfd.algebra.layout import Layout
from biotfd.algebra.matrices import Block
from biotfd.algebra.modes import free_field, low_energy_modes, near_nullspace
from biotfd.algebra.solvers import Operator, direct_options, inverse, iterative_options, prefers_direct
from biotfd.forms.definition import Forms


class EllipticBlock(Block):
    """The matrix of the form a for a solver: scaled, and with the Dirichlet unknowns eliminated."""

    def __init__(self, constraints: Constraints) -> None:
        super().__init__(constraints.layout, constraints.layout)
        self._constraints = constraints
        self.definite = False

    def assign(self, stiffness: Block) -> "EllipticBlock":
        layout = self.row_layout
        self.factors = self._constraints.scale_for(stiffness.diagonal())
        self.fill(self._constraints.eliminated(stiffness.rows())).scale(self.factors, self.factors)
        self._modes = low_energy_modes(layout)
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
            mat.setNearNullSpace(near_nullspace(self.row_layout, self._modes))

    def inverse(self) -> Operator:
        """From a load to the displacement that is zero where it is held, in the user's units."""
        layout = self.row_layout
        direct = prefers_direct(layout) or not self.definite
        options = (
            direct_options(self.definite, layout.comm.size) if direct else iterative_options(True, "gamg", 1e-12)
        )
        solve, factors = inverse(self, options), np.where(self._constraints.fixed, 0, self.factors)
        return lambda load: factors * solve(factors * load)


def solve_equilibrium(forms: Forms, u: fd.Function, p: fd.Function) -> None:
    layout = Layout(forms.V)
    stiffness = FormMatrix("a", forms.a, layout, layout, factorize=False).assemble(Assembler(), float(forms.time))
    load = Load(forms.f + ufl.action(ufl.adjoint(forms.d), p), layout)
    constraints = Constraints(forms.bcs_u, layout).update(load.inputs)
    lifted = constraints.impose(np.zeros(layout.size))
    solve = EllipticBlock(constraints).assign(stiffness).inverse()
    layout.scatter(lifted + solve(load.update(load.inputs).vector - stiffness @ lifted), u)
