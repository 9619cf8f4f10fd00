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
    #: τ^(k + 3/2)
    paper_scale: float


class IncrementTest:
    """Follows the iterates, and tells convergence from round-off, divergence and NaN."""

    def __init__(self, system: CoupledSystem, norm: RelativeNorm) -> None:
        self._system, self._norm = system, norm
        self._iterate = system.vec()
        #: ρ / (1 - ρ) as seen in recent steps. Two or three sweeps alone underrate the contraction ρ.
        self.amplification = 0.0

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
        size = (norms[1] / references).max()
        if self._satisfied(increment, relative, size, norms[2] / references) or self._at_round_off(relative, size, state):
            return Reason.CONVERGED_RTOL
        if iteration > 2 and relative[-1] > 1e3 * relative[1:].min() and residual > 1e3 * min(self._residuals[1:]):
            return Reason.DIVERGED_DTOL
        return Reason.ITERATING

    def _at_round_off(self, relative: np.ndarray, size: float, state: np.ndarray) -> bool:
        residuals = self._residuals
        if residuals[-1] == 0 or (self._krylov and residuals[-1] <= 50 * _EPSILON * residuals[0]):
            return True
        if len(relative) < 2:
            return False
        if relative[-2:].max() <= 4 * _EPSILON * size:
            return True
        if relative[-1] < 0.9 * relative[-2] or residuals[-1] < 0.999 * residuals[-2]:
            return False
        # Stalled. The matrix has a unit diagonal, so this is the noise in the residual itself.
        length = math.sqrt(global_sum(self._system.comm, state @ state + self._previous @ self._previous))
        return residuals[-1] <= 50 * _EPSILON * length

    def _satisfied(self, increment: np.ndarray, relative: np.ndarray, size: float, miss: np.ndarray) -> bool:
        raise NotImplementedError


class BalancedTest(IncrementTest):
    """Stops when the splitting error is a small fraction of the estimated time error of the step."""

    def __init__(self, system: CoupledSystem, norm: RelativeNorm, balance: float) -> None:
        super().__init__(system, norm)
        self._balance = balance

    def _satisfied(self, increment: np.ndarray, relative: np.ndarray, size: float, miss: np.ndarray) -> bool:
        # Time error arises in the flow equation; a displacement that merely follows its load says little about it.
        time_error = self._goal.error_factor * max(miss[self._norm.is_flow].max(), 0.1 * miss.max())
        wanted = self._balance * max(time_error, self._goal.negligible_error)
        self.increments = relative.tolist()
        seen = 0.0
        if len(relative) > 1:
            ratio = relative[-1] / relative[-2] if relative[-2] > 0 else math.inf
            if self._krylov:  # a stagnating Krylov method takes small steps too
                ratio = max(ratio, self._residuals[-1] / self._residuals[-2])
            if ratio >= 1:
                return False
            seen = ratio / (1 - ratio)
        # The error is about ρ / (1 - ρ) increments. Never count on less than one: where a small ρ comes from
        # fast diffusion, that diffusion damps the time error just as much.
        amplification = max(1.0, seen, self.amplification)
        self.tolerance = max(min(wanted, _LOOSEST * size), _TIGHTEST * size) / amplification
        if relative[-1] > self.tolerance:
            return False
        if not self._krylov:
            self.amplification = max(seen, 0.8 * self.amplification)
        return True


class PaperTest(IncrementTest):
    """The paper's criterion in the forms' own norms: ½a(Δu, Δu) + (c + ½L + τ/ξ₀·b)(Δp, Δp) ≤ TOL²."""

    def __init__(
        self, system: CoupledSystem, norm: RelativeNorm, stabilized_flow: Block, tol: float | None, constant: float | None
    ) -> None:
        super().__init__(system, norm)
        self._stabilized_flow, self._tol, self._constant = stabilized_flow, tol, constant

    def _satisfied(self, increment: np.ndarray, relative: np.ndarray, size: float, miss: np.ndarray) -> bool:
        system = self._system
        du, dp = increment[system.u], increment[system.p]
        energies = [dp @ (system.F @ dp + self._stabilized_flow @ dp)]
        # Field by field, since a saddle point's energy has both signs.
        for unit in np.eye(len(system.mechanics.fields)):
            part = du * system.mechanics.spread(unit)
            energies.append(part @ (system.elliptic @ part))
        self.increments.append(math.sqrt(abs(global_sum(system.comm, np.array(energies))).sum() / 2))
        self.tolerance = self._tol or (self._constant or 0) * self._goal.paper_scale
        return self.increments[-1] <= self.tolerance
