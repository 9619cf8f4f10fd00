"""When the sweeps stop. Both criteria are KSP convergence tests on the increment between two iterates."""

import math
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc

from biotfd.forms.matrices import Block
from biotfd.forms.norms import RelativeNorm
from biotfd.forms.system import CoupledSystem
from biotfd.parallel import global_sum

Reason = PETSc.KSP.ConvergedReason

_EPSILON = float(np.finfo(float).eps)
# However large the time error, the split solution stays this close to the coupled one in each step.
_LOOSEST = 1e-4
_TIGHTEST = 1e-14


@dataclass(frozen=True)
class Goal:
    """What the time discretisation asks of one solve."""

    guess: np.ndarray
    #: The time error of the step is about `error_factor` times the distance of the solution from `predictor`.
    predictor: np.ndarray
    error_factor: float
    #: A time error below this is of no interest.
    negligible_error: float
    #: Of a relative time error above this, the excess will fade. A splitting error would not.
    lasting_error: float
    #: τ^(k + 3/2)
    paper_scale: float


@dataclass(frozen=True)
class Sweep:
    """Where the iteration stands. Sizes are in the relative norm."""

    increment: np.ndarray
    state: np.ndarray
    #: The sizes of all increments so far.
    increments: np.ndarray
    size: float
    #: The distance from the predictor.
    miss: float


class IncrementTest:
    """Follows the iterates, and tells convergence from round-off, divergence and NaN."""

    def __init__(self, system: CoupledSystem, norm: RelativeNorm) -> None:
        self._system, self._norm = system, norm
        self._iterate = system.vec()
        #: ρ / (1 - ρ) as seen in recent steps. Two or three sweeps alone underrate the contraction ρ.
        self.amplification = 1.0

    def begin(self, goal: Goal, krylov: bool) -> None:
        self._goal, self._krylov = goal, krylov
        self._previous = np.zeros(self._system.size)
        self._by_field: list[np.ndarray] = []
        self._residuals: list[float] = []
        #: The size of each increment, and the bound on the last one, in the criterion's norm.
        self.increments: list[float] = []
        self.tolerance = math.nan

    @property
    def contraction(self) -> float:
        """The last ratio of two increments that is well above round-off."""
        sizes = self.increments
        clear = [i for i in range(1, len(sizes)) if sizes[i - 1] > 0 and sizes[i] >= 1e-6 * sizes[0]]
        last = clear[-1] if clear else 1
        return sizes[last] / sizes[last - 1] if len(sizes) > 1 and sizes[last - 1] > 0 else math.nan

    def __call__(self, ksp: PETSc.KSP, iteration: int, residual: float) -> int:
        residual = residual or ksp.buildResidual().norm()  # PETSc also passes 0 when told to skip the norm
        if not math.isfinite(residual):
            return Reason.DIVERGED_NANORINF
        if iteration < len(self._residuals):  # a GMRES restart repeats the count
            return Reason.ITERATING
        self._residuals.append(residual)
        if iteration == 0:
            return Reason.CONVERGED_ATOL if residual == 0 else Reason.ITERATING

        correction = ksp.buildSolution(self._iterate).array_r.copy()
        increment, self._previous = correction - self._previous, correction
        state = self._goal.guess + correction
        norms = self._norm.by_field(np.array([increment, state, state - self._goal.predictor]))
        self._by_field.append(norms[0])
        references = self._norm.references(norms[1])
        relative = (np.array(self._by_field) / references).max(axis=1)
        sweep = Sweep(increment, state, relative, *(norms[1:] / references).max(axis=1))
        if (self._satisfied(ksp, sweep) or self._at_round_off(sweep)) and not self._stuck(ksp, sweep):
            return Reason.CONVERGED_RTOL
        if iteration > 2 and relative[-1] > 1e3 * relative[1:].min() and residual > 1e3 * min(self._residuals[1:]):
            return Reason.DIVERGED_DTOL
        return Reason.ITERATING

    def _at_round_off(self, sweep: Sweep) -> bool:
        residuals, relative = self._residuals, sweep.increments
        if residuals[-1] == 0 or (self._krylov and residuals[-1] <= 50 * _EPSILON * residuals[0]):
            return True
        if len(relative) < 2:
            return False
        if relative[-2:].max() <= 4 * _EPSILON * sweep.size:
            return True
        if relative[-1] < 0.9 * relative[-2] or residuals[-1] < 0.999 * residuals[-2]:
            return False
        return residuals[-1] <= self._noise(sweep)

    def _noise(self, sweep: Sweep) -> float:
        """The round-off in the residual, for a matrix with a unit diagonal."""
        return 50 * _EPSILON * (self._length(sweep.state) + self._length(self._previous))

    def _stuck(self, ksp: PETSc.KSP, sweep: Sweep) -> bool:
        """Whether the increment is small only because the preconditioner ignores a part of the residual."""
        explained = 1e4 * self._length(sweep.increment) + 100 * self._noise(sweep)
        return self._true_residual(ksp) > self._system.largest_diagonal * explained

    def _true_residual(self, ksp: PETSc.KSP) -> float:
        known = ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED
        return self._residuals[-1] if known else ksp.buildResidual().norm()

    def _length(self, vector: np.ndarray) -> float:
        return math.sqrt(global_sum(self._system.comm, vector @ vector))

    def _satisfied(self, ksp: PETSc.KSP, sweep: Sweep) -> bool:
        raise NotImplementedError


class BalancedTest(IncrementTest):
    """Stops when the splitting error is a small fraction of the time error, in two senses.

    The fields must be close to those of the coupled step. And the residual, which is fluid that the splitting
    loses for good, must be small beside the BDF formula's own defect in the fluid content.
    """

    def __init__(self, system: CoupledSystem, norm: RelativeNorm, balance: float) -> None:
        super().__init__(system, norm)
        self._balance = balance

    def _satisfied(self, ksp: PETSc.KSP, sweep: Sweep) -> bool:
        goal, sizes = self._goal, sweep.increments
        self.increments = sizes.tolist()
        seen = 0.0
        if len(sizes) > 1:
            ratio = sizes[-1] / sizes[-2] if sizes[-2] > 0 else math.inf
            if self._krylov:  # a stagnating Krylov method takes small steps too
                ratio = max(ratio, self._residuals[-1] / self._residuals[-2])
            if ratio >= 1:
                return False
            seen = ratio / (1 - ratio)
        # What is left of the error is about ρ / (1 - ρ) increments.
        amplification = max(seen, self.amplification, 0.1)
        good_enough = max(self._balance * goal.negligible_error, _TIGHTEST * sweep.size) / max(amplification, 1)
        loosest = min(_LOOSEST, self._balance * goal.lasting_error)
        wanted = min(self._balance * goal.error_factor * sweep.miss, loosest * sweep.size) / amplification
        self.tolerance = max(wanted, good_enough)
        if sizes[-1] > self.tolerance or (
            sizes[-1] > good_enough and not self._conserves(ksp, sweep.state, amplification)
        ):
            return False
        if not self._krylov:
            self.amplification = max(seen, 0.8 * self.amplification)
        return True

    def _conserves(self, ksp: PETSc.KSP, state: np.ndarray, amplification: float) -> bool:
        residual = self._true_residual(ksp)
        defect = self._goal.error_factor * self._length(self._system.content_of(state - self._goal.predictor))
        return residual <= max(self._balance * defect / max(amplification, 1), _EPSILON * self._length(state))


class PaperTest(IncrementTest):
    """The paper's criterion in the forms' own norms: ½a(Δu, Δu) + (c + ½L + τ/ξ₀·b)(Δp, Δp) ≤ TOL²."""

    def __init__(
        self,
        system: CoupledSystem,
        norm: RelativeNorm,
        stabilized_flow: Block,
        tol: float | None,
        constant: float | None,
    ) -> None:
        super().__init__(system, norm)
        self._stabilized_flow, self._tol, self._constant = stabilized_flow, tol, constant

    def _satisfied(self, ksp: PETSc.KSP, sweep: Sweep) -> bool:
        system = self._system
        du, dp = sweep.increment[system.u], sweep.increment[system.p]
        energies = [dp @ (system.F @ dp + self._stabilized_flow @ dp)]
        # Field by field, since a saddle point's energy has both signs.
        for unit in np.eye(len(system.mechanics.fields)):
            part = du * system.mechanics.spread(unit)
            energies.append(part @ (system.elliptic @ part))
        self.increments.append(math.sqrt(abs(global_sum(system.comm, np.array(energies))).sum() / 2))
        self.tolerance = self._tol or (self._constant or 0) * self._goal.paper_scale
        return self.increments[-1] <= self.tolerance
