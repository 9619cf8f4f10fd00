"""A bound on the error that a residual stands for, which costs no sweep.

For a Gaussian load z, the dual solution y = K⁻ᵀz gives y·r = z·e, for any residual r and its error e = K⁻¹r. That
number is normal, and its variance is ‖e‖², whatever the shape of e. So a few of them bound ‖e‖ but for a known
chance (Smetana, Zahm and Patera 2019). The duals hold for one matrix K, and are solved for once it has stayed the
same for long enough to pay for them.
"""

import math
from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from biotfd.fem.operator import Operator
from biotfd.fem.sparsity import reciprocal
from biotfd.parallel import global_sum
from biotfd.solver.norms import ChangeNorm
from biotfd.solver.step_matrix import StepMatrix

_PROBES = 8
# ‖e‖ is more than this times the root mean square of the z·e with a chance of 6e-7, by the χ² distribution.
_MARGIN = 8
# What the duals may leave of their loads, in the dual norm. Each y·r is then off by this times ‖e‖ at most.
_UNSOLVED = 0.025
#: The effectivity index: the bound over the error, on average.
EFFECTIVITY = _MARGIN / (1 - _MARGIN * _UNSOLVED)
# The duals cost about five sweeps each, and at first spare every second one. So they pay after so many steps.
# They are solved for when that many sweeps were wasted; the first time after a few, if that many steps will follow.
_PRICE = 10 * _PROBES
_FEW = 8
_MOST_SWEEPS = 40
# They are solved for anew if one field's error weight has grown this much more than another's.
_SKEWED = 4


class ErrorBound:
    """In the norm of the default criterion. Its vectors are in the solver's units."""

    def __init__(self, operator: Operator, matrix: StepMatrix, norm: ChangeNorm, can_transpose: bool) -> None:
        """Unless the preconditioner `can_transpose`, only a symmetric system gets a bound."""
        self._operator = operator
        self._unknowns = operator.unknowns
        self._matrix = matrix
        self._norm = norm
        self._can_transpose = can_transpose
        self._is_first = True
        self.forget()

    def forget(self) -> None:
        self._matrix_version = self._matrix.version
        self._duals: np.ndarray | None = None
        #: The error weights of the fields that the duals are for, or that they are due for.
        self._references: np.ndarray | None = None
        #: The sweeps that a bound would have spared.
        self._wasted = 0
        self._price = _PRICE

    def state(self) -> dict:
        """For a restart file. The duals follow from this."""
        references = self._references.tolist() if self.is_in_use else None  # type: ignore[union-attr]
        return {
            "h": self._matrix.h,
            "references": references,
            "wasted": self._wasted,
            "price": self._price,
            "first": self._is_first,
        }

    def load(self, state: dict) -> None:
        """The matrix must be that of the state's h."""
        self.forget()
        self._references = state["references"] and np.array(state["references"])
        self._wasted = state["wasted"]
        self._price = state["price"]
        self._is_first = state["first"]

    @property
    def is_in_use(self) -> bool:
        """Whether the duals exist or are due, for the present matrix."""
        if self._matrix_version != self._matrix.version:
            self.forget()
        return self._references is not None

    @property
    def is_due(self) -> bool:
        """Whether `prepare` is to be called."""
        return self.is_in_use and self._duals is None

    def of(self, residual: np.ndarray, references: np.ndarray) -> float:
        """The bound for these error weights. It must have been prepared."""
        samples = global_sum(self._unknowns.comm, self._duals @ residual)
        return EFFECTIVITY * math.sqrt(samples @ samples / _PROBES) * (self._references / references).max()

    def note_waste(self, references: np.ndarray, repeats: float = 0) -> None:
        """Hear of a sweep that changed far less than was allowed, under these error weights. See `Goal`."""
        if not np.isfinite(references).all():
            return
        if self.is_in_use and (growth := references / self._references).max() < _SKEWED * growth.min():
            return
        self._wasted += 1
        if self._wasted >= (_FEW if self._is_first and repeats >= self._price else self._price):
            self._is_first = False
            self._references = references
            self._duals = None
            self._wasted = 0

    def prepare(self, ksp: PETSc.KSP) -> bool:
        """Solve for the duals, with the preconditioner of the step's KSP. Returns whether they were found."""
        references = self._references
        assert references is not None
        self._references = None  # should this be cut short, there is no bound
        dual = PETSc.KSP().create(ksp.comm)
        dual.setType("fgmres")
        dual.setPC(ksp.pc)
        dual.setOperators(*ksp.getOperators())
        dual.setTolerances(max_it=_MOST_SWEEPS)
        try:
            self._duals = self._solved(dual, references)
        finally:
            dual.destroy()
        if self._duals is None:
            self._price *= 4
        else:
            self._references = references
        return self._duals is not None

    def _solved(self, dual: PETSc.KSP, references: np.ndarray) -> np.ndarray | None:
        unknowns = self._unknowns
        matrix = self._matrix
        turn = unknowns.turn
        rng = np.random.default_rng([unknowns.comm.rank, unknowns.global_size])
        solve: Callable = dual.solve
        if not self._operator.is_symmetric():
            if not self._can_transpose:
                return None
            solve = dual.solveTranspose
            turn = abs(turn)
        weights = self._norm.masses * unknowns.spread(references**-2)
        dual_weights = reciprocal(self._operator.constraints.restrict(weights) * matrix.scale**2)
        work = unknowns.vec()

        def test(ksp: PETSc.KSP, iteration: int, residual: float) -> int:
            left = (
                global_sum(unknowns.comm, ksp.buildResidual(work).array_r ** 2 @ dual_weights) if iteration else 1
            )
            return ksp.ConvergedReason.CONVERGED_ATOL if left <= _UNSOLVED**2 else ksp.ConvergedReason.ITERATING

        dual.setConvergenceTest(test)
        duals = np.zeros((_PROBES, unknowns.size))
        for each in duals:
            load = self._operator.condensation.transposed_load(
                np.sqrt(weights) * rng.standard_normal(unknowns.size)
            )
            solve(unknowns.vec(turn * matrix.right_side(load)), unknowns.vec(each))
            if dual.getConvergedReason() < 0:
                return None
            each *= turn
        return duals
