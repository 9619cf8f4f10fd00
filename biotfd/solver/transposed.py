"""The adjoint of a step: the same fieldsplit with the same factors, transposed."""

import math
import weakref

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager

from biotfd.fem.operator import Operator
from biotfd.parallel import global_sum
from biotfd.solver.linear import LinearSolver
from biotfd.solver.recycling import Recycler
from biotfd.solver.report import SplittingError, name_of
from biotfd.solver.stopping import Reason
from biotfd.solver.tight import VERY_TIGHT

# Times -biot_balance, the residual that may be left in each equation, beside its other terms.
_ACCURACY = 1e-6
# What may be left where the mean of a sealed part wanders from sweep to sweep. That mean is set afterwards.
_WANDERING = 1e-5
_ROUND_OFF = 1e3 * float(np.finfo(float).eps)


class TransposedSolver:
    """A second KSP over the PC of the step. It is its own convergence test."""

    def __init__(self, solver: LinearSolver, operator: Operator) -> None:
        self._solver = solver
        self._matrix = solver.matrix
        self._operator = operator
        self._unknowns = unknowns = operator.unknowns
        settings = solver.settings
        plain = solver.ksp.getType() in ("richardson", "preonly")
        options = {"ksp_type": "richardson" if plain else "fgmres", "ksp_norm_type": "unpreconditioned"}
        options |= {"ksp_max_it": "1000"} | ({} if plain else {"ksp_gmres_restart": "60"})
        self.ksp = PETSc.KSP().create(unknowns.comm)
        OptionsManager(options, settings.prefix + "adjoint_").set_from_options(self.ksp)
        self.ksp.setPC(solver.ksp.pc)
        self.ksp.setInitialGuessNonzero(True)
        self.ksp.setConvergenceTest(weakref.proxy(self))
        self._work = unknowns.vec()
        self._recycler = Recycler(
            operator, self._matrix, solver.recycler.capacity if operator.system.has_energy else 0
        )
        # With the sign of p turned, the transpose of a step with symmetric blocks is that step itself.
        self._turn = unknowns.turn

    def update(self, h: float) -> None:
        """Bring the matrices up to a step. The adjoint has no coarse correction, so no pocket may be held."""
        self._solver.update(h)
        if len(self._matrix.tight_pockets.nearly_singular(h)):
            self._solver.update(h, tight=VERY_TIGHT)
        if len(self._matrix.tight_pockets.nearly_singular(h)):
            raise NotImplementedError(
                "behind a seal whose leak is lost in round-off, a steady or periodic state or a step as long is "
                "not differentiated. Make the seal less tight, or give it no mobility"
            )

    def solve(self, load: np.ndarray, t: float, sharpen: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The solution in two parts. The second is uniform in each sealed part, and F does no work on it.

        The tolerance is multiplied by `sharpen`.
        """
        self._tolerance = sharpen * _ACCURACY * self._solver.settings.balance
        condensation = self._operator.condensation
        varying, uniform = self._in_parts(condensation.transposed_load(load), t)
        return condensation.transposed_solution(varying, load), uniform

    def _in_parts(self, load: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray]:
        sealed = self._matrix.sealed
        h = self._matrix.h
        p = self._unknowns.transient
        if not sealed.nearly_singular(h):
            return self._recycled(load, t), np.zeros(len(load))
        rough = self._turn * self._sweep(sealed.without_net(load, h), 0 * load, t)
        uniform = sealed.adding(rough, h, -load[p]) - rough
        left = load.copy()
        left[p] += self._operator.M.jacobian @ uniform
        return self._sweep(sealed.without_net(left, h), 0 * load, t), self._turn * uniform

    def _recycled(self, load: np.ndarray, t: float) -> np.ndarray:
        if not self._recycler.capacity:
            return self._sweep(load, 0 * load, t)
        guess = self._turn * self._recycler.improve(self._turn * load, self._matrix.h).change
        solution = self._sweep(load, guess, t)
        if self.ksp.getIterationNumber():
            self._recycler.learn([], self._turn * solution, self._solver.norm.metric)
        return solution

    def _sweep(self, load: np.ndarray, guess: np.ndarray, t: float) -> np.ndarray:
        right_side = self._unknowns.vec()
        solution = self._unknowns.vec()
        right_side.array[:] = self._matrix.right_side(load)
        solution.array[:] = self._matrix.scaled(guess)
        self._loads = self._by_split(right_side.array_r)
        self._residuals: list[np.ndarray] = []
        self.ksp.setOperators(*self._solver.ksp.getOperators())
        with self._solver.solving(t):
            self.ksp.solveTranspose(right_side, solution)
        if (reason := self.ksp.getConvergedReason()) < 0:
            name = name_of(reason, Reason)
            raise SplittingError(
                f"the adjoint of the step to t = {t:.8g} failed after {self.ksp.getIterationNumber()} sweeps "
                f"({name}). Try -{self.ksp.getOptionsPrefix()}ksp_type fgmres or -biot_splitting coupled"
            )
        return self._matrix.correction(solution.array_r)

    def _by_split(self, vector: np.ndarray) -> np.ndarray:
        squares = [vector[at] @ vector[at] for at in self._unknowns.at.values()]
        return np.sqrt(global_sum(self._unknowns.comm, np.array(squares)))

    def __call__(self, ksp: PETSc.KSP, iteration: int, residual: float) -> int:
        """Each equation is judged by itself: after a long step, the adjoint pressure is tiny and still counts."""
        if not math.isfinite(residual):
            return Reason.DIVERGED_NANORINF
        matrix = self._matrix
        at = self._unknowns.at
        self._residuals.append(left := self._by_split(ksp.buildResidual(self._work).array_r))
        solution = ksp.buildSolution(self._work).array_r
        coupling = np.zeros(len(solution))
        for (row, column), block in matrix.blocks.items():
            if row != column:
                coupling[at[column]] += block.transposed_times(solution[at[row]])
        sizes = self._loads + self._by_split(coupling)
        stalled = left >= 0.9 * self._residuals[-3] if iteration > 2 else np.zeros(len(at), dtype=bool)
        noise = _ROUND_OFF * (sizes + matrix.largest_diagonal * self._by_split(solution))
        if matrix.sealed.nearly_singular(matrix.h):
            noise += _WANDERING * sizes
        return (
            Reason.CONVERGED_RTOL
            if (left <= self._tolerance * sizes + np.where(stalled, noise, 0)).all()
            else Reason.ITERATING
        )
