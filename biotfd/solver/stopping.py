"""When the sweeps stop. Both criteria are KSP convergence tests on the increment between two iterates."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
from firedrake.petsc import PETSc

from biotfd.fem.matrices import Matrix
from biotfd.fem.operator import Operator
from biotfd.parallel import global_sum, length
from biotfd.solver.error_bound import EFFECTIVITY
from biotfd.solver.norms import ChangeNorm
from biotfd.solver.step_matrix import StepMatrix

Reason = PETSc.KSP.ConvergedReason

_EPSILON = float(np.finfo(float).eps)
# However large the time error, the split solution stays this close to the coupled one in each step.
_LOOSEST = 3e-5
# Time errors add up over at least this many steps, unless the flow damps them. Carried splitting errors do not.
_MEMORY = 4


@dataclass(frozen=True)
class Goal:
    """What the time discretisation asks of one solve."""

    guess: np.ndarray
    #: The time error of the step is about `error_factor` times the distance of the solution from `predictor`.
    predictor: np.ndarray
    error_factor: float
    #: The same extrapolation of the stored contents, and the content of a state.
    predicted_content: np.ndarray
    content: Callable[[np.ndarray], np.ndarray]
    #: From the time error of the step, the error to balance the splitting against.
    weigh: Callable[[float], float]
    #: τ^(k + 3/2)
    paper_scale: float
    #: From the relative size of a correction, the error that the nonlinearity will leave however well it is solved.
    nonlinear_error: Callable[[float], float] | None = None
    #: Whether a shorter step will be tried if the solve fails, and would be an easier one.
    may_shorten: bool = False
    #: The state at the end of the last step, if the solve is a step.
    last: np.ndarray | None = None
    #: How many more steps of this length are known to follow.
    repeats: float = 0
    #: From the guess's residual and the error weights, a bound on its error. With one, the guess may be accepted.
    error_bound: Callable[[np.ndarray, np.ndarray], float] | None = None

    @classmethod
    def within(cls, error: float, guess: np.ndarray, content: Callable[[np.ndarray], np.ndarray]) -> "Goal":
        """For a solve without a time error: it balances the splitting against a given relative error."""
        return cls(guess, guess, 1, content(guess), content, weigh=lambda _: error, paper_scale=error)


@dataclass(frozen=True)
class Sweep:
    """Where the iteration stands. Vectors are in the user's units."""

    increment: np.ndarray
    state: np.ndarray
    #: What each field is measured against.
    references: np.ndarray
    #: The relative sizes of all increments so far, in the worst field.
    increments: np.ndarray
    #: The last increment in units of the fields' round-off.
    ulps: float


class IncrementTest:
    """Follows the iterates, and tells convergence from round-off, divergence and NaN."""

    #: Whether fluid that is left unaccounted for goes into the stored content.
    carries = False
    most_directions = 0

    def __init__(self, operator: Operator, matrix: StepMatrix, norm: ChangeNorm) -> None:
        self._operator = operator
        self._matrix = matrix
        self._norm = norm
        self._unknowns = operator.unknowns
        self._work = self._unknowns.vec()
        #: ρ / (1 - ρ) as seen in recent steps. Two or three sweeps alone underrate the contraction ρ.
        self.amplification = 1.0

    def begin(self, goal: Goal, krylov: bool) -> None:
        self._goal = goal
        self._krylov = krylov
        self._correction = np.zeros(self._unknowns.size)
        self._by_field: list[np.ndarray] = []
        #: The first increments themselves, and then the sum of the others.
        self.directions: list[np.ndarray] = []
        self._residuals: list[float] = []
        #: The size of each increment, and the bound on the last one, in the criterion's norm.
        self.increments: list[float] = []
        self.tolerance = math.nan
        #: The fluid that the sweeps leave unaccounted for, where the criterion lets it be carried.
        self.left_over: np.ndarray | float = 0.0
        #: The relative time error of the step, where the criterion estimates it.
        self.time_error = 0.0
        #: Whether the sweeps stopped early, at the error of the linearisation.
        self.rough = False

    @property
    def contraction(self) -> float:
        """The last ratio of two increments that is well above round-off."""
        sizes = self.increments
        clear = [i for i in range(1, len(sizes)) if sizes[i - 1] > 0 and sizes[i] >= 1e-6 * sizes[0]]
        last = clear[-1] if clear else 1
        return sizes[last] / sizes[last - 1] if len(sizes) > 1 and sizes[last - 1] > 0 else math.nan

    def __call__(self, ksp: PETSc.KSP, iteration: int, residual: float) -> int:
        # PETSc also passes 0 when told to skip the norm.
        residual = residual or ksp.buildResidual(self._work).norm()
        if not math.isfinite(residual):
            return Reason.DIVERGED_NANORINF
        if iteration < len(self._residuals):  # a GMRES restart repeats the count
            return Reason.ITERATING
        self._residuals.append(residual)
        if iteration == 0:
            return Reason.CONVERGED_ATOL if residual == 0 or self._accepts_guess(ksp) else Reason.ITERATING

        sweep = self._sweep(self._matrix.correction(ksp.buildSolution(self._work).array_r))
        self.left_over = 0.0
        if (self._satisfied(ksp, sweep) or self._at_round_off(sweep)) and not self._stuck(ksp, sweep):
            return Reason.CONVERGED_RTOL
        if (expected := self._goal.nonlinear_error) and residual < self._residuals[0]:
            size = (self._norm.by_field(self._correction) / sweep.references).max()
            left = max(self._seen_amplification(sweep), self.amplification) * sweep.increments[-1]
            self.rough = left <= expected(size)
            if self.rough:
                return Reason.CONVERGED_RTOL
        sizes = sweep.increments
        if iteration > 2 and sizes[-1] > 1e3 * sizes[1:].min() and residual > 1e3 * min(self._residuals[1:]):
            return Reason.DIVERGED_DTOL
        return Reason.ITERATING

    def _sweep(self, correction: np.ndarray) -> Sweep:
        increment = correction - self._correction
        self._correction = correction
        state = self._goal.guess + correction
        if len(self.directions) < self.most_directions:
            self.directions.append(increment)
        elif self.directions:
            self.directions[-1] = self.directions[-1] + increment
        self._by_field.append(self._norm.by_field(increment))
        references, sizes = self._norm.error_weights(state)
        relative = (np.array(self._by_field) / references).max(axis=1)
        return Sweep(increment, state, references, relative, (self._by_field[-1] / sizes).max() / _EPSILON)

    def _seen_amplification(self, sweep: Sweep) -> float:
        """What is left of the error is about ρ / (1 - ρ) increments."""
        sizes = sweep.increments
        if len(sizes) < 2:
            # One Krylov step only rescales a sweep, which may spoil a field whose own time error is far smaller.
            return 10.0 if self._krylov else 0.0
        ratio = sizes[-1] / sizes[-2] if sizes[-2] > 0 else math.inf
        if self._krylov:  # a stagnating Krylov method takes small steps too
            ratio = max(ratio, self._residuals[-1] / self._residuals[-2])
        return ratio / (1 - ratio) if ratio < 1 else math.inf

    def _at_round_off(self, sweep: Sweep) -> bool:
        residuals = self._residuals
        sizes = sweep.increments
        if residuals[-1] == 0 or (self._krylov and residuals[-1] <= 50 * _EPSILON * residuals[0]):
            return True
        if len(sizes) < 2:
            return False
        if sweep.ulps * max(sizes[-2:]) <= 4 * sizes[-1]:
            return True
        stalled = sizes[-1] >= 0.99 * sizes[-2] and residuals[-1] >= 0.999 * residuals[-2]
        return stalled and residuals[-1] <= 50 * _EPSILON * self.image(self._correction)

    def _stuck(self, ksp: PETSc.KSP, sweep: Sweep) -> bool:
        """Whether the increment is small only because the preconditioner ignores a part of the residual."""
        known = ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED
        residual = self._residuals[-1] if known else ksp.buildResidual(self._work).norm()
        if residual <= 1e4 * self.image(sweep.increment):
            return False
        return residual > 5e3 * _EPSILON * (self.image(sweep.state) + self.image(self._correction))

    def image(self, vector: np.ndarray) -> float:
        """About the largest residual that a vector of this length can leave."""
        return self._matrix.largest_diagonal * length(self._unknowns.comm, self._matrix.scaled(vector))

    def _accepts_guess(self, ksp: PETSc.KSP) -> bool:
        return False

    def _satisfied(self, ksp: PETSc.KSP, sweep: Sweep) -> bool:
        raise NotImplementedError

    def tolerates(self, error: np.ndarray, state: np.ndarray) -> bool:
        """Whether the criterion allows this much error in a state."""
        raise NotImplementedError


class BalancedTest(IncrementTest):
    """Stops when the splitting error is a small share of the time error, and hands over the fluid left undone."""

    carries = True

    def __init__(self, operator: Operator, matrix: StepMatrix, norm: ChangeNorm, balance: float) -> None:
        super().__init__(operator, matrix, norm)
        self._balance = balance

    def _allowed(self, time_error: float) -> float:
        self.time_error = time_error
        return min(self._balance * self._goal.weigh(time_error), _LOOSEST)

    def _accepts_guess(self, ksp: PETSc.KSP) -> bool:
        # With a first guess of PETSc's own, the right side is not the residual.
        if not (bound := self._goal.error_bound) or ksp.getInitialGuessNonzero() or ksp.getInitialGuessKnoll():
            return False
        state = self._goal.guess
        references = self._norm.error_weights(state)[0]
        residual = ksp.getRhs().array_r
        error = bound(residual, references)
        return error <= _LOOSEST and self._is_balanced(error, 1.0, 0.0, state, references, lambda: residual)

    def _satisfied(self, ksp: PETSc.KSP, sweep: Sweep) -> bool:
        size = sweep.increments[-1]
        seen = self._seen_amplification(sweep)
        self.increments = sweep.increments.tolist()
        if seen == math.inf:
            return False
        amplification = max(seen, self.amplification, 0.1)
        residual = cache(lambda: ksp.buildResidual(self._work).array_r)
        if (bound := self._goal.error_bound) and size:  # after many steps without a sweep, the contraction is stale
            amplification = max(amplification, bound(residual(), sweep.references) / EFFECTIVITY / size)
        round_off = 4 * size / sweep.ulps if sweep.ulps else 0.0
        if not self._is_balanced(size, amplification, round_off, sweep.state, sweep.references, residual):
            return False
        if not self._krylov:
            self.amplification = max(seen, 0.8 * self.amplification)
        return True

    def _is_balanced(
        self,
        size: float,
        amplification: float,
        round_off: float,
        state: np.ndarray,
        references: np.ndarray,
        residual: Callable[[], np.ndarray],
    ) -> bool:
        """Whether a state may stay, whose error is `size` times `amplification`. If so, it notes the left-over."""

        def allows(time_error: float) -> bool:
            self.tolerance = max(self._allowed(time_error), round_off) / amplification
            return size <= self.tolerance

        plain = self._plain_time_error(state, references)
        if not allows(plain):  # the cheaper test, and never the stricter
            return False
        matrix = self._matrix
        left_over = residual()[self._unknowns.transient] / matrix.content_scale * matrix.storing
        if not any(allows(min(plain, each)) for each in self._time_errors(state, references, left_over)):
            return False
        # A much shorter next step would turn that fluid into pressure at once.
        pressure = self._norm.of_transient(left_over * matrix.per_capacity)
        if (pressure / references).max() > 10 * max(amplification, 1) * self.tolerance:
            return False
        self.left_over = left_over
        return True

    def tolerates(self, error: np.ndarray, state: np.ndarray) -> bool:
        references = self._norm.error_weights(state)[0]
        size = (self._norm.by_field(error) / references).max()
        plain = self._plain_time_error(state, references)
        time_errors = self._time_errors(state, references, self.left_over)
        return any(size <= self._allowed(min(plain, each)) for each in time_errors)

    def _plain_time_error(self, state: np.ndarray, references: np.ndarray) -> float:
        return (
            _MEMORY
            * self._goal.error_factor
            * (self._norm.by_field(state - self._goal.predictor) / references)[self._norm.timed].max(initial=0)
        )

    def _time_errors(
        self, state: np.ndarray, references: np.ndarray, left_over: np.ndarray | float
    ) -> Iterator[float]:
        """BDF errs only in the fluid content, and the flow damps that. So fields may miss and still be exact.

        The pressure that the defect causes is bounded from below by Galerkin's method, with two guesses.
        """
        operator = self._operator
        weights = self._matrix.weights
        h = self._matrix.h
        goal = self._goal
        darcy = operator.F.jacobian.columns_of(self._unknowns.content_layout)
        defect = operator.content_constraints.restrict(
            goal.error_factor * (goal.content(state) + left_over - goal.predicted_content)
        )

        def jacobi() -> np.ndarray:
            return operator.content_constraints.distribute(defect * self._matrix.jacobi)

        def galerkin(guess: np.ndarray) -> float:
            change = operator.condensation.without_local(guess)
            p = change[self._unknowns.transient]
            flux = darcy @ change
            work, stored, dissipated = global_sum(
                self._unknowns.comm, np.array([p @ defect, p @ (weights.capacity * p), p @ flux])
            )
            energy = stored / _MEMORY + h * abs(dissipated)
            size = (self._norm.of_transient(p) / references)[self._norm.timed].max(initial=0)
            return abs(work) / energy * size if energy > 0 else 0.0

        # A local field is in other units, and Jacobi's method is exact for it.
        if self._unknowns.local_split:
            local = operator.condensation.marks[self._unknowns.transient]
            yield (self._norm.of_transient(jacobi() * local) / references).max()
        yield galerkin(state - goal.predictor)
        yield galerkin(self._unknowns.padded(jacobi()))


class PaperTest(IncrementTest):
    """The paper's criterion in the forms' own norms: ½a(Δu, Δu) + (c + ½L + τ/ξ₀·b)(Δp, Δp) ≤ TOL²."""

    def __init__(
        self,
        operator: Operator,
        matrix: StepMatrix,
        norm: ChangeNorm,
        stabilized: Mapping[str, Matrix],
        tol: float | None,
        constant: float | None,
    ) -> None:
        super().__init__(operator, matrix, norm)
        self._stabilized = stabilized
        self._tol = tol
        self._constant = constant

    def _satisfied(self, ksp: PETSc.KSP, sweep: Sweep) -> bool:
        self.increments.append(self._size(sweep.increment))
        return self.increments[-1] <= self._tolerance()

    def tolerates(self, error: np.ndarray, state: np.ndarray) -> bool:
        return self._size(error) <= self._tolerance()

    def _tolerance(self) -> float:
        self.tolerance = self._tol or (self._constant or 0) * self._goal.paper_scale
        return self.tolerance

    def _size(self, change: np.ndarray) -> float:
        unknowns = self._unknowns
        matrix = self._matrix
        scaled = matrix.scaled(change)
        energies = []
        for name, layout in unknowns.splits.items():
            own = scaled[unknowns.at[name]]
            block = matrix.blocks[name, name]
            if name in matrix.algebraic:  # field by field, since a saddle point's energy has both signs
                parts = [own * layout.marks([field]) for field in layout.fields]
                energies += [part @ (block @ part) for part in parts]
            else:
                energies.append(own @ (block @ own + self._stabilized[name] @ own))
        return math.sqrt(abs(global_sum(unknowns.comm, np.array(energies))).sum() / 2)
